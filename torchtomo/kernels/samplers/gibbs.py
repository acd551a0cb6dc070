"""The Gibbs sweep."""

import math
from typing import NamedTuple

import numpy as np

from .moves import (
    BINS,
    EDGES,
    Array,
    State,
    System,
    at,
    bits,
    high,
    inline,
    kernel,
    low,
    overlap,
    repeated,
    row,
    shift,
    surroundings,
    unlike,
)

_LOGITS = np.log(EDGES / (1 - EDGES))


class Rules(NamedTuple):
    """One sweep's settings. All energies are already divided by the temperature."""

    levels: Array
    sweep: int
    precision: float  # 1 / (2 noise² temperature)
    smoothness: float
    diagonal: float
    prior: Array  # (slices, pixels, levels), with no pixels if there is none
    prior_weight: float
    coldness: Array  # (chains,) a factor on every energy: 1, but for the hot replicas of parallel tempering
    interior: float


@inline
def _below_logit(energy: float, u: float) -> bool:
    """Return whether ``energy <= log(u / (1 - u))``: the draw between two labels."""
    place = int(u * BINS)
    lower, upper = at(_LOGITS, place), at(_LOGITS, place + 1)
    if (energy - lower) * (upper - energy) >= 0:
        return energy <= math.log(u / (1 - u))
    return energy < lower


@inline
def _draw(energies: Array, count: int, u: float) -> int:
    """Draw a label with a chance proportional to ``exp(-energy)``, overwriting `energies`."""
    least, total = math.inf, 0.0
    for label in range(count):
        least = min(least, energies[label])
    for label in range(count):
        total += math.exp(least - energies[label])
        energies[label] = total
    drawn = 0
    for label in range(count - 1):
        drawn += energies[label] <= u * total
    return drawn


@kernel
def advance(
    system: System, state: State, rules: Rules, first: int, last: int, until: int, quota: int, energies: Array
) -> None:
    """Visit the candidates in turn, and draw each one's label given all the others."""
    levels, width, pixels = rules.levels, system.width, state.image.shape[1]
    origin = rules.sweep * system.candidates.shape[1]
    diagonal, rarity = rules.diagonal, -math.log(rules.interior)
    for n in range(first, last):
        image, residual, key = state.image[n], state.residual[n], state.key[n]
        weights, norms, prior = row(system.weights, n), row(system.norms, n), row(rules.prior, n)
        candidates, coldness = row(system.candidates, n), rules.coldness[n]
        precision, smoothness = coldness * rules.precision, coldness * rules.smoothness
        end = min(until, state.clock[n] + quota)
        error, evaluations, accepted = state.error[n], 0, 0
        for place in range(state.clock[n] - origin, min(end - origin, row(system.counts, n))):
            pixel = at(candidates, place)
            z = bits(key, rules.sweep * pixels + pixel)
            old, around = np.int64(at(image, pixel)), surroundings(image, pixel, width)
            if rarity and around == repeated(old) and low(z) >= rules.interior:
                continue
            evaluations += 1
            pull, norm, u = 2 * overlap(system, residual, pixel), at(norms, pixel), high(z)
            if len(levels) == 2:
                # The energy of label 1 above that of label 0, without a branch on the labels.
                step = levels[1] - levels[0]
                energy = precision * step * ((1 - 2 * old) * step * norm - pull)
                energy += smoothness * (unlike(around, 1, diagonal) - unlike(around, 0, diagonal))
                if rarity:
                    energy += rarity * ((around == repeated(1)) - (around == repeated(0)))
                if len(prior):
                    energy += coldness * rules.prior_weight * (prior[pixel, 1] - prior[pixel, 0])
                new = np.int64(_below_logit(energy, u))
            else:
                rival = math.inf
                for label in range(len(levels)):
                    change = levels[label] - at(levels, old)
                    energy = precision * change * (change * norm - pull) + smoothness * unlike(around, label, diagonal)
                    energy += rarity * (around == repeated(label))
                    if len(prior):
                        energy += coldness * rules.prior_weight * (prior[pixel, label] - prior[pixel, old])
                    energies[label] = energy
                    rival = min(rival, math.inf if label == old else energy)
                # A cheap lower bound of exp(gap) shows that most pixels keep their label.
                gap = rival - at(energies, old)
                if gap > 0 and min(u, 1 - u) * (1 + gap / 8) ** 8 > len(levels) - 1:
                    continue
                new = _draw(energies, len(levels), u)
            if new != old:
                change = levels[new] - levels[old]
                image[pixel] = new
                shift(system, weights, residual, pixel, change)
                error += change * (change * norm - pull)
                accepted += 1
        state.error[n], state.clock[n] = error, end
        state.evaluations[n] += evaluations
        state.accepted[n] += accepted
