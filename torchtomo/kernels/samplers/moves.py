"""What all samplers share: their state, random numbers, and moves that touch only matrix columns.

Images are flat and have a frame one pixel wide, so that no neighbour look-up needs a test for the edge. Chain ``n``
works on slice ``n % slices``. An array with a row per slice may have a single row for all of them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

Array = Any  # a tensor, or a NumPy view of it inside a Numba kernel

# Nothing here allocates. Without Numba's runtime, threads do not fight over the reference counts of shared arrays.
kernel = njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
inline = njit(nogil=True, cache=True, error_model="numpy", _nrt=False, forceinline=True)

RUNNING, AT_FLOOR, FITTED, FROZEN, STUCK = range(5)
GOLDEN, MIX_1, MIX_2 = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
DIAGONAL = math.sqrt(0.5)

# The edges of equal bins of uniform numbers. A function's values there settle nearly all comparisons with it.
BINS = 256
EDGES = np.linspace(0, 1, BINS + 1).clip(2.0**-34, 1 - 2.0**-34)
_TOLERATED = -np.log(np.append(EDGES[:-1], 1))


class System(NamedTuple):
    """The matrix by columns, and the pixels that may change. Shared by all chains."""

    starts: Array  # (pixels + 1,) where each pixel's column begins in `rays` and `values`
    rays: Array
    values: Array
    longest: int  # the most entries in a column
    weights: Array  # (slices, rays)
    weighted: bool  # whether any differs from 1; unread, they leave more of the cache to the residual
    norms: Array  # (slices, pixels) the weighted sum of squares of each column
    candidates: Array  # (slices, most) pixels, followed by zeros
    counts: Array  # (slices,) how many candidates there are
    rows: int  # of the image
    width: int  # of the framed image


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
    stop: Array  # RUNNING, or why not
    tallies: Array  # int64, for the sampler's own use
    memory: Array  # float64, for the sampler's own use


@inline
def bits(key: int, counter: int) -> Any:
    """Return number `counter` of a stream of 64 random bits: SplitMix64 (Steele, Lea and Flood, 2014)."""
    z = np.uint64(key) + np.uint64(counter) * np.uint64(GOLDEN)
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


@njit(inline="always")  # without the runtime, a compiled function cannot return a view
def row(array: Array, chain: int) -> Array:
    """Return the part of a per-slice array that belongs to a chain."""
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
def pick(system: System, candidates: Array, count: int, u: float) -> Any:
    """Return one of the first `count` candidates, which are ascending, for a uniform number."""
    if count == system.rows * (system.width - 2):
        return int(u * count) + 2 * int(u * system.rows) + system.width + 1  # the same, without a load
    return np.int64(at(candidates, int(u * count)))


@inline
def surroundings(image: Array, pixel: int, width: int) -> Any:
    """Return the labels around a pixel as the bytes of one number: four edges, and above them four corners."""
    above, below, packed = pixel - width, pixel + width, np.uint64(0)
    for place in (above - 1, above + 1, below - 1, below + 1, above, below, pixel - 1, pixel + 1):
        packed = packed << np.uint64(8) | np.uint64(at(image, place))
    return packed


@inline
def repeated(label: int) -> Any:
    """Return the `surroundings` of a pixel whose neighbours all have `label`."""
    return np.uint64(label) * np.uint64(0x0101010101010101)


@inline
def unlike(around: Any, label: int, diagonal: float) -> float:
    """Count the `surroundings` that differ from `label`, those across a corner with the weight `diagonal`."""
    differences, rest = around ^ repeated(label), repeated(127)
    flags = (((differences & rest) + rest) | differences) >> np.uint64(7) & repeated(1)
    sums = flags * np.uint64(0x01010101)  # bytes 3 and 7 become the sums of the two halves
    return np.int64(sums >> np.uint64(24) & np.uint64(255)) + diagonal * np.int64(sums >> np.uint64(56))


@inline
def column(system: System, pixel: int) -> Any:
    """Return the positions of a pixel's entries in the matrix."""
    return range(np.uint64(at(system.starts, pixel)), np.uint64(at(system.starts, pixel + 1)))


