import pytest
import torch

import torchtomo as tt
from torchtomo.simulation import add_poisson_noise, disc

GRAINS = disc(6.0, 0.05, centre=(14.0, 8.0)) + disc(4.0, 0.05, centre=(-12.0, -15.0))


def corrected(b, views=120):
    return tt.preprocess(tt.Scan(add_poisson_noise(b(beam_of(views)), 5e4), beam_of(views)))


def beam_of(views):
    return tt.ParallelBeam(torch.arange(views) * torch.pi / views, 96)


@pytest.mark.parametrize(
    ("radius", "value", "centre", "views"),
    [(240, 0.004, 0, 120), (150, 0.001, 0, 120), (400, 0.002, 60, 120), (100, 0.004, 10, 120), (200, 0.004, 0, 12)],
)
def test_a_wide_rod_is_not_taken_for_air(radius, value, centre, views):
    scan = corrected((disc(radius, value, centre=(centre, 0.0)) + GRAINS).project, views)
    assert [step["step"] for step in scan.steps] == ["padding"]
    assert "wider than the detector" in scan.warnings[0]


@pytest.mark.parametrize("radius", [25.0, 38.0, 42.0])
@pytest.mark.parametrize("views", [6, 120])
def test_air_in_a_dim_beam_is_still_air(radius, views):
    scan = corrected(lambda beam: (disc(radius, 0.01) + GRAINS).project(beam) + 0.5, views)
    assert ([step["step"] for step in scan.steps], scan.warnings) == (["open beam"], ())


def test_level_ends_that_get_little_of_the_beam_may_be_either():
    scan = corrected(lambda beam: GRAINS.project(beam) + 1.5)
    assert scan.steps[0]["level"] == pytest.approx(1.5, abs=0.01)
    assert "22% of the open beam" in scan.warnings[0]
