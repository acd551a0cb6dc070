"""The step on a GPU: its proposal and its rule, for the kernel in `warp_loop`."""

import triton
import triton.language as tl

from .. import warp_loop
from ..moves.gpu import (
    RUNNING,
    Chain,
    Tiles,
    accepts,
    at,
    below,
    bits,
    change_pixel,
    high,
    low,
    make_pair,
    misfit_of,
    pick,
    pixel_at,
    scheduled,
    take_back,
    try_pair,
)
from ..records import length, row, width
from ..state import State, System
from .rules import DRAWS, TRIES, Rules

_AHEAD = 2  # for fixed assignments, of which two in five are accepted, so that further columns would be read in vain
_RUNS = tl.constexpr(32)  # into which a view's rays are cut, one for each thread, at each stage of the search for one
_DRAWS, _TRIES = tl.constexpr(DRAWS), tl.constexpr(TRIES)


@triton.jit
def _draw_ray(chain: Chain, rules: Rules, view: tl.tensor, u: tl.tensor) -> tl.tensor:
    """Draw a ray of a view by its squared residual: first a run of rays, then a run within that, and so on."""
    left = width(rules.rays).to(tl.int32)
    rays, run = rules.rays.data + view.to(tl.int64) * left, tl.arange(0, _RUNS)
    threshold = -u  # negative until the first stage has found the view's total
    while left > 1:
        size, sums = (left - 1) // _RUNS + 1, tl.full([_RUNS], 0, tl.float64)
        for place in range(size):
            live = run * size + place < left
            residual = tl.load(chain.residual + tl.load(rays + run * size + place, live, 0), live, 0.0)
            sums += residual * residual
        cumulative = tl.cumsum(sums, 0)
        threshold = tl.where(threshold < 0, -threshold * at(cumulative, _RUNS - 1), threshold)
        passed = tl.sum(((cumulative <= threshold) & ((run + 1) * size < left)).to(tl.int32), 0)
        threshold = tl.maximum(threshold - at(cumulative, passed - 1), 0.0)
        rays += passed * size
        left = tl.minimum(size, left - passed * size)
    return tl.load(rays).to(tl.int64)


@triton.jit
def _meeting_point(rules: Rules, i: tl.tensor, j: tl.tensor) -> tl.tuple:
    """Return the slice, row and column where two rays cross. In a volume it is the point of `i` nearest to `j`."""
    size = width(rules.lines)
    one, other = rules.lines.data + i * size, rules.lines.data + j * size
    a1, b1, c1 = tl.load(one), tl.load(one + 1), tl.load(one + 2)
    a2, b2, c2 = tl.load(other), tl.load(other + 1), tl.load(other + 2)
    if size == 3:
        determinant = a1 * b2 - a2 * b1
        z, y, x = tl.full([], 0, tl.float64), (a1 * c2 - a2 * c1) / determinant, (c1 * b2 - c2 * b1) / determinant
    else:
        d1, e1, f1 = tl.load(one + 3), tl.load(one + 4), tl.load(one + 5)
        d2, e2, f2 = tl.load(other + 3), tl.load(other + 4), tl.load(other + 5)
        cosine = d1 * d2 + e1 * e2 + f1 * f2
        along_i = (a2 - a1) * d1 + (b2 - b1) * e1 + (c2 - c1) * f1
        along_j = (a2 - a1) * d2 + (b2 - b1) * e2 + (c2 - c1) * f2
        t = (along_i - cosine * along_j) / (1 - cosine * cosine)
        z, y, x = a1 + t * d1, b1 + t * e1, c1 + t * f1
    return z, y, x


@triton.jit
def _block_of(place: tl.tensor, count: tl.tensor, block: tl.tensor) -> tl.tensor:
    """Return where the block begins that holds a place on an axis of `count` pixels, or -1, also for NaN."""
    inside = (place + 0.5 >= 0) & (place + 0.5 < count.to(tl.float64))
    return tl.where(inside, tl.where(inside, place + 0.5, 0.0).to(tl.int64) & -block, -1)


