"""PNG, BMP, DICOM, Zeiss's and Gatan's files."""

import pickle
import sys
from functools import partial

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


def item(**fields):
    dataset = pytest.importorskip("pydicom").Dataset()
    dataset.update(fields)
    return dataset


def placed(fields, place):
    """Return the fields as they are, or in the functional groups of an enhanced file."""
    groups = [item(FramePixelDataPropertiesSequence=[item(**fields)]) for _ in range(12 if place == "PerFrame" else 1)]
    return {f"{place}FunctionalGroupsSequence": groups} if place else fields


every_place = pytest.mark.parametrize("place", ["", "Shared", "PerFrame"])


@every_place
def test_dicom_values_that_fall_as_the_counts_rise(tmp_path, raw, place):
    counts = (4000 * np.exp(-raw.b)).round().astype("u2")
    fields = placed({"PixelIntensityRelationship": "LIN", "PixelIntensityRelationshipSign": -1}, place)
    path = write_dicom(tmp_path / "run.dcm", 4095 - counts, BitsStored=12, HighBit=11, **fields)
    np.testing.assert_allclose(stored(tt.read_scan(path, angles="0:180")), raw.b, atol=1e-3)


@every_place
def test_dicom_logarithms_need_their_table(tmp_path, raw, place):
    logarithms = (3000 - 1000 * raw.b).round().astype("u2")
    fields = {"PixelIntensityRelationship": "LOG", "PixelIntensityRelationshipSign": 1}
    path = write_dicom(tmp_path / "run.dcm", logarithms, **placed(fields, place))
    for kind in None, "intensity":
        with pytest.raises(ValueError, match=r"PixelIntensityRelationship LOG.*kind='line-integrals'"):
            tt.read_scan(path, angles="0:180", kind=kind)
    values = stored(tt.read_scan(path, angles="0:180", **AS_STORED))
    np.testing.assert_allclose(values - values.min(), 1000 * raw.b, atol=0.51)

    table = item(LUTFunction="TO_LINEAR")
    table.add_new("LUTDescriptor", "US", [2001, 1000, 16])
    table.add_new("LUTData", "OW", (60_000 * np.exp(np.arange(-2000, 1) / 1000)).round().astype("<u2").tobytes())
    for name in "PixelIntensityRelationshipLUTSequence", "ModalityLUTSequence":
        path = write_dicom(tmp_path / "run.dcm", logarithms, **placed(fields | {name: [table]}, place))
        np.testing.assert_allclose(stored(tt.read_scan(path, angles="0:180")), raw.b, atol=1e-3)


def test_each_dicom_frame_has_its_own_scale(tmp_path, raw):
    groups = [item(PixelValueTransformationSequence=[item(RescaleSlope=n + 1)]) for n in range(12)]
    path = write_dicom(tmp_path / "run.dcm", raw.counts, PerFrameFunctionalGroupsSequence=groups)
    expected = np.arange(1, 13)[:, None, None] * raw.counts
    np.testing.assert_allclose(stored(tt.read_scan(path, angles="0:180", **AS_STORED)), expected)


def test_a_radiotherapy_panel_that_is_moved_aside(tmp_path, raw):
    fields = {"RadiationMachineSAD": 1000, "RTImageSID": 1500, "ImagePlanePixelSpacing": [0.5, 0.5]}
    path = write_dicom(tmp_path / "run.dcm", raw.counts, XRayImageReceptorTranslation=[4, -1, -500], **fields)
    scan = tt.read_scan(path, angles="0:180")
    assert (scan.beam.offset, scan.beam.row_offset, scan.warnings) == (4, -1, ())


@pytest.mark.parametrize(("field", "value"), [("PixelIntensityRelationship", "DISP"), ("PositionerSecondaryAngle", 20)])
def test_dicom_fields_that_cannot_be_applied(tmp_path, raw, field, value):
    path = write_dicom(tmp_path / "run.dcm", raw.counts, **{field: value})
    with pytest.raises(ValueError, match=f"ignore_fields='{field}'"):
        tt.read_scan(path, angles="0:180")
    assert field in tt.read_scan(path, angles="0:180", ignore_fields=[field]).warnings[0]


def test_dicom_slices_are_told_from_projections(tmp_path, raw):
    path = write_dicom(tmp_path / "run.dcm", raw.counts, ImageType=["ORIGINAL", "PRIMARY", "AXIAL"])
    assert "reconstructed slices" in tt.read_scan(path, angles="0:180").warnings[0]


def test_a_txrm_with_its_reference_its_shifts_and_its_distances(tmp_path, raw, txrm):
    steps = np.tile([0, 2, -1], 4)
    moved = np.array([np.roll(b, -step, -1) for b, step in zip(raw.b, steps, strict=True)])
    path = txrm(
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


def test_an_interrupted_txrm_of_more_than_a_hundred_images(tmp_path, txrm):
    images = np.arange(105 * 6, dtype="u2").reshape(105, 2, 3)
    scan = tt.read_scan(txrm(tmp_path / "scan.txrm", images, np.arange(120)), **AS_STORED)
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
    "scan.png": lambda path, counts: Image.fromarray(counts[:, 0]).save(path),
}


@pytest.mark.parametrize("name", [*WRITERS, "scan.txrm"])
@pytest.mark.parametrize("share", [0.02, 0.3, 0.9])
def test_a_truncated_file_gives_one_line_that_names_it(tmp_path, raw, capsys, txrm, name, share):
    WRITERS.get(name, partial(txrm, degrees=raw.degrees))(path := tmp_path / name, raw.counts)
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
