import math

import pytest
import torch

import torchtomo as tt
from torchtomo.scans import find_axis
from torchtomo.simulation import add_poisson_noise, disc, foam, shepp_logan

OBJECT = shepp_logan(50.0, 0.1) + disc(8.0, 0.05, centre=(15.0, -20.0))


def beam_of(kind, degrees, axis=79.5):
    angles = torch.as_tensor(degrees, dtype=torch.float64).deg2rad()
    if kind == "parallel":
        return tt.ParallelBeam(angles, 160, offset=79.5 - axis)
    return tt.FanBeam(
        angles, 160, 2, source_to_origin=300, source_to_detector=600, detector=kind, offset=159 - 2 * axis
    )


def found(phantom, kind, degrees, axis):
    return find_axis(add_poisson_noise(phantom.project(beam_of(kind, degrees, axis)), 1e4), beam_of(kind, degrees))


SCANS = {
    "half turn": torch.arange(180),
    "half turn with its end": torch.linspace(-90, 90, 91),
    "coarse": torch.arange(0, 180, 5),
    "steps of 7°": torch.arange(0, 180, 7),
    "steps of 12° all round": torch.arange(0, 360, 12),
    "fine": torch.arange(0, 180, 0.1),
    "short scan": torch.arange(100, 320, 2),
    "full turn": torch.arange(0, 360, 360 / 181),
    "backwards": -torch.arange(0, 360, 2),
    "golden": torch.arange(300) * 180 * (math.sqrt(5) - 1) / 2 % 180,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parallel", "flat", "arc"])
@pytest.mark.parametrize("scan", SCANS)
def test_the_axis_is_found_within_half_a_bin(kind, scan):
    for axis in 62.2, 79.5, 85.8:
        assert found(OBJECT, kind, SCANS[scan], axis) == pytest.approx(axis, abs=0.5)


@pytest.mark.parametrize("kind", ["parallel", "flat"])
@pytest.mark.parametrize(("scan", "axis"), [("half turn", 85.8), ("full turn", 141.3), ("full turn", 11.6)])
def test_an_object_wider_than_the_detector(kind, scan, axis):
    assert found(foam(120.0, 0.01), kind, SCANS[scan], axis) == pytest.approx(axis, abs=0.5)


@pytest.mark.parametrize(
    ("kind", "degrees"), [("parallel", range(0, 180, 30)), ("parallel", range(-70, 71, 2)), ("flat", range(0, 360, 40))]
)
def test_few_views_or_a_tilt_series(kind, degrees):
    assert found(OBJECT, kind, list(degrees), 85.8) == pytest.approx(85.8, abs=0.5)


def test_faulty_pixels_drift_and_empty_slices_do_not_sway_it():
    b = OBJECT.project(beam_of("parallel", SCANS["half turn"], 85.8)) + torch.linspace(0.3, 0.5, 180)[:, None]
    stack = add_poisson_noise(torch.stack([0 * b, b, 0 * b]), 1e4)
    stack[..., 70] = 9
    assert find_axis(stack, beam_of("parallel", SCANS["half turn"])) == pytest.approx(85.8, abs=0.5)


@pytest.mark.parametrize(
    ("phantom", "degrees"), [(OBJECT, [0, 60, 120]), (OBJECT, range(30)), (disc(1.0, 0.0), range(180))]
)
def test_readings_that_do_not_tell_are_refused(phantom, degrees):
    with pytest.raises(ValueError, match="--axis"):
        found(phantom, "parallel", list(degrees), 85.8)
