"""Scans whose geometry is a list of projection matrices, or one of RTK's files."""

import numpy as np
import pytest
import torch

import torchtomo as tt

BEAM = tt.ConeBeam([0.2, 1.0, 2.5, 4.0, 5.0], 14, 18, 2.0, source_to_origin=50, source_to_detector=100, roll=0.1)
BALL = tt.simulation.ball(3.0, 0.1, centre=(2.0, -1.0, 1.5))
# One view at gantry angle 0: RTK's source is then at +z, and its detector's axes are its x and y.
XML = """<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
  <SourceToIsocenterDistance>50</SourceToIsocenterDistance>
  <SourceToDetectorDistance>100</SourceToDetectorDistance>
  <Projection><GantryAngle>0</GantryAngle><Matrix>-100 0 0 0  0 -100 0 0  0 0 1 -50</Matrix></Projection>
</RTKThreeDCircularGeometry>
"""


@pytest.fixture
def views(tmp_path):
    np.save(tmp_path / "views.npy", BALL.project(BEAM).transpose(0, 1).numpy())
    return tmp_path / "views.npy"


@pytest.mark.parametrize("name", ["a.npy", "lines.txt", "blocks.txt", "sheet.csv"])
def test_matrices_in_a_file(views, name):
    matrices, path = BEAM.matrices().numpy(), views.with_name(name)
    if name == "a.npy":
        np.save(path, matrices)
    else:
        table = matrices.reshape(-1, 4 if name == "blocks.txt" else 12)
        np.savetxt(path, table, delimiter="," if name == "sheet.csv" else " ", header="view by view", newline="\r\n")
    scan = tt.read_scan(views, matrices=path, kind="line-integrals")
    torch.testing.assert_close(BALL.project(scan.beam).float(), scan.sinogram, atol=1e-4, rtol=0)


def test_matrices_that_do_not_fit_are_refused(views):
    read = {"kind": "line-integrals", "layout": "views,slices,bins"}
    with pytest.raises(ValueError, match="5 views, but there are 4 projection matrices"):
        tt.read_scan(views, matrices=BEAM.matrices()[:4], **read)
    with pytest.raises(ValueError, match="leave out 'angles'"):
        tt.read_scan(views, matrices=BEAM.matrices(), angles="0:360", **read)
    views.with_name("m.txt").write_text("1 2 3")
    with pytest.raises(ValueError, match="holds 3 numbers"):
        tt.read_scan(views, matrices=views.with_name("m.txt"), **read)


def test_rtks_first_view_is_ours_with_its_rows_upwards(tmp_path):
    (tmp_path / "g.xml").write_text(XML)
    ours = tt.ConeBeam([0.0], 14, 18, 2.0, source_to_origin=50, source_to_detector=100)
    torch.testing.assert_close(BALL.project(tt.from_rtk(tmp_path / "g.xml", 14, 18, 2.0)), BALL.project(ours).flip(0))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("<Projection>", "<RadiusCylindricalDetector>90</RadiusCylindricalDetector><Projection>", "cylindrical"),
        (" 1 -50", "", "lacks a <Matrix>"),
        ("</RTKThreeDCircularGeometry>", "", "truncated"),
        ("<!DOCTYPE RTKGEOMETRY>", '<!DOCTYPE a [<!ENTITY b "c">]>', "entities"),
    ],
)
def test_an_rtk_file_that_cannot_be_used(tmp_path, old, new, words):
    (tmp_path / "g.xml").write_text(XML.replace(old, new))
    with pytest.raises(ValueError, match=words):
        tt.from_rtk(tmp_path / "g.xml", 14, 18, 2.0)
