"""The step on a GPU: its proposal and its rule, for the kernel in `warp_loop`.

Each thread screens one attempt, which reads only the image. The whole warp then evaluates the first that passes.
"""

import triton
import triton.language as tl

from .. import warp_loop
from ..moves.gpu import (
    RUNNING,
    WARP,
    Chain,
    Tiles,
    accepts,
    at,
    below,
    bits,
    column_of,
    first_of,
    high,
    label_of,
    low,
    make_pair,
    pick,
    raised,
    scheduled,
    take_back,
    try_pair,
)
from ..state import STUCK, State, System
from .rules import ATTEMPTS, DRAWS, HELD, IDLE, TRIES, Rules

_ATTEMPTS, _IDLE, _HELD, _DRAWS, _TRIES, _STUCK = map(tl.constexpr, (ATTEMPTS, IDLE, HELD, DRAWS, TRIES, STUCK))


@triton.jit
def _occupied(
    chain: Chain, rules: Rules, pixel: tl.tensor, label: tl.tensor, asked: tl.tensor, tiles: Tiles
) -> tl.tensor:
    """Count the neighbours that have at least `label`, of the pixels that are `asked` about."""
    count = tl.full([tiles.ahead], 0, tl.int32)
    for k in tl.static_range(tiles.neighbours):
        neighbour = tl.load(chain.image + (pixel + tl.load(rules.offsets.data + k).to(tl.int32)), asked, 0)
        count += (neighbour.to(tl.int32) >= label).to(tl.int32)
    return count


@triton.jit
def _can_give(rules: Rules, a: tl.tensor, b: tl.tensor) -> tl.tensor:
    """Return whether pixels with labels `a` can hand something to those with labels `b`."""
    return a > b if rules.swap else (a > 0) & (b < tl.load(rules.top).to(tl.int32))


@triton.jit
def _on_boundary(chain: Chain, rules: Rules, counter: tl.tensor, SOURCE: tl.constexpr, tiles: Tiles) -> tl.tensor:
    """Return the first pixel drawn that is on a boundary, or 0: a particle for a `SOURCE`, and else an empty place."""
    found, drawn = tl.full([], 0, tl.int32), tl.full([], 0, tl.int32)
    while (found == 0) & (drawn < _TRIES):
        draw = drawn + tl.arange(0, tiles.ahead)
        z = bits(chain.key, counter + draw)
        pixel = pick(chain, high(z) if SOURCE else low(z))
        label = label_of(chain, pixel)
        if SOURCE:
            suitable = (label > 0) & (_occupied(chain, rules, pixel, label, label > 0, tiles) < tiles.neighbours)
        else:
            suitable = _occupied(chain, rules, pixel, label + 1, pixel > 0, tiles) > 0
        found = at(pixel, first_of(suitable & (draw < _TRIES)))
        drawn += tiles.ahead
    return found


@triton.jit
def _on_a_ray(system: System, chain: Chain, pixel: tl.tensor, u: tl.tensor) -> tl.tensor:
    """Return the residual of a random ray through each pixel, times its weight there, or 0 if there is none."""
    first, size = column_of(system, pixel)
    entry = first + below(size, u)
    residual = tl.load(chain.residual + tl.load(system.rays.data + entry, size > 0, 0), size > 0, 0.0)
    return tl.load(system.coefficients.data + entry, size > 0, 0.0).to(tl.float64) * residual


