import math
from dataclasses import replace

import pytest
import torch

import torchtomo as tt
from torchtomo.scans import choose_views
from torchtomo.scans.preprocessing.view_selection import keep_views
from torchtomo.simulation import add_poisson_noise, disc

TURN = torch.arange(72).double() * math.tau / 72
DISTANCES = {"source_to_origin": 300, "source_to_detector": 600}
HALF, FULL = [0, 30, 60, 90, 120, 150], [0, 60, 120, 180, 240, 300]
PARTS = {"plate": disc(30.0, 0.03) + disc(7.0, -0.03, centre=(12, 5)), "tube": disc(30.0, 0.1) + disc(27.0, -0.1)}


def kept(beam, b=None, views=6):
    return keep_views(tt.Scan(torch.zeros(beam.shape) if b is None else b, beam), views).beam


def degrees_of(beam):
    return (beam.angles.rad2deg().round() % 360).tolist()


@pytest.mark.parametrize(
    ("degrees", "count", "expected"),
    [
        (torch.arange(721) / 2, 8, [0, 22.5, 45, 67.5, 90, 112.5, 135, 157.5]),
        (-torch.arange(180), 3, [0, -60, -120]),
        (torch.arange(330, 421) % 360, 4, [330, 0, 30, 60]),
        (torch.tensor([0, 20, -20, 40, -40, 60, -60]), 3, [0, 60, -60]),
        (torch.arange(0, 360, 90), 4, [0, 90, 180, 270]),
    ],
)
def test_views_are_spread_over_the_first_half_turn_or_a_shorter_scan(degrees, count, expected):
    assert degrees[choose_views(degrees.double().deg2rad(), count)].tolist() == expected


def test_more_views_than_the_scan_has():
    with pytest.raises(ValueError, match="asks for 4 views, but the scan has only 3"):
        choose_views([0, 1, 2], 4)


def test_a_span_in_degrees_is_refused():
    with pytest.raises(ValueError, match="in radians"):
        choose_views([0, 1, 2], 2, span=360)


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("is_stated", [True, False])
@pytest.mark.parametrize(
    ("left", "right", "expected"),
    [(4, 34, FULL), (35, 16, FULL), (5, 22, FULL), (34, 34, HALF), (33, 60, HALF), (20, 20, HALF), (29, 34, HALF)],
)
def test_the_turn_is_full_if_the_part_lies_well_beyond_one_end(part, is_stated, left, right, expected):
    """The detector has so many bins to each side of the axis, and the part a radius of 30."""
    beam = tt.FanBeam(TURN, left + 1 + right, 2.0, offset=right - left, **DISTANCES)
    b = add_poisson_noise(PARTS[part].project(beam), 1e4)
    assert degrees_of(kept(beam if is_stated else replace(beam, offset=0.0), b)) == expected


def test_an_uneven_beam_makes_no_half_fan():
    beam = tt.ParallelBeam(TURN, 80)
    assert degrees_of(kept(beam, PARTS["plate"].project(beam) + torch.linspace(0, 0.15, 80))) == HALF


def test_a_half_fan_of_less_than_a_turn_keeps_all_its_arc():
    beam = tt.ConeBeam(TURN[:51], 4, 32, offset=10.0, **DISTANCES)
    assert degrees_of(kept(beam)) == degrees_of(kept(beam.to_vectors())) == [0, 50, 100, 150, 200, 250]


def test_a_part_that_an_offset_detector_sees_whole_needs_half_a_turn_of_such_an_arc():
    beam = tt.ParallelBeam(TURN[:51], 90, offset=10.0)
    assert degrees_of(kept(beam, PARTS["plate"].project(beam))) == HALF


@pytest.mark.parametrize(("elevation", "expected"), [(0, HALF), (2, HALF), (30, FULL), (-45, FULL)])
def test_laminography_needs_the_full_turn(elevation, expected):
    row_offset = 600 * math.tan(math.radians(elevation))
    assert degrees_of(kept(tt.ConeBeam(TURN, 8, 8, row_offset=row_offset, **DISTANCES).to_vectors())) == expected


@pytest.mark.parametrize("views", [6, 7, 12])  # an even stride of 6 or 7 would be half a turn
@pytest.mark.parametrize("as_vectors", [False, True])
def test_a_helix_is_seen_over_its_whole_climb_and_from_many_sides(views, as_vectors):
    beam = tt.ConeBeam(torch.arange(217) * math.tau / 72, 16, 16, rise=10.0, **DISTANCES)
    few = kept(beam.to_vectors() if as_vectors else beam, views=views)
    climbs = few.poses()[:, 0, 2].diff()
    assert 30 / views - 0.3 < climbs.min() <= climbs.max() < 30 / (views - 1) + 0.3
    lines = torch.tensor(sorted(angle % 180 for angle in degrees_of(few)))
    assert lines.diff(append=lines[:1] + 180).max() <= 2 * 180 / views


def test_a_source_that_swings_overhead_is_kept_from_end_to_end():
    vectors = [[x, 0, 200, 0, 0, -10, 1, 0, 0, 0, -1, 0] for x in range(-60, 61, 10)]
    assert kept(tt.VectorBeam3D(vectors, 8, 8), views=4).vectors[:, 0].tolist() == [-60, -20, 20, 60]
