"""The step on the CPU."""

import math
from typing import NamedTuple

import numpy as np

from ...compiling import inline, kernel
from ..moves.columns import column_of, correlate, shift
from ..moves.cpu import accepts, at, bits, high, low, pick, row, scheduled
from ..moves.lookahead import AHEAD, BLOCK, NEAR, fetch_column, prefetch
from ..moves.neighbours import surroundings, unlike
from ..state import AT_FLOOR, FROZEN, RUNNING, Array, State, System
from .rules import COOLED, COST, SQUARES, SUM, VARIANCE, Rules


class Scratch(NamedTuple):
    pixels: Array  # (BLOCK + AHEAD,)
    chances: Array


@inline
def _draw_block(system: System, candidates: Array, count: int, key: int, clock: int, scratch: Scratch) -> None:
    for step in range(len(scratch.pixels)):
        z = bits(key, 2 * (clock + step))
        scratch.pixels[step], scratch.chances[step] = pick(system, candidates, count, high(z)), low(z)


@inline
def _close_window(memory: Array, rules: Rules, total: float, squares: float) -> None:
    """Cool if the cost varied more than in the window before."""
    variance = squares / rules.variance_window - (total / rules.variance_window) ** 2
    if variance > memory[VARIANCE] * (1 + 1e-9):
        memory[COOLED] *= rules.cooling
    memory[VARIANCE] = variance


def new_scratch(system: System, rules: Rules) -> Scratch:
    return Scratch(np.empty(BLOCK + AHEAD, np.int64), np.empty(BLOCK + AHEAD))


@kernel
def advance(
    system: System, state: State, rules: Rules, first: int, last: int, until: int, quota: int, scratch: Scratch
) -> None:
    """Offer random pixels another level."""
    levels, neighbours = system.levels, rules.neighbours
    for n in range(first, last):
        image, residual, key, memory = state.image[n], state.residual[n], state.key[n], state.memory[n]
        weights, norms, prototype = row(system.weights, n), row(system.norms, n), row(rules.prototype, n)
        candidates, count, tallies = row(system.candidates, n), row(system.counts, n), state.tallies[n]
        clock, error, stop, floor = state.clock[n], state.error[n], state.stop[n], state.floor[n]
        cost, total, squares, accepted = memory[COST], memory[SUM], memory[SQUARES], 0
        end, window_end = min(until, clock + quota), (clock // rules.variance_window + 1) * rules.variance_window
        oldest, temperature = tallies[1 + tallies[0]], memory[COOLED] * rules.temperatures[0]
        began = drawn = clock
        while clock < end and stop == RUNNING:
            if clock == drawn:
                _draw_block(system, candidates, count, key, clock, scratch)
                began, drawn = clock, clock + BLOCK
            pixel, soon = at(scratch.pixels, clock - began), at(scratch.pixels, clock - began + NEAR)
            u = at(scratch.chances, clock - began)
            prefetch(system.starts, at(scratch.pixels, clock - began + AHEAD))
            fetch_column(system, soon)
            prefetch(norms, soon)
            old = at(image, pixel)
            if len(levels) == 2:
                new = 1 - old
            else:
                new = int(high(bits(key, 2 * clock + 1)) * (len(levels) - 1))
                new += new >= old
            change, column = at(levels, new) - at(levels, old), column_of(system, pixel, 0)
            misfit = change * (change * at(norms, pixel) - 2 * correlate(system, residual, column))
            rise = misfit if rules.squared else math.sqrt(max(error + misfit, 0.0)) - math.sqrt(max(error, 0.0))
            if len(prototype):
                allowed = at(prototype, pixel)
                rise += rules.gamma * (max(at(levels, new), allowed) - max(at(levels, old), allowed))
            if rules.smoothness:
                around = surroundings(image, pixel, neighbours.offsets)
                bonds = unlike(image, around, neighbours, new) - unlike(image, around, neighbours, old)
                rise += rules.smoothness * bonds
            if len(rules.temperatures) > 1:
                temperature = memory[COOLED] * scheduled(rules.temperatures, clock * rules.pace)
            clock += 1
            if accepts(rise - rules.tie, temperature, u):
                image[pixel] = new
                shift(system, weights, residual, column, change)
                error += misfit
                accepted += 1
                if abs(rise) > rules.tie:
                    cost += rise
                    tallies[1 + tallies[0]] = clock
                    tallies[0] = tallies[0] + 1 if tallies[0] + 2 < len(tallies) else 0
                    oldest = tallies[1 + tallies[0]]
                if error <= floor:
                    stop = AT_FLOOR
            total += cost
            squares += cost * cost
            if clock == window_end:
                _close_window(memory, rules, total, squares)
                temperature = memory[COOLED] * rules.temperatures[0]
                cost, total, squares, window_end = 0.0, 0.0, 0.0, window_end + rules.variance_window
            if clock - oldest >= rules.rejection_window and stop == RUNNING:
                stop = FROZEN
        memory[COST], memory[SUM], memory[SQUARES] = cost, total, squares
        state.clock[n], state.evaluations[n], state.error[n], state.stop[n] = clock, clock, error, stop
        state.accepted[n] += accepted