@inline
def overlap(system: System, residual: Array, pixel: int) -> float:
    """Return the product of a pixel's column with the residual."""
    rays, values, one = system.rays, system.values, np.uint64(1)
    entry, end = np.uint64(at(system.starts, pixel)), np.uint64(at(system.starts, pixel + 1))
    if entry == end:
        return 0.0
    # Two sums, so that an addition need not wait for the one before.
    even, odd, last = 0.0, 0.0, end - one
    while entry < last:
        even += values[entry] * residual[np.uint32(rays[entry])]
        odd += values[entry + one] * residual[np.uint32(rays[entry + one])]
        entry += one + one
    return even + odd + np.int64(end - entry) * (values[last] * residual[np.uint32(rays[last])])


@inline
def _moved(system: System, weights: Array, entry: int, ray: int, change: float) -> float:
    """Return what a change of a pixel takes from the residual of one of its rays."""
    return change * system.values[entry] * weights[ray] if system.weighted else change * system.values[entry]


@inline
def shift(system: System, weights: Array, residual: Array, pixel: int, change: float) -> None:
    """Bring the residual up to date after `change` was added to a pixel."""
    for entry in column(system, pixel):
        ray = np.uint32(system.rays[entry])
        residual[ray] -= _moved(system, weights, entry, ray, change)


@inline
def _powered(value: float, power: float) -> float:
    return abs(value) if power == 1 else value * value if power == 2 else abs(value) ** power


@inline
def try_pair(
    system: System,
    weights: Array,
    residual: Array,
    saved: Array,
    a: int,
    to_a: float,
    b: int,
    to_b: float,
    power: float,
) -> float:
    """Return how much the error would rise if two pixels changed, for ray weights of 0 or 1.

    The two may share rays, so the first change is made in `residual`. Then `shift` `b`, or `take_back` `a`.
    """
    rise, start = 0.0, np.uint64(at(system.starts, a))
    for entry in column(system, a):
        ray = np.uint32(system.rays[entry])
        before = saved[entry - start] = residual[ray]
        after = residual[ray] = before - _moved(system, weights, entry, ray, to_a)
        rise += _powered(after, power) - _powered(before, power)
    for entry in column(system, b):
        ray = np.uint32(system.rays[entry])
        before = residual[ray]
        rise += _powered(before - _moved(system, weights, entry, ray, to_b), power) - _powered(before, power)
    return rise


@inline
def take_back(system: System, residual: Array, saved: Array, pixel: int) -> None:
    """Give a pixel's rays the residuals that they had before `try_pair`, to the last bit."""
    start = np.uint64(at(system.starts, pixel))
    for entry in column(system, pixel):
        residual[np.uint32(system.rays[entry])] = saved[entry - start]


@kernel
def subtract_projection(system: System, weights: Array, residual: Array, image: Array) -> None:
    """Subtract the weighted projection of a float64 image from `residual`."""
    for pixel in range(len(image)):
        if image[pixel] != 0:
            shift(system, weights, residual, pixel, image[pixel])


@kernel
def column_norms(system: System, index: int, first: int, last: int) -> None:
    """Fill in the norms of columns ``first`` to ``last - 1`` for one row of the weights."""
    weights, norms = system.weights[index], system.norms[index]
    for pixel in range(first, last):
        total = 0.0
        for entry in column(system, pixel):
            total += np.float64(system.values[entry]) ** 2 * weights[np.uint32(system.rays[entry])]
        norms[pixel] = total


@kernel
def starting_bits(key: int, out: Array) -> None:
    """Fill `out` with the numbers -1, -2, ... of a stream. Moves count upwards from zero."""
    for place in range(len(out)):
        out[place] = bits(key, -1 - place)
