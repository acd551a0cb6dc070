"""The float32 projection of a volume, a vector of detector rows at a time and without a gather.

In one step, a block of neighbouring rays of a sheet touches only voxels that lie one below the other in two or three
columns. Two loads bring that *window* of a column into registers, and each ray picks its voxels from there. What a step
needs to know is first worked out for all steps at once, in vectors, and left in small tables.
"""

from typing import Any

import numpy as np

from ...compiling import inline, kernel
from ...permute import WIDTH, lane_numbers, pick, pick_within, shift, truncate, where_equal
from ...projection.cpu.ray_weights import clamp
from ...simd import floor, load, maximum, minimum, store
from . import tiles
from .tiles import BELOW_ONE, HALO, MARGIN, SIDE, Box, Crossing

# With AVX-512 one instruction picks from two registers, which then lie end to end. Elsewhere the second load is one
# voxel below the first, so that each pick needs only one of them.
_SECOND_LOAD, _WIDEST = (WIDTH, 2 * WIDTH - 3) if WIDTH == 16 else (1, WIDTH - 1)
# Where each table begins, with an entry for each step.
_GAP, _FRACTION, _SHARE, _COLUMN, _WINDOW, SCRATCH = (SIDE * i for i in range(6))


@inline
def _interpolate(first: Any, second: Any, position: Any) -> Any:
    index = truncate(position)
    if WIDTH == 16:
        above, below = pick((first, second), index), pick((first, second), shift(index, 1))
    else:
        above, below = pick_within(first, index), pick_within(second, index)
    return above + (position - floor(position)) * (below - above)


@inline
def _read(voxels: np.ndarray, window: int, position: Any) -> Any:
    return _interpolate(load(voxels, window, WIDTH), load(voxels, window + _SECOND_LOAD, WIDTH), position)


@inline
def _rays_in_block(reach: float, gap: float) -> int:
    """Return how many rays, so far apart, span no more than ``reach``."""
    return int(min(reach / gap + 1 + 1e-8, WIDTH))


@inline
def _window(z: float, slope: float, steps: Any, tile: Box) -> tuple[Any, Any]:
    """Return where the window of a block's first ray begins in a column in each step, and the ray's place in it."""
    whole = np.floor(z)
    position = steps * slope + (z - whole)
    start = floor(position)
    return clamp(start + (whole - tile.top), -MARGIN, tile.bottom - tile.top), minimum(position - start, BELOW_ONE)


@inline
def _add(columns: np.ndarray, at: int, total: Any, count: int) -> None:
    lanes = lane_numbers()
    store(columns, at, load(columns, at, WIDTH) + where_equal(minimum(lanes, count - 1), lanes, total))


@inline
def _upright(voxels: np.ndarray, tile: Box, columns: np.ndarray, c: Crossing, tables: np.ndarray) -> None:
    """All rays share their two columns in a step, so those are blended before the rays pick."""
    first, end = tiles.steps_inside(c.a, c.a, c.a_slope, c)
    if first >= end:
        return
    n_steps, gap, indices = end - first, c.gap + first * c.gap_slope, tables.view(np.int32)
    for i in range(0, SIDE, WIDTH):
        steps = lane_numbers() + i
        a = steps * c.a_slope + (c.a + first * c.a_slope)
        store(tables, _GAP + i, steps * c.gap_slope + gap)
        store(tables, _SHARE + i, a - floor(a))
        store(tables, _COLUMN + i, floor(a) * c.across_stride + (steps + first) * c.step_stride + tile.origin)
    count, row = _rays_in_block(_WIDEST, max(gap, gap + (n_steps - 1) * c.gap_slope)), c.first_row
    while row < c.end_row:
        gaps = row - c.middle
        z, slope = c.z + first * c.z_slope + gaps * gap, c.z_slope + gaps * c.gap_slope
        for i in range(0, SIDE, WIDTH):
            if i < n_steps:
                start, fraction = _window(z, slope, lane_numbers() + i, tile)
                store(indices, _WINDOW + i, start + load(tables, _COLUMN + i, WIDTH))
                store(tables, _FRACTION + i, fraction)
        total = lane_numbers() * 0
        for i in range(n_steps):
            left, share = indices[_WINDOW + i], tables[_SHARE + i]
            upper, lower = load(voxels, left, WIDTH), load(voxels, left + _SECOND_LOAD, WIDTH)
            upper += (load(voxels, left + c.across_stride, WIDTH) - upper) * share
            lower += (load(voxels, left + c.across_stride + _SECOND_LOAD, WIDTH) - lower) * share
            total += _interpolate(upper, lower, lane_numbers() * tables[_GAP + i] + tables[_FRACTION + i])
        _add(columns, c.column + row, total, min(count, c.end_row - row))
        row += count


