import re
import shutil

import numpy as np
import pytest
import tifffile
from PIL import Image

import torchtomo as tt
from torchtomo.io.readers.scanners.vendors import find_sidecar

# One scan in every vendor's terms: 12 views of 3 × 40 pixels of 0.2 mm, 15° apart, at 100 and 400 mm from the source.
SIDECARS = {
    "nikon": (
        "part.xtekct",
        "part_{:04d}.tif",
        "[XTekCT]\nName=part\nInputSeparator=_\nSrcToObject=100.0\nSrcToDetector=400.0\nDetectorPixelsX=40\n"
        "DetectorPixelsY=3\nDetectorPixelSizeX=0.2\nDetectorPixelSizeY=0.2\nProjections=12\nInitialAngle=0.0\n"
        'AngularStep=15.0\nWhiteLevel=50000\n[DICOM]\nDICOMTags=<a b="c"/>\n',
    ),
    "skyscan": (
        "part~00.log",
        "part~00{:08d}.tif",
        "[System]\nCamera Pixel Size (um)=99.0\n[Acquisition]\nFilename Prefix=part~00\nNumber Of Files=  12\n"
        "Number of Rows= 3\nNumber of Columns= 40\nImage Pixel Size (um)=50.0\nObject to Source (mm)=100.0\n"
        "Camera to Source (mm)=400.0\nRotation Step (deg)=15.0\nReference Intensity=50000\n"
        "[File name convention]\nFilename Prefix=part_rec\n",
    ),
    "waygate": (
        "part.pca",
        "part{:05d}.tif",
        "[General]\nSystemName=µCT\n[Geometry]\nFDD=400.0\nFOD=100.0\nVoxelSizeX=0.05\n[CalibValue]\nNumberImages=18\n"
        "[CT]\nNumberImages=12\nRotationSector=180.0\n[Image]\nDimX=40\nDimY=3\nFreeRay=50000\n",
    ),
    "tescan": (
        "Acquisition settings XRE.txt",
        "scan_{:06d}.tif",
        '[Camera settings]\nColumns = 40\nRows = 3\n[Acquisition settings]\nFile base name = "scan_"\n'
        "projs_per_360 = 24\nCT start angle = 0.0\nCT stop angle = 180.0\ntotal projections = 12\n"
        '[CT-parameters IN]\nSOD = "100.0"\nSDD = "400.0"\nPixel size = "0.2"\n',
    ),
    "nsi": (
        "part.nsipro",
        "Radiographs-part/part-radio{:04d}.tif",
        "<NSI Reconstruction Project>\n<Object Radiograph>\n<file>Radiographs-part\\part-radio*.tif\n<pitch>0.2 0.2\n"
        "<number>12\n<angleStep>15\n</Object Radiograph>\n<Correction>\n<rotate>0\n</Correction>\n<Geometry>\n"
        "<Radiograph>\n<number>60\n<angleStep>6\n</Radiograph>\n</Geometry>\n<Flat Field Status>\n<Setup>\n"
        "<source to table distance>7\n</Setup>\n</Flat Field Status>\n<Detector>\n<pixel width microns>200\n"
        "<pixel height microns>200\n<width pixels>40\n<height pixels>3\n</Detector>\n<Setup>\n<units>[mm]\n"
        "<source to detector distance>400.0\n<source to table distance>100.0\n<fixturing>\n</Setup>\n"
        "</NSI Reconstruction Project>\n",
    ),
    "rigaku": (
        "Recon.prm",
        "view{:04d}.tif",
        "# GEOMETRY\nMM_SID = 400.0   #304.8\n#MM_SOD = 5\nMM_SOD = 100.0\nPROJECTION = 12 # [proj]\nDET_NU = 80\n"
        "DET_NV = 6\nDET_PU = 0.1\nDET_PV = 0.1\nDET_RESIZEU = 40\nDET_RESIZEV = 3\nDET_RESIZEPU = 0.2\n"
        "DET_RESIZEPV = 0.2\nANGLE_RANGE = 180.0\n",
    ),
}
every_vendor = pytest.mark.parametrize("vendor", SIDECARS)


@pytest.fixture
def write(tmp_path, raw):
    def write(vendor, edit=str, encoding="cp1252", views=range(12), images=None):
        name, pattern, text = SIDECARS[vendor]
        (tmp_path / name).write_text(edit(text), encoding, newline="\r\n")
        images = (50_000 * np.exp(-raw.b)).round().astype("u2") if images is None else images
        images = images[..., ::-1] if vendor == "nikon" else images  # which are seen from behind the detector
        for view in views:
            (tmp_path / pattern).parent.mkdir(exist_ok=True)
            tifffile.imwrite(tmp_path / pattern.format(view + 1), images[view % 12], photometric="minisblack")
        return tmp_path

    return write


def decimal_commas(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text)


