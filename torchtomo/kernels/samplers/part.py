"""Particles that jump between pixels."""

from typing import NamedTuple

from .moves import (
    AT_FLOOR,
    RUNNING,
    STUCK,
    Array,
    State,
    System,
    accepts,
    at,
    bits,
    high,
    inline,
    kernel,
    low,
    pair_rise,
    pick,
    row,
    scheduled,
    shift,
)

# A chain's tallies: its attempts in all and since its last evaluation, and a source that still lacks a destination.
ATTEMPTS, IDLE, HELD = range(3)


class Rules(NamedTuple):
    """The clock counts evaluations. An attempt that finds no move, or fails the neighbour test, is none."""

    levels: Array
    swap: bool  # the two pixels trade labels; otherwise one hands a single particle to the other
    p1: float
    p2: float
    temperatures: Array  # empty for the rule with p2
    pace: float  # 1 / budget
    power: float
    corners: int  # 1 for the Moore neighbourhood, 0 for von Neumann's
    boundary: bool
    tries: int  # draws in an attempt, for the source and for the destination
    patience: int  # attempts without an evaluation after which a chain is stuck
    tie: float  # a change of the error this small is rounding


@inline
def _crowd(image: Array, pixel: int, width: int, label: int, corners: int) -> int:
    """Count the neighbours that have at least `label`."""
    above, below = pixel - width, pixel + width
    edges = (at(image, above) >= label) + (at(image, below) >= label)
    edges += (at(image, pixel - 1) >= label) + (at(image, pixel + 1) >= label)
    across = (at(image, above - 1) >= label) + (at(image, above + 1) >= label)
    across += (at(image, below - 1) >= label) + (at(image, below + 1) >= label)
    return edges + corners * across


@inline
def _source(image: Array, width: int, candidates: Array, count: int, rules: Rules, key: int, counter: int) -> int:
    """Return the first pixel drawn that can give a particle, or 0."""
    for draw in range(counter, counter + rules.tries):
        pixel = pick(candidates, count, high(bits(key, draw)))
        label = at(image, pixel)
        if rules.boundary:
            if (label > 0) & (_crowd(image, pixel, width, label, rules.corners) < 4 + 4 * rules.corners):
                return pixel
        elif label > 0:
            return pixel
    return 0


@inline
def _destination(image: Array, width: int, candidates: Array, count: int, rules: Rules, key: int, counter: int) -> int:
    """Return the first pixel drawn that can take a particle, or 0."""
    for draw in range(counter, counter + rules.tries):
        pixel = pick(candidates, count, low(bits(key, draw)))
        label = at(image, pixel) + 1
        if rules.boundary:
            if _crowd(image, pixel, width, label, rules.corners) > 0:
                return pixel
        elif label < len(rules.levels):
            return pixel
    return 0


@inline
def _takes(rules: Rules, error: float, rise: float, clock: int, u: float) -> bool:
    if rise <= rules.tie:
        return True
    if not len(rules.temperatures):
        return u < rules.p2
    if rules.power != 1:
        rise = max(error + rise, 0.0) ** (1 / rules.power) - max(error, 0.0) ** (1 / rules.power)
    return accepts(rise, scheduled(rules.temperatures, clock * rules.pace), u)


@kernel
def advance(
    system: System, state: State, rules: Rules, first: int, last: int, until: int, quota: int, saved: Array
) -> None:
    """Offer particles a jump to a random pixel."""
    levels, width = rules.levels, system.width
    for n in range(first, last):
        image, residual, key, tallies = state.image[n], state.residual[n], state.key[n], state.tallies[n]
        weights, candidates, count = row(system.weights, n), row(system.candidates, n), row(system.counts, n)
        clock, error, stop, accepted = state.clock[n], state.error[n], state.stop[n], 0
        attempts, idle, held = tallies[ATTEMPTS], tallies[IDLE], tallies[HELD]
        end = attempts + quota
        while clock < until and attempts < end and stop == RUNNING:
            counter = attempts * (rules.tries + 1)
            attempts, idle = attempts + 1, idle + 1
            a = held if held else _source(image, width, candidates, count, rules, key, counter)
            b = _destination(image, width, candidates, count, rules, key, counter) if a else 0
            held = 0 if b else a
            old_a, old_b = at(image, a), at(image, b)
            new_a, new_b = (old_b + 0, old_a + 0) if rules.swap else (old_a - 1, old_b + 1)
            z = bits(key, counter + rules.tries)
            passes = b > 0 and a != b and new_b > old_b
            if passes and high(z) >= rules.p1:
                passes = _crowd(image, a, width, old_a, rules.corners) <= _crowd(image, b, width, new_b, rules.corners)
            if not passes:
                stop = STUCK if idle >= rules.patience else stop
                continue
            to_a, to_b = at(levels, new_a) - at(levels, old_a), at(levels, new_b) - at(levels, old_b)
            rise = pair_rise(system, weights, residual, saved, a, to_a, b, to_b, rules.power)
            if _takes(rules, error, rise, clock, low(z)):
                image[a], image[b] = new_a, new_b
                shift(system, weights, residual, a, to_a)
                shift(system, weights, residual, b, to_b)
                error += rise
                accepted += 1
                stop = AT_FLOOR if error <= state.floor[n] else stop
            clock, idle = clock + 1, 0
        tallies[ATTEMPTS], tallies[IDLE], tallies[HELD] = attempts, idle, held
        state.clock[n], state.evaluations[n], state.error[n], state.stop[n] = clock, clock, error, stop
        state.accepted[n] += accepted
