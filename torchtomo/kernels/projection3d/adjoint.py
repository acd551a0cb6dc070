"""The exact transpose of `torchtomo.kernels.projection3d.forward`, a vector of slices at a time and without a scatter.

Each voxel of a block picks the rays above and below it from a *window* of the sheet's readings. No other ray reaches it
if rays are a voxel or more apart. Where they are closer, a sheet is taken in several passes of every second, third, …
ray.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from ..permute import WIDTH, even_lanes, lane_numbers, pick_within, truncate
from ..projection.bands import aligned_zeros
from ..projection.rays import clamp
from ..simd import absolute, floor, load, maximum, minimum, store
from .sheets import BEND, BIN, END_ROW, FIRST_ROW, LEAN, MIDDLE, gap_factor, gaps_to, steps_within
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

# Where each table begins, with an entry for each step: those of numbers, and those of indices.
_GAP, _INVERSE, _PLACE, _SHARE, _REST, _START = (SIDE * i for i in range(6))
_WINDOW, _COLUMN = 0, SIDE
# In rays. A window begins this much early, so that rounding cannot put a voxel's ray before it.
_SLACK = 1e-3


@njit(nogil=True, cache=True, forceinline=True)
def _take(columns: np.ndarray, at: int, every: int, count: int, readings: np.ndarray) -> None:
    """Copy the readings of one pass, with zeros before and after them."""
    if every == 1:
        for i in range(0, count, WIDTH):
            store(readings, MARGIN + i, load(columns, at + i, WIDTH))
    elif every == 2:
        for i in range(0, count, WIDTH):
            store(
                readings,
                MARGIN + i,
                even_lanes(load(columns, at + 2 * i, WIDTH), load(columns, at + 2 * i + WIDTH, WIDTH)),
            )
    else:
        for i in range(count):
            readings[MARGIN + i] = columns[np.uint64(at + every * i)]
    store(readings, MARGIN + count, lane_numbers() * 0)
    readings[np.uint64(MARGIN + count + WIDTH)] = 0


@njit(nogil=True, cache=True, forceinline=True)
def _pair(values: np.ndarray, window: int, index: Any) -> tuple[Any, Any]:
    return pick_within(load(values, window, WIDTH), index), pick_within(load(values, window + 1, WIDTH), index)


@njit(nogil=True, cache=True, forceinline=True)
def _add(voxels: np.ndarray, at: int, values: Any) -> None:
    store(voxels, at, load(voxels, at, WIDTH) + values)


@njit(nogil=True, cache=True, forceinline=True)
def _blocks(c: Crossing, first: int, last: int, least_gaps: float, most_gaps: float, tile: Tile) -> tuple[int, int]:
    """Return the range of a column's voxels, from the start of a block, that some rays touch between two steps."""
    z, gap = c.z + first * c.z_slope - tile.top, c.gap + first * c.gap_slope
    last_z, last_gap = c.z + last * c.z_slope - tile.top, c.gap + last * c.gap_slope
    low = min(z + least_gaps * gap, last_z + least_gaps * last_gap)
    high = max(z + most_gaps * gap, last_z + most_gaps * last_gap) + 2
    depth = tile.bottom - tile.top
    return int(min(max(low, 0.0), depth + WIDTH)) & -WIDTH, int(min(max(high, 0.0), depth))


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
    indices: np.ndarray,
    readings: np.ndarray,
) -> None:
    """All voxels of a step take the same share across the sheet, and their rays are evenly spaced."""
    first, end = steps_inside(c.a, c.a, c.a_slope, c)
    if first >= end:
        return
    n_steps, gap = end - first, c.gap + first * c.gap_slope
    every = math.ceil((1 - 1e-8) / min(gap, gap + (n_steps - 1) * c.gap_slope))
    for i in range(0, n_steps, WIDTH):
        steps = lane_numbers() + i
        a, gaps = steps * c.a_slope + (c.a + first * c.a_slope), (steps * c.gap_slope + gap) * every
        store(tables, _GAP + i, gaps)
        store(tables, _INVERSE + i, minimum(1 / gaps, 1))
        store(tables, _SHARE + i, a - floor(a))
        store(tables, _REST + i, 1 - (a - floor(a)))
        store(indices, _COLUMN + i, floor(a) * c.across_stride + (steps + first) * c.step_stride + tile.origin)
    low, high = _blocks(c, first, end - 1, first_row - sheet[MIDDLE], end_row - 1 - sheet[MIDDLE], tile)
    rays_per_voxel = 1 / (every * gap)
    for row in range(first_row, min(first_row + every, end_row)):
        count = (end_row - row + every - 1) // every
        _take(columns, at + row, every, count, readings)
        z = c.z + first * c.z_slope + (row - sheet[MIDDLE]) * gap - tile.top
        slope = c.z_slope + (row - sheet[MIDDLE]) * c.gap_slope
        for block in range(low, high, WIDTH):
            # Counted from a ray close by, positions are small, and so exact in float32.
            near = np.floor((block - z) * rays_per_voxel)
            distance, drift = block - z - near * every * gap, slope + near * every * c.gap_slope
            for i in range(0, n_steps, WIDTH):
                place = (distance - (lane_numbers() + i) * drift) * load(tables, _INVERSE + i, WIDTH)
                store(indices, _WINDOW + i, clamp(floor(place) + (near + MARGIN), 0, MARGIN + count))
                store(tables, _PLACE + i, minimum(place - floor(place), BELOW_ONE))
            for i in range(n_steps):
                place = lane_numbers() * tables[_INVERSE + i] + tables[_PLACE + i]
                above, below = _pair(readings, indices[_WINDOW + i], truncate(place))
                share = 1 - (place - floor(place)) * tables[_GAP + i]
                value = above * maximum(share, 0) + below * maximum(2 - tables[_GAP + i] - share, 0)
                left, right_share, left_share = indices[_COLUMN + i] + block, tables[_SHARE + i], tables[_REST + i]
                _add(voxels, left, value * left_share)
                _add(voxels, left + c.across_stride, value * right_share)