@triton.jit
def _crossing(system: System, chain: Chain, rules: Rules, counter: tl.tensor, otherwise: tl.tensor) -> tl.tensor:
    """Return a pixel where two rays cross that were drawn by their squared residuals."""
    found, tries = tl.full([], 0, tl.int32), tl.full([], 0, tl.int32)
    while (found == 0) & (tries < _TRIES):
        for_views, for_rays = bits(chain.key, counter + 2 * tries), bits(chain.key, counter + 2 * tries + 1)
        views, block = length(rules.rays), tl.load(rules.block)
        first, second = below(views, high(for_views)), below(views - 1, low(for_views))
        i = _draw_ray(chain, rules, first, high(for_rays))
        j = _draw_ray(chain, rules, second + (second >= first).to(tl.int32), low(for_rays))
        z, y, x = _meeting_point(rules, i, j)
        z, y = _block_of(z, tl.load(system.slices), block), _block_of(y, tl.load(system.rows), block)
        pixel = pixel_at(system, z, y, _block_of(x, tl.load(system.cols), block))
        found = tl.where(tl.load(row(rules.movable, chain.n) + pixel) != 0, pixel, 0)
        tries += 1
    return tl.where(found > 0, found, otherwise)


@triton.jit
def _propose(
    system: System, chain: Chain, rules: Rules, clock: tl.tensor, error: tl.tensor, until: tl.tensor, tiles: Tiles
) -> tl.tuple:
    """Add a random amount to a pixel, and in a negotiation take it from another. Only an assignment is weighed here."""
    step = clock + tl.arange(0, tiles.ahead)
    where, how = bits(chain.key, step * _DRAWS), bits(chain.key, step * _DRAWS + 1)
    scales, progress = row(rules.scales, chain.n), (step - tl.load(rules.began)).to(tl.float64) * tl.load(rules.pace)
    amplitude = tl.load(scales) * scheduled(rules.amplitudes, progress)
    temperature = tl.load(scales + 1) * scheduled(rules.temperatures, progress)
    a = pick(chain, high(where))
    if rules.sequential:
        a = _crossing(system, chain, rules, clock * _DRAWS + 2, a)
    old_a, lowest, highest = tl.load(chain.image + a), tl.load(rules.lowest), tl.load(rules.highest)
    to_a = tl.minimum(tl.maximum((2 * high(how) - 1) * amplitude, lowest - old_a), highest - old_a)
    if rules.negotiate:
        b, ratio = pick(chain, low(where)), tl.full([tiles.ahead], 1, tl.float64)
        if rules.sequential:
            b = _crossing(system, chain, rules, clock * _DRAWS + 2 + 2 * _TRIES, b)
        if not rules.sizes.is_empty:
            ratio = tl.load(rules.sizes.data + b) / tl.load(rules.sizes.data + a)
        old_b = tl.load(chain.image + b)
        to_a = tl.minimum(tl.maximum(to_a, (old_b - highest) * ratio), (old_b - lowest) * ratio)
        wanted, rest = (a != b) & (to_a != 0), (b, old_b, -to_a / ratio, temperature, low(how))
    else:
        rise = misfit_of(system, chain, a, to_a, tiles)
        wanted, rest = (to_a != 0) & accepts(rise, temperature, low(how)), rise
    return tl.minimum(until - clock, tiles.ahead), wanted, (a, old_a, to_a, rest)


@triton.jit
def _bounded(rules: Rules, value: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(value, tl.load(rules.lowest)), tl.load(rules.highest))


@triton.jit
def _settle(
    system: System,
    chain: Chain,
    rules: Rules,
    clock: tl.tensor,
    error: tl.tensor,
    proposals: tl.tuple,
    first: tl.tensor,
    found: tl.tensor,
    tiles: Tiles,
) -> tl.tuple:
    pixels, values, changes, rest = proposals
    made, rise, steps = found, tl.full([], 0, tl.float64), first + found.to(tl.int32)
    if found:
        a, to_a = at(pixels, first), at(changes, first)
        new_a = _bounded(rules, at(values, first) + to_a)
        if rules.negotiate:
            partners, their_values, their_changes, temperatures, chances = rest
            b, to_b = at(partners, first), at(their_changes, first)
            rise = try_pair(system, chain, a, to_a, b, to_b, 2, tiles)
            made = accepts(rise, at(temperatures, first), at(chances, first))
            if made:
                make_pair(system, chain, a, new_a, b, _bounded(rules, at(their_values, first) + to_b), to_b)
            else:
                take_back(system, chain, a)
        else:
            rise = at(rest, first)
            change_pixel(system, chain, a, new_a, to_a)
    return steps, steps, 0, made, rise, RUNNING


def advance(system: System, state: State, rules: Rules, until: int, quota: int) -> None:
    if rules.sequential:  # a step also reads the residuals of two views or more
        quota = quota * (system.longest + 16) // (system.longest + 16 + 2 * rules.rays.shape[1])
    tiles = Tiles(1 if rules.sequential or rules.negotiate else _AHEAD)
    warp_loop.launch(_propose, _settle, tiles, system, state, rules, until, quota)
