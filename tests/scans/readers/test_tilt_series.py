"""What electron microscopes record beside their images: the tilts, the tilt axis and the pixel size."""

import pickle

import h5py
import mrcfile
import mrcfile.dtypes
import numpy as np
import pytest
import tifffile

import torchtomo as tt

TILTS = np.array([0.0, 12, -12, 24, -24, 36, -36, 48, -48, 60.5, -60.5])
LINEAR = {"kind": "line-integrals"}


def views(axis=0.0, rows=48, columns=48):
    """Three blobs that turn about an axis which leans anticlockwise, with the rows counting upwards."""
    y, x = np.arange(rows)[:, None] - (rows - 1) / 2, np.arange(columns) - (columns - 1) / 2
    cos, sin, a = np.cos(np.deg2rad(axis)), np.sin(np.deg2rad(axis)), np.deg2rad(TILTS)[:, None, None]
    across, along = x * cos + y * sin, y * cos - x * sin
    blobs = [(8, 9, -7), (-9, 6, 2), (2, -12, 9)]
    return sum(
        np.exp(-((across - X * np.cos(a) - Y * np.sin(a)) ** 2 + (along - Z) ** 2) / 18) for X, Y, Z in blobs
    ).astype("f4")


def write(path, images, label=None):
    with mrcfile.new(path, images) as file:
        if label is not None:
            file.add_label(f"    Tilt axis angle = {label:.1f}, binning = 1  spot = 8  camera = 0")
    return path


def write_mdoc(path, title="", each="", top="", encoding="utf-8"):
    sections = [f"[ZValue = {n}]\nTiltAngle = {angle:g}\n{each}\n" for n, angle in enumerate(TILTS)]
    text = f"{top}\n[T = SerialEM: 21-Jan-24  10:00:00]\n\n[T = {title}]\n\n" + "\n".join(sections)
    path.write_text(text, encoding=encoding, newline="\r\n")


def extend(path, kind, counts, content):
    """Put an extended header into a file, with the two shorts that describe its records."""
    file = bytearray(path.read_bytes())
    file[92:96], file[104:108] = np.int32(len(content)).tobytes(), kind
    file[128:132] = np.array(counts, "<i2").tobytes()
    path.write_bytes(file[:1024] + content + file[1024:])


def assert_upright(scan, rows=48, columns=48):
    np.testing.assert_allclose(scan.beam.angles.rad2deg(), TILTS, atol=1e-4)
    # Bilinear interpolation errs by up to a quarter of the curvature, which is 1/9 for each blob.
    np.testing.assert_allclose(scan.sinogram.swapaxes(0, 1), views(0, rows, columns), atol=0.04)


@pytest.mark.parametrize("axis", [-11.5, 89.4, -90.0, 175.0])
def test_the_tilt_axis_of_the_header_is_turned_upright(tmp_path, axis):
    write_mdoc(tmp_path / "s.mrc.mdoc")
    scan = tt.read_scan(write(tmp_path / "s.mrc", views(axis, 48, 56), axis), **LINEAR)
    assert_upright(scan, *((56, 48) if 45 < abs(axis) < 135 else (48, 56)))
    assert scan.warnings == ()
    off = dict.fromkeys(["open_beam", "find_axis", "outliers", "rings", "pad"], False)
    part = pickle.loads(pickle.dumps(tt.preprocess(scan, slices="3:40:7", **off)))
    np.testing.assert_allclose(part.sinogram, scan.sinogram[3:40:7], atol=1e-5)


def test_corners_from_beyond_the_detector_are_masked(tmp_path):
    scan = tt.read_scan(write(tmp_path / "s.mrc", views(30)), angles=np.deg2rad(TILTS), tilt_axis=30, **LINEAR)
    assert scan.ignore[[0, -1]][..., [0, -1]].all()
    assert not scan.ignore[12:36, :, 12:36].any()
    assert scan.repaired == 0


@pytest.mark.parametrize(
    ("title", "each"),
    [
        ("    Tilt axis angle = 85.3, binning = 1  spot = 8  camera = 0", "RotationAngle = 175.3"),
        ("", "RotationAngle = 175.3"),
        ("  TiltAxisAngle = -175.3  Binning = 1  SpotSize = 7", "RotationAngle = 85.3"),
        ("  TiltAxisAngle = -85.3  Binning = 1  SpotSize = 7", "RotationAngle = 175.3"),
    ],
)
def test_an_mdoc_gives_the_axis_the_tilts_and_the_pixel(tmp_path, title, each):
    write_mdoc(tmp_path / "s.mdoc", title, each, "PixelSpacing = 2.5\nImageSize = 96 96", "utf-16")
    scan = tt.read_scan(write(tmp_path / "s.mrc", views(85.3)), **LINEAR)
    assert_upright(scan)
    assert (scan.beam.bin_size, scan.slice_spacing, scan.unit, scan.warnings) == (5, 5, "angstrom", ())


def test_the_rows_of_serialems_tiffs_count_downwards(tmp_path):
    lines = ["[T = Tilt axis angle = 10.0, binning = 1]"]
    for n, image in enumerate(views(-10)):
        tifffile.imwrite(tmp_path / f"s{n:04}.tif", image)
        lines.insert(1, f"[Image = s{n:04}.tif]\nTiltAngle = {TILTS[n]}")
    (tmp_path / "s.idoc").write_text("\n".join(lines))
    scan = tt.read_scan(tmp_path, **LINEAR)
    assert_upright(scan)
    assert scan.warnings == ()


