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
    bonds_lost,
    change_pixel,
    high,
    label_of,
    low,
    misfit_of,
    pick,
    scheduled,
)
from ..records import length, row
from ..state import FROZEN, State, System
from .rules import COOLED, COST, SQUARES, SUM, VARIANCE, Rules

_AHEAD = 8  # about one proposal in twelve is accepted in the first dozen sweeps, and fewer later
_COOLED, _COST, _SUM, _SQUARES, _VARIANCE, _FROZEN = map(tl.constexpr, (COOLED, COST, SUM, SQUARES, VARIANCE, FROZEN))


@triton.jit
def _propose(
    system: System, chain: Chain, rules: Rules, clock: tl.tensor, error: tl.tensor, until: tl.tensor, tiles: Tiles
) -> tl.tuple:
    """Offer random pixels another level, and apply the Metropolis rule to each."""
    step = clock + tl.arange(0, tiles.ahead)
    z = bits(chain.key, 2 * step)
    pixel = pick(chain, high(z))
    old = label_of(chain, pixel)
    if tiles.levels == 2:
        new = 1 - old
    else:
        new = below(length(system.levels) - 1, high(bits(chain.key, 2 * step + 1)))
        new += (new >= old).to(tl.int32)
    before, after = tl.load(system.levels.data + old), tl.load(system.levels.data + new)
    misfit = misfit_of(system, chain, pixel, after - before, tiles)
    rise = misfit
    if not rules.squared:
        rise = tl.sqrt(tl.maximum(error + misfit, 0.0)) - tl.sqrt(tl.maximum(error, 0.0))
    if not rules.prototype.is_empty:
        allowed = tl.load(row(rules.prototype, chain.n) + pixel)
        rise += tl.load(rules.gamma) * (tl.maximum(after, allowed) - tl.maximum(before, allowed))
    if tiles.neighbours > 0:
        rise += tl.load(rules.smoothness) * bonds_lost(chain, rules.neighbours, pixel, old, new, tiles)
    progress = step.to(tl.float64) * tl.load(rules.pace)
    temperature = tl.load(chain.memory + _COOLED) * scheduled(rules.temperatures, progress)
    wanted = accepts(rise - tl.load(rules.tie), temperature, low(z))

    # A round ends where the chain could cool or freeze.
    window = tl.load(rules.variance_window)
    to_cooling = window - clock % window
    oldest = tl.load(chain.tallies + 1 + tl.load(chain.tallies))
    to_freezing = tl.maximum(oldest + tl.load(rules.rejection_window) - clock, 1)
    span = tl.minimum(tl.minimum(until - clock, tiles.ahead), tl.minimum(to_cooling, to_freezing))
    return span, wanted, (pixel, new, after - before, misfit, rise, to_cooling, oldest)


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
    pixels, labels, changes, misfits, rises, to_cooling, oldest = proposals
    steps, misfit, rise = first + found.to(tl.int32), at(misfits, first), at(rises, first)
    changed = found & (tl.abs(rise) > tl.load(rules.tie))
    if found:
        change_pixel(system, chain, at(pixels, first), at(labels, first), at(changes, first))
    if changed:
        oldest = _note_change(chain, clock + steps)
    _cool(chain, rules, first, steps, tl.where(changed, rise, 0.0), steps == to_cooling)
    frozen = clock + steps - oldest >= tl.load(rules.rejection_window)
    return steps, steps, 0, found, misfit, tl.where(frozen, _FROZEN, RUNNING)


@triton.jit
def _note_change(chain: Chain, time: tl.tensor) -> tl.tensor:
    """Put a time in place of the oldest in the ring, and return that which is the oldest now."""
    cursor = tl.load(chain.tallies)
    following = tl.where(cursor + 2 < chain.n_tallies, cursor + 1, 0)
    tl.debug_barrier()
    tl.store(chain.tallies + 1 + cursor, time)
    tl.store(chain.tallies, following)
    tl.debug_barrier()
    return tl.load(chain.tallies + 1 + following)


@triton.jit
def _cool(chain: Chain, rules: Rules, rejected: tl.tensor, steps: tl.tensor, rise: tl.tensor, full: tl.tensor) -> None:
    """Add a round's steps to the window. If it is `full`, cool if the cost varied more than in the last."""
    memory = chain.memory
    cost, total, squares = tl.load(memory + _COST), tl.load(memory + _SUM), tl.load(memory + _SQUARES)
    # One at a time, so that the sums do not depend on where rounds end.
    for step in range(steps):
        cost = tl.where(step == rejected, cost + rise, cost)
        total += cost
        squares += cost * cost
    if full:
        window, cooled = tl.load(rules.variance_window).to(tl.float64), tl.load(memory + _COOLED)
        variance = squares / window - (total / window) * (total / window)
        varied = variance > tl.load(memory + _VARIANCE) * tl.full([], 1 + 1e-9, tl.float64)
        tl.debug_barrier()
        tl.store(memory + _COOLED, tl.where(varied, cooled * tl.load(rules.cooling), cooled))
        tl.store(memory + _VARIANCE, variance)
    tl.debug_barrier()
    tl.store(memory + _COST, tl.where(full, 0.0, cost))
    tl.store(memory + _SUM, tl.where(full, 0.0, total))
    tl.store(memory + _SQUARES, tl.where(full, 0.0, squares))
    tl.debug_barrier()


def advance(system: System, state: State, rules: Rules, until: int, quota: int) -> None:
    neighbours = len(rules.neighbours.offsets) if rules.smoothness else 0
    tiles = Tiles(_AHEAD, neighbours, triton.next_power_of_2(len(system.levels)))
    warp_loop.launch(_propose, _settle, tiles, system, state, rules, until, quota)