@njit(nogil=True, cache=True, forceinline=True)
def _tent(distance: Any) -> Any:
    return maximum(1 - absolute(distance), 0)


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
    indices: np.ndarray,
    readings: np.ndarray,
    places: np.ndarray,
) -> None:
    """Each voxel also picks its rays' ``places``, in gaps from the pass's middle ray, and works out their weights."""
    lean, lanes = sheet[LEAN], lane_numbers()
    one, other = c.a + lean * (tile.top - 1), c.a + lean * tile.bottom
    first_step, end_step = steps_inside(min(one, other), max(one, other), c.a_slope, c)
    if first_step >= end_step:
        return
    narrowest = c.gap + min(first_step * c.gap_slope, (end_step - 1) * c.gap_slope)
    narrowest *= min(gap_factor(sheet, first_row), gap_factor(sheet, end_row - 1))
    every = math.ceil((1 + _SLACK) / narrowest)
    low, high = _blocks(c, first_step, end_step - 1, gaps_to(sheet, first_row), gaps_to(sheet, end_row - 1), tile)
    # The rays that reach a block span this much across the tile, from this far beside its first voxel.
    spread, least = abs(lean) * (WIDTH + 1), min(-lean, lean * WIDTH)
    for row in range(first_row, min(first_row + every, end_row)):
        count = (end_row - row + every - 1) // every
        _take(columns, at + row, every, count, readings)
        middle = count // 2
        gaps, scale = gaps_to(sheet, row + middle * every), every * gap_factor(sheet, row + middle * every)
        bend = every * sheet[BEND] / (1 + (row + middle * every - sheet[MIDDLE]) * sheet[BEND])
        for i in range(0, count + WIDTH, WIDTH):
            rays = minimum(lanes + i, count - 1) - middle
            store(places, MARGIN + i, rays / (rays * bend + 1))
        first_place, last_place = places[MARGIN], places[np.uint64(MARGIN + count - 1)]
        z, slope = c.z + gaps * c.gap, c.z_slope + gaps * c.gap_slope
        for block in range(low, high, WIDTH):
            a = c.a + lean * (tile.top + block)
            first, end = steps_within(a + least, a + least + spread, c.a_slope, c.n_across, first_step, end_step)
            for i in range(0, end - first, WIDTH):
                steps = lanes + i
                gap = (steps * c.gap_slope + (c.gap + first * c.gap_slope)) * scale
                inverse = 1 / gap
                place = (tile.top + block - z - first * slope - steps * slope) * inverse
                within = clamp(place, first_place, last_place)
                start = floor(within / (1 - within * bend) - _SLACK)
                across = steps * c.a_slope + (a + first * c.a_slope)
                left = floor(across + least)
                store(tables, _GAP + i, gap)
                store(tables, _INVERSE + i, inverse)
                store(tables, _PLACE + i, place)
                store(tables, _START + i, start)
                store(tables, _SHARE + i, across - left - 1)
                store(tables, _REST + i, left)
                store(indices, _WINDOW + i, start + (MARGIN + middle))
                column = clamp(left, -HALO, c.n_across) if spread <= 1 else left * 0
                store(indices, _COLUMN + i, column * c.across_stride + (steps + first) * c.step_stride + tile.origin)
            for i in range(end - first):
                place = lanes * tables[_INVERSE + i] + tables[_PLACE + i]
                within = clamp(place, first_place, last_place)
                index = truncate(within / (1 - within * bend) - tables[_START + i])
                above, below = _pair(readings, indices[_WINDOW + i], index)
                to_above, to_below = _pair(places, indices[_WINDOW + i], index)
                to_above, to_below = (to_above - place) * tables[_GAP + i], (to_below - place) * tables[_GAP + i]
                above, below = above * _tent(to_above), below * _tent(to_below)
                aside = lanes * lean + tables[_SHARE + i]
                above_aside, below_aside = to_above * lean + aside, to_below * lean + aside
                voxel = indices[_COLUMN + i] + block
                if spread <= 1:
                    right = above * maximum(above_aside, 0) + below * maximum(below_aside, 0)
                    minus_left = above * minimum(above_aside, 0) + below * minimum(below_aside, 0)
                    store(voxels, voxel, load(voxels, voxel, WIDTH) - minus_left)
                    _add(voxels, voxel + c.across_stride, above + below + minus_left - right)
                    _add(voxels, voxel + 2 * c.across_stride, right)
                else:
                    leftmost = int(tables[_REST + i])
                    for k in range(max(leftmost, 0), min(leftmost + math.ceil(spread) + 2, c.n_across)):
                        offset = k - leftmost - 1
                        value = above * _tent(above_aside - offset) + below * _tent(below_aside - offset)
                        _add(voxels, voxel + k * c.across_stride, value)


