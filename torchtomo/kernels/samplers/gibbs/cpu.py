"""The step on the CPU."""

import math

import numpy as np

from ...compiling import inline, kernel
from ..moves.columns import column_of, correlate, shift
from ..moves.cpu import BINS, EDGES, at, bits, high, low, row
from ..moves.neighbours import enclosing_label, surroundings, unlike
from ..state import Array, State, System
from .rules import Rules

_LOGITS = np.log(EDGES / (1 - EDGES))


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


def new_scratch(system: System, rules: Rules) -> np.ndarray:
    return np.empty(len(system.levels))


@kernel
def advance(
    system: System, state: State, rules: Rules, first: int, last: int, until: int, quota: int, energies: Array
) -> None:
    """Visit the candidates in turn, and draw each one's label given all the others."""
    levels, neighbours, pixels = system.levels, rules.neighbours, state.image.shape[1]
    # A label that is visited more rarely is drawn more rarely by the same factor, which keeps detailed balance.
    interior_energy = -math.log(rules.interior)
    for n in range(first, last):
        image, residual, key, beta = state.image[n], state.residual[n], state.key[n], rules.betas[n]
        weights, norms, prior = row(system.weights, n), row(system.norms, n), row(rules.label_energies, n)
        candidates, prior_weight = row(system.candidates, n), beta * (1 / rules.temperature)
        precision = beta * (1 / (2 * rules.noise**2 * rules.temperature))
        smoothness = beta * (rules.smoothness / rules.temperature)
        end = min(until, state.clock[n] + quota)
        error, evaluations, accepted = state.error[n], 0, 0
        for place in range(state.clock[n] - rules.began, min(end - rules.began, row(system.counts, n))):
            pixel = at(candidates, place)
            z = bits(key, rules.sweep * pixels + pixel)
            old, around = np.int64(at(image, pixel)), surroundings(image, pixel, neighbours.offsets)
            enclosing = enclosing_label(image, around, neighbours.offsets) if interior_energy else -1
            if enclosing == old and low(z) >= rules.interior:
                continue
            evaluations += 1
            column = column_of(system, pixel, 0)
            correlation, norm, u = correlate(system, residual, column), at(norms, pixel), high(z)
            if len(levels) == 2:
                # The energy of label 1 above that of label 0, without a branch on the labels.
                step = levels[1] - levels[0]
                energy = precision * step * ((1 - 2 * old) * step * norm - 2 * correlation)
                energy += smoothness * (unlike(image, around, neighbours, 1) - unlike(image, around, neighbours, 0))
                if interior_energy:
                    energy += interior_energy * ((enclosing == 1) - (enclosing == 0))
                if len(prior):
                    energy += prior_weight * (prior[pixel, 1] - prior[pixel, 0])
                new = np.int64(_below_logit(energy, u))
            else:
                rival = math.inf
                for label in range(len(levels)):
                    change = levels[label] - at(levels, old)
                    energy = precision * change * (change * norm - 2 * correlation)
                    energy += smoothness * unlike(image, around, neighbours, label)
                    energy += interior_energy * (enclosing == label)
                    if len(prior):
                        energy += prior_weight * (prior[pixel, label] - prior[pixel, old])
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
                shift(system, weights, residual, column, change)
                error += change * (change * norm - 2 * correlation)
                accepted += 1
        state.error[n], state.clock[n] = error, end
        state.evaluations[n] += evaluations
        state.accepted[n] += accepted
