"""The default grid holds what a scan sees. What is seen is found here by projecting points onto the detector."""

import math
import time

import numpy as np
import pytest
import torch

import torchtomo as tt

FAN = {"source_to_origin": 100, "source_to_detector": 200}
FAR = {"source_to_origin": 1000, "source_to_detector": 2000}


def turn(views, degrees=360):
    return np.radians(np.arange(views) * degrees / views)


def cone(degrees=360, **pose):
    return tt.ConeBeam(turn(12, degrees), 30, 40, 2.0, **FAN, **pose)


def laminography(degrees, kind="cone", offset=0.0):
    """The rays lean by so much from the vertical, and the detector faces them."""
    a, lean = turn(16)[:, None], math.radians(degrees)
    right, out, up = np.c_[np.cos(a), np.sin(a), 0 * a], np.c_[np.sin(a), -np.cos(a), 0 * a], np.array([0, 0, 1])
    back = math.sin(lean) * out + math.cos(lean) * up
    down = math.cos(lean) * out - math.sin(lean) * up
    size = 2 if kind == "cone" else 1
    return tt.VectorBeam3D(np.c_[100 * back, offset * right - 100 * back, size * right, size * down], 30, 40, kind)


SWING = np.radians(np.linspace(-20, 20, 9))


def tomosynthesis(table=-10.0):
    detector = np.tile([0, 0, table, 1, 0, 0, 0, -1, 0], (9, 1))
    return tt.VectorBeam3D(np.c_[0 * SWING, 150 * np.sin(SWING), 150 * np.cos(SWING), detector], 60, 36)


def moved(beam, x, y):
    return tt.VectorBeam3D(beam.poses().flatten(1) + torch.tensor([x, y, 0] * 2 + [0] * 6), beam.n_rows, beam.n_bins)


@pytest.mark.parametrize(
    ("beam", "shape", "centre"),
    [
        (cone(), (30, 40, 40), (0, 0, 0)),
        (cone(offset=7.0, row_offset=2.0, roll=0.03, tilt=0.02), (30, 40, 40), (0, 0, 0)),
        (tt.ConeBeam(turn(12), 2, 400, 2.0, **FAR, offset=20.0, roll=0.02), (2, 400, 400), (0, 0, 0)),
        (cone(180, offset=24.0), (30, 40, 40), (0, 0, 0)),
        (cone(offset=-24.0), (30, 64, 64), (0, 0, 0)),
        (cone(row_offset=-29.0), (30, 40, 40), (0, 0, -14.5)),
        (cone(720, rise=12.0, height=5.0), (52, 40, 40), (0, 0, 16)),
        (cone(offset=24.0, row_offset=10.0).to_vectors(), (30, 64, 64), (0, 0, 5)),
        (moved(cone(), 30.0, -20.0), (30, 40, 40), (30, -20, 0)),
        (tt.ParallelBeam(turn(12), 400, offset=18.0), (400, 400), (0, 0)),
        (tt.ParallelBeam(turn(12), 400, offset=150.0), (700, 700), (0, 0)),
        (tt.ParallelBeam(np.linspace(0, np.pi, 13), 400, offset=150.0), (400, 400), (0, 0)),
        (tt.FanBeam(turn(5), 40, 2.0, **FAN, offset=30.0), (70, 70), (0, 0)),
    ],
)
def test_a_turn_about_an_upright_axis(beam, shape, centre):
    for grid in beam.default_grid(), tt.Scan(torch.zeros(beam.shape), beam).default_grid():
        assert (grid.shape, grid.pixel_size, grid.centre) == (shape, pytest.approx(1), pytest.approx(centre))


