"""PNG, BMP, DICOM, Zeiss's and Gatan's files."""

import pickle
import struct
import sys

import imagecodecs
import numpy as np
import pytest
from PIL import Image

import torchtomo as tt

AS_STORED = {"kind": "line-integrals"}


def stored(scan):
    return pickle.loads(pickle.dumps(scan)).sinogram.swapaxes(0, 1).numpy()


def each(folder, raw, suffix, write):
    for name, frames in ("p", raw.counts), ("flat", raw.flats), ("dark", raw.darks):
        for n, frame in enumerate(frames):
            write(folder / f"{name}_{n}{suffix}", frame)
    return folder


@pytest.mark.parametrize("channels", [1, 3])
def test_a_folder_of_16_bit_pngs(tmp_path, raw, check, channels):
    def write(path, frame):
        path.write_bytes(imagecodecs.png_encode(np.dstack([frame] * channels).squeeze()))

    Image.new("RGB", (5, 5), "red").save(tmp_path / "photo.tif")
    check(tt.read_scan(each(tmp_path, raw, ".png", write), angles="0:180"))


@pytest.mark.parametrize("suffix", [".bmp", ".png"])
@pytest.mark.parametrize("mode", ["L", "RGB", "P"])
def test_greys_of_8_bits_however_they_are_stored(tmp_path, raw, suffix, mode):
    greys = (raw.counts // 256).astype("u1")
    for n, frame in enumerate(greys):
        image = Image.fromarray(255 - frame if mode == "P" else frame).convert(mode)
        if mode == "P":
            image.putpalette(np.repeat(np.arange(255, -1, -1), 3).tolist())
        image.save(tmp_path / f"{n}{suffix}")
    np.testing.assert_array_equal(stored(tt.read_scan(tmp_path, angles="0:180", **AS_STORED)), greys)


def test_tiffs_come_before_a_scanners_previews(tmp_path, raw, check):
    each(tmp_path, raw, ".bmp", lambda path, _: Image.new("L", (5, 5)).save(path))
    check(
        tt.read_scan(each(tmp_path, raw, ".tif", lambda path, frame: Image.fromarray(frame).save(path)), angles="0:180")
    )


def test_a_coloured_picture_is_refused(tmp_path):
    Image.new("RGB", (5, 5), "red").save(tmp_path / "scan.png")
    with pytest.raises(ValueError, match=r"scan\.png is a colour image"):
        tt.read_scan(tmp_path / "scan.png", angles="0:180")


def write_dicom(path, pixels, compress=False, **fields):
    pydicom = pytest.importorskip("pydicom")
    dataset = pydicom.Dataset()
    dataset.SOPClassUID = pydicom.uid.XRayAngiographicImageStorage
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16)
    dataset.update(fields)
    if compress:
        dataset.compress(pydicom.uid.RLELossless)
    dataset.save_as(path, enforce_file_format=True)
    return path


@pytest.mark.parametrize("name", ["{}.dcm", "IM{:04}", "1.2.840.{}"])
def test_a_folder_of_dicoms_is_in_the_order_of_its_headers(tmp_path, raw, name):
    for n, frame in enumerate(raw.counts):
        fields = {"InstanceNumber": n + 1, "PositionerPrimaryAngle": raw.degrees[n], "ImagerPixelSpacing": [0.4, 0.2]}
        fields |= {"RescaleSlope": 0.5 + n, "RescaleIntercept": -3}
        fields |= {"DistanceSourceToPatient": 300, "DistanceSourceToDetector": 600}
        write_dicom(tmp_path / name.format(5 * n % 12), frame, **fields)
    scan = tt.read_scan(tmp_path, **AS_STORED)
    np.testing.assert_allclose(stored(scan), (0.5 + np.arange(12))[:, None, None] * raw.counts - 3)
    np.testing.assert_allclose(scan.beam.angles.rad2deg(), raw.degrees)
    beam = scan.beam
    assert (beam.bin_size, beam.row_size, beam.source_to_origin, beam.source_to_detector) == (0.2, 0.4, 300, 600)
    assert (scan.unit, scan.warnings) == ("mm", ())


@pytest.mark.parametrize(("increment", "compress"), [(15, False), (list(range(0, 180, 15)), True)])
def test_a_dicom_of_many_frames(tmp_path, raw, increment, compress):
    fields = {"PositionerPrimaryAngle": -90, "PositionerPrimaryAngleIncrement": increment}
    scan = tt.read_scan(write_dicom(tmp_path / "run.dcm", raw.counts, compress, **fields), **AS_STORED)
    np.testing.assert_array_equal(stored(scan.load(1, 3)), raw.counts[:, 1:])
    np.testing.assert_allclose(scan.beam.angles.rad2deg(), raw.degrees - 90, atol=1e-9)