@njit(nogil=True, cache=True, error_model="numpy")
def back_project(
    volume: np.ndarray,
    corners: np.ndarray,
    sides: tuple[int, int, int],
    columns: np.ndarray,
    stride: int,
    n_rows: int,
    sheets: np.ndarray,
    starts: np.ndarray,
    matrices: np.ndarray,
    leaning: bool | None,
    add: bool,
) -> None:
    """Write, or add, to the tiles at some corners the back-projection of weighted readings.

    ``leaning`` is None for upright sheets, so that Numba compiles the two apart.
    """
    n_bins, voxels = starts.shape[1] - 1, aligned_zeros(buffer_size(sides[0], sides[1:]), columns)
    tables, indices = aligned_zeros(6 * SIDE, columns), aligned_zeros(2 * SIDE, columns).view(np.int32)
    readings, places = aligned_zeros(n_rows + 3 * MARGIN, columns), aligned_zeros(n_rows + 3 * MARGIN, columns)
    for corner in range(len(corners)):
        top, row, col = corners[corner, 0], corners[corner, 1], corners[corner, 2]
        tile = tile_at(top, min(top + sides[0], len(volume)), row, col, sides[1:], volume.shape)
        if add:
            exchange(volume, voxels, tile, np.bool_(False), np.bool_(False))
        elif corner:
            voxels[:] = 0
        for view in range(len(matrices)):
            low, high, first_bin, end_bin = shadow(matrices[view], tile, tile.top, tile.bottom, n_rows, n_bins)
            for index in range(starts[view, first_bin], starts[view, end_bin]):
                sheet = sheets[index]
                first, end = max(low, int(sheet[FIRST_ROW])), min(high, int(sheet[END_ROW]))
                at, c = (view * n_bins + int(sheet[BIN])) * stride, cross(sheet, tile)
                if first >= end:
                    continue
                if leaning is None:
                    _upright(voxels, columns, at, first, end, sheet, c, tile, tables, indices, readings)
                else:
                    _leaning(voxels, columns, at, first, end, sheet, c, tile, tables, indices, readings, places)
        exchange(volume, voxels, tile, np.bool_(True), np.bool_(False))
