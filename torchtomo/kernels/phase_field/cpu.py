"""The step in Numba, fused into one pass over memory."""

import itertools
from typing import Any

import numba
import numpy as np
from torch import Tensor

from ..threads import run_tasks, thread_count
from .reference import StepSizes, as_volumes

_ZERO, _FOUR, _SIX = np.float32(0), np.float32(4), np.float32(6)
_FEWEST_SHARED_PIXELS = 2**17  # fewer take less time than waking another thread


def advance(
    x: Tensor,
    ahead: Tensor,
    misfit_gradient: Tensor,
    force: Tensor | None,
    support: Tensor | None,
    levels: Tensor,
    dims: int,
    sizes: StepSizes,
) -> tuple[Tensor, Tensor]:
    x, out = x.contiguous(), misfit_gradient.contiguous()
    arrays: list[Any] = [
        part if part is None else part.numpy() for part in as_volumes(dims, x, ahead, out, force, support)
    ]
    arrays += levels.numpy(), np.array(sizes, np.float32)
    _advance(*arrays)
    return x, out


def _advance(
    x: np.ndarray,
    ahead: np.ndarray,
    gradient: np.ndarray,
    force: np.ndarray | None,
    support: np.ndarray | None,
    levels: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Replace `x` by the next images and the misfit's `gradient` by the next look-ahead."""
    images, slices, _, cols = x.shape
    forces = np.zeros((1, 1, 1, cols), np.float32) if force is None else force
    supports = np.ones((1, 1, 1, cols), np.float32) if support is None else support
    threads = thread_count() if x.size >= _FEWEST_SHARED_PIXELS else 1
    parts = min(-(-threads // images), slices)
    tasks = list(itertools.product(range(images), itertools.pairwise(slices * i // parts for i in range(parts + 1))))

    def task(index: int) -> None:
        i, (first, end) = tasks[index]
        own_force, own_support = forces[i % len(forces)], supports[i % len(supports)]
        _step(x[i], ahead[i], gradient[i], own_force, own_support, levels, sizes, first, end)

    run_tasks(task, len(tasks), threads)


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _step(
    x: np.ndarray,
    ahead: np.ndarray,
    gradient: np.ndarray,
    force: np.ndarray,
    support: np.ndarray,
    levels: np.ndarray,
    sizes: np.ndarray,
    first: int,
    end: int,
) -> None:
    # What is kept between the images is one row long and stays in the first cache, or one slice in the second.
    slices, rows, cols = x.shape
    by_misfit, by_force, by_variation, softness, by_mixing, momentum = sizes
    plane_rows = rows if slices > 1 else 1
    across, above = np.zeros(cols + 1, np.float32), np.empty(cols, np.float32)
    behind, planes = np.zeros((plane_rows, cols), np.float32), np.empty((len(levels) - 1, plane_rows, cols), np.float32)
    moved, new, line = np.empty(cols, np.float32), np.empty(cols, np.float32), np.empty(cols + 4, np.float32)
    # The slice before the first is visited only for its flux.
    for k in range(max(first - 1, 0), end):
        if slices > 1 and k >= first:
            _blur_across_slices(ahead, k, levels, planes)
        above[:] = 0
        for i in range(rows):
            row, below, deeper = ahead[k, i], ahead[k, min(i + 1, rows - 1)], ahead[min(k + 1, slices - 1), i]
            out, old, before = gradient[k, i], x[k, i], behind[min(i, plane_rows - 1)]
            other = force[min(k, len(force) - 1), min(i, force.shape[1] - 1)]
            allowed = support[min(k, len(support) - 1), min(i, support.shape[1] - 1)]
            for j in range(cols - 1):
                line[j] = row[j + 1] - row[j]
            line[cols - 1] = 0
            for j in range(cols):
                down, deep = below[j] - row[j], deeper[j] - row[j]
                scale = by_variation / np.sqrt(line[j] * line[j] + down * down + deep * deep + softness * softness)
                across[j + 1] = scale * line[j]
                moved[j] = scale * (down + deep) - above[j] - before[j]
                above[j], before[j] = scale * down, scale * deep
            if k < first:
                continue
            for j in range(cols):
                moved[j] += row[j] - by_misfit * out[j] - by_force * other[j] + across[j + 1] - across[j]
                new[j] = 0
            for layer in range(len(levels) - 1):
                low, high = levels[layer], levels[layer + 1]
                contrast = high - low
                _blur_across_rows(planes[layer] if slices > 1 else ahead[k], i, low, high, line)
                gain, shift = by_mixing / (np.float32(128) * contrast), low + by_mixing * (low + high) / contrast
                for j in range(cols):
                    blurred = _SIX * line[j + 2] + _FOUR * (line[j + 1] + line[j + 3]) + line[j] + line[j + 4]
                    new[j] += min(max(moved[j] + gain * blurred - shift, _ZERO), contrast)
            floor = levels[0]
            for j in range(cols):
                value = floor + allowed[j] * new[j]
                out[j] = value + momentum * (value - old[j])
                old[j] = value


@numba.njit(inline="always")
def _binomial(
    a: np.float32, b: np.float32, c: np.float32, d: np.float32, e: np.float32, low: np.float32, high: np.float32
) -> np.float32:
    """Return the sum of five values, each held between two levels, with the weights 1, 4, 6, 4, 1."""
    near = min(max(b, low), high) + min(max(d, low), high)
    far = min(max(a, low), high) + min(max(e, low), high)
    return _SIX * min(max(c, low), high) + _FOUR * near + far


@numba.njit(inline="always")
def _blur_across_rows(plane: np.ndarray, i: int, low: np.float32, high: np.float32, line: np.ndarray) -> None:
    """Fill `line` with 16 times the blur of one layer at row `i`, with two more values at each end."""
    last, cols = plane.shape[0] - 1, plane.shape[1]
    a, b, c = plane[max(i - 2, 0)], plane[max(i - 1, 0)], plane[i]
    d, e = plane[min(i + 1, last)], plane[min(i + 2, last)]
    for j in range(cols):
        line[j + 2] = _binomial(a[j], b[j], c[j], d[j], e[j], low, high)
    line[0] = line[1] = line[2]
    line[cols + 2] = line[cols + 3] = line[cols + 1]


@numba.njit(inline="always")
def _blur_across_slices(volume: np.ndarray, k: int, levels: np.ndarray, planes: np.ndarray) -> None:
    """Fill `planes` with the blur of each layer at slice `k`."""
    last, flat = len(volume) - 1, volume.reshape(len(volume), -1)
    a, b, c = flat[max(k - 2, 0)], flat[max(k - 1, 0)], flat[k]
    d, e = flat[min(k + 1, last)], flat[min(k + 2, last)]
    for layer in range(len(planes)):
        low, high, plane = levels[layer], levels[layer + 1], planes[layer].reshape(-1)
        for j in range(len(plane)):
            plane[j] = _binomial(a[j], b[j], c[j], d[j], e[j], low, high) * np.float32(1 / 16)
