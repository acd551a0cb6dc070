import h5py
import numpy as np
import pytest
import scipy.io

import torchtomo as tt


def save_73(path, variables):
    """Write as MATLAB does: HDF5 after a header of 512 bytes, with arrays transposed and text as 16-bit codes."""

    def put(group, values):
        for name, value in values.items():
            if isinstance(value, dict):
                put(group.create_group(name), value)
                continue
            is_text = isinstance(value, str)
            group[name] = np.atleast_2d(np.array(list(map(ord, value)), "u2") if is_text else value).T
            group[name].attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")

    with h5py.File(path, "w", userblock_size=512) as file:
        put(file, variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=[scipy.io.savemat, save_73], ids=["5", "7.3"])
def save(request):
    return request.param


def htc(sinogram, degrees):
    lengths = {
        "distanceSourceOrigin": 410.66,
        "distanceSourceDetector": 553.74,
        "pixelSize": 0.05,
        "pixelSizePost": 0.2,
    }
    parameters = {"angles": degrees, "geometryType": "Cone", "distanceUnit": "mm", **lengths}
    return {"type": "2D", "sinogram": sinogram, "parameters": parameters}


@pytest.mark.parametrize("name", ["CtDataFull", "CtDataLimited"])
def test_htc_layout(tmp_path, raw, save, name):
    degrees = 357.0 + 0.5 * np.arange(12)
    save(tmp_path / "scan.mat", {name: htc(raw.b[:, 0], degrees)})
    scan = tt.preprocess(tt.read_scan(tmp_path / "scan.mat"))
    assert scan.beam == tt.FanBeam(np.deg2rad(degrees), 40, 0.2, source_to_origin=410.66, source_to_detector=553.74)
    assert (scan.sinogram.tolist(), scan.unit, scan.steps) == (raw.b[:, 0].tolist(), "mm", ())


@pytest.mark.parametrize(
    ("degrees", "message"), [(np.arange(11.0) * 9, "11 angles, but .* 12 views"), (np.full(12, np.nan), "NaN")]
)
def test_htc_layout_with_bad_angles(tmp_path, raw, save, degrees, message):
    save(tmp_path / "scan.mat", {"CtDataFull": htc(raw.b[:, 0], degrees)})
    with pytest.raises(ValueError, match=message):
        tt.read_scan(tmp_path / "scan.mat")


def test_plain_variables(tmp_path, raw, check, save):
    save(tmp_path / "scan.mat", {"proj": raw.counts, "flat": raw.flats, "dark": raw.darks, "theta": raw.degrees})
    check(tt.read_scan(tmp_path / "scan.mat"))


def test_the_bins_come_first_in_the_result_of_radon(tmp_path, raw, save):
    save(tmp_path / "scan.mat", {"R": raw.b[:, 0].T, "theta": raw.degrees, "xp": np.arange(40.0) - 20})
    assert tt.read_scan(tmp_path / "scan.mat").sinogram.tolist() == raw.b[:, 0].tolist()
