"""Stored numbers that stand for others: calibrations, and counts in a type of the wrong sign."""

import pickle

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

import torchtomo as tt

AS_STORED = {"angles": "0:180", "kind": "line-integrals"}


def values(path, **options):
    scan = tt.read_scan(path, **AS_STORED, **options)
    return pickle.loads(pickle.dumps(scan)).sinogram.swapaxes(0, 1).numpy()


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"cf": 0, "c0": -32768.0, "c1": 1.0}, lambda x: x - 32768),
        ({"cf": 0, "c0": 0.5, "c1": 0.25}, lambda x: 0.5 + x / 4),
        ({"cf": 1, "c0": 1.0, "c1": 2.0, "c2": 3.0}, lambda x: 1 + 2 * x + 3 * x**2),
        ({"cf": 4, "c0": 2.0, "c1": 0.01}, lambda x: 2 * np.exp(x / 100)),
        ({"cf": 6, "c0": 2.0, "c1": 3.0}, lambda x: 2 * np.log(3 * x)),
    ],
)
def test_imagejs_calibration(tmp_path, fields, expected):
    stored = np.arange(1, 61).reshape(5, 3, 4)
    tifffile.imwrite(tmp_path / "scan.tif", stored.astype("u2"), imagej=True, metadata={"axes": "ZYX", **fields})
    np.testing.assert_allclose(values(tmp_path / "scan.tif"), expected(stored), rtol=1e-6)


def test_each_file_of_a_folder_has_its_own_calibration(tmp_path, raw, check):
    signed = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    for n, counts in enumerate(raw.counts):
        tifffile.imwrite(tmp_path / f"p_{n}.tif", counts, imagej=True)
    tifffile.imwrite(tmp_path / "flat.tif", raw.flats, imagej=True)
    tifffile.imwrite(tmp_path / "dark.tif", raw.darks + 32768, imagej=True, metadata=signed)
    check(tt.read_scan(tmp_path, angles="0:180"))


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"imagej": True, "metadata": {"cf": 8}}, "calibration function 8"),
        ({"imagej": True, "metadata": {"axes": "ZCYX"}}, "2 channels and 3 slices"),
        ({"photometric": "minisblack", "extratags": [(274, "H", 1, 6, True)]}, "orientation 6"),
    ],
)
def test_tags_that_cannot_be_applied_stop_the_run(tmp_path, options, word):
    tifffile.imwrite(tmp_path / "scan.tif", np.ones((3, 2, 5, 6), "u2"), **options)
    with pytest.raises(ValueError, match=word):
        tt.read_scan(tmp_path / "scan.tif", **AS_STORED)
    scan = tt.read_scan(tmp_path / "scan.tif", ignore_fields="calibration, hyperstack,orientation", **AS_STORED)
    assert word in " ".join(scan.warnings)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"photometric": "miniswhite"}, "0 is white"),
        ({"photometric": "minisblack", "resolution": (50, 50), "resolutionunit": "centimeter"}, "0.2 mm"),
    ],
)
def test_tags_that_are_ignored_give_a_warning(tmp_path, options, word):
    tifffile.imwrite(tmp_path / "scan.tif", np.ones((3, 2, 5, 6), "u2"), **options)
    assert word in " ".join(tt.read_scan(tmp_path / "scan.tif", **AS_STORED).warnings)


@pytest.mark.parametrize("name", ["scan.mrc", "scan.npy", "scan.tif"])
def test_unsigned_counts_in_a_signed_type(tmp_path, raw, check, name):
    write = {"scan.mrc": mrcfile.write, "scan.npy": np.save, "scan.tif": tifffile.imwrite}[name]
    write(tmp_path / name, raw.counts.view("i2"), **({"photometric": "minisblack"} if "tif" in name else {}))
    np.save(tmp_path / "white.npy", raw.flats.view("i2"))
    scan = tt.read_scan(tmp_path / name, angles="0:180:15", flats=tmp_path / "white.npy", darks=raw.darks)
    check(scan)
    assert "read as uint16" in scan.warnings[0]


@pytest.mark.parametrize(
    ("stored", "word"),
    [
        (lambda b: (45000 * np.exp(-b / 4)).round().astype("u2").view("i2"), "read as uint16"),
        (lambda b: (40000 * np.exp(-b) - 32768).round().astype("i2"), "counts less 32,768"),
    ],
)
def test_counts_that_are_mostly_negative(tmp_path, raw, stored, word):
    mrcfile.write(tmp_path / "scan.mrc", stored(raw.b))
    scan = tt.read_scan(tmp_path / "scan.mrc", angles="0:180")
    np.testing.assert_allclose(scan.sinogram * (4 if "uint" in word else 1), raw.expected, atol=2e-4)
    assert word in scan.warnings[0]


def test_noise_about_zero_and_marked_pixels_stay_signed(tmp_path, raw):
    stored = (30000 * raw.b + np.random.default_rng(0).normal(0, 50, raw.b.shape)).astype("i2")
    stored[:, 1, 20] = -32768
    mrcfile.write(tmp_path / "scan.mrc", stored)
    scan = tt.read_scan(tmp_path / "scan.mrc", angles="0:180")
    assert (scan.sinogram.swapaxes(0, 1).tolist(), scan.warnings) == (stored.tolist(), ())


def test_the_option_settles_the_sign(tmp_path, raw):
    mrcfile.write(path := tmp_path / "scan.mrc", raw.counts.view("i2"))
    np.testing.assert_array_equal(values(path, dtype="int16"), raw.counts.view("i2"))
    np.testing.assert_array_equal(values(path, dtype="uint16"), raw.counts)
    with pytest.raises(ValueError, match="only change the sign"):
        values(path, dtype="float32")


@pytest.mark.parametrize(
    ("version", "imod_flags", "dtype"), [(20140, None, "i1"), (0, None, "u1"), (20140, 0, "u1"), (0, 1, "i1")]
)
def test_the_sign_of_bytes_follows_the_version_and_imods_flag(tmp_path, version, imod_flags, dtype):
    stored = np.random.default_rng(0).integers(-128, 128, (6, 20, 20)).astype("i1")
    with mrcfile.new(path := tmp_path / "scan.mrc", stored) as file:
        file.header.nversion = version
    if imod_flags is not None:
        content = path.read_bytes()
        path.write_bytes(content[:152] + np.array([1146047817, imod_flags], "<i4").tobytes() + content[160:])
    np.testing.assert_array_equal(values(path), stored.view(dtype))


@pytest.mark.parametrize(("version", "zero", "dtype"), [(0, -30, "i1"), (20140, 100, "u1")])
def test_smooth_bytes_overrule_the_version(tmp_path, version, zero, dtype):
    stored = np.tile(np.arange(zero, zero + 60), (4, 10, 1)).astype(dtype)
    with mrcfile.new(tmp_path / "scan.mrc", stored.view("i1")) as file:
        file.header.nversion = version
    np.testing.assert_array_equal(values(tmp_path / "scan.mrc"), stored)


def test_packed_hdf5_values(tmp_path):
    stored = np.arange(60).reshape(5, 3, 4)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"] = stored.astype("u1")
        file["exchange/data"].attrs.update({"scale_factor": 0.5, "add_offset": -3.0})
    np.testing.assert_array_equal(values(tmp_path / "scan.h5"), stored / 2 - 3)
