import h5py
import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from torchtomo import Grid
from torchtomo.io.writers import SUFFIXES, StoredVolume, create_volume, read_grid, read_volume, write_slices

SIZES, CENTRE = (0.5, 0.4, 0.25), (1.0, -2.0, 3.0)


def create(path, shape, dtype="u1", sizes=SIZES, unit="mm"):
    create_volume(path, shape, dtype, Grid((1, *shape)[-3:], sizes, CENTRE), unit)
    return path


def read_with_its_library(path):
    if path.suffix == ".nrrd":
        return nrrd.read(str(path), index_order="C")[0]
    if path.suffix == ".nii":
        return np.asarray(nibabel.load(path).dataobj).T
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["data"][...]
    return zarr.open(path)["0"][...] if path.suffix == ".zarr" else tifffile.imread(path)


@pytest.mark.parametrize("suffix", SUFFIXES.values())
@given(st.integers(2, 5), st.integers(2, 5), st.integers(2, 5), st.sampled_from(["f4", "u1"]), st.randoms())
def test_slices_may_be_written_in_any_order(tmp_path_factory, suffix, slices, rows, cols, dtype, random):
    path = tmp_path_factory.mktemp("volume") / f"image{suffix}"
    volume = np.arange(slices * rows * cols, dtype=dtype).reshape(slices, rows, cols)
    create(path, volume.shape, dtype)
    for start in random.sample(range(0, slices, 2), (slices + 1) // 2):
        write_slices(path, start, volume[start : start + 2])
    np.testing.assert_array_equal(read_with_its_library(path), volume, strict=True)
    np.testing.assert_array_equal(read_volume(path), volume, strict=True)
    np.testing.assert_array_equal(StoredVolume(path, volume.shape)[1:3], volume[1:3], strict=True)


@pytest.mark.parametrize("options", [{"compression": "zlib"}, {"byteorder": ">", "imagej": True}])
def test_slices_are_read_from_a_tiff_that_another_program_saved_again(tmp_path, options):
    volume = np.arange(120, dtype="f4").reshape(5, 4, 6)
    tifffile.imwrite(tmp_path / "a.tif", volume, **options)
    np.testing.assert_array_equal(StoredVolume(tmp_path / "a.tif", volume.shape)[2:4], volume[2:4], strict=True)
    assert read_grid(tmp_path / "a.tif") is None


@pytest.mark.parametrize("suffix", [".tif", ".h5", ".zarr"])
def test_one_image_stays_two_dimensional(tmp_path, suffix):
    image = np.arange(12, dtype="f4").reshape(4, 3).T
    create(tmp_path / f"a{suffix}", (3, 4), "f4")
    write_slices(tmp_path / f"a{suffix}", 0, image[None])
    np.testing.assert_array_equal(read_with_its_library(tmp_path / f"a{suffix}"), image, strict=True)


def test_another_tiff_library_finds_the_slices_and_the_scale(tmp_path):
    volume = np.random.default_rng(0).random((3, 4, 5), "f4")
    create(tmp_path / "a.tif", volume.shape, "f4")
    write_slices(tmp_path / "a.tif", 0, volume)
    with Image.open(tmp_path / "a.tif") as file:
        assert file.tag_v2[282] == 40  # pixels per centimetre, as tag 296 says
        assert (file.tag_v2[283], file.tag_v2[296]) == (25, 3)
        header = dict(line.split("=") for line in file.tag_v2[270].splitlines())
        assert (header["slices"], header["unit"]) == ("3", "cm")
        # The origin lies 4 pixels left of the middle, 5 above it, and 6 slices below.
        numbers = [float(header[name]) for name in ("spacing", "xorigin", "yorigin", "zorigin")]
        assert numbers == pytest.approx([0.05, 2.5 - 4, 2 - 5, 1 + 6])
        file.seek(2)
        np.testing.assert_array_equal(np.asarray(file), volume[2])


@pytest.mark.parametrize(
    ("unit", "written"), [("µx", r"\u00B5x"), ("a\nslices=9", r"a\u000Aslices\u003D9"), (None, "unit")]
)
def test_any_unit_fits_in_a_tiff(tmp_path, unit, written):
    create(tmp_path / "a.tif", (2, 3, 3), "u1", unit=unit)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert (file.imagej_metadata["unit"], file.imagej_metadata["slices"]) == (written, 2)


@pytest.mark.parametrize("pixel_size", [2e-11, 1e-6, 0.148322, 1e4])
def test_a_tiff_holds_any_pixel_size(tmp_path, pixel_size):
    with tifffile.TiffFile(create(tmp_path / "a.tif", (3, 3), sizes=pixel_size, unit="m")) as file:
        assert 0.01 / file.pages.first.resolution[0] == pytest.approx(pixel_size, rel=1e-6, abs=0)


@pytest.mark.parametrize(("unit", "mm"), [("µm", 1e-3), ("microns", 1e-3), ("m", 1e3), ("Å", 1e-7), ("inch", 25.4)])
def test_the_tags_that_itk_reads_give_millimetres_whatever_the_unit(tmp_path, unit, mm):
    """ITK's TIFFImageIO divides 10 by the resolution if its unit is 3, and ignores ImageJ's header."""
    with Image.open(create(tmp_path / "a.tif", (2, 3, 4), unit=unit)) as file:
        across, down, code = (float(file.tag_v2[tag]) for tag in (282, 283, 296))
    assert (10 / across / mm, 10 / down / mm, code) == pytest.approx((0.25, 0.4, 3))


def test_hdf5_and_zarr_carry_the_grid(tmp_path):
    expected = {"pixel_size": 0.25, "row_spacing": 0.4, "slice_spacing": 0.5, "centre": [1, -2, 3], "unit": "mm"}
    with h5py.File(create(tmp_path / "a.h5", (2, 3, 5))) as file:
        assert {name: np.array(value).tolist() for name, value in file["data"].attrs.items()} == expected
    attributes = dict(zarr.open(create(tmp_path / "a.zarr", (2, 3, 5))).attrs)
    scale, shift = attributes.pop("multiscales")[0]["datasets"][0]["coordinateTransformations"]
    assert (attributes, scale["scale"]) == (expected, [0.5, 0.4, 0.25])
    assert shift["translation"] == pytest.approx([-3.25, 1.6, 0.5])  # -z, -y and x of the first voxel


@pytest.mark.parametrize("suffix", SUFFIXES.values())
@pytest.mark.parametrize("unit", ["cm", None])
def test_a_file_gives_its_grid_back(tmp_path, suffix, unit):
    grid, stated = read_grid(create(tmp_path / f"a{suffix}", (2, 3, 5), unit=unit))
    scale, unit = (10, "mm") if unit and suffix in (".nrrd", ".nii") else (1, unit)
    assert (grid.shape, stated) == ((2, 3, 5), unit)
    assert np.divide((*grid.spacing, *grid.centre), scale) == pytest.approx((*SIZES, *CENTRE))


@pytest.mark.slow
def test_a_tiff_may_be_larger_than_4_gb(tmp_path):
    path = tmp_path / "sparse.tif"
    create(path, (1100, 1024, 1024), "f4")
    write_slices(path, 1099, np.full((1, 1024, 1024), 7, "f4"))
    volume = tifffile.memmap(path, mode="r")
    assert (volume.shape, volume[1099, -1, -1], volume[1098, -1, -1]) == ((1100, 1024, 1024), 7, 0)
    assert StoredVolume(path, volume.shape)[1098:][:, -1, -1].tolist() == [0, 7]
    path.unlink()