@every_vendor
@pytest.mark.parametrize(("edit", "encoding"), [(str, "cp1252"), (decimal_commas, "utf-16"), (str, "utf-8-sig")])
def test_a_folder_needs_no_option(write, check, vendor, edit, encoding):
    scan = tt.read_scan(write(vendor, edit, encoding))
    check(scan)
    beam = scan.beam
    assert (beam.source_to_origin, beam.source_to_detector, scan.unit, beam.shape) == (100, 400, "mm", (3, 12, 40))
    assert (beam.bin_size, beam.row_size) == pytest.approx((0.2, 0.2))
    assert not scan.warnings


@every_vendor
def test_slices_previews_and_a_closing_view_are_no_projections(write, check, vendor):
    folder = write(vendor, views=range(13))
    (folder / "part").mkdir()
    for name in [f"part_rec{n:04d}.tif" for n in range(12)] + ["part_pp1.tif", "part/part_slice_0001.tif"]:
        tifffile.imwrite(folder / name, np.ones((40, 40), "u2"))
    (folder / "copying.log").write_text("12 files copied")
    if vendor == "skyscan":
        shutil.copy(folder / SIDECARS[vendor][0], folder / "part_rec.log")
    check(tt.read_scan(folder))
    check(tt.read_scan(folder / SIDECARS[vendor][0]))


@every_vendor
def test_images_that_contradict_the_sidecar(write, raw, vendor):
    with pytest.raises(ValueError, match=r"describes 12 projections, but there are 9 in"):
        tt.read_scan(write(vendor, views=range(9)))
    folder = write(vendor, images=raw.counts[:, :, ::2])
    with pytest.raises(ValueError, match=r"describes images of .*3 × 40.* pixels, but .* has 3 × 20.*bin_size="):
        tt.read_scan(folder)
    assert tt.read_scan(folder, bin_size=0.4).beam.source_to_origin == 100
    with pytest.raises(ValueError, match=r"describes 12 projections, but there are 15 in"):
        tt.read_scan(write(vendor, views=range(15)))


@every_vendor
def test_given_angles_replace_only_the_angles(write, check, vendor):
    folder = write(vendor, views=range(13))
    assert tt.read_scan(folder, angles="0..180").shape == (3, 13, 40)
    for angles in "0:180", np.deg2rad(15.0 * np.arange(12)):
        check(scan := tt.read_scan(folder, angles=angles))
        assert (type(scan.beam), scan.beam.source_to_origin, scan.unit) == (tt.ConeBeam, 100, "mm")


def test_given_angles_skip_the_missing_images(write):
    scan = tt.read_scan(write("waygate", views=[0, 1, 2, 5, 6, 7, 8, 9, 10, 11]), angles="0:360")
    np.testing.assert_allclose(scan.beam.angles.rad2deg()[2:5], [60, 150, 180])


def test_a_fault_in_the_sidecar_needs_the_options_that_replace_it(write, check):
    folder = write("nikon", lambda text: text.replace("=400.0", "=far"))
    with pytest.raises(ValueError, match=r"line 5 .* source_to_origin="):
        tt.read_scan(folder, angles="0:180")
    check(tt.read_scan(folder, source_to_origin=100, source_to_detector=400, bin_size=0.2))
    assert type(tt.read_scan(folder, angles="0:180", ignore_fields="part.xtekct").beam) is tt.ParallelBeam
    (write("nikon") / "_ctdata.txt").write_text("Angle\n1 0.0\n2 lost\n")
    with pytest.raises(ValueError, match=r"line 3 .* angles="):
        tt.read_scan(folder)
    check(tt.read_scan(folder, angles="0:180"))


@pytest.mark.parametrize("views", [[0, 1, 2, 5, 6, 7, 8, 9, 10, 11], [0, 3, 6, 9]])
def test_missing_images_keep_their_angles(write, views):
    scan = tt.read_scan(write("waygate", views=views))
    np.testing.assert_allclose(scan.beam.angles.rad2deg(), 15.0 * np.array(views))
    assert "are missing" in scan.warnings[0]


def test_a_last_view_that_repeats_the_first_is_left_out(write):
    folder = write("skyscan", lambda text: text.replace("=  12", "=13").replace("=15.0", "=30.0"), views=range(13))
    assert tt.read_scan(folder).beam.angles.rad2deg()[-1] == pytest.approx(330)


