import pickle

import numpy as np
import pytest
import torch

import torchtomo as tt


def test_a_grid_by_hand():
    grid = tt.Grid((2, 3, 4), np.array([3, 2, 1]), centre=torch.tensor([10, 20, 30]))
    assert [axis.tolist() for axis in grid.centres()] == [[8.5, 9.5, 10.5, 11.5], [22, 20, 18], [31.5, 28.5]]
    assert (grid.spacing, grid.extent, grid.is_cubic) == ((3, 2, 1), (6, 6, 4), False)
    assert grid.resampled((6, 6, 4)) == tt.Grid((6, 6, 4), 1, (10, 20, 30))
    assert len({grid, pickle.loads(pickle.dumps(grid)), eval(repr(grid), vars(tt.geometry))}) == 1


def test_equal_sides_are_one_number():
    grid = tt.Grid((2, 3), (0.1 + 0.2, 0.3), (0, -0.0))
    assert (grid, grid.pixel_size, repr(grid)) == (tt.Grid((2, 3), 0.3), 0.3, "Grid(shape=(2, 3), pixel_size=0.3)")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pixel_size": (1, 2, 3)}, r"each of \(rows, cols\)"),
        ({"pixel_size": (1, 0)}, "positive"),
        ({"centre": (0, 0, 0)}, r"each of \(x, y\)"),
        ({"centre": 1.0}, r"each of \(x, y\)"),
        ({"centre": (0, np.nan)}, "finite"),
    ],
)
def test_bad_sides_and_centres(options, message):
    with pytest.raises(ValueError, match=message):
        tt.Grid((2, 3), **options)
