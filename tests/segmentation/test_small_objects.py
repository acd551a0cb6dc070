"""Objects that leave most of the image empty."""

import math

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import torchtomo as tt
from torchtomo.pipeline.automatic import Calibration, segment
from torchtomo.simulation import Phantom, add_poisson_noise, crescent, disc

QUICK = {"iterations": 150, "chains": 2, "smoothness": 3.0, "blur": 0.0, "discreteness": 1.0}


def projector(size, views):
    return tt.Projector(tt.ParallelBeam(torch.arange(views) * math.pi / views, size), tt.Grid((size, size)))


def tubes(places, wall, level):
    parts = [disc(r, level, centre=centre) + disc(r - wall, -level, centre=centre) for centre, r in places]
    return sum(parts[1:], parts[0])


def assert_as_good_as_with_the_level_given(A, b, truth, level):
    found = segment(A, b, materials=2, **QUICK)
    best = segment(A, b, calibration=Calibration([0, level]), **QUICK)
    wrong, least = (int((result.labels != truth).sum()) for result in (found, best))
    assert wrong <= 1.5 * least + 0.15 * int(truth.sum()) + 2
    assert found.levels[1] > 0.6 * level


def test_thin_tubes_are_not_taken_for_a_faint_block():
    A, phantom = projector(96, 20), tubes([((25, 3), 5.0), ((-11, -19), 6.5), ((-6, 27), 4.0)], 2.0, 0.05)
    b = add_poisson_noise(phantom.project(A.beam), 2e4)
    assert_as_good_as_with_the_level_given(A, b, phantom.image(A.grid, oversample=4) > 0.025, 0.05)


def test_a_small_object_without_noise():
    A = projector(26, 9)
    image = crescent(7.5, 0.3).image(A.grid)
    assert_as_good_as_with_the_level_given(A, A(image), image > 0, 0.3)


@pytest.mark.slow
@settings(max_examples=12, phases=[Phase.generate])
@given(
    size=st.integers(16, 80),
    views=st.integers(8, 24),
    radius=st.floats(1.5, 5.0),
    count=st.integers(1, 3),
    hollow=st.booleans(),
    air=st.sampled_from([0.0, 0.01, -0.01]),
)
def test_no_size_or_sparseness_makes_the_air_a_material(size, views, radius, count, hollow, air):
    A, level, radius = projector(size, views), 0.08, min(radius, size / 7)
    centres = [(0.28 * size * math.cos(2.1 * i + size), 0.28 * size * math.sin(2.1 * i + size)) for i in range(count)]
    phantom = Phantom([piece for centre in centres for piece in disc(radius, level, centre=centre).ellipses])
    if hollow and radius > 3:
        phantom = tubes([(centre, radius) for centre in centres], 2.0, level)
    found = segment(A, add_poisson_noise(phantom.project(A.beam), 1e5) + air, materials=2, **QUICK)
    shares = phantom.image(A.grid, oversample=4) / level
    assert not found.labels[shares == 0].any()
    assert found.labels[shares > 0.99].all()


@pytest.mark.parametrize("noise", [None, 1.0], ids=["noise measured", "noise overstated"])
def test_a_result_that_fits_worse_than_sirt_says_so(noise):
    A = projector(48, 12)
    b = add_poisson_noise(disc(4.0, 0.05, centre=(9, -5)).project(A.beam), 1e5)
    faint_block = Calibration([0, 0.0004], curve=[0.015, 0.05])
    found = segment(A, b, calibration=faint_block, noise=noise, **QUICK)
    assert any("plain SIRT" in warning for warning in found.warnings)
