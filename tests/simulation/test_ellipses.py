import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtomo as tt
from torchtomo.simulation import Ellipse, Phantom, disc

F64 = torch.float64
coordinate = st.floats(-2, 2)
axis = st.floats(0.5, 3)


def test_an_ellipse_is_drawn_with_y_up_and_turned_anticlockwise():
    image = Phantom([Ellipse(1.0, (2.0, 0.3), centre=(1, 1), angle=math.pi / 4)]).image(tt.Grid((5, 7)))
    assert image.nonzero().tolist() == [[0, 5], [1, 4], [2, 3]]


def test_parallel_views_of_an_offset_disc_are_its_chords():
    beam = tt.ParallelBeam([0, math.pi / 2], 9, offset=1.0)  # bins at -3 ... 5
    b = disc(5.0, 0.5, centre=(1, -3)).project(beam, dtype=F64)
    assert b[0, [1, 4, 7, 8]].tolist() == pytest.approx([4, 5, 4, 3])
    assert b[1, [0, 3, 4, 6]].tolist() == pytest.approx([5, 4, 3, 0])


@pytest.mark.parametrize(("detector", "fan_angle"), [("flat", torch.atan), ("arc", lambda ratio: ratio)])
def test_fan_views_of_a_disc_are_its_chords(detector, fan_angle):
    beam = tt.FanBeam([0.3, 2.0], 31, source_to_origin=10.0, source_to_detector=25.0, detector=detector)
    distance = 10 * torch.sin(fan_angle(torch.arange(-15, 16, dtype=F64) / 25))
    chords = 2 * (16 - distance**2).clamp(min=0).sqrt()
    torch.testing.assert_close(disc(4.0).project(beam, dtype=F64), chords.expand(2, -1))


@given(axis, axis, coordinate, coordinate, st.floats(-4, 4), coordinate, coordinate)
def test_projections_are_the_sums_of_a_fine_drawing(a, b, x, y, angle, gx, gy):
    phantom = Phantom([Ellipse(3.0, (a, b), (x, y), angle, (gx / 4, gy / 4))])
    image = phantom.image(tt.Grid((400, 400), 0.025), dtype=F64)
    sums = torch.stack([image.sum(0), image.sum(1).flip(0)]) * 0.025
    exact = phantom.project(tt.ParallelBeam([0, math.pi / 2], 400, bin_size=0.025), dtype=F64)
    # Each sum misses at most one pixel of a filling that stays under 5.2.
    torch.testing.assert_close(exact, sums, atol=0.025 * 5.2, rtol=0)


def test_oversampling_gives_the_covered_area(device):
    image = disc(1.0).image(tt.Grid((2, 2)), oversample=200, device=device)
    torch.testing.assert_close(image, torch.full((2, 2), math.pi / 4, device=device), atol=1e-3, rtol=0)


def test_an_ellipse_off_the_grid_draws_nothing():
    assert not disc(1.0, centre=(50, 0)).image(tt.Grid((4, 4))).any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Ellipse(1, (1, 0)), "axes must be positive"),
        (lambda: Ellipse(1, 3), "axes must be two finite numbers"),
        (lambda: Ellipse(1, (1, 1), (0, math.nan)), "centre must be two finite numbers"),
        (lambda: Ellipse(math.inf, (1, 1)), "must be finite"),
        (lambda: Phantom([(1, 2, 3)]), "list of Ellipse"),
        (lambda: disc(-1), "radius must be a positive length"),
        (lambda: disc(1).image(tt.Grid((2, 2)), oversample=0), "oversample"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
