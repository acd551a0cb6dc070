"""Particles that jump between pixels."""

from typing import NamedTuple

import numpy as np

from .lookahead import AHEAD, enqueue, fetch_column, queued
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
TRIES = 64  # draws in one attempt to find a pixel on a boundary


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


class Scratch(NamedTuple):
    saved: Array
    firsts: Array  # rings of the uniform draws
    seconds: Array


@inline
def _on_boundary(
    system: System, image: Array, candidates: Array, count: int, corners: int, key: int, counter: int, source: bool
) -> int:
    """Return the first pixel drawn that has a particle beside a vacancy, or else a vacancy beside a particle, or 0."""
    for draw in range(counter, counter + TRIES):
        pixel = pick(system, candidates, count, high(bits(key, draw)) if source else low(bits(key, draw)))
        label = at(image, pixel)
        if source:
            if (label > 0) & (_crowd(image, pixel, system.width, label, corners) < 4 + 4 * corners):
                return pixel
        elif _crowd(image, pixel, system.width, label + 1, corners) > 0:
            return pixel
    return 0


@inline
def _draw_ahead(system: System, scratch: Scratch, candidates: Array, count: int, key: int, attempt: int) -> None:
    z = bits(key, 2 * attempt + 1)
    enqueue(system, scratch.firsts, attempt, pick(system, candidates, count, high(z)))
    enqueue(system, scratch.seconds, attempt, pick(system, candidates, count, low(z)))


@inline
def _can_give(rules: Rules, a: int, b: int) -> bool:
    """Return whether a pixel with label `a` can hand something to one with label `b`."""
    return a > b if rules.swap else (a > 0) & (b + 1 < len(rules.levels))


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
    system: System, state: State, rules: Rules, first: int, last: int, until: int, quota: int, scratch: Scratch
) -> None:
    """Offer particles a jump to a random pixel."""
    levels, width, corners = rules.levels, system.width, rules.corners
    for n in range(first, last):
        image, residual, key, tallies = state.image[n], state.residual[n], state.key[n], state.tallies[n]
        weights, candidates, count = row(system.weights, n), row(system.candidates, n), row(system.counts, n)
        clock, error, stop, accepted = state.clock[n], state.error[n], state.stop[n], 0
        attempts, idle, held = tallies[ATTEMPTS], tallies[IDLE], tallies[HELD]
        end, screened = attempts + quota, 0
        for attempt in range(attempts, attempts + AHEAD):
            _draw_ahead(system, scratch, candidates, count, key, attempt)
        while clock < until and attempts < end and stop == RUNNING:
            if rules.boundary:
                counter = attempts * (TRIES + 1)
                a = held if held else _on_boundary(system, image, candidates, count, corners, key, counter + 1, True)
                b = _on_boundary(system, image, candidates, count, corners, key, counter + 1, False) if a else 0
                held = 0 if b else a
            else:
                counter, a, b = 2 * attempts, queued(scratch.firsts, attempts), queued(scratch.seconds, attempts)
                _draw_ahead(system, scratch, candidates, count, key, attempts + AHEAD)
                c, d = queued(scratch.firsts, attempts + AHEAD // 2), queued(scratch.seconds, attempts + AHEAD // 2)
                likely = (at(image, c) != at(image, d)) | (len(levels) > 2)
                fetch_column(system, c * likely)
                fetch_column(system, d * likely)
                turn = (a ^ b) * (1 - _can_give(rules, at(image, a), at(image, b)))  # a branch could not be predicted
                a, b = a ^ turn, b ^ turn
            attempts, idle = attempts + 1, idle + 1
            old_a, old_b = np.int64(at(image, a)), np.int64(at(image, b))
            new_a, new_b = (old_b, old_a) if rules.swap else (old_a - 1, old_b + 1)
            z = bits(key, counter)
            passes = proposed = (b > 0) & (a != b) & _can_give(rules, old_a, old_b)
            if rules.p1 < 1:
                gathers = _crowd(image, a, width, old_a, corners) <= _crowd(image, b, width, new_b, corners) if b else False
                passes &= gathers | (high(z) < rules.p1)
                screened += proposed ^ passes
            if not passes:
                stop = STUCK if idle >= rules.patience else stop
                continue
            to_a, to_b = at(levels, new_a) - at(levels, old_a), at(levels, new_b) - at(levels, old_b)
            if rules.power == 1:  # inlined on its own, the usual case is free of the general one's calls
                rise = pair_rise(system, weights, residual, scratch.saved, a, to_a, b, to_b, 1.0)
            else:
                rise = pair_rise(system, weights, residual, scratch.saved, a, to_a, b, to_b, rules.power)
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
        state.screened[n] += screened
