"""FDK's back-projection and its transpose in Numba.

A vector is a run of slices. Its shadow mostly fits two registers, from which a permutation picks each voxel's readings.
"""

import numpy as np
from numba import njit
from torch import Tensor
from torch.nn.functional import pad

from ..backprojection.reference import LEAST_DEPTH
from ..permute import CAN_PICK, WIDTH, pick, shift, truncate
from ..simd import floor, gather_pairs, load, maximum, minimum, store
from ..threads import run_tasks
from . import reference
from .oblique import WINDOW, add_views
from .reference import UPRIGHT_ENTRIES, Shares

# A tile of columns is summed over a few views at a time, whose shadows then stay in the second-level cache.
_TILE_SLICES, _TILE_ROWS, _TILE_COLS = 256, 8, 16
_VIEWS = 16
_TASK_COLS = 4 * _TILE_COLS

_Shares = tuple[np.ndarray, np.ndarray] | None


def collect(views: Tensor, volumes: Tensor, maps: Tensor, shares: Shares | None = None) -> None:
    arrays = None if shares is None else (shares.directions.numpy(), pad(shares.table, (0, WIDTH)).numpy())
    for one in zip(views.numpy(), volumes.numpy(), strict=True):
        _collect_volume(*one, maps.numpy(), arrays)


def spread(views: Tensor, volumes: Tensor, maps: Tensor, shares: Shares | None = None) -> None:
    if shares is not None or maps.shape[1] > UPRIGHT_ENTRIES:
        return reference.spread(views, volumes, maps, shares)
    for one in zip(views.numpy(), volumes.numpy(), strict=True):
        _spread_volume(*one, maps.numpy())


def _collect_volume(views: np.ndarray, volume: np.ndarray, maps: np.ndarray, shares: _Shares) -> None:
    (slices, rows, cols), by_entry = volume.shape, np.ascontiguousarray(maps.T)
    can_pick = CAN_PICK and views.dtype == np.float32 and views.shape[2] >= WINDOW
    corners = [
        (k, i, j)
        for k in range(0, slices, _TILE_SLICES)
        for i in range(0, rows, _TILE_ROWS)
        for j in range(0, cols, _TASK_COLS)
    ]
    if len(by_entry) > UPRIGHT_ENTRIES:
        groups = np.pad(maps, ((0, -len(maps) % WIDTH), (0, 0)), "edge").reshape(-1, WIDTH, len(by_entry))
        by_entry = np.ascontiguousarray(groups.mT, views.dtype)
        run_tasks(
            lambda task: _collect_obliquely(views, volume, by_entry, corners[task], can_pick or None), len(corners)
        )
    else:
        fits = can_pick and _steepest(maps, rows, cols) < 2
        run_tasks(lambda task: _collect(views, volume, by_entry, corners[task], shares, fits or None), len(corners))


def _spread_volume(views: np.ndarray, volume: np.ndarray, maps: np.ndarray) -> None:
    columns = np.ascontiguousarray(volume.transpose(1, 2, 0))
    run_tasks(lambda view: _spread(views[view], columns, maps[view]), len(maps))


def _steepest(maps: np.ndarray, rows: int, cols: int) -> float:
    """Return the most detector rows that lie between the shadows of two slices."""
    corners = np.array([[1, i, j] for i in (0, rows - 1) for j in (0, cols - 1)]).T
    return float((maps[:, 9:] / (maps[:, 3:6] @ corners).clip(LEAST_DEPTH)).max())


