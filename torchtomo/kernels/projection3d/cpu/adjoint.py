"""The exact transpose of `forward`, a vector of slices at a time and without a scatter.

Each voxel of a block picks the rays above and below it from a *window* of the sheet's readings. No other ray reaches it
if rays are a voxel or more apart. Where they are closer, a sheet is taken in several passes of every second, third, …
ray.
"""

import math
from typing import Any

import numpy as np

from ...compiling import inline, kernel
from ...permute import WIDTH, even_lanes, lane_numbers, pick, pick_within, shift, truncate
from ...projection.cpu.ray_weights import clamp
from ...simd import absolute, floor, load, maximum, minimum, store
from . import tiles
from .sheets import steps_within
from .tiles import BELOW_ONE, HALO, MARGIN, SIDE, Box, Crossing

# Where each table begins, with an entry for each step. A pass's readings follow them, and then its rays' places.
_GAP, _INVERSE, _FAR, _PLACE, _START, _LEFT, _RIGHT, _ASIDE, _WINDOW, _COLUMN, _END = (SIDE * i for i in range(11))
_READINGS = _END + MARGIN
# In rays. A window begins this much early, so that rounding cannot put a voxel's ray before it.
_SLACK = 1e-3
# Rays that are this many voxels apart or more need only one pass if a voxel picks three of them. Their window fills
# two registers, from which only AVX-512 picks in one instruction.
_ONE_PASS = 2 / 3 + _SLACK if WIDTH == 16 else math.inf


def scratch_size(n_rows: int) -> int:
    return _READINGS + 2 * (n_rows + 3 * MARGIN)


@inline
def _take(columns: np.ndarray, at: int, every: int, count: int, tables: np.ndarray) -> None:
    """Copy the readings of one pass, and put zeros after them."""
    i = 0
    while i < count:
        if every == 1:
            store(tables, _READINGS + i, load(columns, at + i, WIDTH))
        elif every == 2:
            both = load(columns, at + 2 * i, WIDTH), load(columns, at + 2 * i + WIDTH, WIDTH)
            store(tables, _READINGS + i, even_lanes(*both))
        else:
            tables[np.uint64(_READINGS + i)] = columns[np.uint64(at + every * i)]
        i += WIDTH if every <= 2 else 1
    for i in range(0, MARGIN, WIDTH):
        store(tables, _READINGS + count + i, lane_numbers() * 0)


@inline
def _two(values: np.ndarray, window: int, index: Any) -> tuple[Any, Any]:
    return pick_within(load(values, window, WIDTH), index), pick_within(load(values, window + 1, WIDTH), index)


@inline
def _three(values: np.ndarray, window: int, index: Any) -> tuple[Any, Any, Any]:
    both = load(values, window, WIDTH), load(values, window + WIDTH, WIDTH)
    return pick(both, index), pick(both, shift(index, 1)), pick(both, shift(index, 2))


@inline
def _add(voxels: np.ndarray, at: int, values: Any) -> None:
    store(voxels, at, load(voxels, at, WIDTH) + values)


@inline
def _blocks(c: Crossing, first: int, last: int, tile: Box) -> tuple[int, int]:
    """Return the range of a column's voxels, from the start of a block, that the rays touch between two steps."""
    z, gap = c.z + first * c.z_slope - tile.top, c.gap + first * c.gap_slope
    last_z, last_gap = c.z + last * c.z_slope - tile.top, c.gap + last * c.gap_slope
    least, most = tiles.gaps_to(c, c.first_row), tiles.gaps_to(c, c.end_row - 1)
    low, high = min(z + least * gap, last_z + least * last_gap), max(z + most * gap, last_z + most * last_gap) + 2
    depth = tile.bottom - tile.top
    return int(min(max(low, 0.0), depth + WIDTH)) & -WIDTH, int(min(max(high, 0.0), depth))


