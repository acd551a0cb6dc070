"""The definition of the step, as tensor operations on all chains at once."""

import math

import torch
from torch import Tensor

from ..moves.reference import (
    PixelMove,
    alike,
    bits,
    high,
    labels_around,
    low,
    take,
)
from ..state import State, System
from .rules import Rules


def step(system: System, state: State, rules: Rules, active: Tensor) -> None:
    """Draw the label of the next candidate given all the other pixels. The clock counts places in their list."""
    place = (state.clock - rules.began) % system.candidates.shape[1]
    pixel = take(system.candidates, place).long()  # 0 past the end of a short list
    z, move = bits(state.key, rules.sweep * state.image.shape[1] + pixel), PixelMove(system, state, pixel)
    labels = torch.arange(len(system.levels), device=pixel.device)
    around = labels_around(state.image, pixel, rules.neighbours.offsets)[:, None]
    enclosing = (around == labels[:, None]).all(-1)
    visited = active & (pixel > 0) & ~(take(enclosing, move.old) & (low(z) >= rules.interior))

    energy = move.rise(labels[:, None]).T / (2 * rules.noise**2)
    energy = energy - rules.smoothness * alike(around, labels, rules.neighbours)
    if rules.label_energies.shape[1]:
        prior = take(rules.label_energies, pixel)
        energy += prior - take(prior, move.old)[:, None]
    # A label that is visited more rarely is drawn more rarely by the same factor, which keeps detailed balance.
    energy = energy / temperatures(state, rules)[:, None] - math.log(rules.interior) * enclosing.double()
    cumulative = (-energy).softmax(1).cumsum(1)
    new = (cumulative[:, :-1] <= high(z)[:, None]).sum(1)

    move.finish(new, visited, visited & (new != move.old))
    state.clock.add_(active & ~visited)


def temperatures(state: State, rules: Rules) -> Tensor:
    return rules.temperature / rules.betas
