"""The definition of the step, as tensor operations on all chains at once."""

import torch
from torch import Tensor

from ..moves.reference import PixelMove, accepts, alike, bits, high, labels_around, low, pick, scheduled, take
from ..state import FROZEN, RUNNING, State, System
from .rules import COOLED, COST, VARIANCE, Rules


def step(system: System, state: State, rules: Rules, active: Tensor) -> None:
    """Offer a random pixel another level, and take it by the Metropolis rule."""
    z = bits(state.key, 2 * state.clock)
    move = PixelMove(system, state, pick(system, high(z)))
    new = (high(bits(state.key, 2 * state.clock + 1)) * (len(system.levels) - 1)).long()
    new += new >= move.old
    rise = move.rise(new)
    if not rules.squared:
        rise = (state.error + rise).relu().sqrt() - state.error.relu().sqrt()
    if rules.prototype.shape[1]:
        allowed = take(rules.prototype, move.pixel)
        rise += rules.gamma * (system.levels[new].maximum(allowed) - system.levels[move.old].maximum(allowed))
    if rules.smoothness:
        around = labels_around(state.image, move.pixel, rules.neighbours.offsets)
        rise += rules.smoothness * (alike(around, move.old, rules.neighbours) - alike(around, new, rules.neighbours))
    accepted = active & accepts(rise - rules.tie, temperatures(state, rules), low(z))

    move.finish(new, active, accepted)
    changed = accepted & (rise.abs() > rules.tie)
    _cool(state, rules, rise * changed, active)
    _freeze(state, rules, changed, active)


def _cool(state: State, rules: Rules, rise: Tensor, active: Tensor) -> None:
    """Add a step to each chain's window. Where that fills it, cool if the cost varied more than in the last."""
    window, (cooled, cost, total, squares, previous) = rules.variance_window, state.memory.unbind(1)
    cost += rise
    total += cost * active
    squares += cost * cost * active
    full, variance = active & (state.clock % window == 0), squares / window - (total / window) ** 2
    cooled.copy_(torch.where(full & (variance > previous * (1 + 1e-9)), cooled * rules.cooling, cooled))
    previous.copy_(torch.where(full, variance, previous))
    state.memory[:, COST:VARIANCE].masked_fill_(full[:, None], 0)


def _freeze(state: State, rules: Rules, changed: Tensor, active: Tensor) -> None:
    """Stop the chains for which the oldest change in the ring has left the window."""
    cursor, ring, clock = state.tallies[:, :1], state.tallies[:, 1:], state.clock[:, None]
    ring.scatter_(1, cursor, torch.where(changed[:, None], clock, ring.gather(1, cursor)))
    cursor.add_(changed[:, None]).remainder_(ring.shape[1])
    expired = (clock - ring.gather(1, cursor) >= rules.rejection_window)[:, 0]
    state.stop.masked_fill_(active & expired & (state.stop == RUNNING), FROZEN)


def temperatures(state: State, rules: Rules) -> Tensor:
    return state.memory[:, COOLED] * scheduled(rules.temperatures, state.clock.double() * rules.pace)
