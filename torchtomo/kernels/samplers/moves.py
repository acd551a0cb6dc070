"""What all samplers' kernels share: the state, the system, and random draws.

Images are flat, with a frame one pixel wide around every side, so that no neighbour look-up needs a test for the
edge. An item is one image or volume of the batch, and chain ``n`` works on item ``n % items``. An array with a row
per item may have a single row for all of them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from ..compiling import inline, kernel

Array = Any  # a tensor, or a NumPy view of it inside a Numba kernel

slicing = njit(inline="always")  # without Numba's runtime, a compiled function cannot return a view

RUNNING, AT_FLOOR, FITTED, FROZEN, STUCK = range(5)
GOLDEN, MIX_1, MIX_2 = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB

# To compare a value with a costly function of a uniform number, the function is tabulated at the edges of equal bins.
# It has to be computed only if the value lies between its values at the two edges of the number's bin.
BINS = 256
EDGES = np.linspace(0, 1, BINS + 1).clip(2.0**-34, 1 - 2.0**-34)
_TOLERATED = -np.log(np.append(EDGES[:-1], 1))  # the highest rise over the temperature that is accepted at each edge


class System(NamedTuple):
    """The matrix by columns, and the pixels that may change. Shared by all chains."""

    starts: Array  # (pixels + 1,) where each pixel's column begins in `rays` and `values`
    rays: Array
    values: Array
    longest: int  # the most entries in a column
    geometry: Any  # None for a stored matrix; else columns are computed from it, two at most, into `rays` and `values`
    weights: Array  # (items, rays)
    weighted: bool  # whether any weight differs from 1; if none does they are not read, which spares the cache
    norms: Array  # (items, pixels) the weighted sum of squares of each column
    candidates: Array  # (items, most) the pixels that may change; a shorter list is filled up with zeros
    counts: Array  # (items,) how many candidates there are
    levels: Array  # the attenuation of each label; empty for grey values
    slices: int  # of the image without its frame; 1 unless it is a volume
    rows: int
    cols: int
    origin: int  # where its first pixel lies in the framed image


class State(NamedTuple):
    """All that distinguishes one chain from another, with a row for each."""

    image: Array  # uint8 labels or float64 grey values
    residual: Array  # weights * (b - A x), float64
    error: Array  # the sum of weights * |b - A x| ** power
    floor: Array  # a chain whose error falls this low pauses, to have it recomputed
    key: Array  # of the random stream
    clock: Array  # steps taken
    evaluations: Array
    screened: Array  # proposals that were rejected without an evaluation
    accepted: Array
    stop: Array  # RUNNING, or the reason why the chain has stopped
    tallies: Array  # int64, for the sampler's own use
    memory: Array  # float64, for the sampler's own use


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
def starting_bits(key: int, out: Array) -> None:
    """Fill `out` with the numbers -1, -2, ... of a stream. Moves count upwards from zero."""
    for place in range(len(out)):
        out[place] = np.int64(bits(key, -1 - place))
