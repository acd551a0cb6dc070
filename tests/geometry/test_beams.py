import dataclasses
import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtomo as tt

FAN = {"source_to_origin": 30, "source_to_detector": 50}


@given(st.floats(-6, 6), st.floats(0.1, 3), st.floats(-5, 5), st.sampled_from(["parallel", "flat", "arc"]))
def test_rays_pass_through_the_documented_points(angle, bin_size, offset, kind):
    along, back = np.array([math.cos(angle), math.sin(angle)]), np.array([math.sin(angle), -math.cos(angle)])
    u = (np.array([-1.5, -0.5, 0.5, 1.5]) * bin_size + offset)[:, None]
    if kind == "parallel":
        beam, start, end = tt.ParallelBeam([angle], 4, bin_size, offset), u * along + back, u * along
    else:
        beam, start = tt.FanBeam([angle], 4, bin_size, detector=kind, offset=offset, **FAN), 30 * back
        end = start + (
            u * along - 50 * back if kind == "flat" else 50 * (np.sin(u / 50) * along - np.cos(u / 50) * back)
        )
    lines = beam.lines()[0].numpy()
    np.testing.assert_allclose(np.hypot(*lines[:, :2].T), 1)
    for points in (start, end):
        np.testing.assert_allclose((lines[:, :2] * points).sum(1), lines[:, 2], atol=1e-12)


@pytest.mark.parametrize(
    "views", [slice(1, None, 2), [1, 3], [1, -1], np.array([1, 3]), torch.tensor([False, True] * 2)]
)
def test_subsets(views):
    assert tt.FanBeam([0, 1, 2, 3], 5, **FAN)[views] == tt.FanBeam([1, 3], 5, **FAN)
    vectors = np.arange(24.0).reshape(4, 6) ** 2
    subset, direct = tt.VectorBeam(vectors, 3, "fan")[views], tt.VectorBeam(vectors[1::2], 3, "fan")
    np.testing.assert_allclose(subset.lines(), direct.lines(), rtol=1e-12)


def test_beams_are_values():
    angles = np.array([0.0, 1.0])
    beam = tt.ParallelBeam(angles, np.int64(3))
    angles[0] = 2
    assert {beam, pickle.loads(pickle.dumps(beam)), tt.ParallelBeam(torch.tensor([0, 1]), 3)} == {beam}
    assert dataclasses.replace(beam, offset=1) != beam
    with pytest.raises(dataclasses.FrozenInstanceError):
        beam.offset = 1


def test_the_default_grid_covers_the_detector():
    beam = tt.FanBeam([0], 1000, 0.4, source_to_origin=182.61, source_to_detector=1248.95)
    assert beam.default_grid().shape == (1000, 1000)
    assert beam.default_grid().pixel_size == beam.default_grid(size=10).pixel_size == pytest.approx(0.058484, rel=1e-4)
    assert beam.default_grid(pixel_size=1).shape == (59, 59)
    assert tt.VectorBeam([[0, -10, 0, 30, 2, 0]], 8, "fan").default_grid() == tt.Grid((8, 8), 0.5)


@pytest.mark.parametrize("angles", [np.linspace(0, 180, 150), np.arange(360), [0, 45, 90], np.linspace(-60, 60, 77)])
def test_degrees_get_a_warning(angles):
    with pytest.warns(UserWarning, match="degrees") as caught:
        tt.ParallelBeam(angles, 4)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("count", [8, 100, 2000])
@pytest.mark.parametrize("step", [math.radians(111.246), math.pi * (3 - math.sqrt(5)), math.radians(23.628)])
def test_golden_angles_and_several_turns_pass_quietly(step, count):
    with warnings.catch_warnings(action="error"):
        for angles in (np.arange(count) * step, torch.arange(count) * step, np.linspace(0, 6 * math.pi, count)):
            assert tt.ParallelBeam(angles, 4).n_views == count


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: tt.ParallelBeam([0, math.nan], 4), ValueError, "1 are NaN or infinite, the first in view 1"),
        (lambda: tt.ParallelBeam([], 4), ValueError, "at least one angle"),
        (lambda: tt.ParallelBeam(180, 4), ValueError, "list of at least one angle"),
        (lambda: tt.ParallelBeam("0:180", 4), TypeError, "array of numbers"),
        (lambda: tt.ParallelBeam([0], 4.0), TypeError, "n_bins must be a whole number"),
        (lambda: tt.ParallelBeam([0], 4, -1), ValueError, "bin_size must be positive"),
        (lambda: tt.ParallelBeam([0], 4, offset=[1, 2]), TypeError, "offset must be a single number"),
        (lambda: tt.ParallelBeam([0], 4)[1], IndexError, "views from 1"),
        (lambda: tt.ParallelBeam([0], 4)[1:], ValueError, "at least one view"),
        (lambda: tt.FanBeam([0], 4, source_to_origin=5, source_to_detector=3), ValueError, "measured from the source"),
        (lambda: tt.FanBeam([0], 4, detector="curved", **FAN), ValueError, "'flat' or 'arc'"),
        (lambda: tt.FanBeam([0], 400, detector="arc", **FAN), ValueError, "within 90°"),
        (lambda: tt.VectorBeam(np.ones((2, 12)), 4, "fan"), ValueError, r"\(views, 6\)"),
        (lambda: tt.VectorBeam([[1, 0, 0, 0, 2, 0]], 4, "parallel"), ValueError, "do not cross its detector"),
        (lambda: tt.Grid(8), ValueError, r"\(rows, cols\)"),
        (lambda: tt.Grid((8, 0)), ValueError, "cols must be a whole number of at least 1"),
        (lambda: tt.Grid((8, 8), math.inf), ValueError, "pixel_size"),
    ],
)
def test_errors_name_their_cause(make, error, message):
    with pytest.raises(error, match=message):
        make()
