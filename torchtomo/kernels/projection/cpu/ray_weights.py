"""Rays in blocks of `LANES`, and the weights of a block in one step, for the Numba kernels.

The kernels see an image as *steps* by *across*: rows by columns for ``axis`` 0, and columns by rows for ``axis`` 1.
Each step's line of pixels is padded with `PAD` zeros at both ends, where rays outside the image read and write, so the
inner loops have no bounds to test. `torchtomo.kernels.projection.models` describes the walk.

``edges`` is None for thin rays and the beams' coordinates for strips, so that Numba compiles the two apart.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from ...simd import absolute, floor, load, maximum, minimum, nearest
from ..models import COUNT, GRAZE, JOSEPH_BY_SLOPE, LINE, SNAP

LANES = 8
PAD = 2

# A ray's start is held as the nearest pixel edge plus the rest. The rest stays small, and so exact in float32, for
# just those rays whose weights are sensitive to it: the ones that run almost along an edge.
EDGE, REST, SLOPE, SHARPNESS, LENGTH = range(5)
# A strip is its first edge, the gap to its second and how that grows; and its width as a linear function of position.
GAP, GAP_SLOPE, WIDTH, WIDTH_ACROSS, WIDTH_ALONG = range(3, 8)


@njit(nogil=True, cache=True, error_model="numpy", inline="always")
def _line(pencil: np.ndarray, view: int, u: float, axis: int) -> tuple[float, float, float]:
    """Return a ray as ``p * across + q * along = c``."""
    return (
        pencil[view, 0, axis] + u * pencil[view, 1, axis],
        pencil[view, 0, 1 - axis] + u * pencil[view, 1, 1 - axis],
        pencil[view, 0, 2] + u * pencil[view, 1, 2],
    )


@njit(nogil=True, cache=True, error_model="numpy")
def _start_and_slope(p: float, q: float, c: float, n_across: int) -> tuple[float, float]:
    start, slope = c / p + n_across / 2, -q / p
    return np.rint(start) if abs(start - np.rint(start)) < SNAP else start, 0.0 if abs(slope) < SNAP else slope


@njit(nogil=True, cache=True, error_model="numpy")
def steps_between(start: float, slope: float, low: float, high: float, n_steps: int) -> tuple[int, int]:
    """Return a range that holds every step in which ``low < start + t * slope < high``."""
    if slope == 0:
        return (0, n_steps) if low < start < high else (0, 0)
    inverse, middle = 1 / slope, (n_steps - 1) / 2
    a, b = (low - start) * inverse + middle, (high - start) * inverse + middle
    return math.ceil(min(max(min(a, b), 0), n_steps)), math.floor(min(max(max(a, b) + 1, 0), n_steps))


@njit(nogil=True, cache=True, error_model="numpy", forceinline=True)
def place(pencil: np.ndarray, view: int, u: float, axis: int, n_across: int) -> tuple[int, float, float]:
    """Return a ray's side (0 unless it is walked along ``axis``, else the sign of its normal), start and slope."""
    p, q, c = _line(pencil, view, u, axis)
    if abs(p) < abs(q) or (abs(p) == abs(q) and axis == 1):
        return 0, 0.0, 0.0
    start, slope = _start_and_slope(p, q, c, n_across)
    return 1 if p > 0 else -1, start, slope


@njit(nogil=True, cache=True, error_model="numpy", forceinline=True)
def describe(start: float, slope: float, pixel_size: float, model: int) -> tuple[float, float, float, float, float]:
    """Return the five fields of a thin ray."""
    edge = np.rint(start)
    sharpness = 1 / max(abs(slope), SNAP) if model in (LINE, COUNT) else 1.0
    return edge, start - edge, slope, sharpness, 1.0 if model == COUNT else pixel_size * math.sqrt(1 + slope * slope)


