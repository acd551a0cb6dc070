"""Each scanner's fields, against radiographs of three balls that are traced here in the laboratory's frame.

In that frame x is to the right as seen from the source, y runs along the beam, and z is up.
"""

import numpy as np
import pytest
import tifffile
from scipy.spatial.transform import Rotation

import torchtomo as tt

BALLS = [((5.0, 1.0, 3.0), 3.0), ((-2.0, 6.0, -1.0), 2.0), ((-3.0, -4.0, -4.0), 2.5)]  # no mirror image of itself
ROWS, BINS, PIXEL, SOD, SDD, WHITE, MU = 28, 36, 2.5, 80.0, 200.0, 60_000, 0.2
DEGREES = 30.0 * np.arange(12)


def radiographs(anticlockwise, axis=(0, 0, 1), aside=0.0, centre=(0, 0), lifts=None):
    """Counts as seen from the source. The object turns about `axis`, which passes `aside` of the source's normal."""
    right, up = PIXEL * (np.arange(BINS) - (BINS - 1) / 2) + centre[0], centre[1] - PIXEL * (np.arange(ROWS) - 13.5)
    rays = np.stack(np.broadcast_arrays(right, SDD, up[:, None]), -1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    stage, paths = Rotation.align_vectors([axis], [[0, 0, 1]])[0], np.zeros((len(anticlockwise), ROWS, BINS))
    for view, angle in enumerate(anticlockwise):
        for place, radius in BALLS:
            place = np.add(place, (0, 0, 0 if lifts is None else lifts[view]))
            point = (stage * Rotation.from_euler("z", angle, degrees=True)).apply(place) + np.array([aside, SOD, 0])
            paths[view] += 2 * np.sqrt(np.maximum(radius**2 - point @ point + (rays @ point) ** 2, 0))
    return (WHITE * np.exp(-MU * paths)).round().astype("u2")


def assert_shows_the_balls(scan, tolerance=0.02):
    """The scan's own beam, with no search, projects the balls to the readings."""
    expected = sum(tt.simulation.ball(radius, MU, centre=place).project(scan.beam) for place, radius in BALLS)
    assert (scan.sinogram - expected).norm() < tolerance * expected.norm()


def folder_of(path, name, text, pattern, images):
    (path / pattern).parent.mkdir(parents=True, exist_ok=True)
    (path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    for view, image in enumerate(images):
        tifffile.imwrite(path / pattern.format(view), image)
    return path


def nikon(path, images, name="part", suffix="xtekct", encoding="utf-8", **fields):
    keys = {"Name": name, "InputSeparator": "_", "SrcToObject": SOD, "SrcToDetector": SDD, "WhiteLevel": WHITE}
    keys |= {"DetectorPixelsX": BINS, "DetectorPixelsY": ROWS, "DetectorPixelSizeX": PIXEL}
    keys |= {"Projections": len(images), "AngularStep": 30} | fields
    text = "[XTekCT]\n" + "".join(f"{key}={value}\n" for key, value in keys.items())
    return folder_of(path, f"{name}.{suffix}", text.encode(encoding), name + "_{:04}.tif", images[..., ::-1])


def leaning(right=0.0, away=0.0):
    return np.tan(np.radians(right)), np.tan(np.radians(away)), 1


@pytest.mark.parametrize(
    ("fields", "stand", "tolerance"),
    [
        ({}, {}, 0.001),
        ({"DetectorOffsetX": 6, "DetectorOffsetY": 10}, {"centre": (-6, 10)}, 0.001),
        ({"ObjectOffsetX": 1.5}, {"aside": -1.5}, 0.1),
        ({"ObjectRoll": 4}, {"axis": leaning(right=4)}, 0.001),
        ({"ObjectTilt": 4}, {"axis": leaning(away=4)}, 0.001),
        ({"ObjectTilt": -35, "DetectorOffsetY": 5}, {"axis": leaning(away=-35), "centre": (0, 5)}, 0.001),
        ({"CentreOfRotationTop": 3.5, "CentreOfRotationBottom": -1.5}, {"axis": (-5, 0, 70), "aside": -0.4}, 0.05),
        ({"Units": "cm", "SrcToObject": 8, "SrcToDetector": 20, "DetectorPixelSizeX": 0.25}, {}, 0.001),
    ],
    ids=str,
)
def test_nikon(tmp_path, fields, stand, tolerance):
    scan = tt.read_scan(nikon(tmp_path, radiographs(-DEGREES, **stand), **fields))
    assert_shows_the_balls(scan, tolerance)
    assert ("laminography" in " ".join(scan.warnings)) == (fields.get("ObjectTilt") == -35)


def test_an_axis_far_to_one_side_sees_the_detector_askew(tmp_path):
    images = radiographs(-DEGREES, aside=-24.0, centre=(-55, 0))
    scan = tt.read_scan(nikon(tmp_path, images, ObjectOffsetX=24, DetectorOffsetX=55))
    assert_shows_the_balls(scan, 0.001)


@pytest.mark.parametrize("options", [{"layout": "views,slices,bins"}, {"angles": "0:360"}], ids=str)
def test_options_do_not_mirror_a_scan(tmp_path, options):
    assert_shows_the_balls(tt.read_scan(nikon(tmp_path, radiographs(-DEGREES)), **options))


def test_given_flats_lie_as_the_stored_images_do(tmp_path):
    gains = np.linspace(0.6, 1, BINS)
    folder = nikon(tmp_path, (radiographs(-DEGREES) * gains).round().astype("u2"))
    assert_shows_the_balls(tt.read_scan(folder, flats=WHITE * gains[::-1]))


def test_some_views_of_a_mirrored_scan_are_read_alone(tmp_path):
    scan = tt.read_scan(nikon(tmp_path, radiographs(-DEGREES)))
    few = tt.preprocess(scan, views=3, find_axis=False, check_geometry=False)
    (tmp_path / "part_0001.tif").unlink()
    assert_shows_the_balls(few)


@pytest.mark.parametrize("climb", [12, -12])
def test_a_nikon_helix_climbs_the_way_that_its_images_show(tmp_path, climb):
    degrees = 30.0 * np.arange(20)
    images = radiographs(-degrees, lifts=-climb * (degrees - degrees.mean()) / 360)
    scan = tt.read_scan(nikon(tmp_path, images, suffix="xtekhelixct", Pitch=12))
    assert scan.beam.rise == climb
    assert_shows_the_balls(scan)
    with pytest.raises(ValueError, match=r"helix with a Pitch of 6 mm.*rise="):
        tt.read_scan(nikon(tmp_path, images, suffix="xtekhelixct", Pitch=6))
    assert_shows_the_balls(tt.read_scan(tmp_path, rise=climb))


@pytest.mark.parametrize(("names", "encoding"), [(("試料表", "部品ソ"), "cp932"), (("образец", "деталь"), "cp1251")])
def test_a_sample_named_in_another_code_page_finds_its_images(tmp_path, names, encoding):
    nikon(tmp_path, radiographs(DEGREES), names[1], encoding=encoding)
    nikon(tmp_path, radiographs(-DEGREES), names[0], encoding=encoding)
    assert_shows_the_balls(tt.read_scan(tmp_path / f"{names[0]}.xtekct"))


@pytest.mark.parametrize("clockwise", [True, False])
@pytest.mark.parametrize(("turn", "flip"), [(0, False), (90, True), (180, False), (270, False)])
def test_north_star_by_its_calibration(tmp_path, clockwise, turn, flip):
    images = radiographs(-DEGREES if clockwise else DEGREES, axis=(0.03, 0, 1), centre=(4, -3))
    images = np.rot90(images, turn // 90, (1, 2))[..., :: -1 if flip else 1]
    # Its frame has x to the left, y up and z along the beam, and its reference is the first pixel.
    text = (
        f"<Object Radiograph>\n<file>Views\\v*.tif\n<pitch>2.5 2.5\n<number>12\n<angleStep>30\n</Object Radiograph>\n"
        f"<Correction>\n<flipH>{flip}\n<rotate>{turn}\n</Correction>\n<Processed>\n<clockwise>{clockwise}\n</Processed>\n"
        "<Result>\n<source>0 0 -80\n<axis>0.03 -1 0\n<center>0 0 0\n<reference>39.75 30.75 120\n<normal>0 0 1\n"
        "<horizontal>-1 0 0\n</Result>\n<Detector>\n<pixel width microns>2500\n<pixel height microns>2500\n"
        f"<width pixels>{images.shape[2]}\n<height pixels>{images.shape[1]}\n</Detector>\n"
        "<Setup>\n<units>[mm]\n<source to detector distance>190\n<source to table distance>90\n</Setup>\n"
    )
    assert_shows_the_balls(tt.read_scan(folder_of(tmp_path, "a.nsipro", text, "Views/v{:04}.tif", images)), 0.001)


@pytest.mark.parametrize(("mirror", "sense"), [(0, 1), (1, 1), (1, -1)])
def test_rigaku(tmp_path, mirror, sense):
    text = f"MM_SID = 200\nMM_SOD = 80\nPROJECTION = 12\nROT = {sense}\nPROJECTION_MIRROR = {mirror} # 1 MIRROR\n"
    text += "DET_NU = 36\nDET_NV = 28\nDET_PU = 2.5\nDET_PV = 2.5\n"
    images = radiographs(-sense * DEGREES)[..., :: -1 if mirror else 1]
    assert_shows_the_balls(tt.read_scan(folder_of(tmp_path, "Recon.prm", text, "v{:04}.tif", images)))


def waygate(path, images, tilt=0, rotation=0):
    text = f"[Geometry]\nFDD=200\nFOD=80\nVoxelSizeX=1\nTilt={tilt}\n[CT]\nNumberImages=12\nNoRotation=0\n"
    text += f"[Image]\nDimX={images.shape[2]}\nDimY={images.shape[1]}\nRotation={rotation}\nFreeRay={WHITE}\n"
    return folder_of(path, "part.pca", text, "part{:05}.tif", images)


@pytest.mark.parametrize("rotation", [90, 180, 270])
def test_waygates_images_are_turned(tmp_path, rotation):
    images = np.rot90(radiographs(-DEGREES), rotation // 90, (1, 2))
    assert_shows_the_balls(tt.read_scan(waygate(tmp_path, images, rotation=rotation)))


def test_a_field_that_cannot_be_applied_stops_the_run_until_it_is_overridden(tmp_path):
    folder = waygate(tmp_path, radiographs(-DEGREES, axis=leaning(away=20)), tilt=20)
    for options in {}, {"angles": "0:360"}, {"ignore_fields": "Rotation"}:
        with pytest.raises(ValueError, match=r"part\.pca has Tilt = 20.*lean=.*ignore_fields='Tilt'"):
            tt.read_scan(folder, **options)
    assert_shows_the_balls(tt.read_scan(folder, lean=20))
    assert "Tilt is ignored" in tt.read_scan(folder, ignore_fields="tilt").warnings[0]


def skyscan(path, images, prefix="a~00", log=None, parts=1):
    text = f"[Acquisition]\nFilename Prefix={prefix}\nNumber of Files=12\nNumber of Rows=28\nNumber of Columns=36\n"
    text += "Image Pixel Size (um)=1000\nObject to Source (mm)=80\nCamera to Source (mm)=200\nRotation Step (deg)=30\n"
    text += f"Reference Intensity={WHITE}\nNumber of connected scans={parts}\n"
    return folder_of(path, log or f"{prefix}.log", text, prefix + "{:04}.tif", images)


@pytest.mark.parametrize("signs", [(1, 1), (-1, 1), (1, -1)])
def test_skyscans_drift_is_undone_whichever_way_it_is_counted(tmp_path, signs):
    drift = np.array([[0, 0, 1, 2, 2, 0, -1, -2, 0, 1, 2, 2], [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3]]).T
    images = [np.roll(image, step, (1, 0)) for image, step in zip(radiographs(-DEGREES), drift, strict=True)]
    lines = [f"a~00{view:04}.tif, {x:.2f}, {y:.2f}" for view, (x, y) in enumerate(drift * signs)]
    table = skyscan(tmp_path, images) / "a~00_TS.csv"
    table.write_text("Pixel shifts\nReference scan: 9 images\nMethod, least squares\n\nFile, X, Y\n" + "\n".join(lines))
    assert_shows_the_balls(scan := tt.read_scan(tmp_path))
    assert not scan.beam.rise
    table.write_text("\n".join(lines[:5]))
    with pytest.raises(ValueError, match=r"a~00_TS\.csv is a table of drift.*ignore_fields='drift'"):
        tt.read_scan(tmp_path)


@pytest.mark.parametrize(
    ("prefixes", "logs", "folders", "choice"),
    [
        (("a~00", "a~01"), (None, None), ("", ""), "a~01.log"),
        (("a~00", "a~01"), (None, None), ("", ""), "a~01*"),
        (("a_00", "a_01"), ("a.log", None), ("", ""), "a_01.log"),
        (("a~01", "a~00"), ("a.log", "a.log"), ("", ""), "a~00[0-9]*.tif"),
        (("a", "a_01"), (None, None), ("", ""), "a_01.log"),
        (("a~00", "a~01"), (None, None), ("low", "high"), "high"),
    ],
)
def test_stacked_scans_say_how_to_choose_one(tmp_path, prefixes, logs, folders, choice):
    for sense, prefix, log, folder in zip((1, -1), prefixes, logs, folders, strict=True):
        skyscan(tmp_path / folder, radiographs(sense * DEGREES), prefix, log, parts=2)
    for options in {}, {"angles": "0:360"}:
        with pytest.raises(ValueError, match=r"several scans: .* choose one with dataset="):
            tt.read_scan(tmp_path, **options)
    assert_shows_the_balls(tt.read_scan(tmp_path, dataset=choice))
    assert len({scan.files[0] for scan in tt.read_scans(tmp_path)}) == 2


def test_a_reconstructions_copy_of_the_sidecar_is_no_other_scan(tmp_path):
    folder = nikon(tmp_path, radiographs(-DEGREES))
    (folder / "part_01.xtekct").write_bytes((folder / "part.xtekct").read_bytes())
    assert tt.read_scan(folder).found["sidecar"] == "part.xtekct"


@pytest.mark.parametrize("options", [{}, {"angles": "0:360"}], ids=str)
def test_zeiss(tmp_path, txrm, options):
    images = radiographs(DEGREES, centre=(5, 0))[:, ::-1]
    steps = np.tile([0, 2, -1], 4)
    fields = {
        "ImageInfo__PixelSize": np.float32(1000),
        "ImageInfo__XrayGeometry": np.int32(1),
        "ImageInfo__StoRADistance": np.full(12, -SOD, "f4"),
        "ImageInfo__DtoRADistance": np.full(12, SDD - SOD, "f4"),
        "ReconSettings__CenterShift": np.float32(2),
        "Alignment__X_Shifts": np.zeros(12, "f4"),
        "Alignment__Y_Shifts": np.float32(steps),
    }
    images = np.array([np.roll(image, -step, 0) for image, step in zip(images, steps, strict=True)])
    scan = tt.read_scan(txrm(tmp_path / "a.txrm", images, DEGREES, **fields), **options)
    assert_shows_the_balls(scan)
    assert "reverse" not in scan.found["vertical shifts"]
    fields["ImageInfo__XrayGeometry"] = np.int32(2)
    assert type(tt.read_scan(txrm(tmp_path / "a.txrm", images, DEGREES, **fields)).beam) is tt.ParallelBeam
