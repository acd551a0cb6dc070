import math

import numpy as np
import pytest
import torch

import torchtomo as tt
from torchtomo.alignment.fitter import fit, fixed_by_readings
from torchtomo.alignment.miniatures import Views
from torchtomo.alignment.moments import Moments
from torchtomo.alignment.parameters import Geometry

ANGLES = torch.arange(9, dtype=torch.float64) * math.pi / 9
LENGTHS = {"source_to_origin": 200, "source_to_detector": 400}
BEAMS = [
    tt.ParallelBeam(ANGLES, 96, offset=2.0),
    tt.FanBeam(ANGLES, 96, 2.0, **LENGTHS),
    tt.FanBeam(ANGLES, 96, 2.0, detector="arc", **LENGTHS),
]
PART = tt.simulation.disc(20.0, 0.03, centre=(8.0, -3.0)) + tt.simulation.disc(7.0, 0.05, centre=(-22.0, 14.0))


def moments(b, geometry):
    return Moments(Views(b.double().numpy()[None], np.zeros(1), np.arange(96.0), ANGLES.numpy(), math.pi / 9), geometry)


@pytest.mark.parametrize("beam", BEAMS)
def test_the_views_of_an_object_are_consistent_and_those_of_two_are_not(beam):
    b, geometry = PART.project(beam), Geometry.of(beam)
    assert moments(b, geometry).misfit(geometry, {}).size < 0.005
    b[4] = b[0]
    assert moments(b, geometry).misfit(geometry, {}).size > 0.02


@pytest.mark.parametrize("beam", BEAMS)
def test_only_the_parameter_that_is_wrong_is_changed(beam):
    true = Geometry.of(beam)
    stated = true.moved({"axis": 1.5})
    fixed = fixed_by_readings(fit([moments(PART.project(beam), stated)], stated, ["axis", "span"]), stated, math.pi)
    assert (fixed.axis, fixed.span) == (pytest.approx(true.axis, abs=0.05), 1)