@njit(nogil=True, cache=True, error_model="numpy")
def trace(
    pencil: np.ndarray,
    coordinates: np.ndarray,
    edges: Any,
    views: tuple[int, int],
    axis: int,
    shape: tuple[int, int],
    pixel_size: float,
    model: int,
    like: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pack those rays of a range of views that are walked along ``axis`` and meet the image.

    Returns the table (blocks, fields, LANES) in the dtype of ``like``; each packed ray's flat index in the sinogram;
    and for each block its first step, its end step, and how many pairs of pixels a step may touch.
    """
    n_steps, n_across, n_bins = shape[axis], shape[1 - axis], len(coordinates)
    capacity = ((views[1] - views[0]) * n_bins + LANES - 1) // LANES
    table = np.empty((capacity, 5 if edges is None else 8, LANES), like.dtype)
    rays = np.empty(capacity * LANES, np.int64)
    spans = np.empty((capacity, 3), np.int64)
    count = 0
    for view in range(views[0], views[1]):
        for j in range(n_bins):
            p, q, c = _line(pencil, view, coordinates[j, 1], axis)
            if abs(p) < abs(q) or (abs(p) == abs(q) and axis == 1):
                continue
            block, lane = count // LANES, count % LANES
            if edges is None:
                start, slope = _start_and_slope(p, q, c, n_across)
                first, end = steps_between(start, slope, -0.51, n_across + 0.51, n_steps)
                pairs = 1
                if model == COUNT and slope == 0:
                    start += GRAZE
                table[block, SHARPNESS, lane], table[block, LENGTH, lane] = describe(start, slope, pixel_size, model)[
                    3:
                ]
            else:
                side = 0 if pencil[view, 1, 2] * p > 0 else 2
                p0, q0, c0 = _line(pencil, view, edges[j, side], axis)
                p1, q1, c1 = _line(pencil, view, edges[j, 2 - side], axis)
                start, slope = _start_and_slope(p0, q0, c0, n_across)
                other_start, other_slope = _start_and_slope(p1, q1, c1, n_across)
                gap, gap_slope = other_start - start, other_slope - slope
                reach = gap + abs(gap_slope) * n_steps / 2 + (abs(slope) + abs(other_slope)) / 2
                first, end = steps_between(start, slope, -reach, n_across + abs(slope), n_steps)
                pairs = math.ceil((min(reach, n_across + PAD) + 1) / 2)
                scale = math.copysign((edges[j, 2] - edges[j, 0]) / (math.hypot(p, q) * pixel_size), pencil[view, 1, 2])
                table[block, GAP, lane], table[block, GAP_SLOPE, lane] = gap, gap_slope
                table[block, WIDTH, lane] = scale * pencil[view, 1, 2]
                table[block, WIDTH_ACROSS, lane] = -scale * pencil[view, 1, axis]
                table[block, WIDTH_ALONG, lane] = -scale * pencil[view, 1, 1 - axis]
            if first >= end:
                continue
            edge = np.rint(start)
            table[block, EDGE, lane], table[block, REST, lane], table[block, SLOPE, lane] = edge, start - edge, slope
            if lane > 0:
                first, end, pairs = min(first, spans[block, 0]), max(end, spans[block, 1]), max(pairs, spans[block, 2])
            spans[block, 0], spans[block, 1], spans[block, 2] = first, end, pairs
            rays[count] = view * n_bins + j
            count += 1

    blocks = (count + LANES - 1) // LANES
    # The last block is filled up with copies of a ray, whose results nobody reads.
    for spare in range(count, blocks * LANES):
        for field in range(table.shape[1]):
            table[blocks - 1, field, spare % LANES] = table[blocks - 1, field, 0]
    return table[:blocks], rays[:count], spans[:blocks]


@njit(nogil=True, cache=True, forceinline=True)
def load_block(table: np.ndarray, block: int, edges: Any) -> Any:
    """Return a block's fields as vectors, to be kept in registers over its steps."""
    at = block * table.shape[1] * LANES
    more = 0 if edges is None else 3 * LANES
    return (
        load(table, at, LANES),
        load(table, at + LANES, LANES),
        load(table, at + 2 * LANES, LANES),
        load(table, at + 3 * LANES, LANES),
        load(table, at + 4 * LANES, LANES),
        load(table, at + more + 2 * LANES, LANES),
        load(table, at + more + 3 * LANES, LANES),
        load(table, at + more + 4 * LANES, LANES),
    )


@njit(nogil=True, cache=True, forceinline=True)
def clamp(value: Any, low: float, high: float) -> Any:
    return minimum(maximum(value, low), high)


@njit(nogil=True, cache=True, forceinline=True)
def _areas_before(inside: Any, slope: Any) -> tuple[Any, Any]:
    """Return the areas of two neighbouring pixels that lie before a line, which is ``inside`` the first by so much."""
    half = absolute(slope) * 0.5
    scale = 0.25 / maximum(half, SNAP)
    a = maximum(half - absolute(inside), 0)
    b = maximum(half - absolute(inside - 1), 0)
    c = maximum(half - absolute(inside - 2), 0)
    return clamp(inside, 0, 1) + (a * a - b * b) * scale, clamp(inside - 1, 0, 1) + (b * b - c * c) * scale


@njit(nogil=True, cache=True, forceinline=True)
def weights(ray: Any, edges: Any, model: int, t: float, pair: int, n_across: int) -> tuple[Any, Any, Any]:
    """Return, for a block at step ``t``, a padded pixel index, that pixel's weight and its next neighbour's."""
    position = ray[REST] + ray[SLOPE] * t
    if edges is None:
        edge = nearest(position)
        index = clamp(edge + (ray[EDGE] + (PAD - 1)), 0, n_across + PAD)
        second = clamp((position - edge) * ray[SHARPNESS] + 0.5, 0, 1)
        if model < COUNT:
            second = second * ray[LENGTH]
            return index, ray[LENGTH] - second, second
        if model == COUNT:
            return index, floor((2 - GRAZE) - second), floor(second + (1 - GRAZE))
        change = ray[LENGTH] * (t if model == JOSEPH_BY_SLOPE else 1)
        return index, 0 - change, change
    else:
        lowest = maximum(floor(position - absolute(ray[SLOPE]) * 0.5), 0 - ray[EDGE])
        pixel = lowest + 2 * pair
        inside = position - pixel
        low_first, low_second = _areas_before(inside, ray[SLOPE])
        high_first, high_second = _areas_before(inside + (ray[GAP] + ray[GAP_SLOPE] * t), ray[SLOPE] + ray[GAP_SLOPE])
        pixel = pixel + ray[EDGE]
        width = ray[WIDTH] + ray[WIDTH_ALONG] * t + ray[WIDTH_ACROSS] * (pixel + (1 - n_across) / 2)
        # The width is positive all over the image. The floor keeps the weights in the padding finite.
        first = maximum(high_first - low_first, 0) / maximum(width, 1e-20)
        second = maximum(high_second - low_second, 0) / maximum(width + ray[WIDTH_ACROSS], 1e-20)
        return minimum(pixel + PAD, n_across + PAD), first, second
