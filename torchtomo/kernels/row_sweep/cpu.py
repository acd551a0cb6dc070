"""Ray-by-ray sweeps of ART and MART in Numba.

Slices are innermost, so one ray weight serves a whole vector of them: `x` and `free` are ``(pixels, lanes)``, and
`floors` and `ceilings` are ``(rays, lanes)``. Each ray moves its projection towards the interval between the two.
Only pixels where `free` is positive change; an empty `free` frees them all.
"""

from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor
from torch.nn.functional import pad

from ..lanes import exp2, largest_lane, load_row, log2, sum_of_lanes, where_positive
from ..simd import load, maximum, minimum, store
from ..threads import run_tasks
from .reference import MOST_DOUBLINGS, Limits
from .rows import PADDING, Rows
from .walks import read_row

_LANES = 8
_FEWEST_IN_VECTOR = 3  # fewer slices are faster one by one
_RAYS_PER_CALL = 2**16  # Ctrl-C is only noticed between calls


class Sweep:
    """Unlike the other back ends, this one also takes rows that are not stored, and the tensors of any device."""

    def __init__(self, rows: Rows, floors: Tensor, ceilings: Tensor, limits: Limits, multiply: bool) -> None:
        self._rows, self._capacity, self._limits, self._multiply = rows, rows.capacity(), limits, multiply
        self._lanes = _LANES if len(floors) >= _FEWEST_IN_VECTOR else 1
        self._floors, self._ceilings = self._pack(floors), self._pack(ceilings)

    def __call__(self, x: Tensor, rays: Tensor, relaxations: Tensor, free: Tensor | None) -> Tensor:
        (slices, rows, cols), pitch, lanes = self._rows.shape, self._rows.pitch, (0,) * self._lanes
        rows *= slices
        images = self._pack(pad(x.reshape(-1, rows, cols), (0, pitch - cols)).flatten(1))
        if free is None:
            masks = images[:, :0]
        else:
            masks = self._pack(pad(free.reshape(-1, rows, cols), (0, pitch - cols)).flatten(1).to(x))
        limits = np.array(self._limits, images.dtype)
        order, factors = rays.contiguous().numpy(), relaxations.detach().to(x.dtype).contiguous().numpy()

        def task(group: int) -> None:
            slices = images[group], masks[group], self._floors[group], self._ceilings[group]
            for first in range(0, len(order), _RAYS_PER_CALL):
                turns = order[first : first + _RAYS_PER_CALL], factors[first : first + _RAYS_PER_CALL]
                _sweep(*slices, self._rows, self._capacity, *turns, limits, self._multiply, lanes)

        run_tasks(task, len(images))
        unpacked = torch.from_numpy(images).transpose(1, 2).reshape(-1, rows, pitch)
        return unpacked[: len(x), :, :cols].reshape(x.shape).contiguous().to(x.device)

    def _pack(self, values: Tensor) -> np.ndarray:
        """Copy ``(slices, n)`` to ``(groups, n, lanes)``, filling up the last group with zeros."""
        values = values.cpu()
        packed = values.new_zeros(-(-len(values) // self._lanes), values.shape[1], self._lanes)
        for group, slices in zip(packed, values.detach().split(self._lanes), strict=False):
            group[:, : len(slices)] = slices.T
        return packed.numpy()


@njit(nogil=True, cache=True, error_model="numpy")
def _sweep(
    x: np.ndarray,
    free: np.ndarray,
    floors: np.ndarray,
    ceilings: np.ndarray,
    rows: Rows,
    capacity: int,
    rays: np.ndarray,
    relaxations: np.ndarray,
    limits: np.ndarray,
    multiply: bool,
    lanes: tuple[int, ...],
) -> None:
    pixels, weights, squares = np.empty(capacity, np.uint32), np.empty(capacity, x.dtype), np.empty(capacity, x.dtype)
    low, high, least, masked = limits[0], limits[1], limits[2], len(free) > 0
    plain = not (multiply or masked) and low == -np.inf and high == np.inf
    zero = load_row(np.zeros(len(lanes), x.dtype), 0, lanes)
    for turn, ray in enumerate(rays):
        count = read_row(rows, ray, pixels, weights)
        if count == 0:
            continue
        largest, norm = _measure(weights, squares, count)
        if largest <= least:
            continue
        projection = _dot(x, pixels, weights, count, zero, lanes)
        target = minimum(maximum(projection, load_row(floors, ray, lanes)), load_row(ceilings, ray, lanes))
        if multiply:
            doublings = minimum(maximum(log2(target / projection), -MOST_DOUBLINGS), MOST_DOUBLINGS)
            amount = where_positive(projection, doublings * (relaxations[turn] / largest), zero)
        else:
            norms = _dot(free, pixels, squares, count, zero, lanes) if masked else zero + norm
            amount = where_positive(norms - least * least, (target - projection) * relaxations[turn] / norms, zero)
        if plain:
            _add(x, pixels, weights, count, amount, lanes)
            continue
        for k in range(count):
            old = load_row(x, pixels[k], lanes)
            new = old * exp2(amount * weights[k]) if multiply else old + amount * weights[k]
            new = minimum(maximum(new, low), high)
            if masked:
                new = where_positive(load_row(free, pixels[k], lanes), new, old)
            store(x, pixels[k] * len(lanes), new)


@njit(nogil=True, cache=True, forceinline=True)
def _measure(weights: np.ndarray, squares: np.ndarray, count: int) -> tuple[float, float]:
    """Square the weights, and return their largest size and the sum of the squares."""
    largest = norm = load(weights, 0, PADDING) * 0
    for k in range(0, count, PADDING):
        square = load(weights, k, PADDING) * load(weights, k, PADDING)
        store(squares, k, square)
        largest, norm = maximum(largest, square), norm + square
    return np.sqrt(largest_lane(largest)), sum_of_lanes(norm)


@njit(nogil=True, cache=True, forceinline=True)
def _add(
    x: np.ndarray, pixels: np.ndarray, weights: np.ndarray, count: int, amount: Any, lanes: tuple[int, ...]
) -> None:
    # An inner loop of constant length is unrolled.
    for block in range(count // PADDING):
        for k in range(PADDING):
            pixel = pixels[block * PADDING + k]
            store(x, pixel * len(lanes), load_row(x, pixel, lanes) + amount * weights[block * PADDING + k])


@njit(nogil=True, cache=True, forceinline=True)
def _dot(x: np.ndarray, pixels: np.ndarray, weights: np.ndarray, count: int, zero: Any, lanes: tuple[int, ...]) -> Any:
    # Four sums, since each addition would otherwise wait for the one before.
    a = b = c = d = zero
    for block in range(count // 4):
        k = 4 * block
        a += load_row(x, pixels[k], lanes) * weights[k]
        b += load_row(x, pixels[k + 1], lanes) * weights[k + 1]
        c += load_row(x, pixels[k + 2], lanes) * weights[k + 2]
        d += load_row(x, pixels[k + 3], lanes) * weights[k + 3]
    return (a + b) + (c + d)
