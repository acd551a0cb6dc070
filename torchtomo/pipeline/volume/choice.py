"""Choose the grid of a result."""

import math
from typing import NamedTuple

from ...geometry import Grid
from ...geometry.field import count_pixels
from ...geometry.grid import mean_size
from ...scans import Scan
from ..grids import plane_of, stacked


class Layout(NamedTuple):
    """The `shape` of a result, its `grid` of three axes, and the `thickness` of the slices that it is solved in."""

    shape: tuple[int, ...]
    grid: Grid
    thickness: float


def wants_plane(scan: Scan) -> bool:
    """Say whether the scan fixes the slices of the result, so that its grid is only that of a slice."""
    return scan.beam.ndim == 2 or any(step["step"] == "slices" for step in scan.steps)


def result_grid(scan: Scan, is_plane: bool, size: int | None = None, pixel_size: float | None = None) -> Grid:
    """Return the scan's default grid, or one slice of it."""
    grid = scan.default_grid(size, pixel_size)
    return plane_of(grid) if is_plane else grid


def layout_of(scan: Scan, grid: Grid | None) -> Layout:
    """Return the layout of a grid of three axes, or of one of two with the slices that the scan stands for."""
    grid = grid or result_grid(scan, wants_plane(scan))
    if grid.ndim > scan.beam.ndim:
        raise ValueError(
            f"the grid has three axes, but each sinogram of a {type(scan.beam).__name__} gives one slice. Give the "
            "grid of a slice, (rows, cols)."
        )
    count_pixels((1, *grid.shape)[-scan.beam.ndim :], scan.beam.shape)  # which refuses an absurd grid
    if grid.ndim == 3:
        return Layout(grid.shape, grid, grid.spacing[0])
    slices, height = (scan.shape[:-2], 0.0) if scan.beam.ndim == 2 else (scan._volume, scan._middle)
    volume = stacked(grid, math.prod(slices), scan.slice_spacing, height)
    return Layout((*slices, *grid.shape), volume, mean_size(grid))
