"""The step in Numba, fused into a single pass over an image or a volume.

All arrays are ``(lines, cols)``, where the lines are the rows of all slices of all images. A line's edge forces need
the new image in the next row and the next slice. So they are updated that many lines later, while it is in the cache.
Forces across the last edge of an axis stay zero, which is also what the first line of the next image needs to read.
"""

from typing import NamedTuple

import numpy as np
import torch
from numba import njit
from torch import Tensor

from ..threads import run_tasks, thread_count
from .reference import OVER_RELAXATION, Settings

_LEAST_BLOCK = 2**16  # pixels that are worth a thread


class Arrays(NamedTuple):
    """What the loops work on. It writes `image`, updates `x` and the edge forces, and uses up `ray_force`."""

    image: np.ndarray
    x: np.ndarray
    ray_force: np.ndarray
    tau: np.ndarray  # pixels where it is zero stay as they are
    down: np.ndarray
    right: np.ndarray
    edge_step: np.ndarray  # one for each image, as is the weight
    weight: np.ndarray


def step(x: Tensor, edges: Tensor, ray_force: Tensor, settings: Settings) -> tuple[Tensor, Tensor, Tensor]:
    x, edges = x.contiguous(), edges.contiguous()
    image = torch.empty_like(x)
    *deeper, down, right = (force.detach().view(-1, x.shape[-1]).numpy() for force in edges)
    images = [
        part.detach().reshape(-1, x.shape[-1]).contiguous().numpy() for part in (image, x, ray_force, settings.tau)
    ]
    factors = [part.detach().reshape(-1).contiguous().numpy() for part in (settings.edge_step, settings.weight)]
    _step(Arrays._make([*images, down, right, *factors]), deeper[0] if deeper else None, x.shape[-2], settings)
    return image, x, edges


def _step(arrays: Arrays, deeper: np.ndarray | None, rows: int, settings: Settings) -> None:
    """`deeper` holds the forces between slices, if any."""
    sides, real = settings.sides, arrays.x.dtype
    squares = None if sides is None else np.square(np.array((1, *sides)[-3:], real))
    constants, lines = np.array([settings.low, settings.high, OVER_RELAXATION, 0], real), len(arrays.x)
    lag = 1 if deeper is None else rows
    blocks = min(thread_count(), lines // lag, 1 + arrays.x.size // _LEAST_BLOCK)
    ends = [lines // lag * block // max(blocks, 1) * lag for block in range(blocks + 1)]
    # A block's first lines are done beforehand, since they share forces with the block before.
    for first in ends[:-1]:
        _descend(arrays, deeper, rows, constants, first, first + lag)
    run_tasks(lambda block: _sweep(arrays, deeper, squares, rows, constants, ends[block], ends[block + 1], lag), blocks)


@njit(nogil=True, cache=True, error_model="numpy")
def _sweep(
    a: Arrays,
    deeper: np.ndarray | None,
    squares: np.ndarray | None,
    rows: int,
    constants: np.ndarray,
    first: int,
    end: int,
    lag: int,
) -> None:
    relaxation, zero, ahead = constants[2], constants[3], a.ray_force
    cols, per_image = a.x.shape[1], len(a.x) // len(a.weight)
    across = np.zeros(cols, a.x.dtype)
    if squares is not None:
        thick, high, wide = squares[0], squares[1], squares[2]
    for n in range(first, end):
        if n + lag < end:
            _descend(a, deeper, rows, constants, n + lag, n + lag + 1)
        edge_step, weight = a.edge_step[n // per_image], a.weight[n // per_image]
        step_deeper = step_down = step_right = edge_step
        if squares is not None:
            step_deeper, step_down, step_right = edge_step / thick, edge_step / high, edge_step / wide
        here, below, p, q = ahead[n], ahead[n + 1 if (n + 1) % rows else n], a.down[n], a.right[n]
        if deeper is not None:
            behind, r = ahead[n + rows if n % per_image + rows < per_image else n], deeper[n]
        for j in range(cols - 1):
            across[j] = here[j + 1] - here[j]
        for j in range(cols):
            u, v = p[j] + step_down * (below[j] - here[j]), q[j] + step_right * across[j]
            square = u * u + v * v if squares is None else high * u * u + wide * v * v
            if deeper is not None:
                w = r[j] + step_deeper * (behind[j] - here[j])
                square += w * w if squares is None else thick * w * w
            length = np.sqrt(square)
            scale = weight / max(length, weight) if length > zero else zero
            p[j] += relaxation * (u * scale - p[j])
            q[j] += relaxation * (v * scale - q[j])
            if deeper is not None:
                r[j] += relaxation * (w * scale - r[j])


@njit(nogil=True, cache=True, error_model="numpy", forceinline=True)
def _descend(a: Arrays, deeper: np.ndarray | None, rows: int, constants: np.ndarray, first: int, end: int) -> None:
    """Move some lines of the image down their forces, and leave the look-ahead in the place of `ray_force`."""
    low, high, relaxation, zero = constants[0], constants[1], constants[2], constants[3]
    for n in range(first, end):
        image, x, force, tau = a.image[n], a.x[n], a.ray_force[n], a.tau[n]
        down, above, right = a.down[n], a.down[n - 1], a.right[n]
        for j in range(len(x) - 1):
            force[j + 1] += right[j]
        if deeper is not None:
            own, before = deeper[n], deeper[n - rows]
            for j in range(len(x)):
                force[j] += before[j] - own[j]
        for j in range(len(x)):
            new = min(max(x[j] - tau[j] * (force[j] + above[j] - down[j] - right[j]), low), high)
            image[j] = new if tau[j] > zero else x[j]
        for j in range(len(x)):
            change = image[j] - x[j]
            force[j] = image[j] + change
            x[j] += relaxation * change
