"""What a step is made of, in Triton, for the warp that runs one chain.

A vector has an element for each of the proposals that the warp looks at together. Pixel 0 stands for "no pixel", and
nothing is read for it. All that a thread stores is read by others, so a function that stores has a barrier before and
after.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from ...warps import by_lanes
from .. import state
from ..records import Table, length
from ..state import Neighbours, System

WARP = tl.constexpr(32)  # threads
RUNNING = tl.constexpr(state.RUNNING)
_GOLDEN, _MIX_1, _MIX_2 = map(tl.constexpr, (state.GOLDEN, state.MIX_1, state.MIX_2))
_STRIP = tl.constexpr(64)  # entries of one column that the whole warp takes at a time: two loads in flight per thread


class Tiles(NamedTuple):
    """What is fixed when a kernel is compiled."""

    ahead: Any  # proposals that a warp looks at together: a power of two, up to `WARP`
    neighbours: Any = 0  # that count
    levels: Any = 0  # rounded up to a power of two
    power: Any = 2  # of the residuals in the error of a pair's move: 1, 2, or 0 for any other
    unrolled: Any = 1  # loads of a column that each thread has in flight


class Chain(NamedTuple):
    """A chain's number and key, and pointers to its rows of the state and the system."""

    n: Any
    key: Any
    image: Any
    residual: Any
    tallies: Any
    n_tallies: Any
    memory: Any
    weights: Any
    norms: Any
    candidates: Any
    n_candidates: Any
    saved: Any  # room for the residuals of one column


@triton.jit
def bits(key: tl.tensor, counter: tl.tensor) -> tl.tensor:
    """Return number `counter` of a stream of 64 random bits (SplitMix64)."""
    z = key + counter.to(tl.uint64) * tl.full([], _GOLDEN, tl.uint64)
    z = (z ^ (z >> 30)) * tl.full([], _MIX_1, tl.uint64)
    z = (z ^ (z >> 27)) * tl.full([], _MIX_2, tl.uint64)
    return z ^ (z >> 31)


@triton.jit
def high(z: tl.tensor) -> tl.tensor:
    """Return the upper half of `z` as a uniform number in (0, 1)."""
    return ((z >> 32).to(tl.uint32).to(tl.float64) + 0.5) * 2.0**-32


@triton.jit
def low(z: tl.tensor) -> tl.tensor:
    """Return the lower half of `z` as a uniform number in (0, 1)."""
    return (z.to(tl.uint32).to(tl.float64) + 0.5) * 2.0**-32


@triton.jit
def below(count: tl.tensor, u: tl.tensor) -> tl.tensor:
    """Return a whole number below `count` for a uniform number."""
    return (u * count.to(tl.float64)).to(tl.int32)


@triton.jit
def pick(chain: Chain, u: tl.tensor) -> tl.tensor:
    return tl.load(chain.candidates + below(chain.n_candidates, u))


@triton.jit
def at(vector: tl.tensor, place: tl.tensor) -> tl.tensor:
    """Return one element of a vector to all threads, or 0 if `place` lies beyond it."""
    return tl.sum(tl.where(tl.arange(0, vector.shape[0]) == place, vector, 0), 0)


@triton.jit
def first_of(suitable: tl.tensor) -> tl.tensor:
    """Return the place of the first true element, or the vector's length."""
    return tl.min(tl.where(suitable, tl.arange(0, suitable.shape[0]), suitable.shape[0]), 0)


@triton.jit
def scheduled(table: Table, progress: tl.tensor) -> tl.tensor:
    """Return the entries of a schedule at these fractions of the budget."""
    size = length(table)
    return tl.load(table.data + tl.minimum(below(size, tl.minimum(progress, 1.0)), size - 1))


@triton.jit
def accepts(rise: tl.tensor, temperature: tl.tensor, u: tl.tensor) -> tl.tensor:
    """Apply the Metropolis rule, in a form that divides by no temperature and need not wait for `rise` to begin."""
    return rise <= -temperature * tl.log(u)