@inline
def _leaning(voxels: np.ndarray, tile: Box, columns: np.ndarray, c: Crossing, tables: np.ndarray) -> None:
    """A block is cut so short that it spreads over no more than three columns."""
    widest = c.gap + max(c.first_step * c.gap_slope, (c.end_step - 1) * c.gap_slope)
    widest *= max(tiles.gap_factor(c, c.first_row), tiles.gap_factor(c, c.end_row - 1))
    count, row = _rays_in_block(min(_WIDEST, 1 / abs(c.lean)), widest), c.first_row
    spread, indices = c.lean * widest * (count - 1), tables.view(np.int32)
    while row < c.end_row:
        gaps = tiles.gaps_to(c, row)
        z, slope = c.z + gaps * c.gap, c.z_slope + gaps * c.gap_slope
        a, a_slope = c.a + c.lean * z, c.a_slope + c.lean * slope
        first, end = tiles.steps_inside(a + min(spread, 0.0), a + max(spread, 0.0), a_slope, c)
        for i in range(0, SIDE, WIDTH):
            if i < end - first:
                steps = lane_numbers() + i
                start, fraction = _window(z + first * slope, slope, steps, tile)
                across = steps * a_slope + (a + first * a_slope)
                left = clamp(floor(across + min(spread, 0.0)), -HALO, c.n_across)
                column = left * c.across_stride + (steps + first) * c.step_stride + tile.origin
                store(indices, _WINDOW + i, column + start)
                store(tables, _GAP + i, steps * c.gap_slope + (c.gap + first * c.gap_slope))
                store(tables, _FRACTION + i, fraction)
                store(tables, _SHARE + i, across - left - 1 - fraction * c.lean)
        depth = 1 + (row - c.middle) * c.bend
        gaps_below = lane_numbers() / (lane_numbers() * (c.bend * depth) + depth * depth)
        total = lane_numbers() * 0
        for i in range(end - first):
            position, window = gaps_below * tables[_GAP + i] + tables[_FRACTION + i], indices[_WINDOW + i]
            left, middle = _read(voxels, window, position), _read(voxels, window + c.across_stride, position)
            right = _read(voxels, window + 2 * c.across_stride, position)
            aside = position * c.lean + tables[_SHARE + i]
            total += middle + (right - middle) * maximum(aside, 0) + (middle - left) * minimum(aside, 0)
        _add(columns, c.column + row, total, min(count, c.end_row - row))
        row += count


@kernel
def project(
    volume: np.ndarray,
    voxels: np.ndarray,
    first_tile: Box,
    columns: np.ndarray,
    readings: Box,
    sheets: np.ndarray,
    starts: np.ndarray,
    matrices: np.ndarray,
    scratch: np.ndarray,
    leaning: bool | None,
) -> None:
    """Add to a box of readings the sums along their rays, which must stay within the slices of the first tile.

    ``voxels`` and ``columns`` are the buffers of the two boxes. ``leaning`` is None for upright sheets, so that Numba
    compiles the two apart.
    """
    height = width = 0
    for row in range(0, volume.shape[1], first_tile.end_row):
        for col in range(0, volume.shape[2], first_tile.end_col):
            tile = tiles.tile_at(first_tile, first_tile.top, row, col, volume.shape)
            if tile.end_row - row < height or tile.end_col - col < width:
                tiles.clear(voxels)
            height, width = tile.end_row - row, tile.end_col - col
            tiles.exchange(volume, voxels, tile, np.bool_(False), np.bool_(False))
            for view in range(len(matrices)):
                top, bottom, first_bin, end_bin = tiles.shadow(matrices[view], tile, np.int64(0), len(volume), readings)
                for index in range(starts[view, first_bin], starts[view, end_bin]):
                    c = tiles.cross(sheets[index], top, bottom, view, tile, readings)
                    if c.first_row >= c.end_row or c.first_step >= c.end_step:
                        continue
                    if leaning is None:
                        _upright(voxels, tile, columns, c, scratch)
                    else:
                        _leaning(voxels, tile, columns, c, scratch)
