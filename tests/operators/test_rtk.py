"""The projector for volumes against RTK, whose import alone takes many seconds."""

import runpy
from pathlib import Path

import pytest
import torch
from torch.nn.functional import pad

import torchtomo as tt

pytestmark = pytest.mark.slow

GRID = tt.Grid((18, 20, 22), 0.8)
BEAMS = {
    "circle": {},
    "offsets": {"offset": 2.3, "row_offset": -3.1, "row_size": 1.1},
    "crooked helix": {"offset": -1.0, "roll": 0.1, "tilt": -0.2, "rise": 6.0},
}


@pytest.fixture(scope="module")
def rtk():
    pytest.importorskip("itk")
    return runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "benchmarks" / "rtk_peer.py"))["Rtk"]


@pytest.mark.parametrize("name", BEAMS)
def test_reads_what_rtks_joseph_projector_reads(name, rtk):
    beam = tt.ConeBeam([0.1, 0.8, 2.5, 5.3], 24, 30, 1.3, source_to_origin=40, source_to_detector=65, **BEAMS[name])
    # RTK ends a ray at the centres of the outermost voxels, so only a volume that is empty there reads the same.
    x = pad(torch.rand(14, 16, 18, generator=torch.Generator().manual_seed(0)), [2] * 6)
    torch.testing.assert_close(tt.Projector(beam, GRID)(x), rtk(beam, GRID).forward(x)(), rtol=0, atol=1e-4)


@pytest.mark.parametrize(("name", "compression"), [("views.mha", False), ("views.mhd", True)])
def test_a_scan_that_rtk_projected_and_wrote_is_read_with_its_geometry(rtk, tmp_path, name, compression):
    import itk
    from itk import RTK

    geometry, Image = RTK.ThreeDCircularProjectionGeometry.New(), itk.Image[itk.F, 3]
    for view in range(4):  # the gantry's angle, the detector's offsets and its two turns, and the source's offsets
        geometry.AddProjection(60, 110, 80.0 * view, 2.0, -1.0 - view, 6.0, 3.0 * view, 1.5, -0.5)
    RTK.write_geometry(geometry, str(tmp_path / "geometry.xml"))
    blank = RTK.constant_image_source(ttype=Image, origin=[-21, -9, 0], spacing=[1.5, 1.25, 1], size=[26, 20, 4])
    ball = {"density": 0.1, "axis": [4.0] * 3, "center": [2.0, 1.0, -3.0]}
    itk.imwrite(
        RTK.ray_ellipsoid_intersection_image_filter(blank, geometry=geometry, **ball), tmp_path / name, compression
    )
    scan = tt.read_scan(tmp_path / name, geometry=tmp_path / "geometry.xml")
    expected = tt.simulation.ball(4.0, 0.1, centre=(2.0, 3.0, 1.0)).project(scan.beam).float()
    assert expected.max() > 0.75
    torch.testing.assert_close(scan.sinogram, expected, rtol=0, atol=1e-3)