@triton.jit
def pixel_at(system: System, z: tl.tensor, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """Return the pixel in slice `z`, row `y` and column `x`, or 0 if that is outside the image."""
    rows, cols = tl.load(system.rows), tl.load(system.cols)
    inside = (z >= 0) & (z < tl.load(system.slices)) & (y >= 0) & (y < rows) & (x >= 0) & (x < cols)
    return tl.where(inside, tl.load(system.origin) + (z * (rows + 2) + y) * (cols + 2) + x, 0).to(tl.int32)


@triton.jit
def label_of(chain: Chain, pixel: tl.tensor) -> tl.tensor:
    return tl.load(chain.image + pixel, pixel > 0, 0).to(tl.int32)


@triton.jit
def bonds_lost(
    chain: Chain, neighbours: Neighbours, pixel: tl.tensor, old: tl.tensor, new: tl.tensor, tiles: Tiles
) -> tl.tensor:
    """Return by how much the bonds to unlike neighbours would rise if pixels went from one label to another."""
    rise = tl.zeros_like(pixel).to(tl.float64)
    for k in tl.static_range(tiles.neighbours):
        label = tl.load(chain.image + pixel + tl.load(neighbours.offsets.data + k), pixel > 0, 0).to(tl.int32)
        bond = tl.load(neighbours.bonds.data + k)
        rise += tl.where(label == old, bond, tl.where(label == new, -bond, 0.0))
    return rise


@triton.jit
def column_of(system: System, pixel: tl.tensor) -> tl.tuple:
    """Return where a pixel's column begins, and how many entries it has."""
    first = tl.load(system.starts.data + pixel)
    return first, (tl.load(system.starts.data + pixel + 1) - first).to(tl.int32)


@triton.jit
def correlate(system: System, chain: Chain, pixels: tl.tensor, tiles: Tiles) -> tl.tensor:
    """Return the products of these pixels' columns with the residual.

    The warp is split evenly among the pixels, and each thread adds up its own entries. So all columns wait for memory
    together, and few sums have to cross between threads.
    """
    SHARE: tl.constexpr = WARP // pixels.shape[0]
    first, size = column_of(system, pixels)
    # Threads fill the last two axes. Along the first, a thread asks for all its rays before it waits for any.
    place = (tl.arange(0, tiles.unrolled) * SHARE)[:, None, None] + tl.arange(0, SHARE)[None, None, :]
    total = tl.full([pixels.shape[0], SHARE], 0, tl.float64)
    for done in range(0, tl.max(size, 0), SHARE * tiles.unrolled):
        entry, live = (first + done)[None, :, None] + place, place < (size - done)[None, :, None]
        ray = tl.load(by_lanes(system.rays.data, entry), live, 0)
        value = tl.load(by_lanes(system.coefficients.data, entry), live, 0.0)
        total += tl.sum(tl.load(by_lanes(chain.residual, ray), live, 0.0) * value.to(tl.float64), 0)
    return tl.sum(total, 1)


@triton.jit
def misfit_of(system: System, chain: Chain, pixels: tl.tensor, change: tl.tensor, tiles: Tiles) -> tl.tensor:
    """Return how much the sum of squared residuals would rise by each of these changes alone."""
    return change * (change * tl.load(chain.norms + pixels) - 2 * correlate(system, chain, pixels, tiles))


@triton.jit
def _strip(system: System, weights: tl.tensor, entry: tl.tensor, live: tl.tensor, change: tl.tensor) -> tl.tuple:
    """Return the rays of some entries, and what a change of their pixel takes from each one's residual."""
    ray = tl.load(system.rays.data + entry, live, 0)
    moved = change * tl.load(system.coefficients.data + entry, live, 0.0).to(tl.float64)
    if system.weighted:
        moved *= tl.load(weights + ray, live, 0.0)
    return ray, moved


@triton.jit
def shift(system: System, weights: tl.tensor, residual: tl.tensor, pixel: tl.tensor, change: tl.tensor) -> None:
    """Bring the residual up to date after `change` was added to one pixel."""
    first, size = column_of(system, pixel)
    tl.debug_barrier()
    for done in range(0, size, _STRIP):
        place = done + tl.arange(0, _STRIP)
        ray, moved = _strip(system, weights, first + place, place < size, change)
        tl.store(residual + ray, tl.load(residual + ray, place < size, 0.0) - moved, place < size)
    tl.debug_barrier()


@triton.jit
def change_pixel(system: System, chain: Chain, pixel: tl.tensor, new: tl.tensor, change: tl.tensor) -> None:
    """Give one pixel a new label or grey value, whose attenuation is higher by `change`."""
    shift(system, chain.weights, chain.residual, pixel, change)
    tl.store(chain.image + pixel, new.to(chain.image.dtype.element_ty))
    tl.debug_barrier()


@triton.jit
def raised(value: tl.tensor, power: tl.tensor) -> tl.tensor:
    """Return ``value ** power``, and 0 where `value` is not positive."""
    return tl.where(value > 0, tl.exp(power * tl.log(tl.where(value > 0, value, 1.0))), 0.0)


@triton.jit
def _error_rise(before: tl.tensor, after: tl.tensor, power: tl.tensor, tiles: Tiles) -> tl.tensor:
    if tiles.power == 1:
        rise = tl.abs(after) - tl.abs(before)
    elif tiles.power == 2:
        rise = after * after - before * before
    else:
        rise = raised(tl.abs(after), power) - raised(tl.abs(before), power)
    return rise


@triton.jit
def try_pair(
    system: System,
    chain: Chain,
    a: tl.tensor,
    to_a: tl.tensor,
    b: tl.tensor,
    to_b: tl.tensor,
    power: tl.tensor,
    tiles: Tiles,
) -> tl.tensor:
    """Return how much the error would rise if two pixels changed, for ray weights of 0 or 1.

    The two may share rays, so the first change is made in the residual. Then call `make_pair`, or `take_back` `a`.
    """
    first_a, size_a = column_of(system, a)
    first_b, size_b = column_of(system, b)
    rise = tl.full([_STRIP], 0, tl.float64)
    tl.debug_barrier()
    for done in range(0, size_a, _STRIP):
        place = done + tl.arange(0, _STRIP)
        ray, moved = _strip(system, chain.weights, first_a + place, place < size_a, to_a)
        before = tl.load(chain.residual + ray, place < size_a, 0.0)
        tl.store(chain.saved + place, before, place < size_a)
        tl.store(chain.residual + ray, before - moved, place < size_a)
        rise += _error_rise(before, before - moved, power, tiles)
    tl.debug_barrier()
    for done in range(0, size_b, _STRIP):
        place = done + tl.arange(0, _STRIP)
        ray, moved = _strip(system, chain.weights, first_b + place, place < size_b, to_b)
        before = tl.load(chain.residual + ray, place < size_b, 0.0)
        rise += _error_rise(before, before - moved, power, tiles)
    return tl.sum(rise, 0)


@triton.jit
def make_pair(
    system: System, chain: Chain, a: tl.tensor, new_a: tl.tensor, b: tl.tensor, new_b: tl.tensor, to_b: tl.tensor
) -> None:
    """Complete the move that `try_pair` began."""
    tl.debug_barrier()
    tl.store(chain.image + a, new_a.to(chain.image.dtype.element_ty))
    change_pixel(system, chain, b, new_b, to_b)


@triton.jit
def take_back(system: System, chain: Chain, pixel: tl.tensor) -> None:
    """Give a pixel's rays the residuals that they had before `try_pair`, to the last bit."""
    first, size = column_of(system, pixel)
    tl.debug_barrier()
    for done in range(0, size, _STRIP):
        place = done + tl.arange(0, _STRIP)
        ray = tl.load(system.rays.data + first + place, place < size, 0)
        tl.store(chain.residual + ray, tl.load(chain.saved + place, place < size, 0.0), place < size)
    tl.debug_barrier()
