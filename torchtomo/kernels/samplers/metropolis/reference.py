"""The definition of the step, as tensor operations on all chains at once."""

import torch
from torch import Tensor

from ..moves.reference import (
    PairMove,
    accepts,
    bits,
    first_suitable,
    high,
    low,
    per_chain,
    pick,
    pixel_at,
    scheduled,
    take,
)
from ..state import State, System
from .rules import DRAWS, TRIES, Rules


def step(system: System, state: State, rules: Rules, active: Tensor) -> None:
    """Add a random amount to a pixel, in a negotiation taking it from another, by the Metropolis rule."""
    draws = torch.arange(DRAWS if rules.sequential else 2, device=active.device)
    z = bits(state.key[:, None], DRAWS * state.clock[:, None] + draws)
    pixels = pick(system, torch.stack([high(z[:, 0]), low(z[:, 0])], 1))
    if rules.sequential:
        found = _crossings(system, state.residual, rules, z[:, 2::2], z[:, 3::2]).view(-1, TRIES)
        found = first_suitable(found, found > 0).view(-1, 2)
        pixels = torch.where(found > 0, found, pixels)
    if not rules.negotiate:
        pixels[:, 1].zero_()  # in the frame, where there are no rays
    old, (amplitude, temperature) = take(state.image, pixels), _scheduled(state, rules).unbind(1)
    to_a = ((2 * high(z[:, 1]) - 1) * amplitude).clamp(rules.lowest - old[:, 0], rules.highest - old[:, 0])
    to_b = torch.zeros_like(to_a)
    if rules.negotiate:
        sizes = rules.sizes[pixels].clamp(min=1) if len(rules.sizes) else torch.ones_like(old)
        ratio = sizes[:, 1] / sizes[:, 0]
        to_a = to_a.clamp((old[:, 1] - rules.highest) * ratio, (old[:, 1] - rules.lowest) * ratio)
        to_a *= pixels[:, 0] != pixels[:, 1]
        to_b = -to_a / ratio
    new = (old + torch.stack([to_a, to_b], 1)).clamp(rules.lowest, rules.highest)
    move = PairMove(system, state, pixels, new, power=2)
    move.finish(active, active & (to_a != 0) & accepts(move.rise, temperature, low(z[:, 1])))


def _scheduled(state: State, rules: Rules) -> Tensor:
    """Return each chain's amplitude and temperature."""
    progress = ((state.clock - rules.began).double() * rules.pace).clamp(min=0)
    values = torch.stack([scheduled(rules.amplitudes, progress), scheduled(rules.temperatures, progress)], 1)
    return per_chain(rules.scales, len(values)) * values


def temperatures(state: State, rules: Rules) -> Tensor:
    return _scheduled(state, rules)[:, 1]


def _crossings(system: System, residual: Tensor, rules: Rules, for_views: Tensor, for_rays: Tensor) -> Tensor:
    """Draw two views and a ray of each, and return the pixel where they cross, or 0 if that may not change.

    The random bits and the result are ``(chains, draws)``. A ray's chance within its view is its squared residual.
    """
    first = (high(for_views) * len(rules.rays)).long()
    second = (low(for_views) * (len(rules.rays) - 1)).long()
    rays = rules.rays[torch.stack([first, second + (second >= first)], -1)].long()
    cumulative = take(residual, rays).square().cumsum(-1)
    thresholds = torch.stack([high(for_rays), low(for_rays)], -1)[..., None] * cumulative[..., -1:]
    drawn = rays.gather(-1, (cumulative[..., :-1] <= thresholds).sum(-1, keepdim=True))[..., 0]
    z, y, x = (place + 0.5 for place in _meeting_point(*rules.lines[drawn].unbind(-2)))
    z, y, x = (place.nan_to_num(-1).clamp(-1, 2**31).floor().long() for place in (z, y, x))
    corner = pixel_at(system, z & -rules.block, y & -rules.block, x & -rules.block) * (pixel_at(system, z, y, x) > 0)
    return corner * take(rules.movable, corner)


def _meeting_point(one: Tensor, other: Tensor) -> tuple[Tensor, ...]:
    """Return the slice, row and column where two lines cross. In a volume it is `one`'s point nearest to `other`."""
    if one.shape[-1] == 3:
        (a1, b1, c1), (a2, b2, c2) = one.unbind(-1), other.unbind(-1)
        determinant = a1 * b2 - a2 * b1
        return torch.zeros_like(a1), (a1 * c2 - a2 * c1) / determinant, (c1 * b2 - c2 * b1) / determinant
    (p, d), (q, e) = one.split(3, -1), other.split(3, -1)
    cosine = (d * e).sum(-1)
    t = (((q - p) * d).sum(-1) - cosine * ((q - p) * e).sum(-1)) / (1 - cosine * cosine)
    return (p + t[..., None] * d).unbind(-1)
