"""Resampling in Numba. A vector is a run of bins."""

from typing import Any

import numpy as np
from numba import njit
from torch import Tensor

from ..compiling import inline
from ..permute import WIDTH, flat_index
from ..simd import floor, gather_pairs, load, maximum, minimum, store
from ..threads import run_tasks

_BORDER = 3  # repeated pixels about an image, so that no tap needs a clamp of its own


def resample(images: Tensor, maps: Tensor, rows: int, bins: int) -> Tensor:
    count, views = images.shape[:2]
    result = images.new_empty(count, views, rows, bins)
    old, new, each = images.numpy(), result.numpy(), maps.expand(views, 3, 3).contiguous().numpy()

    def task(index: int) -> None:
        at = divmod(index, views)
        _resample(np.ascontiguousarray(np.pad(old[at], _BORDER, "edge")), new[at], each[at[1]])

    run_tasks(task, count * views)
    return result


@inline
def _cubic(t: Any) -> tuple[Any, Any, Any, Any]:
    """Return the weights of torch's bicubic interpolation."""
    s = 1 - t
    return -0.75 * t * s * s, (1.25 * t - 2.25) * t * t + 1, (1.25 * s - 2.25) * s * s + 1, -0.75 * s * t * t


@njit(nogil=True, cache=True, error_model="numpy")
def _resample(old: np.ndarray, new: np.ndarray, m: np.ndarray) -> None:
    (height, pitch), (rows, bins) = old.shape, new.shape
    lanes, line = load(np.arange(WIDTH).astype(old.dtype), 0, WIDTH), np.empty(bins + WIDTH, old.dtype)
    for i in range(rows):
        for j in range(0, bins, WIDTH):
            nearness = 1 / (lanes * m[2, 0] + (m[2, 0] * j + m[2, 1] * i + m[2, 2]))
            x = (lanes * m[0, 0] + (m[0, 0] * j + m[0, 1] * i + m[0, 2])) * nearness
            y = (lanes * m[1, 0] + (m[1, 0] * j + m[1, 1] * i + m[1, 2])) * nearness
            x, y = minimum(maximum(x, -1), pitch - 2 * _BORDER), minimum(maximum(y, -1), height - 2 * _BORDER)
            across, down = _cubic(x - floor(x)), _cubic(y - floor(y))
            corner, total = flat_index(floor(y) + (_BORDER - 1), pitch, floor(x) + (_BORDER - 1)), lanes * 0
            for tap in range(4):
                (a, b), (c, d) = gather_pairs(old, tap * pitch, corner), gather_pairs(old, tap * pitch + 2, corner)
                total += down[tap] * (across[0] * a + across[1] * b + across[2] * c + across[3] * d)
            store(line, j, total)
        for j in range(bins):
            new[i, j] = line[j]