@pytest.mark.parametrize(
    ("field", "value", "word"),
    [
        ("PixelIntensityRelationship", "LOG", "not linear"),
        ("PositionerSecondaryAngle", 20, "SecondaryAngle"),
        ("ImageType", ["ORIGINAL", "PRIMARY", "AXIAL"], "reconstructed slices"),
    ],
)
def test_dicom_fields_that_are_ignored_are_named(tmp_path, raw, field, value, word):
    path = write_dicom(tmp_path / "run.dcm", raw.counts, **{field: value})
    assert word in tt.read_scan(path, angles="0:180").warnings[0]


def write_ole(path, streams):
    """Write a compound file, version 3. Streams below 4,096 bytes live in the mini stream, in blocks of 64."""
    end, none = 0xFFFFFFFE, 0xFFFFFFFF

    def chain(table, body, content, size):
        first, count = len(table), -(-len(content) // size)
        table += [*range(first + 1, first + count), end]
        body += content.ljust(count * size, b"\0")
        return first

    fat, body, mini_fat, mini = [], bytearray(), [], bytearray()
    entries = {"": {"name": "Root Entry", "type": 5, "index": 0}}
    for name, content in streams.items():
        parts = name.split("/")
        for depth in range(1, len(parts) + 1):
            if (key := "/".join(parts[:depth])) not in entries:
                parent = entries["/".join(parts[: depth - 1])]
                entries[key] = {
                    "name": parts[depth - 1],
                    "type": 1,
                    "index": len(entries),
                    "right": parent.get("child"),
                }
                parent["child"] = entries[key]["index"]
        start = chain(mini_fat, mini, content, 64) if len(content) < 4096 else chain(fat, body, content, 512)
        entries[name] |= {"type": 2, "start": start, "size": len(content)}
    entries[""] |= {"start": chain(fat, body, mini, 512), "size": len(mini)}
    directory = b"".join(
        struct.pack(
            "<64sHBB3I36xIQ",
            *(entry["name"].encode("utf-16-le"), 2 * len(entry["name"]) + 2, entry["type"], 1),
            *(none, entry.get("right") or none, entry.get("child", none), entry.get("start", 0), entry.get("size", 0)),
        )
        for entry in entries.values()
    )
    mini_start, directory_start = (
        chain(fat, body, part, 512) for part in (np.array(mini_fat, "<u4").tobytes(), directory)
    )
    tables = list(range(len(fat), len(fat) + len(fat) // 127 + 1))
    fat = np.pad([*fat, *[0xFFFFFFFD] * len(tables)], (0, 127 * len(tables) - len(fat)), constant_values=none)
    header = struct.pack(
        "<8s16x5H6x9I109I",
        *(bytes.fromhex("d0cf11e0a1b11ae1"), 0x3E, 3, 0xFFFE, 9, 6, 0, len(tables), directory_start, 0, 4096),
        *(mini_start, -(-len(mini_fat) // 128), end, 0, *tables, *[none] * (109 - len(tables))),
    )
    path.write_bytes(header + body + fat.astype("<u4").tobytes())
    return path


def write_txrm(path, images, degrees, **more):
    info = {"ImageHeight": images.shape[1], "ImageWidth": images.shape[2], "NoOfImages": len(degrees), "DataType": 5}
    streams = {f"ImageInfo/{name}": np.uint32(value) for name, value in info.items()}
    streams |= {"ImageInfo/Angles": np.float32(degrees), "ImageInfo/PixelSize": np.float32(2)}
    streams |= {f"ImageData{n // 100 + 1}/Image{n + 1}": image for n, image in enumerate(images)}
    streams |= {name.replace("__", "/").replace("_", "-"): value for name, value in more.items()}
    return write_ole(path, {name: value.tobytes() for name, value in streams.items()})


def test_a_txrm_with_its_reference_its_shifts_and_its_distances(tmp_path, raw):
    steps = np.tile([0, 2, -1], 4)
    moved = np.array([np.roll(b, -step, -1) for b, step in zip(raw.b, steps, strict=True)])
    path = write_txrm(
        tmp_path / "scan.txrm",
        (raw.flats[0] * np.exp(-moved)).round().astype("u2"),
        raw.degrees,
        ReferenceData__Image=np.float32(raw.flats[0]),
        ReferenceData__DataType=np.uint32(10),
        Alignment__X_Shifts=np.float32(steps),
        Alignment__Y_Shifts=np.zeros(12, "f4"),
        ImageInfo__StoRADistance=np.full(12, -20, "f4"),
        ImageInfo__DtoRADistance=np.full(12, 60, "f4"),
    )
    scan = tt.read_scan(path)
    np.testing.assert_allclose(stored(scan), raw.b[:, ::-1], atol=1e-4)
    np.testing.assert_allclose(scan.beam.angles.rad2deg(), -raw.degrees)
    beam = scan.beam
    assert (beam.bin_size, beam.row_size, beam.source_to_origin, beam.source_to_detector) == (0.008, 0.008, 20, 80)


def test_an_interrupted_txrm_of_more_than_a_hundred_images(tmp_path):
    images = np.arange(105 * 6, dtype="u2").reshape(105, 2, 3)
    scan = tt.read_scan(write_txrm(tmp_path / "scan.txrm", images, np.arange(120)), **AS_STORED)
    np.testing.assert_array_equal(stored(scan), images[:, ::-1])
    assert "after 105 of its 120" in scan.warnings[0]


def write_gatan(path, pixels, dimensions=(), brightness=(0.0, 1.0, ""), tags=None):
    """`dimensions` are the origin, scale and unit of each, fastest first. A thumbnail comes before the image."""
    writer = pytest.importorskip("nionswift_plugin.DM_IO.parse_dm3")

    def image(values, calibrations):
        data = {"Calibrations": calibrations, "Data": writer.DataChunkWriter(values), "DataType": 10}
        return {"ImageData": data | {"Dimensions": list(values.shape[::-1])}, "ImageTags": tags or {}}

    scales = [dict(zip(("Origin", "Scale", "Units"), one, strict=True)) for one in (brightness, *dimensions)]
    images = [image(0 * pixels, {}), image(pixels, {"Brightness": scales[0], "Dimension": scales[1:]})]
    with path.open("wb") as file:
        writer.dm_write_header(file, int(path.suffix[-1]), {"ImageList": images})
    return path


@pytest.mark.parametrize("suffix", [".dm3", ".dm4"])
def test_a_gatan_stack_with_its_calibrations(tmp_path, raw, suffix):
    dimensions = [(0.0, 0.5, "nm"), (0.0, 0.001, "µm"), (4.0, 15.0, "°")]
    scan = tt.read_scan(write_gatan(tmp_path / f"s{suffix}", raw.counts, dimensions, (100.0, 0.5, "e-")), **AS_STORED)
    np.testing.assert_array_equal(stored(scan), (raw.counts - 100.0) / 2)
    np.testing.assert_allclose(scan.beam.angles.rad2deg(), raw.degrees - 60, atol=1e-9)
    assert (scan.beam.bin_size, scan.slice_spacing, scan.unit) == (0.5, pytest.approx(1), "nm")


def test_gatans_tilts_from_the_plan_or_from_each_image(tmp_path, raw):
    plan = {"Minimum tilt angle (deg)": 0.0, "Maximum tilt angle (deg)": 165.0, "Tilt angle step (deg)": 15.0}
    write_gatan(tmp_path / "s.dm3", raw.counts, tags={"Tomography": {"Tomography setup": {"Tilt angles": plan}}})
    (tmp_path / "each").mkdir()
    for n, (frame, angle) in enumerate(zip(raw.counts, raw.degrees.tolist(), strict=True)):
        write_gatan(
            tmp_path / f"each/{n}.dm4", frame, tags={"Microscope Info": {"Stage Position": {"Stage Alpha": angle}}}
        )
    for name in "s.dm3", "each":
        scan = tt.read_scan(tmp_path / name, **AS_STORED)
        np.testing.assert_array_equal(stored(scan), raw.counts)
        np.testing.assert_allclose(scan.beam.angles.rad2deg(), raw.degrees)


WRITERS = {
    "scan.dcm": write_dicom,
    "scan.dm4": write_gatan,
    "scan.txrm": lambda path, counts: write_txrm(path, counts, np.arange(12) * 15),
    "scan.png": lambda path, counts: Image.fromarray(counts[:, 0]).save(path),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0.02, 0.3, 0.9])
def test_a_truncated_file_gives_one_line_that_names_it(tmp_path, raw, capsys, name, share):
    WRITERS[name](path := tmp_path / name, raw.counts)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=rf"^[^\n]*{name}[^\n]*$"):
        tt.read_scan(path, angles="0:180")
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("scan.dcm", "pydicom", "dicom"), ("scan.dm4", "nionswift_plugin.DM_IO.parse_dm3", "gatan")],
)
def test_a_missing_library_names_its_extra(tmp_path, monkeypatch, name, module, extra):
    (tmp_path / name).write_bytes(bytes(200))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf'pip install "\.\[{extra}\]"'):
        tt.read_scan(tmp_path / name, angles="0:180")
