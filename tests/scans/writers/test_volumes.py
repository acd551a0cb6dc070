import h5py
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from torchtomo.scans.writers import SUFFIXES, create_volume, read_volume, write_slices

SCALE = {"pixel_size": 0.25, "slice_spacing": 0.5, "unit": "mm"}


def read_with_its_library(path):
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["data"][...]
    return zarr.open(path)["0"][...] if path.suffix == ".zarr" else tifffile.imread(path)


@pytest.mark.parametrize("suffix", SUFFIXES.values())
@given(st.integers(2, 5), st.integers(2, 5), st.integers(2, 5), st.sampled_from(["f4", "u1"]), st.randoms())
def test_slices_may_be_written_in_any_order(tmp_path_factory, suffix, slices, rows, cols, dtype, random):
    path = tmp_path_factory.mktemp("volume") / f"image{suffix}"
    volume = np.arange(slices * rows * cols, dtype=dtype).reshape(slices, rows, cols)
    create_volume(path, volume.shape, dtype, **SCALE)
    for start in random.sample(range(0, slices, 2), (slices + 1) // 2):
        write_slices(path, start, volume[start : start + 2])
    np.testing.assert_array_equal(read_with_its_library(path), volume, strict=True)
    np.testing.assert_array_equal(read_volume(path), volume, strict=True)


@pytest.mark.parametrize("suffix", SUFFIXES.values())
def test_one_image_stays_two_dimensional(tmp_path, suffix):
    image = np.arange(12, dtype="f4").reshape(4, 3).T
    create_volume(tmp_path / f"a{suffix}", (3, 4), "f4", **SCALE)
    write_slices(tmp_path / f"a{suffix}", 0, image[None])
    np.testing.assert_array_equal(read_with_its_library(tmp_path / f"a{suffix}"), image, strict=True)


def test_another_tiff_library_finds_the_slices_and_the_scale(tmp_path):
    volume = np.random.default_rng(0).random((3, 4, 5), "f4")
    create_volume(tmp_path / "a.tif", volume.shape, "f4", **SCALE)
    write_slices(tmp_path / "a.tif", 0, volume)
    with Image.open(tmp_path / "a.tif") as file:
        assert file.tag_v2[282] == file.tag_v2[283] == 4  # pixels per unit
        assert {"slices=3", "spacing=0.5", "unit=mm"} <= set(file.tag_v2[270].splitlines())
        file.seek(2)
        np.testing.assert_array_equal(np.asarray(file), volume[2])


@pytest.mark.parametrize(("unit", "written"), [("µm", r"\u00B5m"), ("a\nslices=9", r"a\u000Aslices=9"), (None, "unit")])
def test_any_unit_fits_in_a_tiff(tmp_path, unit, written):
    create_volume(tmp_path / "a.tif", (2, 3, 3), "u1", **SCALE | {"unit": unit})
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert (file.imagej_metadata["unit"], file.imagej_metadata["slices"]) == (written, 2)


@pytest.mark.parametrize("pixel_size", [2e-11, 1e-6, 0.148322, 1e4])
def test_a_tiff_holds_any_pixel_size(tmp_path, pixel_size):
    create_volume(tmp_path / "a.tif", (3, 3), "u1", pixel_size=pixel_size, slice_spacing=pixel_size, unit="m")
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        metres = {"m": 1, "nm": 1e-9}[file.imagej_metadata["unit"]]
        assert metres / file.pages.first.resolution[0] == pytest.approx(pixel_size, rel=1e-6, abs=0)


def test_hdf5_and_zarr_carry_the_scale(tmp_path):
    for name in "a.h5", "a.zarr":
        create_volume(tmp_path / name, (2, 3, 3), "f4", **SCALE)
    with h5py.File(tmp_path / "a.h5") as file:
        assert dict(file["data"].attrs) == SCALE
    assert dict(zarr.open(tmp_path / "a.zarr").attrs).items() > SCALE.items()


@pytest.mark.slow
def test_a_tiff_may_be_larger_than_4_gb(tmp_path):
    path = tmp_path / "sparse.tif"
    create_volume(path, (1100, 1024, 1024), "f4", **SCALE)
    write_slices(path, 1099, np.full((1, 1024, 1024), 7, "f4"))
    volume = tifffile.memmap(path, mode="r")
    assert (volume.shape, volume[1099, -1, -1], volume[1098, -1, -1]) == ((1100, 1024, 1024), 7, 0)
    path.unlink()
