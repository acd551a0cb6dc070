"""Tiles of a volume, stored with the slices innermost, and how a sheet crosses one.

A tile is a few rows and columns of the volume over a range of slices. It stays in the cache while the sheets of many
views cross it, and within a sheet both rays and voxels follow each other in memory. Zeros surround it, where rays
outside read and write, so the inner loops have no bounds to test.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...compiling import inline, kernel
from ...permute import WIDTH, transpose
from . import sheets
from .sheets import first_after, steps_within

SIDE = 32
"""The most rows or columns of a tile."""

HALO = 3
"""The empty columns of voxels beside a tile."""

MARGIN = 2 * WIDTH
"""The zeros above and below a column of voxels."""

BELOW_ONE = 1 - 4e-6
"""A fraction that stays below 1 when a lane's number is added to it in float32."""


class Box(NamedTuple):
    """Ranges of the three axes of an array, and their place in a buffer where the first axis is innermost.

    For readings, the three axes are the detector's rows, the views and the bins.
    """

    top: int
    bottom: int
    first_row: int
    end_row: int
    first_col: int
    end_col: int
    origin: int
    row_stride: int
    col_stride: int


class Crossing(NamedTuple):
    """The part of a sheet that may touch a tile. Steps and ``a`` count from the tile's corner."""

    first_row: int
    end_row: int
    column: int  # where the sheet's row 0 is, or would be, in the buffer of readings
    first_step: int
    end_step: int
    n_across: int
    step_stride: int
    across_stride: int
    middle: float
    z: float
    z_slope: float
    gap: float
    gap_slope: float
    bend: float
    a: float
    a_slope: float
    lean: float


