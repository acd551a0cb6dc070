"""The definition of the step, as tensor operations on all chains at once."""

import torch
from torch import Tensor

from ..moves.reference import (
    PairMove,
    accepts,
    bits,
    columns_of,
    first_suitable,
    high,
    labels_around,
    low,
    pick,
    scheduled,
    take,
)
from ..state import STUCK, State, System
from .rules import ATTEMPTS, DRAWS, HELD, IDLE, Rules

_ATTEMPTS = 32  # the tensor form makes so many attempts at once, and discards those after the first that passes


def step(system: System, state: State, rules: Rules, active: Tensor) -> None:
    """Find a jump that passes the neighbour test. Make it if the error does not rise, or else by chance."""
    pixels, z, found = _propose(system, state, rules, active)
    old = take(state.image, pixels).long()
    new = old.flip(1) if rules.swap else torch.stack([old[:, 0] - 1, old[:, 1] + 1], 1)
    move = PairMove(system, state, pixels, torch.where(found[:, None], new, old), rules.power)
    if len(rules.temperatures):
        before, after = (error.relu() ** (1 / rules.power) for error in (state.error, state.error + move.rise))
        uphill = accepts(after - before, temperatures(state, rules), low(z))
    else:
        uphill = low(z) < rules.p2
    move.finish(found, found & ((move.rise <= rules.tie) | uphill))


def _propose(system: System, state: State, rules: Rules, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Make attempts until one passes the neighbour test. Return its pixels, its bits and whether one did."""
    a, b, z = _on_boundaries(system, state, rules, active) if rules.boundary else _uniform(system, state, rules)
    attempts, idle = state.tallies[:, ATTEMPTS], state.tallies[:, IDLE]
    old_a, old_b = take(state.image, a), take(state.image, b)
    in_time = active[:, None] & (idle[:, None] + torch.arange(a.shape[1], device=a.device) < rules.patience)
    proposed = in_time & (b > 0) & (a != b) & _can_give(rules, old_a, old_b)
    arrives = old_a if rules.swap else old_b + 1
    gathers = _occupied(state, rules, a, old_a) <= _occupied(state, rules, b, arrives)
    passes = proposed & (gathers | (high(z) < rules.p1))
    if rules.guided:
        passes &= _promising(system, state, rules, a, b)
    failed, found = in_time & (passes.cumsum(1) == 0), passes.any(1)
    attempts += failed.sum(1) + found
    idle.add_(failed.sum(1)).masked_fill_(found, 0)
    state.screened.add_((proposed & failed).sum(1))
    state.stop.masked_fill_(active & (idle >= rules.patience), STUCK)
    return torch.stack([first_suitable(a, passes), first_suitable(b, passes)], 1), first_suitable(z, passes), found


def _promising(system: System, state: State, rules: Rules, a: Tensor, b: Tensor) -> Tensor:
    """Return which of the next attempts lead from a random ray that is too full to one that is too empty."""
    counters = DRAWS * (state.tallies[:, ATTEMPTS, None] + torch.arange(a.shape[1], device=a.device))
    z = bits(state.key[:, None], counters + 2)

    def on_a_ray(pixels: Tensor, u: Tensor) -> Tensor:
        rays, values, lengths = (part.unflatten(0, pixels.shape) for part in columns_of(system, pixels.flatten()))
        entry = (u * lengths).long()[..., None]
        return (values.gather(2, entry) * take(state.residual, rays.gather(2, entry)))[..., 0]

    return (on_a_ray(a, high(z)) < -rules.slack) & (on_a_ray(b, low(z)) > rules.slack)


def _uniform(system: System, state: State, rules: Rules) -> tuple[Tensor, Tensor, Tensor]:
    """Return the sources, destinations and random bits of the next attempts, each ``(chains, attempts)``.

    An attempt draws two pixels. Those with one particle between them are uniform over all such pairs.
    """
    counters = DRAWS * (state.tallies[:, ATTEMPTS, None] + torch.arange(_ATTEMPTS, device=state.key.device))
    z = bits(state.key[:, None], counters + 1)
    a, b = pick(system, high(z)), pick(system, low(z))
    forward = _can_give(rules, take(state.image, a), take(state.image, b))
    return a.where(forward, b), b.where(forward, a), bits(state.key[:, None], counters)


def _on_boundaries(system: System, state: State, rules: Rules, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the same for one attempt to find two pixels on boundaries, with 0 for one that was not found."""
    counters = DRAWS * state.tallies[:, ATTEMPTS, None] + torch.arange(DRAWS, device=active.device)
    z, held = bits(state.key[:, None], counters), state.tallies[:, HELD]
    a, b = pick(system, high(z[:, 1:])), pick(system, low(z[:, 1:]))
    label = take(state.image, a)
    exposed = (label > 0) & (_occupied(state, rules, a, label) < len(rules.offsets))
    a = torch.where(held > 0, held, first_suitable(a, exposed))
    b = first_suitable(b, _occupied(state, rules, b, take(state.image, b) + 1) > 0) * (a > 0)
    held.copy_(torch.where(active, a * (b == 0), held))
    return a[:, None], b[:, None], z[:, :1]


def _occupied(state: State, rules: Rules, pixel: Tensor, label: Tensor) -> Tensor:
    """Count the neighbours that have at least `label`."""
    return (labels_around(state.image, pixel, rules.offsets) >= label[..., None]).sum(-1)


def _can_give(rules: Rules, a: Tensor, b: Tensor) -> Tensor:
    """Return whether pixels with labels `a` can hand something to those with labels `b`."""
    return a > b if rules.swap else (a > 0) & (b < rules.top)


def temperatures(state: State, rules: Rules) -> Tensor:
    if not len(rules.temperatures):
        return torch.zeros_like(state.error)
    return scheduled(rules.temperatures, state.clock.double() * rules.pace)
