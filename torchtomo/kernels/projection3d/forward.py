"""The float32 projection of a volume, a vector of detector rows at a time and without a gather.

In one step, a block of neighbouring rays of a sheet touches only voxels that lie one below the other in two or three
columns. Two loads bring that *window* of a column into registers, and each ray picks its voxels from there. What a step
needs to know is first worked out for all steps at once, in vectors, and left in small tables.
"""

from typing import Any

import numpy as np
from numba import njit

from ..permute import WIDTH, lane_numbers, pick, pick_within, shift, truncate, where_equal
from ..projection.bands import aligned_zeros
from ..projection.rays import clamp
from ..simd import floor, load, maximum, minimum, store
from .sheets import BEND, BIN, END_ROW, FIRST_ROW, LEAN, MIDDLE, gap_factor, gaps_to
from .tiles import (
    BELOW_ONE,
    HALO,
    MARGIN,
    SIDE,
    Crossing,
    Tile,
    buffer_size,
    cross,
    exchange,
    shadow,
    steps_inside,
    tile_at,
)

# With AVX-512 one instruction picks from two registers, which then lie end to end. Elsewhere the second load is one
# voxel below the first, so that each pick needs only one of them.
_SECOND_LOAD, _WIDEST = (WIDTH, 2 * WIDTH - 3) if WIDTH == 16 else (1, WIDTH - 1)
# Where each table begins, with an entry for each step.
_GAP, _FRACTION, _SHARE, _COLUMN = (SIDE * i for i in range(4))


@njit(nogil=True, cache=True, forceinline=True)
def _interpolate(first: Any, second: Any, index: Any, fraction: Any) -> Any:
    if WIDTH == 16:
        above, below = pick((first, second), index), pick((first, second), shift(index, 1))
    else:
        above, below = pick_within(first, index), pick_within(second, index)
    return above + fraction * (below - above)


@njit(nogil=True, cache=True, error_model="numpy", forceinline=True)
def _rays_in_block(reach: float, gap: float) -> int:
    """Return how many rays, so far apart, span no more than ``reach``."""
    return int(min(reach / gap + 1 + 1e-8, WIDTH))


@njit(nogil=True, cache=True, forceinline=True)
def _window(z: float, slope: float, steps: Any, tile: Tile) -> tuple[Any, Any]:
    """Return where the window of a block's first ray begins in a column in each step, and the ray's place in it."""
    whole = np.floor(z)
    position = steps * slope + (z - whole)
    start = floor(position)
    return clamp(start + (whole - tile.top), -MARGIN, tile.bottom - tile.top), minimum(position - start, BELOW_ONE)


@njit(nogil=True, cache=True, forceinline=True)
def _add(columns: np.ndarray, at: int, total: Any, count: int) -> None:
    lanes = lane_numbers()
    store(columns, at, load(columns, at, WIDTH) + where_equal(minimum(lanes, count - 1), lanes, total))


@njit(nogil=True, cache=True, error_model="numpy", forceinline=True)
def _upright(
    voxels: np.ndarray,
    columns: np.ndarray,
    at: int,
    first_row: int,
    end_row: int,
    sheet: np.ndarray,
    c: Crossing,
    tile: Tile,
    tables: np.ndarray,
    windows: np.ndarray,
) -> None:
    """All rays share their two columns in a step, so those are blended before the rays pick."""
    first, end = steps_inside(c.a, c.a, c.a_slope, c)
    if first >= end:
        return
    n_steps, gap = end - first, c.gap + first * c.gap_slope
    for i in range(0, n_steps, WIDTH):
        steps = lane_numbers() + i
        a = steps * c.a_slope + (c.a + first * c.a_slope)
        store(tables, _GAP + i, steps * c.gap_slope + gap)
        store(tables, _SHARE + i, a - floor(a))
        store(tables, _COLUMN + i, floor(a) * c.across_stride + (steps + first) * c.step_stride + tile.origin)
    count = _rays_in_block(_WIDEST, max(gap, gap + (n_steps - 1) * c.gap_slope))
    for row in range(first_row, end_row, count):
        gaps = row - sheet[MIDDLE]
        z, slope = c.z + first * c.z_slope + gaps * gap, c.z_slope + gaps * c.gap_slope
        for i in range(0, n_steps, WIDTH):
            start, fraction = _window(z, slope, lane_numbers() + i, tile)
            store(windows, i, start + load(tables, _COLUMN + i, WIDTH))
            store(tables, _FRACTION + i, fraction)
        total = lane_numbers() * 0
        for i in range(n_steps):
            left, share = windows[i], tables[_SHARE + i]
            right = left + c.across_stride
            upper, lower = load(voxels, left, WIDTH), load(voxels, left + _SECOND_LOAD, WIDTH)
            upper += (load(voxels, right, WIDTH) - upper) * share
            lower += (load(voxels, right + _SECOND_LOAD, WIDTH) - lower) * share
            position = lane_numbers() * tables[_GAP + i] + tables[_FRACTION + i]
            total += _interpolate(upper, lower, truncate(position), position - floor(position))
        _add(columns, at + row, total, min(count, end_row - row))


