"""The Gibbs sweep."""

import math
from typing import NamedTuple

from .moves import Array, State, System, alike, at, below_exp, bits, high, inline, kernel, low, overlap, row, shift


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
def _enclosed(image: Array, pixel: int, width: int) -> bool:
    """Return whether all eight neighbours have one label."""
    above, below = pixel - width, pixel + width
    label = at(image, pixel - 1)
    unlike = (at(image, above - 1) ^ label) | (at(image, above) ^ label) | (at(image, above + 1) ^ label)
    unlike |= (at(image, below - 1) ^ label) | (at(image, below) ^ label) | (at(image, below + 1) ^ label)
    return (unlike | (at(image, pixel + 1) ^ label)) == 0


@inline
def _draw(energies: Array, count: int, u: float) -> int:
    """Draw a label with a chance proportional to ``exp(-energy)``, overwriting `energies`."""
    least, total = 0.0, 0.0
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
    surrounded, rarity = 4 + 4 * rules.diagonal, -math.log(rules.interior)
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
            old, enclosed, around = at(image, pixel), _enclosed(image, pixel, width), at(image, pixel - 1)
            inside = enclosed and old == around
            if inside and low(z) >= rules.interior:
                continue
            evaluations += 1
            pull, norm = 2 * overlap(system, residual, pixel), at(norms, pixel)
            bonds = surrounded if inside else alike(image, pixel, width, old, rules.diagonal)
            gap = math.inf
            for label in range(len(levels)):
                if label == old:
                    energies[label] = 0
                    continue
                change = levels[label] - at(levels, old)
                energy = precision * change * (change * norm - pull)
                if inside:
                    energy += smoothness * bonds - rarity
                else:
                    energy += smoothness * (bonds - alike(image, pixel, width, label, rules.diagonal))
                    energy += rarity * (enclosed and label == around)
                if len(prior):
                    energy += coldness * rules.prior_weight * (prior[pixel, label] - prior[pixel, old])
                energies[label] = energy
                gap = min(gap, energy)
            u = high(z)
            if gap > 0 and min(u, 1 - u) * below_exp(gap) > len(levels) - 1:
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
