"""Fields that place the pixels: their sides, the detector's flips and the sample's movements."""

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from PIL import Image

import torchtomo as tt

DEGREES = np.arange(24) * 7.5
STEPS = np.tile([0, 2, -2, 1, -1, 0], 4)
STILL = np.zeros(24)


def views(right=STILL, down=STILL):
    """Line integrals of a blob off the axis, (views, rows, bins), moved by some pixels in each view."""
    x = np.arange(40) - 19.5 - (5 * np.cos(np.deg2rad(DEGREES)) + right)[:, None, None]
    y = np.arange(30)[:, None] - 12 - down[:, None, None]
    return np.exp(-(x**2) / 8 - y**2 / 6)


def save(path, fields):
    """A field is a value, or a value and its unit, or a value and its attributes."""
    with h5py.File(path, "w") as file:
        for name, field in fields.items():
            value, attributes = field if isinstance(field, tuple) else (field, {})
            if "@" in name:
                file[name.partition("@")[0]].attrs[name.partition("@")[2]] = value
            else:
                file[name] = value
                file[name].attrs.update(attributes if isinstance(attributes, dict) else {"units": attributes})
    return path


def exchange(folder, fields, b=None, **options):
    fields = {
        name if name.startswith(("exchange", "process", "defaults")) else f"measurement/instrument/{name}": field
        for name, field in fields.items()
    }
    path = save(folder / "scan.h5", {"exchange/data": views() if b is None else b, **fields})
    return tt.read_scan(path, kind="line-integrals", **options)


def nxtomo(folder, b, fields, **options):
    """Two flats come first. Their gains stay with the detector's pixels."""
    gains = 1000 + np.random.default_rng(0).integers(0, 500, b.shape[1:])
    fields = {
        "definition": "NXtomo",
        "instrument/detector/data": gains * np.exp(-np.pad(b, ((2, 0), (0, 0), (0, 0)))),
        "instrument/detector/image_key": [1, 1] + [0] * 24,
        "instrument/detector/x_pixel_size": (10, "um"),
        "instrument/detector/y_pixel_size": (20, "um"),
        "sample/rotation_angle": (np.r_[0, 0, DEGREES], "degree"),
    } | fields
    return tt.read_scan(save(folder / "scan.nx", {f"entry/{name}": one for name, one in fields.items()}), **options)


def assert_still(scan):
    np.testing.assert_allclose(scan.sinogram.swapaxes(0, 1), views(), atol=1e-4)


@pytest.mark.parametrize(
    "fields",
    [
        {"detector/actual_pixel_size_x": 1.3e-6, "detector/actual_pixel_size_y": (2.6, "um")},
        {
            "detector/pixel_size_x": 6.5e-6,
            "detector/binning_x": 2,
            "detector/pixel_size_y": 6.5e-6,
            "detector/binning_y": 4,
            "detector/objective/magnification": 10,
        },
        {
            "detector/pixel_size": (6.5, "μm"),
            "detector/binning_x": 2,
            "detector/binning_y": 4,
            "detection_system/objective/magnification": 10,
            "detection_system/objective/resolution": (1.3, "microns"),
        },
        {
            "detector/pixel_size": (6.5, "μm"),
            "detector/binning_x": 2,
            "detector/binning_y": 4,
            "objective/magnification": 10,
            "detector/actual_pixel_size": (650, "nm"),
        },
        {"exchange/x": (np.arange(40) * 1.3, "um"), "exchange/y": (np.arange(30) * 2.6e-3, "mm")},
    ],
)
def test_data_exchanges_pixel(tmp_path, fields):
    scan = exchange(tmp_path, fields, unit="um")
    assert (scan.beam.bin_size, scan.slice_spacing, *scan.warnings) == pytest.approx((1.3, 2.6))


def test_a_pixel_of_metres_is_not_believed(tmp_path):
    scan = exchange(tmp_path, {"detector/pixel_size_x": 6.5})
    assert (scan.beam.bin_size, scan.unit) == (6.5, None)
    assert "in no unit" in scan.warnings[0]