@njit(nogil=True, cache=True, error_model="numpy", forceinline=True)
def _leaning(
    voxels: np.ndarray,
    columns: np.ndarray,
    at: int,
    first_row: int,
    end_row: int,
    sheet: np.ndarray,
    c: Crossing,
    tile: Tile,
    tables: np.ndarray,
    windows: np.ndarray,
) -> None:
    """A block is cut so short that it spreads over no more than three columns."""
    lean, bend = sheet[LEAN], sheet[BEND]
    if c.first_step >= c.end_step:
        return
    widest = c.gap + max(c.first_step * c.gap_slope, (c.end_step - 1) * c.gap_slope)
    widest *= max(gap_factor(sheet, first_row), gap_factor(sheet, end_row - 1))
    count = _rays_in_block(min(_WIDEST, 1 / abs(lean)), widest)
    spread = lean * widest * (count - 1)
    for row in range(first_row, end_row, count):
        gaps = gaps_to(sheet, row)
        z, slope = c.z + gaps * c.gap, c.z_slope + gaps * c.gap_slope
        a, a_slope = c.a + lean * z, c.a_slope + lean * slope
        first, end = steps_inside(a + min(spread, 0.0), a + max(spread, 0.0), a_slope, c)
        for i in range(0, end - first, WIDTH):
            steps = lane_numbers() + i
            start, fraction = _window(z + first * slope, slope, steps, tile)
            across = steps * a_slope + (a + first * a_slope)
            left = clamp(floor(across + min(spread, 0.0)), -HALO, c.n_across)
            store(windows, i, left * c.across_stride + (steps + first) * c.step_stride + tile.origin + start)
            store(tables, _GAP + i, steps * c.gap_slope + (c.gap + first * c.gap_slope))
            store(tables, _FRACTION + i, fraction)
            store(tables, _SHARE + i, across - left - 1 - fraction * lean)
        depth = 1 + (row - sheet[MIDDLE]) * bend
        lanes = lane_numbers() / (lane_numbers() * (bend * depth) + depth * depth)
        total = lane_numbers() * 0
        for i in range(end - first):
            position = lanes * tables[_GAP + i] + tables[_FRACTION + i]
            index, fraction, aside = (
                truncate(position),
                position - floor(position),
                position * lean + tables[_SHARE + i],
            )
            to_right = maximum(aside, 0)
            left = _read(voxels, windows[i], index, fraction)
            middle = _read(voxels, windows[i] + c.across_stride, index, fraction)
            right = _read(voxels, windows[i] + 2 * c.across_stride, index, fraction)
            total += middle + (right - middle) * to_right + (left - middle) * (to_right - aside)
        _add(columns, at + row, total, min(count, end_row - row))


@njit(nogil=True, cache=True, forceinline=True)
def _read(voxels: np.ndarray, window: int, index: Any, fraction: Any) -> Any:
    return _interpolate(load(voxels, window, WIDTH), load(voxels, window + _SECOND_LOAD, WIDTH), index, fraction)


@njit(nogil=True, cache=True, error_model="numpy")
def project(
    volume: np.ndarray,
    slices: tuple[int, int],
    sides: tuple[int, int],
    columns: np.ndarray,
    stride: int,
    rows: tuple[int, int],
    sheets: np.ndarray,
    starts: np.ndarray,
    matrices: np.ndarray,
    leaning: bool | None,
) -> None:
    """Add to ``columns`` the sums along the rays of a range of detector rows, which stay within a range of slices.

    ``leaning`` is None for upright sheets, so that Numba compiles the two apart.
    """
    (top, bottom), n_bins, last_shape = slices, starts.shape[1] - 1, (0, 0)
    voxels = aligned_zeros(buffer_size(bottom - top, sides), columns)
    tables, windows = aligned_zeros(4 * SIDE, columns), aligned_zeros(SIDE, columns).view(np.int32)
    for row in range(0, volume.shape[1], sides[0]):
        for col in range(0, volume.shape[2], sides[1]):
            tile = tile_at(top, bottom, row, col, sides, volume.shape)
            shape = tile.end_row - row, tile.end_col - col
            if shape[0] < last_shape[0] or shape[1] < last_shape[1]:
                voxels[:] = 0
            last_shape = shape
            exchange(volume, voxels, tile, np.bool_(False), np.bool_(False))
            for view in range(len(matrices)):
                low, high, first_bin, end_bin = shadow(matrices[view], tile, 0, len(volume), rows[1], n_bins)
                for index in range(starts[view, first_bin], starts[view, end_bin]):
                    sheet = sheets[index]
                    first, end = max(low, rows[0], int(sheet[FIRST_ROW])), min(high, int(sheet[END_ROW]))
                    at = (view * n_bins + int(sheet[BIN])) * stride - rows[0]
                    if first >= end:
                        continue
                    if leaning is None:
                        _upright(voxels, columns, at, first, end, sheet, cross(sheet, tile), tile, tables, windows)
                    else:
                        _leaning(voxels, columns, at, first, end, sheet, cross(sheet, tile), tile, tables, windows)
