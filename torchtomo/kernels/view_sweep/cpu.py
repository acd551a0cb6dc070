"""The sweep in Numba, for thin rays in a plane.

All rays of a view are walked together, one row of the image a step, and the image is turned over whenever a view runs
along its rows. A row is corrected as soon as its step is done, so neither a back-projection nor the column sums of a
view ever exist as an image.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import njit
from torch import Tensor

from ..row_sweep.rows import SNAP
from ..simd import floor, gather_pairs, load, maximum, minimum, store
from ..threads import run_tasks

_LANES = 16
_PAD = 2  # zeros at both ends of a row, which rays outside the image read and write
_TILE = 16
_BAND = 128  # steps in a task. Fixed, so that sums do not depend on the number of threads
_MOST_PAIRS = 2
# A start is held as the nearest pixel edge plus the rest, which is exact in float32 for a ray along that edge.
_EDGE, _REST, _SLOPE, _SHARPNESS, _LENGTH, _REACH = range(6)


class Walks(NamedTuple):
    """The rays ``(views, fields, bins)``; and for each view the axis it is walked along and the pixel pairs a step."""

    table: np.ndarray
    axes: np.ndarray
    pairs: np.ndarray


def plan(
    lines: np.ndarray, shape: tuple[int, int], spacing: tuple[float, ...], interpolate: bool, dtype: Any
) -> Walks | None:
    """Prepare `lines` ``(views, bins, 3)``, which are as in `Rows`. Return None if a fan is too wide for one axis."""
    axes = (np.abs(lines[..., 0]).min(1) < np.abs(lines[..., 1]).min(1)).astype(np.int64)
    p, q = (np.where(axes[:, None] == k, lines[..., 0], lines[..., 1]) for k in (0, 1))
    if (np.abs(q) > np.abs(p) * (1 + SNAP if interpolate else 2 * _MOST_PAIRS - 1)).any():
        return None
    start = lines[..., 2] / p + np.where(axes, *shape)[:, None] / 2
    edge, slope = np.rint(start), np.where(np.abs(q / p) < SNAP, 0, -q / p)
    rest = np.where(np.abs(start - edge) < SNAP, 0, start - edge)
    width = np.ones_like(slope) if interpolate else np.maximum(np.abs(slope), SNAP)
    length = np.hypot(np.take(spacing, axes)[:, None], slope * np.take(spacing, 1 - axes)[:, None])
    table = np.stack([edge, rest, slope, 1 / width, length, width / 2], 1).astype(dtype)
    # Rays of no length fill up the last vector.
    table = np.pad(table, ((0, 0), (0, 0), (0, -lines.shape[1] % _LANES)))
    return Walks(table, axes, np.ceil((width.max(1) + 1) / 2 - SNAP).astype(np.int64))


def sweep(
    x: Tensor, free: Tensor, b: Tensor, scales: Tensor, used: Tensor, walks: Walks, order: Sequence[int], limits: Tensor
) -> Tensor:
    """Return the slices `x` corrected where they are `free`, for each view in `order`.

    A ray's misfit is multiplied by its entry in `scales`, and it counts towards the column sums if it is `used`.
    `limits` holds the two bounds of `x`, and the column sum that a pixel must exceed to be corrected.
    """
    x = x.detach().clone(memory_format=torch.contiguous_format)
    arrays = [part.detach().reshape(-1, *part.shape[-2:]).contiguous().numpy() for part in (x, free, b, scales, used)]
    run_tasks(lambda i: _sweep([array[i] for array in arrays], walks, order, limits.numpy()), len(arrays[0]))
    return x


def _sweep(arrays: list[np.ndarray], walks: Walks, order: Sequence[int], limits: np.ndarray) -> None:
    x, free, b, scales, used = arrays
    images = tuple(np.zeros((rows, cols + 2 * _PAD), x.dtype) for rows, cols in (x.shape, x.T.shape))
    images[0][:, _PAD:-_PAD] = x
    masks, axis, bins = (free, free.T.copy()), 0, b.shape[1]
    misfits, counts = np.zeros((2, walks.table.shape[2]), x.dtype)
    for view in order:
        if walks.axes[view] != axis:
            axis = 1 - axis
            _by_bands(_turn_over, images[axis], images[1 - axis])
        image, rays = images[axis], (walks.table[view], walks.pairs[view])
        sums = np.zeros((-(-len(image) // _BAND), len(misfits)), x.dtype)
        _by_bands(_project, image, *rays, sums)
        misfits[:bins], counts[:bins] = (b[view] - sums.sum(0)[:bins]) * scales[view], used[view]
        _by_bands(_correct, image, masks[axis], *rays, misfits, counts, limits)
    (x.T if axis else x)[:] = images[axis][:, _PAD:-_PAD]


def _by_bands(kernel: Callable[..., None], image: np.ndarray, *arguments: Any) -> None:
    run_tasks(lambda band: kernel(band, image, *arguments), -(-len(image) // _BAND))


@njit(nogil=True, cache=True)
def _turn_over(band: int, target: np.ndarray, source: np.ndarray) -> None:
    for first in range(0, len(source), _TILE):
        strip = source[first : first + _TILE]
        for j in range(band * _BAND, min((band + 1) * _BAND, len(target))):
            row = target[j, first + _PAD :]
            for i in range(len(strip)):
                row[i] = strip[i, j + _PAD]


@njit(nogil=True, cache=True, forceinline=True)
def _weigh(rays: np.ndarray, t: float, pair: int, n_across: int, pixels: np.ndarray, weights: np.ndarray) -> None:
    """Write, for each ray at step `t`, a padded pixel index, that pixel's weight and its next neighbour's.

    Done apart from the reads and writes that follow, neither loop waits for a long chain of arithmetic.
    """
    n = len(pixels)
    for first in range(0, n, _LANES):
        position = load(rays, _REST * n + first, _LANES) + load(rays, _SLOPE * n + first, _LANES) * t
        pixel = floor(position - load(rays, _REACH * n + first, _LANES)) + 2 * pair
        sharpness, length = load(rays, _SHARPNESS * n + first, _LANES), load(rays, _LENGTH * n + first, _LANES)
        # How much of the step lies before each of the pair's three edges.
        left = minimum(maximum((pixel - position) * sharpness + 0.5, 0), min(pair, 1))
        middle = minimum(maximum((pixel + 1 - position) * sharpness + 0.5, 0), 1)
        right = minimum(maximum((pixel + 2 - position) * sharpness + 0.5, 0), 1)
        store(pixels, first, minimum(maximum(pixel + load(rays, _EDGE * n + first, _LANES) + _PAD, 0), n_across + _PAD))
        store(weights, first, (middle - left) * length)
        store(weights, n + first, (right - middle) * length)


@njit(nogil=True, cache=True)
def _project(band: int, image: np.ndarray, rays: np.ndarray, pairs: int, bands: np.ndarray) -> None:
    (n_steps, pitch), n, sums = image.shape, bands.shape[1], bands[band]
    pixels, weights = np.empty(n, image.dtype), np.empty((2, n), image.dtype)
    for step in range(band * _BAND, min((band + 1) * _BAND, n_steps)):
        for pair in range(pairs):
            _weigh(rays, step - (n_steps - 1) / 2, pair, pitch - 2 * _PAD, pixels, weights)
            for first in range(0, n, 8):
                x0, x1 = gather_pairs(image, step * pitch, load(pixels, first, 8))
                store(
                    sums, first, load(sums, first, 8) + load(weights, first, 8) * x0 + load(weights, n + first, 8) * x1
                )


@njit(nogil=True, cache=True, error_model="numpy")
def _correct(
    band: int,
    image: np.ndarray,
    free: np.ndarray,
    rays: np.ndarray,
    pairs: int,
    misfits: np.ndarray,
    counts: np.ndarray,
    limits: np.ndarray,
) -> None:
    (n_steps, pitch), n, low, high, least = image.shape, len(misfits), limits[0], limits[1], limits[2]
    pixels, weights, terms = np.empty(n, np.uint32), np.empty((2, n), image.dtype), np.empty(4 * n, image.dtype)
    # Each pixel has four slots: the correction and the column sum of itself and of its next neighbour. A ray then adds
    # to them at once, and two rays' additions never overlap by half, which would stall the CPU.
    sums = np.empty(4 * pitch, image.dtype)
    slots, changes = sums[4 * _PAD - 2 :], np.empty(pitch - 2 * _PAD, image.dtype)
    for step in range(band * _BAND, min((band + 1) * _BAND, n_steps)):
        sums[:] = 0
        for pair in range(pairs):
            _weigh(rays, step - (n_steps - 1) / 2, pair, pitch - 2 * _PAD, pixels, weights)
            for j in range(n):
                own, next_, misfit, count = weights[0, j], weights[1, j], misfits[j], counts[j]
                terms[4 * j], terms[4 * j + 1] = own * misfit, own * count
                terms[4 * j + 2], terms[4 * j + 3] = next_ * misfit, next_ * count
            for j in range(n):
                store(sums, 4 * pixels[j], load(sums, 4 * pixels[j], 4) + load(terms, 4 * j, 4))
        for k in range(len(changes)):
            correction, total = slots[4 * k] + slots[4 * k + 2], slots[4 * k + 1] + slots[4 * k + 3]
            changes[k] = correction / total if total > least else np.float32(0)
        row, movable = image[step, _PAD:], free[step]
        for k in range(len(movable)):
            old = row[k]
            new = min(max(old + changes[k], low), high)
            row[k] = new if movable[k] else old
