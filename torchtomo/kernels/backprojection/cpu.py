"""FBP's back-projection and its transpose in Numba."""

import numpy as np
from numba import njit
from torch import Tensor

from ..lanes import REGISTER_BYTES, look_up
from ..simd import floor, load, maximum, minimum, store
from ..threads import run_tasks
from .reference import LEAST_DEPTH

# A vector is a tile of pixels. Its shadow is short enough to lie within one vector of bins, so each pixel finds its
# reading by a permutation of that register, which is several times as fast as a gather from memory.
_LANES = REGISTER_BYTES // 4
_TILE_COLS = 4
_TILE_ROWS = _LANES // _TILE_COLS
_BAND = 32  # rows in a task
_VIEWS = 64  # at a time, so that neighbouring tiles find their bins in the first-level cache


def collect(views: Tensor, images: Tensor, maps: Tensor) -> None:
    _collect(views.numpy(), images.numpy(), maps.numpy())


def spread(views: Tensor, images: Tensor, maps: Tensor) -> None:
    _spread(views.numpy(), images.numpy(), maps.numpy())


def _collect(views: np.ndarray, images: np.ndarray, maps: np.ndarray) -> None:
    bands = -(-images.shape[1] // _BAND)
    tiled = views.shape[2] > _LANES and _shadow_of_tile(maps, images.shape[1:]) < _LANES - 2
    columns = np.ascontiguousarray(maps.T, views.dtype)

    def task(index: int) -> None:
        s, top = index // bands, index % bands * _BAND
        if tiled:
            _collect_tiles(views[s], images[s, top : top + _BAND], columns, top, bool(maps[:, 4:].any()))
        else:
            _pixel_by_pixel(views[s], images[s, top : top + _BAND], maps, top, False)

    run_tasks(task, len(images) * bands)


def _spread(views: np.ndarray, images: np.ndarray, maps: np.ndarray) -> None:
    groups = -(-len(maps) // _BAND)

    def task(index: int) -> None:
        s, first = index // groups, index % groups * _BAND
        _pixel_by_pixel(views[s, first : first + _BAND], images[s], maps[first : first + _BAND], 0, True)

    run_tasks(task, len(images) * groups)


def _shadow_of_tile(maps: np.ndarray, shape: tuple[int, ...]) -> float:
    """Bound the number of bins that one tile covers in any view."""
    corners = np.array([[1, i, j] for i in (0, shape[0] + _TILE_ROWS) for j in (0, shape[1] + _TILE_COLS)]).T
    along, depth = maps[:, :3] @ corners, maps[:, 3:] @ corners
    if depth.min() <= LEAST_DEPTH:
        return np.inf
    down, right = (np.abs(maps[:, k, None] - along / depth * maps[:, 3 + k, None]).max(1) for k in (1, 2))
    return float(((down * (_TILE_ROWS - 1) + right * (_TILE_COLS - 1)) / depth.min(1)).max())


@njit(nogil=True, cache=True, error_model="numpy")
def _collect_tiles(views: np.ndarray, band: np.ndarray, m: np.ndarray, top: int, fan: bool) -> None:
    (n_views, bins), (rows, cols), real = views.shape, band.shape, views.dtype.type
    tile_rows, tile_cols = -(-rows // _TILE_ROWS), -(-cols // _TILE_COLS)
    sums = np.zeros((tile_rows, tile_cols, _LANES), views.dtype)
    offsets = np.empty((2, _LANES), views.dtype)
    for lane in range(_LANES):
        offsets[0, lane] = lane // _TILE_COLS - (_TILE_ROWS - 1) / 2
        offsets[1, lane] = lane % _TILE_COLS - (_TILE_COLS - 1) / 2
    down, right = load(offsets, 0, _LANES), load(offsets, _LANES, _LANES)
    along, depth, starts = np.empty(_VIEWS, views.dtype), np.empty(_VIEWS, views.dtype), np.empty(_VIEWS, np.int32)
    last, last_start = real(bins - 1), real(bins - 1 - _LANES)

    for first in range(0, n_views, _VIEWS):
        end = min(first + _VIEWS, n_views)
        m0, m1, m2 = m[0, first:end], m[1, first:end], m[2, first:end]
        m3, m4, m5 = m[3, first:end], m[4, first:end], m[5, first:end]
        for tile in range(tile_rows * tile_cols):
            i = real(top + tile // tile_cols * _TILE_ROWS + (_TILE_ROWS - 1) / 2)
            j = real(tile % tile_cols * _TILE_COLS + (_TILE_COLS - 1) / 2)
            for v in range(len(m0)):
                along[v], depth[v] = m0[v] + m1[v] * i + m2[v] * j, m3[v] + m4[v] * i + m5[v] * j
                starts[v] = np.int32(min(max(along[v] / depth[v] - real(_LANES / 2 - 1), real(0)), last_start))
            total = load(sums, tile * _LANES, _LANES)
            for v in range(len(m0)):
                position = along[v] + down * m1[v] + right * m2[v]
                if fan:
                    nearness = 1 / (depth[v] + down * m4[v] + right * m5[v])
                    position = position * nearness
                # The very last bin has no right neighbour, so it is read as the far end of the interval before it.
                position = minimum(maximum(position, 0), last) - starts[v]
                index = minimum(floor(position), _LANES - 1)
                at = (first + v) * bins + starts[v]
                left = look_up(load(views, at, _LANES), index)
                value = left + (look_up(load(views, at + 1, _LANES), index) - left) * (position - index)
                total += value * nearness * nearness if fan else value
            store(sums, tile * _LANES, total)

    for row in range(rows):
        source, lane = sums[row // _TILE_ROWS], row % _TILE_ROWS * _TILE_COLS
        for col in range(cols):
            band[row, col] += source[col // _TILE_COLS, lane + col % _TILE_COLS]


@njit(nogil=True, cache=True, error_model="numpy")
def _pixel_by_pixel(views: np.ndarray, band: np.ndarray, maps: np.ndarray, top: int, transpose: bool) -> None:
    bins, (rows, cols) = views.shape[1], band.shape
    index, left, right = np.empty(cols, np.uint32), np.empty(cols, views.dtype), np.empty(cols, views.dtype)
    for v in range(len(views)):
        view, following = views[v], views[v, 1:]
        for row in range(rows):
            along, along_step = maps[v, 0] + maps[v, 1] * (top + row), maps[v, 2]
            depth, depth_step = maps[v, 3] + maps[v, 4] * (top + row), maps[v, 5]
            for j in range(cols):
                nearness = 1 / max(depth + depth_step * j, LEAST_DEPTH)
                position = min(max((along + along_step * j) * nearness, 0.0), bins - 1.0)
                whole = min(np.floor(position), bins - 2.0)
                index[j] = np.int32(whole)
                left[j], right[j] = (whole + 1 - position) * nearness**2, (position - whole) * nearness**2
            pixels = band[row]
            if transpose:
                for j in range(cols):
                    view[index[j]] += left[j] * pixels[j]
                    following[index[j]] += right[j] * pixels[j]
            else:
                for j in range(cols):
                    pixels[j] += left[j] * view[index[j]] + right[j] * following[index[j]]
