import math

import torch

import torchtomo as tt
from torchtomo.pipeline.volume.extent import THIN_ENDS, find_extent
from torchtomo.simulation import Box, Cylinder, Phantom


def test_the_extent_holds_a_thin_plate_that_leaves_the_view():
    """If it did not, the plate's end would pile up at the face of the grid, and pass for a dense inclusion."""
    part = Phantom([Box(0.05, (17.0, 11.0, 2.5), (12.0, 0.0, -9.0)), Cylinder(0.05, (9.0, 9.0, 9.0), (12.0, 0.0, 2.5))])
    beam = tt.ConeBeam(torch.arange(12) * math.pi / 12, 48, 64, 1.5, source_to_origin=200, source_to_detector=400)
    assert 29 <= find_extent(tt.Scan(part.project(beam), beam), beam.default_grid(), THIN_ENDS).x < 35
