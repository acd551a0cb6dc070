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