def aligned(shape: int | tuple[int, ...], allocate: Callable[..., np.ndarray] = np.zeros) -> np.ndarray:
    """Return a float32 array, by default of zeros, that begins at a cache line."""
    size = shape if isinstance(shape, int) else math.prod(shape)
    spare = allocate(size + 16, np.float32)
    return spare[-spare.__array_interface__["data"][0] % 64 // 4 :][:size].reshape(shape)


def tile_layout(top: int, bottom: int, height: int, width: int) -> tuple[Box, int]:
    """Return the first tile of a range of slices, and the size of its buffer."""
    stride = _odd_lines(bottom - top + MARGIN)
    row_stride = (width + HALO) * stride
    origin = HALO * (row_stride + stride) + MARGIN
    return Box(top, bottom, 0, height, 0, width, origin, row_stride, stride), 2 * origin + height * row_stride


def readings_layout(rows: tuple[int, int], views: tuple[int, int], n_bins: int) -> tuple[Box, int]:
    """Return the box of some readings, and the size of its buffer."""
    stride = _odd_lines(rows[1] - rows[0])
    return Box(*rows, *views, 0, n_bins, 0, n_bins * stride, stride), (views[1] - views[0]) * n_bins * stride + MARGIN


def _odd_lines(length: int) -> int:
    """An odd number of cache lines between columns spreads them over all of the cache."""
    return ((length + 15) // 16 | 1) * 16


@inline
def tile_at(first: Box, top: int, row: int, col: int, shape: tuple[int, int, int]) -> Box:
    """Return the tile with a given corner, which is as large as the first one unless the volume ends."""
    bottom = min(top + first.bottom - first.top, shape[0])
    end_row, end_col = min(row + first.end_row, shape[1]), min(col + first.end_col, shape[2])
    return Box(top, bottom, row, end_row, col, end_col, first.origin, first.row_stride, first.col_stride)


@inline
def clear(buffer: np.ndarray) -> None:
    for i in range(len(buffer)):
        buffer[i] = 0


@kernel
def exchange(array: np.ndarray, buffer: np.ndarray, box: Box, back: bool, upside_down: bool) -> None:
    """Copy a box of a 3D array into a buffer, or copy it ``back``."""
    flat, cols = array.reshape(array.size), array.shape[2]
    top, direction = (len(array) - 1 - box.top, -1) if upside_down else (box.top, 1)
    start, plane = (top * array.shape[1] + box.first_row) * cols + box.first_col, direction * array.shape[1] * cols
    depth, height, width = box.bottom - box.top, box.end_row - box.first_row, box.end_col - box.first_col
    source, target = (buffer, flat) if back else (flat, buffer)
    side = WIDTH if min(depth, width) >= WIDTH else 1
    for next_z in range(0, depth, side):
        for y in range(height):
            for next_x in range(0, width, side):
                # The last square of an axis overlaps the one before it.
                z, x = min(next_z, depth - side), min(next_x, width - side)
                outside = start + z * plane + y * cols + x, plane
                inside = box.origin + y * box.row_stride + x * box.col_stride + z, box.col_stride
                read, written = (inside, outside) if back else (outside, inside)
                if side == 1:
                    target[np.uint64(written[0])] = source[np.uint64(read[0])]
                else:
                    transpose(source, read[0], read[1], target, written[0], written[1], False)


@inline
def shadow(matrix: np.ndarray, tile: Box, top: int, bottom: int, readings: Box) -> tuple[int, int, int, int]:
    """Return the ranges of detector rows and of bins whose rays may touch a tile between two slices."""
    low_row = low_bin = math.inf
    high_row = high_bin = -math.inf
    for corner in range(8):
        z = bottom if corner & 4 else top - 1
        y = tile.end_row if corner & 2 else tile.first_row - 1
        x = tile.end_col if corner & 1 else tile.first_col - 1
        scale = 1 / (matrix[2, 0] * z + matrix[2, 1] * y + matrix[2, 2] * x + matrix[2, 3])
        row = (matrix[1, 0] * z + matrix[1, 1] * y + matrix[1, 2] * x + matrix[1, 3]) * scale
        bin = (matrix[0, 0] * z + matrix[0, 1] * y + matrix[0, 2] * x + matrix[0, 3]) * scale
        low_row, high_row = min(low_row, row), max(high_row, row)
        low_bin, high_bin = min(low_bin, bin), max(high_bin, bin)
    return (
        first_after(low_row, readings.top, readings.bottom),
        first_after(high_row, readings.top, readings.bottom),
        first_after(low_bin, readings.first_col, readings.end_col),
        first_after(high_bin, readings.first_col, readings.end_col),
    )


@inline
def cross(sheet: np.ndarray, first_row: int, end_row: int, view: int, tile: Box, readings: Box) -> Crossing:
    """Return a range of a sheet's rows as seen from a tile. The view counts from the first one of the readings."""
    rows = tile.first_row, tile.end_row - tile.first_row, tile.row_stride
    cols = tile.first_col, tile.end_col - tile.first_col, tile.col_stride
    (t, n_steps, step_stride), (a, n_across, across_stride) = (rows, cols) if sheet[sheets.AXIS] == 1 else (cols, rows)
    return Crossing(
        first_row=max(int(sheet[sheets.FIRST_ROW]), first_row),
        end_row=min(int(sheet[sheets.END_ROW]), end_row),
        column=view * readings.row_stride + int(sheet[sheets.BIN]) * readings.col_stride - readings.top,
        first_step=max(int(sheet[sheets.FIRST_STEP]) - t, 0),
        end_step=min(int(sheet[sheets.END_STEP]) - t, n_steps),
        n_across=n_across,
        step_stride=step_stride,
        across_stride=across_stride,
        middle=sheet[sheets.MIDDLE],
        z=sheet[sheets.Z] + t * sheet[sheets.Z_SLOPE],
        z_slope=sheet[sheets.Z_SLOPE],
        gap=sheet[sheets.GAP] + t * sheet[sheets.GAP_SLOPE],
        gap_slope=sheet[sheets.GAP_SLOPE],
        bend=sheet[sheets.BEND],
        a=sheet[sheets.A] + t * sheet[sheets.A_SLOPE] - a,
        a_slope=sheet[sheets.A_SLOPE],
        lean=sheet[sheets.LEAN],
    )


@inline
def steps_inside(low: float, high: float, slope: float, c: Crossing) -> tuple[int, int]:
    """Return the steps in which something touches the tile that spans ``low`` to ``high`` across it at step 0."""
    return steps_within(low, high, slope, c.n_across, c.first_step, c.end_step)


@inline
def gaps_to(c: Crossing, row: int) -> float:
    """Return how many gaps a row's ray lies below the middle one."""
    return (row - c.middle) / (1 + (row - c.middle) * c.bend)


@inline
def gap_factor(c: Crossing, row: int) -> float:
    """Return the gap at a row over that at the middle one."""
    depth = 1 + (row - c.middle) * c.bend
    return 1 / (depth * depth)