@pytest.mark.parametrize(
    "fields",
    [
        {"exchange/theta": (np.deg2rad(2 * DEGREES)[:, None, None] * 1000, "mrad")},
        {"exchange/theta": STILL, "defaults/SampleOmega": 2 * DEGREES},
        {"acquisition/setup/rotation_start_angle": 0.0, "acquisition/setup/angular_step": 15.0},
        {"process/acquisition/rotation/start": 0.0, "process/acquisition/rotation/step": (15.0, "°")},
    ],
)
def test_data_exchanges_other_records_of_the_angles(tmp_path, fields):
    np.testing.assert_allclose(exchange(tmp_path, fields).beam.angles.rad2deg(), 2 * DEGREES, atol=1e-4)


@pytest.mark.parametrize("theta", [STILL, np.ones((24, 2)), np.array([b"n/a"] * 24), 360.0, np.empty(0)], ids=str)
def test_angles_that_cannot_be_used_give_a_warning(tmp_path, theta):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = views(), theta
    (warning,) = tt.read_scan(tmp_path / "scan.h5", dataset="data").warnings
    assert "0:180 is assumed" in warning
    assert "exchange/theta" in warning


def test_an_attached_scale_gives_the_angles(tmp_path):
    with h5py.File(save(tmp_path / "scan.h5", {"b": views().swapaxes(0, 1), "motor": (DEGREES, "deg")}), "a") as file:
        file["motor"].make_scale()
        file["b"].dims[1].attach_scale(file["motor"])
    assert_still(scan := tt.read_scan(tmp_path / "scan.h5"))
    np.testing.assert_allclose(scan.beam.angles.rad2deg(), DEGREES)


def test_data_exchanges_shifts(tmp_path):
    assert_still(
        exchange(tmp_path, {"exchange/data_shift_x": STEPS, "exchange/data_shift_y": -STEPS}, views(STEPS, -STEPS))
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("older", [False, True])
def test_translations_are_undone_whichever_way_they_count(tmp_path, sign, older):
    across, up = "yz" if older else "xy"
    fields = {
        f"sample/{across}_translation": (np.r_[9, 9, 3 + sign * 0.01 * STEPS], "mm"),
        f"sample/{up}_translation": (np.r_[0, 0, sign * 20 * STEPS[::-1]], "um"),
    }
    if older:
        fields |= {"instrument/detector/image_key_control": [1, 1] + [0] * 24, "@version": 1.3}
    scan = nxtomo(tmp_path, views(STEPS, -STEPS[::-1]), fields)
    assert_still(scan)
    assert ("reverse" in scan.found["vertical shifts"], scan.warnings) == (sign < 0, ())


def test_translations_that_the_images_do_not_show_are_ignored(tmp_path):
    scan = nxtomo(tmp_path, views(), {"sample/x_translation": (np.r_[0, 0, 10 * STEPS], "um")})
    assert_still(scan)
    assert "do not show them" in scan.warnings[0]


def test_a_sample_that_sinks_under_a_point_source_is_a_helix(tmp_path):
    fields = {"instrument/source/distance": (-3, "mm"), "instrument/detector/distance": (3, "mm")}
    fields["sample/y_translation"] = (np.r_[0, 0, -DEGREES / 3], "um")
    b = views(down=(DEGREES - DEGREES.mean()) / 30)
    scan = nxtomo(tmp_path, b, fields)
    assert (scan.beam.rise, scan.beam.row_size, scan.beam.bin_size) == pytest.approx((120, 20, 10))
    np.testing.assert_allclose(scan.sinogram.swapaxes(0, 1), b, atol=1e-4)


def half_turn(*vector):
    return 180, {"transformation_type": "rotation", "vector": vector, "units": "degree"}


@pytest.mark.parametrize(
    ("fields", "axes"),
    [
        ({"x_flipped": True, "y_flipped": False}, 2),
        ({"y_flipped": "True"}, 1),
        ({"transformations/ry": half_turn(0, 1, 0)}, 2),
        ({"transformations/rx": half_turn(1, 0, 0), "transformations/ry": half_turn(0, 1, 0)}, (1, 2)),
    ],
)
@pytest.mark.parametrize("steps", [STILL, STEPS], ids=["still", "stepping"])
def test_flips_are_undone(tmp_path, fields, axes, steps):
    fields = {f"instrument/detector/{name}": field for name, field in fields.items()}
    scan = nxtomo(tmp_path, np.flip(views(steps), axes), fields | {"sample/x_translation": np.r_[0, 0, 10 * steps]})
    np.testing.assert_allclose(scan.load(9, 12).sinogram, views()[:, 9:12].swapaxes(0, 1), atol=1e-4)
    assert_still(scan)
    assert "reverse" not in scan.found.get("sideways shifts", "")


def test_the_pixel_mask_is_honoured(tmp_path):
    mask = np.zeros((30, 40), "u4")
    mask[3, 7] = 2
    scan = nxtomo(tmp_path, views(), {"instrument/detector/pixel_mask": mask})
    with pytest.warns(UserWarning, match="24 readings"):
        assert scan.ignore.any(1).nonzero().tolist() == [[3, 7]]


@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("instrument/detector/x_rotation_axis_pixel_position", 19.0),
        ("instrument/detector/count_time", np.linspace(1, 2, 26)),
        ("instrument/detector/transformations/roll", (2, {"transformation_type": "rotation", "vector": (0, 0, 1)})),
        ("control/data", np.linspace(200, 180, 26)),
    ],
)
def test_nexus_fields_that_are_ignored_are_named(tmp_path, name, field):
    (warning,) = nxtomo(tmp_path, views(), {name: field}).warnings
    assert name in warning


