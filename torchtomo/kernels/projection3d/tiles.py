"""Tiles of a volume, stored with the slices innermost, and how a sheet crosses one.

A tile is a few rows and columns of the volume over a range of slices. It stays in the cache while the sheets of many
views cross it, and within a sheet both rays and voxels follow each other in memory. Zeros surround it, where rays
outside read and write, so the inner loops have no bounds to test.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from ..permute import WIDTH, transpose
from .sheets import A_SLOPE, AXIS, END_STEP, FIRST_STEP, GAP, GAP_SLOPE, Z_SLOPE, A, Z, first_after, steps_within

SIDE = 32
"""The most rows or columns of a tile."""

HALO = 3
"""The empty columns of voxels beside a tile."""

MARGIN = 2 * WIDTH
"""The zeros above and below a column of voxels."""

BELOW_ONE = 1 - 4e-6
"""A fraction that stays below 1 when a lane's number is added to it in float32."""


class Tile(NamedTuple):
    """The ranges of a box of voxels, and the place of its first voxel in a buffer with the given strides."""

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
    """A sheet in the coordinates of a tile, with the tile's sizes and strides along the steps and across them."""

    z: float
    z_slope: float
    gap: float
    gap_slope: float
    a: float
    a_slope: float
    first_step: int
    end_step: int
    n_across: int
    step_stride: int
    across_stride: int


@njit(nogil=True, cache=True)
def column_stride(length: int) -> int:
    """Return the distance between columns: an odd number of cache lines, which spreads them over all of the cache."""
    return ((length + MARGIN + 15) // 16 | 1) * 16


@njit(nogil=True, cache=True)
def buffer_size(depth: int, sides: tuple[int, int]) -> int:
    return ((sides[0] + 2 * HALO) * (sides[1] + HALO) + HALO + 1) * column_stride(depth) + MARGIN


@njit(nogil=True, cache=True)
def tile_at(top: int, bottom: int, row: int, col: int, sides: tuple[int, int], shape: Any) -> Tile:
    stride = column_stride(bottom - top)
    row_stride = (sides[1] + HALO) * stride
    end_row, end_col = min(row + sides[0], shape[1]), min(col + sides[1], shape[2])
    return Tile(top, bottom, row, end_row, col, end_col, HALO * (row_stride + stride) + MARGIN, row_stride, stride)


@njit(nogil=True, cache=True)
def exchange(array: np.ndarray, buffer: np.ndarray, tile: Tile, back: bool, upside_down: bool) -> None:
    """Copy a box of a 3D array into a buffer with its first axis innermost, or copy it ``back``."""
    flat, cols = array.reshape(-1), array.shape[2]
    plane, start = array.shape[1] * cols, tile.first_row * cols + tile.first_col
    start, plane = (
        (start + (len(array) - 1 - tile.top) * plane, -plane) if upside_down else (start + tile.top * plane, plane)
    )
    depth, height, width = tile.bottom - tile.top, tile.end_row - tile.first_row, tile.end_col - tile.first_col
    if min(depth, width) < WIDTH:
        for z in range(depth):
            for y in range(height):
                for x in range(width):
                    here = np.uint64(start + z * plane + y * cols + x)
                    there = np.uint64(tile.origin + y * tile.row_stride + x * tile.col_stride + z)
                    if back:
                        flat[here] = buffer[there]
                    else:
                        buffer[there] = flat[here]
        return
    source, target = (buffer, flat) if back else (flat, buffer)
    # The last square of an axis overlaps the one before it.
    for next_z in range(0, depth, WIDTH):
        for y in range(height):
            for next_x in range(0, width, WIDTH):
                z, x = min(next_z, depth - WIDTH), min(next_x, width - WIDTH)
                outside = start + z * plane + y * cols + x, plane
                inside = tile.origin + y * tile.row_stride + x * tile.col_stride + z, tile.col_stride
                read, written = (inside, outside) if back else (outside, inside)
                transpose(source, read[0], read[1], target, written[0], written[1], False)


@njit(nogil=True, cache=True, error_model="numpy")
def shadow(
    matrix: np.ndarray, tile: Tile, top: int, bottom: int, n_rows: int, n_bins: int
) -> tuple[int, int, int, int]:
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
        low_row, high_row, low_bin, high_bin = (
            min(low_row, row),
            max(high_row, row),
            min(low_bin, bin),
            max(high_bin, bin),
        )
    return (
        first_after(low_row, 0, n_rows),
        first_after(high_row, 0, n_rows),
        first_after(low_bin, 0, n_bins),
        first_after(high_bin, 0, n_bins),
    )


@njit(nogil=True, cache=True, forceinline=True)
def cross(sheet: Any, tile: Tile) -> Crossing:
    """Return a sheet as seen from a tile. Steps and ``a`` count from its corner, but ``z`` from the volume's top."""
    rows = tile.first_row, tile.end_row - tile.first_row, tile.row_stride
    cols = tile.first_col, tile.end_col - tile.first_col, tile.col_stride
    (t, n_steps, step_stride), (a, n_across, across_stride) = (rows, cols) if sheet[AXIS] == 1 else (cols, rows)
    return Crossing(
        sheet[Z] + t * sheet[Z_SLOPE],
        sheet[Z_SLOPE],
        sheet[GAP] + t * sheet[GAP_SLOPE],
        sheet[GAP_SLOPE],
        sheet[A] + t * sheet[A_SLOPE] - a,
        sheet[A_SLOPE],
        max(int(sheet[FIRST_STEP]) - t, 0),
        min(int(sheet[END_STEP]) - t, n_steps),
        n_across,
        step_stride,
        across_stride,
    )


@njit(nogil=True, cache=True, error_model="numpy", forceinline=True)
def steps_inside(low: float, high: float, slope: float, crossing: Crossing) -> tuple[int, int]:
    """Return the steps in which something touches the tile that spans ``low`` to ``high`` across it at step 0."""
    return steps_within(low, high, slope, crossing.n_across, crossing.first_step, crossing.end_step)