@pytest.mark.parametrize(
    ("vendor", "name", "head", "line"),
    [
        (
            "nikon",
            "_ctdata.txt",
            "Projections\tFrames\n12\t1\nProjection\tAngle(deg)\tTime(s)\n",
            "{n}\t{a:08.4f}\t{n}.5",
        ),
        ("nikon", "_ctdata.txt", "Start angle\tEnd angle\n0\t180\nIndex\tTime (s)\tAngle (deg)\n", "{n}\t9:10:11\t{a}"),
        ("nikon", "part.ang", "Projections Frames\n12 1\nProj Position\n", "{n}:{a}"),
        ("nikon", "part.ang", "Proj\tAngle\n", "{n}: {a}"),
        ("waygate", "part.pcp", "datos|x 2\nImgNr\tRotPos\tU\tTime\n", "{n}\t{a}\t100\t2023-05-30 11:12:37"),
        ("rigaku", "Angle.prm", "", "{radians}"),
    ],
)
def test_logged_angles(write, vendor, name, head, line):
    folder, degrees = write(vendor), 15.0 * np.arange(13) + np.arange(13) % 2
    lines = [line.format(n=n + 1, a=a, radians=np.deg2rad(a)) for n, a in enumerate(degrees)]
    (folder / name).write_text(head + "\n".join(lines))
    np.testing.assert_allclose(tt.read_scan(folder).beam.angles.rad2deg(), degrees[:12], atol=1e-9)
    (folder / name).write_text(head + "\n".join(lines[:7]))
    assert "lists 7 angles" in tt.read_scan(folder).warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("SrcToObject=100.0\n", "", "gives no SrcToObject"),
        ("SrcToObject=100.0", "SrcToObject=0", "line 4 .* a positive number"),
        ("SrcToObject=100.0", "SrcToObject=500", "in front of the object"),
        ("SrcToObject=100.0", "SrcToObject=100\nSrcToObject=90", "twice, in lines 4 and 5"),
        ("Projections=12", "Projections=1,000", "without a separator"),
        ("Projections=12", "Projections=1e12", "a count from 1 to"),
        ("AngularStep=15.0", "AngularStep=0", "the same angle"),
    ],
)
def test_bad_sidecars(write, old, new, message):
    with pytest.raises(ValueError, match=message):
        tt.read_scan(write("nikon", lambda text: text.replace(old, new)))


def test_two_scans_in_a_folder_and_a_helix(write):
    with pytest.raises(ValueError, match="helical"):
        tt.read_scan(write("skyscan", lambda text: text + "Scanning Trajectory=SPIRAL"))
    with pytest.raises(ValueError, match=r"several scans: 'part\.pca', 'part~00\.log'"):
        tt.read_scan(write("waygate"))


def test_projections_as_bitmaps_beside_a_preview_and_slices(write, raw):
    folder, images = write("skyscan", views=[]), (250 * np.exp(-raw.b)).round().astype("u1")
    for view, image in enumerate(images):
        Image.fromarray(image).save(folder / f"part~00{view:04d}.bmp")
        Image.fromarray(image.T).save(folder / f"part~00_rec{view:04d}.bmp")
    tifffile.imwrite(folder / "part~00_pp1.tif", images[0], photometric="minisblack")
    np.testing.assert_allclose(tt.read_scan(folder).sinogram, raw.expected, atol=0.01)


def test_flats_and_darks_of_tescan(write, raw, check):
    folder = write("tescan", images=raw.counts)
    for prefix, frames in ("io", raw.flats), ("di", raw.darks):
        for index, frame in enumerate(frames):
            tifffile.imwrite(folder / f"{prefix}{index:06d}.tif", frame, photometric="minisblack")
    check(tt.read_scan(folder))


@pytest.mark.parametrize("stored_on_its_side", [True, False])
def test_images_on_their_side_are_turned(write, raw, check, stored_on_its_side):
    images = (50_000 * np.exp(-raw.b)).round().astype("u2")
    images = np.rot90(images, -1, (1, 2)) if stored_on_its_side else images
    check(tt.read_scan(write("nsi", lambda text: text.replace("<rotate>0", "<rotate>270"), images=images)))


@pytest.mark.parametrize(
    ("folder", "distances", "shape", "pitch", "views", "first", "step"),
    [
        ("nikon", (33.97571, 679.5143), (1000, 1000), 0.4, 1570, 40.20631, 0.2299575),
        ("nikon-older", (76.71925, 1127.464), (2000, 2000), 0.2, 3142, 5.8475, 0.1145767),
        ("skyscan-1173", (197.738, 364.0), (2240, 2240), 0.049417, 1200, 0, 0.2),
        ("skyscan-1272", (200.709, 270.98833), (896, 1075), 0.026730, 471, 0, 0.4),
        ("ge", (57.6625, 807.13535), (2024, 2014), 0.2, 900, 0, 0.4),
        ("tescan", (149.999969, 599.999451), (948, 960), 0.3, 1440, 0, 0.25),
        ("nsi", (381.8513, 775.5331), (1420, 1420), 0.3, 1200, 0, 0.3),
        ("rigaku", (47, 430), (2352, 2944), 0.0495, 950, 0, 0.378947),
    ],
)
def test_sidecars_that_scanners_wrote(data, folder, distances, shape, pitch, views, first, step):
    sidecar = find_sidecar(data / "sidecars" / folder)
    assert (sidecar.source_to_origin, sidecar.source_to_detector) == pytest.approx(distances)
    assert sidecar.pitches[shape] == pytest.approx((pitch, pitch), rel=1e-4)
    np.testing.assert_allclose(sidecar.degrees, first + step * np.arange(views), atol=0.05)
    assert not sidecar.obstacles
    assert (sidecar.angle_file is not None) == (folder in ("nikon", "ge", "rigaku"))