@njit(nogil=True, cache=True, error_model="numpy")
def _collect(
    views: np.ndarray,
    volume: np.ndarray,
    m: np.ndarray,
    corner: tuple[int, int, int],
    shares: _Shares,
    in_registers: bool | None,
) -> None:
    """Sum a row of tiles. If `in_registers` is None, Numba leaves out the permutations, which need float32 and AVX2."""
    (n_views, bins, pitch), (k0, i0, first_col), real = views.shape, corner, views.dtype.type
    slices, rows = min(_TILE_SLICES, volume.shape[0] - k0), min(_TILE_ROWS, volume.shape[1] - i0)
    height = -(-slices // WIDTH) * WIDTH
    sums = np.empty((rows, _TILE_COLS, height + WIDTH), views.dtype)  # spaced so that columns share no cache set
    shadows, offsets = np.empty((4, _VIEWS), views.dtype), np.empty(_VIEWS, np.int64)
    left, right, top, slope = shadows[0], shadows[1], shadows[2], shadows[3]
    lines = np.empty(_VIEWS, np.int64)  # of the table of shares
    starts, rests = np.empty(_VIEWS, np.int64), np.empty(_VIEWS, views.dtype)
    lanes = load(np.arange(WIDTH).astype(views.dtype), 0, WIDTH)
    window = pitch if in_registers is None else WINDOW

    for j0 in range(first_col, min(first_col + _TASK_COLS, volume.shape[2]), _TILE_COLS):
        cols = min(_TILE_COLS, volume.shape[2] - j0)
        sums[:] = 0
        for first in range(0, n_views, _VIEWS):
            count, some = min(_VIEWS, n_views - first), np.ascontiguousarray(m[:, first : first + _VIEWS])
            for column in range(rows * cols):
                i, j = column // cols, column % cols
                for v in range(count):
                    nearness = 1 / max(some[3, v] + some[4, v] * (i0 + i) + some[5, v] * (j0 + j), LEAST_DEPTH)
                    along = some[0, v] + some[1, v] * (i0 + i) + some[2, v] * (j0 + j)
                    whole, left[v], right[v] = _bin_and_weights(
                        along * nearness, nearness if shares is not None else nearness**2, bins
                    )
                    offsets[v] = ((first + v) * bins + whole) * pitch
                    down = some[6, v] + some[7, v] * (i0 + i) + some[8, v] * (j0 + j) + some[9, v] * k0
                    top[v], slope[v] = down * nearness, some[9, v] * nearness
                    if shares is not None:
                        lines[v] = shares[0][first + v, whole] * shares[1].shape[1] + k0
                for k in range(0, height, WIDTH):
                    for v in range(count):
                        row = top[v] + slope[v] * real(k)
                        start = np.int32(min(max(row, real(0)), real(pitch - window)))
                        starts[v], rests[v] = offsets[v] + start, row - real(start)
                    at = (i * _TILE_COLS + j) * (height + WIDTH) + k
                    total = load(sums, at, WIDTH)
                    for v in range(count):
                        position = minimum(maximum(lanes * slope[v] + rests[v], 0), real(window - 1))
                        here, beside = starts[v], starts[v] + pitch
                        if in_registers is None:
                            index = minimum(floor(position), real(pitch - 2))
                            (a, b), (c, d) = gather_pairs(views, here, index), gather_pairs(views, beside, index)
                            upper, lower = a * left[v] + c * right[v], b * left[v] + d * right[v]
                        else:
                            index = floor(position)
                            low = load(views, here, WIDTH) * left[v] + load(views, beside, WIDTH) * right[v]
                            high = load(views, here + WIDTH, WIDTH) * left[v]
                            high += load(views, beside + WIDTH, WIDTH) * right[v]
                            upper = pick((low, high), truncate(position))
                            lower = pick((low, high), shift(truncate(position), 1))
                        value = upper + (lower - upper) * (position - index)
                        if shares is not None:
                            value *= load(shares[1], lines[v] + k, WIDTH)
                        total += value
                    store(sums, at, total)
        _add_tile(volume, (k0, i0, j0), sums, slices, cols)


@njit(nogil=True, cache=True, error_model="numpy")
def _collect_obliquely(
    views: np.ndarray, volume: np.ndarray, m: np.ndarray, corner: tuple[int, int, int], can_pick: bool | None
) -> None:
    k0, i0, first_col = corner
    slices, rows = min(_TILE_SLICES, volume.shape[0] - k0), min(_TILE_ROWS, volume.shape[1] - i0)
    sums = np.empty((rows, _TILE_COLS, -(-slices // WIDTH) * WIDTH + WIDTH), views.dtype)
    for j0 in range(first_col, min(first_col + _TASK_COLS, volume.shape[2]), _TILE_COLS):
        cols = min(_TILE_COLS, volume.shape[2] - j0)
        sums[:] = 0
        for group in range(len(m)):
            add_views(views[group * WIDTH : (group + 1) * WIDTH], m[group], (k0, i0, j0), sums, cols, can_pick)
        _add_tile(volume, (k0, i0, j0), sums, slices, cols)


@njit(nogil=True, cache=True, error_model="numpy", forceinline=True)
def _add_tile(volume: np.ndarray, corner: tuple[int, int, int], sums: np.ndarray, slices: int, cols: int) -> None:
    k0, i0, j0 = corner
    for i in range(len(sums)):
        for k in range(slices):
            line = volume[k0 + k, i0 + i, j0 : j0 + cols]
            for j in range(cols):
                line[j] += sums[i, j, k]


@njit(nogil=True, cache=True, error_model="numpy", forceinline=True)
def _bin_and_weights(position: float, weight: float, bins: int) -> tuple[int, float, float]:
    """Return the bin to the left of a position, and the weights of that bin and the next."""
    position = min(max(position, 0.0), bins - 1.0)
    whole = min(np.floor(position), bins - 2.0)
    return int(np.int32(whole)), (whole + 1 - position) * weight, (position - whole) * weight


@njit(nogil=True, cache=True, error_model="numpy")
def _spread(view: np.ndarray, columns: np.ndarray, m: np.ndarray) -> None:
    (bins, pitch), (rows, cols, slices), real = view.shape, columns.shape, view.dtype.type
    index, share = np.empty(slices, np.uint32), np.empty(slices, view.dtype)
    # Each row's own part and its part for the next row are kept apart, so that no sum waits for the one before.
    own, passed = np.zeros(pitch, view.dtype), np.zeros(pitch + 1, view.dtype)
    for i in range(rows):
        for j in range(cols):
            nearness = 1 / max(m[3] + m[4] * i + m[5] * j, LEAST_DEPTH)
            whole, left, right = _bin_and_weights((m[0] + m[1] * i + m[2] * j) * nearness, nearness**2, bins)
            top, slope, voxels = (m[6] + m[7] * i + m[8] * j) * nearness, m[9] * nearness, columns[i, j]
            for k in range(slices):
                position = min(max(top + slope * np.int32(k), 0.0), pitch - 1.0)
                row = min(np.floor(position), pitch - 2.0)
                index[k], share[k] = np.int32(row), (position - row) * voxels[k]
            for k in range(slices):
                own[index[k]] += voxels[k] - share[k]
                passed[index[k] + 1] += share[k]
            run = slice(int(index[0]), int(index[-1]) + 2)
            first, second, here, beside = own[run], passed[run], view[whole, run], view[whole + 1, run]
            for k in range(len(first)):
                here[k] += real(left) * (first[k] + second[k])
                beside[k] += real(right) * (first[k] + second[k])
            first[:], second[:] = 0, 0
