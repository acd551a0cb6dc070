"""The rays of one detector column as a *sheet*: a plane, in which a few numbers describe them all.

Coordinates are the volume's indices. A sheet's rays are walked along the volume's rows or along its columns, and
``a`` is the other of the two. At step ``t``, the ray ``n`` detector rows below the sheet's middle one is at

    z = Z + t * Z_SLOPE + (GAP + t * GAP_SLOPE) * n / (1 + n * BEND)
    a = A + t * A_SLOPE + z * LEAN

A sheet is *upright* if ``BEND`` and ``LEAN`` are zero, as on a detector without roll or tilt. A column whose rays are
not all walked along the same axis makes several sheets.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from ...compiling import inline, kernel
from ...permute import WIDTH, lane_numbers
from ...simd import absolute, llvm_function, load, maximum, store
from .general import ray_vector, walked_axis

AXIS, BIN, FIRST_ROW, END_ROW, MIDDLE, FIRST_STEP, END_STEP, Z, Z_SLOPE, GAP, GAP_SLOPE, BEND, A, A_SLOPE, LEAN = range(
    15
)
UPRIGHT, LEANING, UNSUITABLE = range(3)

_NEGLIGIBLE, _LEAST_GAP = 1e-7, 1e-3  # voxels
_MOST_LEAN = 1.0  # beyond it, a vector of rays is no faster than one ray at a time
_square_root = llvm_function("sqrt")


@inline
def first_after(position: float, first: int, end: int) -> int:
    """Return the least whole number above a position, kept within a range that is not negative."""
    return int(min(max(position + 1, first), end))


@inline
def steps_within(low: float, high: float, slope: float, width: int, first: int, end: int) -> tuple[int, int]:
    """Return those of a range of steps in which a span, ``low`` to ``high`` at step 0, touches so many voxels."""
    inverse = 1 / (slope if abs(slope) > 1e-12 else 1e-12)
    one, other = (-1 - high) * inverse, (width - low) * inverse
    return first_after(min(one, other), first, end), first_after(max(one, other), first, end)


@inline
def _heading(rays: np.ndarray, view: int, row: int, bin: int) -> int:
    """Return the axis that a ray is walked along, negative if the ray runs against it."""
    direction = ray_vector(rays, view, 1, row, bin)
    axis = walked_axis(direction)
    return axis if direction[axis] > 0 else -axis


@inline
def _describe(sheet: np.ndarray, rays: np.ndarray, view: int, bin: int, axis: int, middle: int, shape: Any) -> None:
    point, direction = ray_vector(rays, view, 0, middle, bin), ray_vector(rays, view, 1, middle, bin)
    moves, turns, other = rays[view, 0, 1], rays[view, 1, 1], 3 - axis
    to_first_step = -(shape[axis] - 1) / 2 - point[axis]
    z_slope, a_slope = direction[0] / direction[axis], direction[other] / direction[axis]
    # From row to row either the point moves or the direction turns, so only one of each pair is not zero.
    z_moves, z_turns = moves[0] - z_slope * moves[axis], (turns[0] - z_slope * turns[axis]) / direction[axis]
    a_moves, a_turns = moves[other] - a_slope * moves[axis], (turns[other] - a_slope * turns[axis]) / direction[axis]
    z, lean = point[0] + to_first_step * z_slope + (shape[0] - 1) / 2, (a_moves + a_turns) / (z_moves + z_turns)
    sheet[Z], sheet[Z_SLOPE], sheet[BEND] = z, z_slope, turns[axis] / direction[axis]
    sheet[GAP], sheet[GAP_SLOPE] = z_moves + to_first_step * z_turns, z_turns
    sheet[A] = point[other] + to_first_step * a_slope + (shape[other] - 1) / 2 - z * lean
    sheet[A_SLOPE], sheet[LEAN] = a_slope - z_slope * lean, lean
    one, another = sheet[A] - lean, sheet[A] + lean * shape[0]
    steps = steps_within(min(one, another), max(one, another), sheet[A_SLOPE], shape[other], 0, shape[axis])
    sheet[FIRST_STEP], sheet[END_STEP] = steps


@inline
def _suits(sheet: np.ndarray, n_rows: int) -> bool:
    narrowest = sheet[GAP] + min(sheet[FIRST_STEP] * sheet[GAP_SLOPE], (sheet[END_STEP] - 1) * sheet[GAP_SLOPE])
    descends = narrowest >= _LEAST_GAP or sheet[FIRST_STEP] >= sheet[END_STEP]
    return descends and abs(sheet[LEAN]) <= _MOST_LEAN and abs(sheet[BEND]) * n_rows < 1


@njit(nogil=True, cache=True, error_model="numpy")
def tabulate(rays: np.ndarray, shape: Any, n_rows: int, n_bins: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the sheets of all views and bins, where each bin's begin in that table, and what kind they are.

    They are unsuitable if a ray is walked along the slices, if rows do not run down the slices, or if they lean far.
    """
    # A column spans less than 180°, and each heading takes 90°.
    sheets, starts = np.empty((3 * len(rays) * n_bins, LEAN + 1)), np.empty((len(rays), n_bins + 1), np.int64)
    count, kind = 0, UPRIGHT
    for view in range(len(rays)):
        for bin in range(n_bins):
            first: int = np.int64(0)  # type: ignore[assignment]  # a literal would compile `_heading` twice
            starts[view, bin] = count
            while first < n_rows:
                heading, last, end, probe = _heading(rays, view, first, bin), first, n_rows, n_rows - 1
                while last + 1 < end:
                    last, end = (probe, end) if _heading(rays, view, probe, bin) == heading else (last, probe)
                    probe = (last + end) // 2
                if heading == 0 or count == len(sheets):
                    return sheets, starts, UNSUITABLE
                sheet, axis, middle = sheets[count], abs(heading), (first + end) // 2
                sheet[AXIS], sheet[BIN], sheet[FIRST_ROW], sheet[END_ROW], sheet[MIDDLE] = axis, bin, first, end, middle
                _describe(sheet, rays, view, bin, axis, middle, shape)
                if not _suits(sheet, n_rows):
                    return sheets, starts, UNSUITABLE
                if max(abs(sheet[LEAN]) * shape[0], abs(sheet[BEND]) * n_rows * shape[0]) > _NEGLIGIBLE:
                    kind = LEANING
                count, first = count + 1, end
        starts[view, n_bins] = count
    return sheets[:count], starts, kind


