"""Random draws and decisions, for the CPU's kernels."""

import math
from typing import Any

import numpy as np
from numba import njit

from ...compiling import inline, kernel
from ..state import GOLDEN, MIX_1, MIX_2, Array, System

slicing = njit(inline="always")  # without Numba's runtime, a compiled function cannot return a view


# To compare a value with a costly function of a uniform number, the function is tabulated at the edges of equal bins.
# It has to be computed only if the value lies between its values at the two edges of the number's bin.
BINS = 256
EDGES = np.linspace(0, 1, BINS + 1).clip(2.0**-34, 1 - 2.0**-34)
_TOLERATED = -np.log(np.append(EDGES[:-1], 1))  # the highest rise over the temperature that is accepted at each edge


@inline
def bits(key: int, counter: int) -> Any:
    """Return number `counter` of a stream of 64 random bits: SplitMix64 (Steele, Lea and Flood, 2014)."""
    z = np.uint64(np.int64(key)) + np.uint64(np.int64(counter)) * np.uint64(GOLDEN)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(MIX_1)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(MIX_2)
    return z ^ (z >> np.uint64(31))


@inline
def high(z: Any) -> Any:
    """Return the upper half of `z` as a uniform number in (0, 1)."""
    return (np.int64(z >> np.uint64(32)) + 0.5) * 2.0**-32


@inline
def low(z: Any) -> Any:
    """Return the lower half of `z` as a uniform number in (0, 1)."""
    return (np.int64(z & np.uint64(0xFFFFFFFF)) + 0.5) * 2.0**-32


@inline
def at(array: Array, index: Any) -> Any:
    """Return ``array[index]`` without the test for a negative index."""
    return array[np.uint64(index)]


@slicing
def row(array: Array, chain: int) -> Array:
    """Return the part of a per-item array that belongs to a chain."""
    return array[chain % len(array)]


@inline
def accepts(rise: float, temperature: float, u: float) -> bool:
    """Apply the Metropolis rule to a uniform number."""
    place = int(u * BINS)
    if rise > temperature * at(_TOLERATED, place):
        return False
    return rise <= temperature * at(_TOLERATED, place + 1) or u < math.exp(-rise / temperature)


@inline
def scheduled(table: Array, progress: float) -> float:
    """Return the entry of a schedule at this fraction of the budget."""
    return at(table, min(int(progress * len(table)), len(table) - 1))


@inline
def pixel_at(system: System, z: int, y: int, x: int) -> int:
    """Return the place in the framed image of the pixel in slice `z`, row `y` and column `x`."""
    return system.origin + (z * (system.rows + 2) + y) * (system.cols + 2) + x


@inline
def pick(system: System, candidates: Array, count: int, u: float) -> Any:
    """Return one of the first `count` candidates, which are ascending, for a uniform number."""
    rows = system.slices * system.rows
    if count == rows * system.cols:
        # Every pixel is a candidate, so its place can be computed, which is faster than reading it from the list.
        # Each row before it adds two pixels of the frame, and each slice two rows.
        return system.origin + int(u * count) + 2 * int(u * rows) + 2 * (system.cols + 2) * int(u * system.slices)
    return np.int64(at(candidates, int(u * count)))


@kernel
def starting_bits(keys: Array, out: Array) -> None:
    """Fill each row of `out` with the numbers -1, -2, ... of a stream. Moves count upwards from zero."""
    for n in range(len(keys)):
        key, numbers = keys[n], out[n]
        for place in range(len(numbers)):
            numbers[place] = np.int64(bits(key, -1 - place))
