"""TIFF files, folders of them, and MRC."""

import mrcfile
import numpy as np
import pytest
import tifffile

import torchtomo as tt


def write(folder, pattern, frames, labels=None):
    for label, frame in zip(range(len(frames)) if labels is None else labels, frames, strict=True):
        path = folder / pattern.format(label)
        path.parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, frame)


@pytest.mark.parametrize(
    "patterns",
    [
        ("proj_{}.tif", "flat_{}.tif", "dark_{}.tif"),
        ("tomo/{}.TIFF", "OB/{}.TIFF", "DarkField/{}.TIFF"),
        ("flat_stone_{:04}.tif", "flat_stone_white_{}.tif", "flat_stone_dark_{}.tif"),
    ],
)
def test_a_folder_is_read_in_natural_order_with_its_flats_darks_and_angles(tmp_path, raw, check, patterns):
    folder = tmp_path / "scan [1]"
    for pattern, frames in zip(patterns, (raw.counts, raw.flats, raw.darks), strict=True):
        write(folder, pattern, frames)
    (folder / "._proj_0.tif").write_bytes(b"left by macOS")
    np.savetxt(folder / "angles.txt", raw.degrees)
    check(tt.read_scan(folder))


def test_files_named_by_signed_tilts_are_in_order(tmp_path, raw, check):
    write(tmp_path, "tilt_{:g}.tif", raw.b, raw.degrees - 82.5)
    check(tt.read_scan(tmp_path, angles="0:180"))


def test_two_series_are_listed(tmp_path, raw, check):
    write(tmp_path, "scan1_{}.tif", raw.b)
    write(tmp_path, "scan2_{}.tif", 2 * raw.b)
    with pytest.raises(ValueError, match=r"'scan1_\*.tif', 'scan2_\*.tif'.*--dataset"):
        tt.read_scan(tmp_path, angles="0:180")
    check(tt.read_scan(tmp_path, angles="0:180", dataset="scan1_*.tif"))


def test_a_missing_projection_is_not_passed_over(tmp_path, raw):
    write(tmp_path, "proj_{}.tif", raw.b)
    (tmp_path / "proj_7.tif").unlink()
    assert "proj_6.tif and proj_8.tif" in tt.read_scan(tmp_path, angles="0:180").warnings[0]


def test_an_image_of_another_size_is_named(tmp_path, raw):
    write(tmp_path, "proj_{}.tif", [*raw.b, raw.b[0, :2]])
    with pytest.raises(ValueError, match=r"proj_12\.tif has images of shape \(2, 40\)"):
        tt.read_scan(tmp_path, angles="0:180")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">"},
        {"bigtiff": True},
        {"compression": "zlib", "rowsperstrip": 2},
        {"tile": (16, 16)},
        {"compression": "lzw", "predictor": True},
    ],
    ids=str,
)
def test_pages(tmp_path, raw, check, options):
    tifffile.imwrite(tmp_path / "scan.tif", raw.b, photometric="minisblack", **options)
    check(tt.read_scan(tmp_path / "scan.tif", angles="0:180"))


@pytest.mark.parametrize("truncate", [False, True])
def test_imagej_stacks_keep_their_pixel_size(tmp_path, raw, check, truncate):
    metadata = {"unit": "um", "axes": "ZYX"}
    tifffile.imwrite(tmp_path / "scan.tif", raw.b, imagej=True, resolution=(4, 4), metadata=metadata, truncate=truncate)
    scan = tt.read_scan(tmp_path / "scan.tif", angles="0:180")
    check(scan)
    assert (scan.beam.bin_size, scan.unit) == (0.25, "um")


def test_colour_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "scan.tif", np.zeros((8, 8, 3), "u1"))
    with pytest.raises(ValueError, match="colour"):
        tt.read_scan(tmp_path / "scan.tif", angles="0:180")


@pytest.mark.parametrize("suffix", [".tlt", ".rawtlt"])
def test_a_tilt_series_finds_its_list(tmp_path, raw, check, suffix):
    mrcfile.write(tmp_path / "series.st", raw.b, voxel_size=2.5)
    np.savetxt(tmp_path / f"series{suffix}", raw.degrees)
    np.savetxt(tmp_path / f"other{suffix}", -raw.degrees)
    scan = tt.read_scan(tmp_path / "series.st", unit="nm")
    check(scan)
    assert scan.beam.bin_size == pytest.approx(0.25)


def test_a_tilt_series_whose_axis_is_horizontal(tmp_path, raw, check):
    mrcfile.write(tmp_path / "series.mrc", raw.b.swapaxes(1, 2).copy())
    check(tt.read_scan(tmp_path / "series.mrc", angles="0:180", layout="views,bins,slices"))