@pytest.mark.parametrize(("name", "true", "warns"), [("s.ali", 0, False), ("s.mrc", 0, True), ("s.mrc", -70, True)])
def test_a_label_that_is_out_of_date_does_no_harm(tmp_path, name, true, warns):
    scan = tt.read_scan(write(tmp_path / name, views(true), 70), angles=np.deg2rad(TILTS), **LINEAR)
    assert_upright(scan)
    assert any("turn about one at" in warning for warning in scan.warnings) == warns


def test_options_overrule_the_tilt_axis(tmp_path):
    path, options = write(tmp_path / "s.mrc", views(90), 90), {"angles": np.deg2rad(TILTS), **LINEAR}
    assert tt.read_scan(path, tilt_axis=0, **options).sinogram.tolist() == views(90).swapaxes(0, 1).tolist()
    as_laid_out = tt.read_scan(path, layout="views,bins,slices", **options).sinogram
    assert as_laid_out.tolist() == views(90).transpose(2, 0, 1).tolist()
    assert "ignored because layout" in tt.read_scan(path, layout="views,slices,bins", **options).warnings[0]


@pytest.mark.parametrize("kind", [b"SERI", b"\0\0\0\0"])
def test_serialems_extended_header(tmp_path, kind):
    records = np.full((len(TILTS) + 5, 4), 77, "<i2")  # the tilt, the stage's x and y, and the magnification
    records[: len(TILTS), 0] = (100 * TILTS).round()
    extend(path := write(tmp_path / "s.st", views()), kind, (8, 1 + 4 + 8), records.tobytes())
    assert_upright(tt.read_scan(path, **LINEAR))


def test_feis_old_extended_header(tmp_path):
    records = np.zeros((1024, 32), "<f4")
    records[: len(TILTS), 0], records[:, 10], records[:, 11] = TILTS, -20, 3e-10
    extend(path := write(tmp_path / "s.mrc", views(20)), bytes(4), (0, 32), records.tobytes())
    assert_upright(scan := tt.read_scan(path, **LINEAR))
    assert (scan.beam.bin_size, scan.warnings) == (pytest.approx(3), ())


def test_feis_new_extended_header(tmp_path):
    records = np.zeros(len(TILTS), mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
    records["Metadata size"], records["Bitmask 1"] = records.itemsize, 1 << 7 | 1 << 12
    records["Alpha tilt"], records["Tilt axis angle"] = TILTS, 95
    extend(path := write(tmp_path / "s.mrc", views(-95)), b"FEI1", (0, 0), records.tobytes())
    assert_upright(scan := tt.read_scan(path, **LINEAR))
    assert scan.warnings == ()


def test_a_list_in_another_order_than_the_mdoc_gives_a_warning(tmp_path):
    write_mdoc(tmp_path / "s.mrc.mdoc")
    np.savetxt(tmp_path / "s.rawtlt", np.sort(TILTS))
    assert "disagree with those in" in tt.read_scan(write(tmp_path / "s.mrc", views()), **LINEAR).warnings[0]


def test_a_faulty_mdoc_names_its_line(tmp_path):
    (tmp_path / "s.mrc.mdoc").write_text("[ZValue = 0]\nTiltAngle = 1\n[ZValue = 1]\nTiltAngle = n/a\n")
    path = write(tmp_path / "s.mrc", views())
    for angles in None, tmp_path / "s.mrc.mdoc":
        with pytest.raises(ValueError, match=r"line 4 of .*s\.mrc\.mdoc has 'n/a'"):
            tt.read_scan(path, angles=angles, **LINEAR)


def test_the_headers_map_of_the_axes(tmp_path):
    with mrcfile.new(tmp_path / "s.mrc", views(0, 48, 56).swapaxes(1, 2).copy()) as file:
        file.header.mapc, file.header.mapr, file.header.mx, file.header.my = 2, 1, 56, 48
        file.header.cella = (56 * 2, 48 * 3, 1)
    assert_upright(scan := tt.read_scan(tmp_path / "s.mrc", angles=np.deg2rad(TILTS), **LINEAR), 48, 56)
    assert (scan.beam.bin_size, scan.slice_spacing) == (2, 3)


@pytest.mark.parametrize(("first", "order"), [(1, (0, 1, 2)), (0, (1, 2, 0))])
def test_emd(tmp_path, first, order):
    scales = [(np.deg2rad(TILTS), "alpha", "[rad]"), ([0, 0.75], "y", "[n_m]"), (np.arange(56) * 5, "x", "Å")]
    with h5py.File(tmp_path / "s.emd", "w") as file:
        group = file.create_group("data/tilt_series")
        group.attrs["emd_group_type"], group["data"] = 1, views(0, 48, 56).transpose(order)
        for n, (values, name, unit) in enumerate((scales[index] for index in order), first):
            group[f"dim{n}"] = values
            group[f"dim{n}"].attrs.update({"name": np.bytes_(name), "units": unit})
    assert_upright(scan := tt.read_scan(tmp_path / "s.emd", unit="nm", **LINEAR), 48, 56)
    assert (scan.beam.bin_size, scan.slice_spacing) == pytest.approx((0.5, 0.75))


def test_an_emd_index_is_no_list_of_angles(tmp_path):
    with h5py.File(tmp_path / "s.emd", "w") as file:
        file["tilt_series/data"], file["tilt_series/dim1"] = views(), np.arange(len(TILTS))
    with pytest.raises(ValueError, match="no angles"):
        tt.read_scan(tmp_path / "s.emd", **LINEAR)