@kernel
def slices_reached(sheets: np.ndarray, first: int, end: int, n_slices: int) -> tuple[int, int]:
    """Return a range of slices that holds all that the rays of a range of rows touch."""
    low, high = math.inf, -math.inf
    for sheet in sheets:
        top, bottom = max(first, sheet[FIRST_ROW]) - sheet[MIDDLE], min(end, sheet[END_ROW]) - 1 - sheet[MIDDLE]
        if top <= bottom and sheet[FIRST_STEP] < sheet[END_STEP]:
            for t in (sheet[FIRST_STEP], sheet[END_STEP] - 1):
                z, gap = sheet[Z] + t * sheet[Z_SLOPE], sheet[GAP] + t * sheet[GAP_SLOPE]
                low = min(low, z + gap * top / (1 + top * sheet[BEND]))
                high = max(high, z + gap * bottom / (1 + bottom * sheet[BEND]))
    return int(min(max(low - 0.01, 0), n_slices)), int(min(max(high + 2.01, 0), n_slices))


@kernel
def weigh(
    columns: np.ndarray, stride: int, rays: np.ndarray, n_bins: int, first: int, end: int, pixel_size: float
) -> None:
    """Multiply readings by the length of their rays' steps. Each bin's rows ``first`` to ``end`` are a column."""
    for view in range(len(rays)):
        for bin in range(n_bins):
            down, deep, wide = ray_vector(rays, view, 1, first, bin)
            scale = 1 / (abs(down) + abs(deep) + abs(wide))
            for row in range(0, end - first, WIDTH):
                rows, at = (lane_numbers() + row) * scale, (view * n_bins + bin) * stride + row
                z = rows * rays[view, 1, 1, 0] + down * scale
                y = rows * rays[view, 1, 1, 1] + deep * scale
                x = rows * rays[view, 1, 1, 2] + wide * scale
                length = _square_root(x * x + y * y + z * z) / maximum(absolute(x), absolute(y))
                store(columns, at, load(columns, at, WIDTH) * length * pixel_size)