@inline
def _upright(voxels: np.ndarray, tile: Box, columns: np.ndarray, c: Crossing, tables: np.ndarray) -> None:
    """All voxels of a step take the same share across the sheet, and their rays are evenly spaced."""
    first, end = tiles.steps_inside(c.a, c.a, c.a_slope, c)
    if first >= end:
        return
    n_steps, gap, lanes, indices = end - first, c.gap + first * c.gap_slope, lane_numbers(), tables.view(np.int32)
    narrowest = min(gap, gap + (n_steps - 1) * c.gap_slope)
    three = _ONE_PASS <= narrowest < 1 - 1e-8
    every = 1 if three else math.ceil((1 - 1e-8) / narrowest)
    for i in range(0, SIDE, WIDTH):
        steps = lanes + i
        a, gaps = steps * c.a_slope + (c.a + first * c.a_slope), (steps * c.gap_slope + gap) * every
        store(tables, _GAP + i, gaps)
        store(tables, _INVERSE + i, 1 / gaps if three else minimum(1 / gaps, 1))
        store(tables, _FAR + i, 1 - gaps)
        store(tables, _LEFT + i, 1 - (a - floor(a)))
        store(tables, _RIGHT + i, a - floor(a))
        store(indices, _COLUMN + i, floor(a) * c.across_stride + (steps + first) * c.step_stride + tile.origin)
    low, high = _blocks(c, first, end - 1, tile)
    rays_per_voxel = 1 / (every * gap)
    for row in range(c.first_row, min(c.first_row + every, c.end_row)):
        count = math.ceil((c.end_row - row) / every)
        _take(columns, c.column + row, every, count, tables)
        z = c.z + first * c.z_slope + (row - c.middle) * gap - tile.top
        slope = c.z_slope + (row - c.middle) * c.gap_slope
        for block in range(low, high, WIDTH):
            # Counted from a ray close by, places are small, and so exact in float32.
            near = np.floor((block - z) * rays_per_voxel)
            distance, drift = block - z - near * every * gap, slope + near * every * c.gap_slope
            for i in range(0, SIDE, WIDTH):
                if i < n_steps:
                    place = (distance - (lanes + i) * drift) * load(tables, _INVERSE + i, WIDTH) - 0.5 * three
                    store(indices, _WINDOW + i, clamp(floor(place) + near, -MARGIN, count) + _READINGS)
                    store(tables, _PLACE + i, minimum(place - floor(place), BELOW_ONE))
            for i in range(n_steps):
                place = lanes * tables[_INVERSE + i] + tables[_PLACE + i]
                fraction, window = place - floor(place), indices[_WINDOW + i]
                if WIDTH == 16 and three:
                    above, nearest, below = _three(tables, window, truncate(place))
                    beyond = (fraction - 0.5) * tables[_GAP + i]
                    value = nearest * maximum(1 - absolute(beyond), 0) + above * maximum(tables[_FAR + i] - beyond, 0)
                    value += below * maximum(tables[_FAR + i] + beyond, 0)
                else:
                    above, below = _two(tables, window, truncate(place))
                    beyond = fraction * tables[_GAP + i]
                    value = above * maximum(1 - beyond, 0) + below * maximum(tables[_FAR + i] + beyond, 0)
                voxel, to_left, to_right = indices[_COLUMN + i] + block, tables[_LEFT + i], tables[_RIGHT + i]
                _add(voxels, voxel, value * to_left)
                _add(voxels, voxel + c.across_stride, value * to_right)


@inline
def _weigh(reading: Any, beyond: Any, gap: float, aside: Any, aside_per_gap: float) -> tuple[Any, Any]:
    """Return a reading times its share along z, and where its ray lies across the sheet. It is ``beyond`` in gaps."""
    return reading * maximum(1 - absolute(beyond) * gap, 0), beyond * aside_per_gap + aside


@inline
def _spread(voxels: np.ndarray, voxel: int, rays: Any, leftmost: int, width: int, c: Crossing) -> None:
    """Share weighted rays among so many columns, from the second of which they lie aside."""
    if width == 3:
        (total, aside), others = rays[0], rays[1:]
        minus_left, right = total * minimum(aside, 0), total * maximum(aside, 0)
        for value, aside in others:
            total, minus_left, right = (
                total + value,
                minus_left + value * minimum(aside, 0),
                right + value * maximum(aside, 0),
            )
        store(voxels, voxel, load(voxels, voxel, WIDTH) - minus_left)
        _add(voxels, voxel + c.across_stride, total + minus_left - right)
        _add(voxels, voxel + 2 * c.across_stride, right)
    else:
        for k in range(max(leftmost, 0), min(leftmost + width, c.n_across)):
            total = load(voxels, voxel + k * c.across_stride, WIDTH)
            for value, aside in rays:
                total += value * maximum(1 - absolute(aside - (k - leftmost - 1)), 0)
            store(voxels, voxel + k * c.across_stride, total)