@pytest.mark.parametrize(
    "beam",
    [laminography(45), laminography(50, "parallel"), laminography(65), tomosynthesis(), cone(roll=math.pi / 2)],
    ids=["laminography", "parallel", "shallow", "tomosynthesis", "on its side"],
)
def test_what_all_views_see_is_in_the_grid(beam):
    grid = beam.default_grid()
    points = torch.cartesian_prod(*[torch.linspace(-40, 40, 41).double()] * 3, torch.ones(1).double())
    bins, rows, w = (beam.matrices() @ points.T).unbind(1)
    is_seen = ((bins / w).sub((beam.n_bins - 1) / 2).abs() < beam.n_bins / 2) & (w > 0) & (w <= 1)
    is_seen &= (rows / w).sub((beam.n_rows - 1) / 2).abs() < beam.n_rows / 2
    seen, halves = points[is_seen.all(0), :3], torch.tensor(grid.extent[::-1]) / 2
    assert ((seen - torch.tensor(grid.centre)).abs() <= halves).all(1).double().mean() > 0.98
    assert (halves < seen.amax(0) - seen.amin(0)).all()
    tt.Projector(beam, grid)


def test_a_half_fan_in_laminography():
    assert laminography(45, offset=24.0).default_grid().shape[1:] == (64, 64)


def test_a_source_overhead():
    beam = tomosynthesis()
    torch.testing.assert_close(beam.angles, torch.from_numpy(SWING))
    assert beam.magnification == pytest.approx(1 + 10 / (150 * np.cos(SWING).mean()))
    assert float(beam.default_grid().centres()[2][-1]) == pytest.approx(-10, abs=0.5)
    torch.testing.assert_close(laminography(20).angles[:8], torch.from_numpy(turn(16)[:8]))


def test_a_wide_half_fan_stays_clear_of_its_source():
    beam = tt.FanBeam(turn(8), 100, 2.0, **FAN, offset=90.0)
    assert 130 < tt.Projector(beam, beam.default_grid()).grid.shape[0] < 100 * math.sqrt(2)


def test_chosen_and_merged_slices_are_those_of_the_whole_volume():
    beam = cone(row_offset=-29.0)
    scan = tt.Scan(torch.zeros(beam.shape), beam)
    heights = scan.default_grid().centres()[2]
    for options, expected in [
        ({"slices": "4:9"}, heights[4:9]),
        ({"binning": (4, 4)}, heights[:28].view(7, 4).mean(1)),
    ]:
        part = tt.preprocess(scan, **options, find_axis=False)
        torch.testing.assert_close(part.default_grid().centres()[2] - part.beam.height, expected)


def test_the_volume_follows_a_central_row_that_is_found():
    scan = tt.Scan(torch.zeros(30, 12, 40), cone())
    assert scan._after({"step": "central row"}, beam=cone(row_offset=12.0)).default_grid().centre == (
        0,
        0,
        pytest.approx(6),
    )
    part = tt.preprocess(scan, slices="4:9", find_axis=False)
    part = part._after({"step": "central row"}, beam=part.beam.shifted(up=12.0))
    heights = part.default_grid().centres()[2] - part.beam.height
    assert heights.tolist() == pytest.approx([16.5, 15.5, 14.5, 13.5, 12.5])


def test_padding_leaves_the_grid_as_it_was():
    beam = tt.ParallelBeam(turn(90), 40, offset=12.0)
    scan = tt.Scan(tt.simulation.disc(40.0, 0.01).project(beam), beam)
    padded = tt.preprocess(scan, pad=True, find_axis=False)
    assert padded.padding.any()
    assert padded.default_grid() == tt.Grid((64, 64))


@pytest.mark.parametrize(
    "make",
    [
        lambda: tt.Scan(torch.zeros(30, 12, 40), cone(rise=1e9)),
        lambda: tt.Scan(torch.zeros(30, 12, 40), cone(), slice_spacing=1e-9),
        lambda: tt.Scan(torch.zeros(30, 12, 40), cone(row_size=1e7)).default_grid(),
        lambda: cone().default_grid(pixel_size=1e-2),
        lambda: cone().default_grid(pixel_size=1e-320),
        lambda: cone().default_grid(pixel_size=1e3),
        lambda: cone().default_grid(10**6),
        lambda: tt.ParallelBeam(turn(9), 40, offset=1e6).default_grid(),
    ],
)
def test_an_absurd_grid_is_refused_at_once(make):
    start = time.process_time()
    with pytest.raises(ValueError, match="unit"):
        make()
    assert time.process_time() - start < 1