@triton.jit
def _propose(
    system: System, chain: Chain, rules: Rules, clock: tl.tensor, error: tl.tensor, until: tl.tensor, tiles: Tiles
) -> tl.tuple:
    """Make the next attempts, and want those that pass the neighbour test."""
    attempts, idle, held = tl.load(chain.tallies + _ATTEMPTS), tl.load(chain.tallies + _IDLE), 0
    counter = (attempts + tl.arange(0, tiles.ahead)) * _DRAWS
    if rules.boundary:  # the threads share the draws of one attempt
        source, destination = tl.load(chain.tallies + _HELD).to(tl.int32), tl.full([], 0, tl.int32)
        if source == 0:
            source = _on_boundary(chain, rules, attempts * _DRAWS + 1, True, tiles)
        if source > 0:
            destination = _on_boundary(chain, rules, attempts * _DRAWS + 1, False, tiles)
        span, held = 1, tl.where(destination > 0, 0, source)
        a, b = tl.broadcast_to(source, [tiles.ahead]), tl.broadcast_to(destination, [tiles.ahead])
        old_a, old_b = label_of(chain, a), label_of(chain, b)
    else:
        span, z = tl.minimum(tl.load(rules.patience) - idle, tiles.ahead), bits(chain.key, counter + 1)
        one, other = pick(chain, high(z)), pick(chain, low(z))
        old_one, old_other = label_of(chain, one), label_of(chain, other)
        forward = _can_give(rules, old_one, old_other)
        a, b = tl.where(forward, one, other), tl.where(forward, other, one)
        old_a, old_b = tl.where(forward, old_one, old_other), tl.where(forward, old_other, old_one)
    proposed, z = (b > 0) & (a != b) & _can_give(rules, old_a, old_b), bits(chain.key, counter)
    wanted = proposed
    if tl.load(rules.p1) < 1:
        before = _occupied(chain, rules, a, old_a, proposed, tiles)
        after = _occupied(chain, rules, b, old_a if rules.swap else old_b + 1, proposed, tiles)
        wanted &= (before <= after) | (high(z) < tl.load(rules.p1))
    if rules.guided:
        for_rays, slack = bits(chain.key, counter + 2), tl.load(rules.slack)
        too_full = _on_a_ray(system, chain, tl.where(wanted, a, 0), high(for_rays)) < -slack
        wanted &= too_full & (_on_a_ray(system, chain, tl.where(wanted, b, 0), low(for_rays)) > slack)
    return span, wanted, (a, b, old_a, old_b, low(z), proposed, attempts, idle, held)


@triton.jit
def _takes(rules: Rules, clock: tl.tensor, error: tl.tensor, rise: tl.tensor, u: tl.tensor, tiles: Tiles) -> tl.tensor:
    if rules.temperatures.is_empty:
        uphill = u < tl.load(rules.p2)
    else:
        of_norm = rise
        if tiles.power != 1:
            root = 1 / tl.load(rules.power)
            of_norm = raised(error + rise, root) - raised(error, root)
        uphill = accepts(of_norm, scheduled(rules.temperatures, clock.to(tl.float64) * tl.load(rules.pace)), u)
    return (rise <= tl.load(rules.tie)) | uphill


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
    """Evaluate the jump. Make it if the error does not rise, or else by chance."""
    sources, destinations, at_sources, at_destinations, chances, proposed, attempts, idle, held = proposals
    made, rise, evaluated = found, tl.full([], 0, tl.float64), found.to(tl.int32)
    if found:
        a, b = at(sources, first), at(destinations, first)
        old_a, old_b, levels = at(at_sources, first), at(at_destinations, first), system.levels.data
        new_a, new_b = old_b if rules.swap else old_a - 1, old_a if rules.swap else old_b + 1
        to_a, to_b = (
            tl.load(levels + new_a) - tl.load(levels + old_a),
            tl.load(levels + new_b) - tl.load(levels + old_b),
        )
        rise = try_pair(system, chain, a, to_a, b, to_b, tl.load(rules.power), tiles)
        made = _takes(rules, clock, error, rise, at(chances, first), tiles)
        if made:
            make_pair(system, chain, a, new_a, b, new_b, to_b)
        else:
            take_back(system, chain, a)
    idle = tl.where(found, 0, idle + first)
    tl.debug_barrier()
    tl.store(chain.tallies + _ATTEMPTS, attempts + first + evaluated)
    tl.store(chain.tallies + _IDLE, idle)
    if rules.boundary:
        tl.store(chain.tallies + _HELD, held.to(tl.int64))
    tl.debug_barrier()
    screened = tl.sum((proposed & (tl.arange(0, tiles.ahead) < first)).to(tl.int32), 0)
    return evaluated, evaluated, screened, made, rise, tl.where(idle >= tl.load(rules.patience), _STUCK, RUNNING)


def advance(system: System, state: State, rules: Rules, until: int, quota: int) -> None:
    tiles = Tiles(WARP.value, len(rules.offsets), power=int(rules.power) if rules.power in (1, 2) else 0)
    warp_loop.launch(_propose, _settle, tiles, system, state, rules, until, quota)