@inline
def _leaning(voxels: np.ndarray, tile: Box, columns: np.ndarray, c: Crossing, tables: np.ndarray) -> None:
    """Each voxel also picks its rays' places, in gaps from the pass's middle ray, and works out their weights."""
    one, other = c.a + c.lean * (tile.top - 1), c.a + c.lean * tile.bottom
    first_step, end_step = tiles.steps_inside(min(one, other), max(one, other), c.a_slope, c)
    if first_step >= end_step:
        return
    lanes, indices, to_places = lane_numbers(), tables.view(np.int32), (len(tables) - _READINGS) // 2
    narrowest = c.gap + min(first_step * c.gap_slope, (end_step - 1) * c.gap_slope)
    narrowest *= min(tiles.gap_factor(c, c.first_row), tiles.gap_factor(c, c.end_row - 1))
    three = _ONE_PASS <= narrowest < 1 + _SLACK
    every = 1 if three else math.ceil((1 + _SLACK) / narrowest)
    low, high = _blocks(c, first_step, end_step - 1, tile)
    # The rays that reach a block span this much across the tile, from this far beside its first voxel.
    span, least = abs(c.lean) * (WIDTH + 1), min(-c.lean, c.lean * WIDTH)
    width = max(math.ceil(span), 1) + 2
    for row in range(c.first_row, min(c.first_row + every, c.end_row)):
        count = math.ceil((c.end_row - row) / every)
        _take(columns, c.column + row, every, count, tables)
        middle = count // 2
        gaps, scale = tiles.gaps_to(c, row + middle * every), every * tiles.gap_factor(c, row + middle * every)
        bend = every * c.bend / (1 + (row + middle * every - c.middle) * c.bend)
        for i in range(0, count, WIDTH):
            rays = minimum(lanes + i, count - 1) - middle
            store(tables, _READINGS + to_places + i, rays / (rays * bend + 1))
        first_place, last_place = (
            -middle / (1 - middle * bend),
            (count - 1 - middle) / (1 + (count - 1 - middle) * bend),
        )
        z, slope = c.z + gaps * c.gap - tile.top, c.z_slope + gaps * c.gap_slope
        for block in range(low, high, WIDTH):
            a = c.a + c.lean * (tile.top + block)
            first, end = steps_within(a + least, a + least + span, c.a_slope, c.n_across, first_step, end_step)
            for i in range(0, SIDE, WIDTH):
                if i < end - first:
                    steps = lanes + i
                    gap = (steps * c.gap_slope + (c.gap + first * c.gap_slope)) * scale
                    inverse = 1 / gap
                    place = (block - z - first * slope - steps * slope) * inverse
                    within = clamp(place, first_place, last_place)
                    start = floor(within / (1 - within * bend) - (_SLACK + 0.5 * three))
                    across = steps * c.a_slope + (a + first * c.a_slope)
                    left = floor(across + least)
                    column = clamp(left, -HALO, c.n_across) * (c.across_stride if width == 3 else 0)
                    store(tables, _GAP + i, gap)
                    store(tables, _INVERSE + i, inverse)
                    store(tables, _FAR + i, gap * c.lean)
                    store(tables, _PLACE + i, place)
                    store(tables, _START + i, start + 0.5 * three)
                    store(tables, _ASIDE + i, across - left - 1)
                    store(indices, _LEFT + i, left)
                    store(indices, _WINDOW + i, start + (_READINGS + middle))
                    store(indices, _COLUMN + i, column + (steps + first) * c.step_stride + (tile.origin + block))
            for i in range(end - first):
                place, window = lanes * tables[_INVERSE + i] + tables[_PLACE + i], indices[_WINDOW + i]
                index = truncate(place / (1 - place * bend) - tables[_START + i])
                step = tables[_GAP + i], lanes * c.lean + tables[_ASIDE + i], tables[_FAR + i]
                if WIDTH == 16 and three:
                    r0, r1, r2 = _three(tables, window, index)
                    p0, p1, p2 = _three(tables, window + to_places, index)
                    trio = _weigh(r0, p0 - place, *step), _weigh(r1, p1 - place, *step), _weigh(r2, p2 - place, *step)
                    _spread(voxels, indices[_COLUMN + i], trio, indices[_LEFT + i], width, c)
                else:
                    (r0, r1), (p0, p1) = _two(tables, window, index), _two(tables, window + to_places, index)
                    pair = _weigh(r0, p0 - place, *step), _weigh(r1, p1 - place, *step)
                    _spread(voxels, indices[_COLUMN + i], pair, indices[_LEFT + i], width, c)


@kernel
def back_project(
    volume: np.ndarray,
    corners: np.ndarray,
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
    """Back-project a box of readings, times the length of their steps, into the tiles at some corners.

    Readings that begin with the first view overwrite the volume, and later ones add to it. The other arguments are as
    in `torchtomo.kernels.projection3d.cpu.forward.project`.
    """
    for corner in corners:
        tile = tiles.tile_at(first_tile, corner[0], corner[1], corner[2], volume.shape)
        if readings.first_row == 0:
            tiles.clear(voxels)
        else:
            tiles.exchange(volume, voxels, tile, np.bool_(False), np.bool_(False))
        for view in range(len(matrices)):
            top, bottom, first_bin, end_bin = tiles.shadow(matrices[view], tile, tile.top, tile.bottom, readings)
            for index in range(starts[view, first_bin], starts[view, end_bin]):
                c = tiles.cross(sheets[index], top, bottom, view, tile, readings)
                if c.first_row >= c.end_row or c.first_step >= c.end_step:
                    continue
                if leaning is None:
                    _upright(voxels, tile, columns, c, scratch)
                else:
                    _leaning(voxels, tile, columns, c, scratch)
        tiles.exchange(volume, voxels, tile, np.bool_(True), np.bool_(False))