def test_a_leaning_nexus_stage_stops_the_run(tmp_path):
    with pytest.raises(ValueError, match="sample/transformations/chi, which cannot be applied"):
        nxtomo(
            tmp_path,
            views(),
            {"sample/transformations/chi": (30, {"transformation_type": "rotation", "vector": (1, 0, 0)})},
        )


def write_imagej(path, b):
    tifffile.imwrite(path, b, imagej=True, resolution=(2, 1000), metadata={"unit": "um", "yunit": "mm", "axes": "ZYX"})


def write_ome(path, b):
    tifffile.imwrite(path, b, ome=True, metadata={"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 1.0})


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.tif", write_imagej),
        ("a.ome.tif", write_ome),
        ("a.mrc", lambda path, b: mrcfile.write(path, b, voxel_size=(5e3, 1e4, 1))),
    ],
)
@pytest.mark.parametrize(
    ("options", "sides"),
    [
        ({}, (0.5, 1)),
        ({"layout": "views,bins,slices"}, (1, 0.5)),
        ({"bin_size": 3}, (3, 6)),
        ({"source_to_origin": 100, "source_to_detector": 400}, (0.5, 0.25)),
        ({"layout": "slices,views,bins"}, (0.5, 0.5)),
    ],
    ids=str,
)
def test_pixels_that_are_not_square(tmp_path, name, write, options, sides):
    write(tmp_path / name, views().astype("f4"))
    scan = tt.read_scan(tmp_path / name, angles="0:180", kind="line-integrals", unit="um", **options)
    assert (scan.beam.bin_size, scan.slice_spacing) == pytest.approx(sides)


@pytest.mark.parametrize("suffix", [".tif", ".png", ".bmp"])
def test_a_resolution_gives_only_the_shape_of_a_pixel(tmp_path, suffix):
    for n in range(3):
        Image.fromarray(np.ones((4, 6), "u1")).save(tmp_path / f"{n}{suffix}", dpi=(300, 150))
    for size in None, 0.1:
        scan = tt.read_scan(tmp_path, angles="0:180", kind="line-integrals", bin_size=size)
        assert (scan.beam.bin_size, scan.slice_spacing) == pytest.approx((size or 1, 2 * (size or 1)), rel=1e-3)
