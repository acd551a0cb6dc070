"""The step on the CPU."""

from typing import NamedTuple

import numpy as np

from ...compiling import inline, kernel
from ..moves.columns import column_of, shift, take_back, try_pair
from ..moves.cpu import accepts, at, bits, high, low, pick, row, scheduled
from ..moves.lookahead import BLOCK, NEAR, draw_pairs, fetch_column, prefetch
from ..moves.neighbours import occupied
from ..state import AT_FLOOR, RUNNING, STUCK, Array, State, System
from .rules import ATTEMPTS, DRAWS, HELD, IDLE, TRIES, Rules


class Scratch(NamedTuple):
    """A block of attempts, thinned out in place to those that have to be evaluated."""

    saved: Array
    sources: Array
    destinations: Array
    attempts: Array  # the position of each among all attempts of the block
    proposals: Array  # and its position among those attempts that proposed a move


@inline
def _on_boundary(
    system: System, image: Array, candidates: Array, count: int, offsets: Array, key: int, counter: int, source: bool
) -> int:
    """Return the first pixel drawn that is on a boundary, or 0: a particle for a `source`, and else an empty place."""
    for draw in range(counter, counter + TRIES):
        pixel = pick(system, candidates, count, high(bits(key, draw)) if source else low(bits(key, draw)))
        label = at(image, pixel)
        if source:
            if (label > 0) & (occupied(image, pixel, offsets, label) < len(offsets)):
                return pixel
        elif occupied(image, pixel, offsets, label + 1) > 0:
            return pixel
    return 0


@inline
def _can_give(rules: Rules, a: int, b: int) -> bool:
    """Return whether a pixel with label `a` can hand something to one with label `b`."""
    return a > b if rules.swap else (a > 0) & (b < rules.top)


@inline
def _takes(rules: Rules, error: float, rise: float, clock: int, u: float) -> bool:
    if rise <= rules.tie:
        return True
    if not len(rules.temperatures):
        return u < rules.p2
    if rules.power != 1:
        rise = max(error + rise, 0.0) ** (1 / rules.power) - max(error, 0.0) ** (1 / rules.power)
    return accepts(rise, scheduled(rules.temperatures, clock * rules.pace), u)


@inline
def _keep_proposals(image: Array, rules: Rules, scratch: Scratch, size: int) -> int:
    """Keep the pairs between which something can move, source first, and return their number.

    Here and in the neighbour test no branch depends on the image, because the processor could not predict it.
    """
    kept = 0
    for place in range(size):
        a, b = scratch.sources[place], scratch.destinations[place]
        forward, back = _can_give(rules, at(image, a), at(image, b)), _can_give(rules, at(image, b), at(image, a))
        turn, slot = (a ^ b) * (1 - forward), np.uint64(kept)
        scratch.sources[slot], scratch.destinations[slot], scratch.attempts[slot] = a ^ turn, b ^ turn, place
        scratch.proposals[slot] = kept
        kept += int((forward | back) & (a != b))
    return kept


@inline
def _keep_gathering(image: Array, rules: Rules, scratch: Scratch, size: int, key: int, attempts: int) -> int:
    """Keep the proposals that pass the neighbour test, and return their number."""
    kept = 0
    for place in range(size):
        a, b, attempt = scratch.sources[place], scratch.destinations[place], scratch.attempts[place]
        arrives, slot = at(image, a) + 0 if rules.swap else at(image, b) + 1, np.uint64(kept)
        gathers = occupied(image, a, rules.offsets, at(image, a)) <= occupied(image, b, rules.offsets, arrives)
        scratch.sources[slot], scratch.destinations[slot] = a, b
        scratch.attempts[slot], scratch.proposals[slot] = attempt, place
        kept += int(gathers | (high(bits(key, DRAWS * (attempts + attempt))) < rules.p1))
    return kept


@inline
def _on_a_ray(system: System, residual: Array, pixel: int, u: float) -> float:
    """Return the residual of a random ray through a pixel, times its weight there, or 0 if there is none."""
    first, end = column_of(system, pixel, 0)
    if first == end:
        return 0.0
    entry = first + np.uint64(u * np.int64(end - first))
    return system.coefficients[entry] * residual[np.uint32(system.rays[entry])]


@inline
def _keep_promising(
    system: System, residual: Array, slack: float, scratch: Scratch, size: int, key: int, attempts: int
) -> int:
    """Keep the moves from a ray that is too full to one that is too empty, and return their number."""
    kept = 0
    for place in range(size):
        a, b, attempt = scratch.sources[place], scratch.destinations[place], scratch.attempts[place]
        z = bits(key, DRAWS * (attempts + attempt) + 2)
        if _on_a_ray(system, residual, a, high(z)) < -slack and _on_a_ray(system, residual, b, low(z)) > slack:
            scratch.sources[kept], scratch.destinations[kept] = a, b
            scratch.attempts[kept], scratch.proposals[kept] = attempt, scratch.proposals[place]
            kept += 1
    return kept


@inline
def _jump(
    system: System,
    image: Array,
    weights: Array,
    residual: Array,
    rules: Rules,
    saved: Array,
    a: int,
    b: int,
    error: float,
    clock: int,
    u: float,
) -> tuple[bool, float]:
    """Evaluate a move. Return whether it was made, and the rise of the error."""
    levels, old_a, old_b = system.levels, np.int64(at(image, a)), np.int64(at(image, b))
    new_a, new_b = (old_b, old_a) if rules.swap else (old_a - 1, old_b + 1)
    to_a, to_b = at(levels, new_a) - at(levels, old_a), at(levels, new_b) - at(levels, old_b)
    column_a, column_b = column_of(system, a, 0), column_of(system, b, 1)
    if rules.power == 1:  # with the power as a constant, the usual case compiles without a call of pow()
        rise = try_pair(system, weights, residual, saved, column_a, to_a, column_b, to_b, 1.0)
    else:
        rise = try_pair(system, weights, residual, saved, column_a, to_a, column_b, to_b, rules.power)
    if not _takes(rules, error, rise, clock, u):
        take_back(system, residual, saved, column_a)
        return False, 0.0
    image[a], image[b] = new_a, new_b
    shift(system, weights, residual, column_b, to_b)
    return True, rise


def new_scratch(system: System, rules: Rules) -> Scratch:
    return Scratch(np.empty(system.longest), *np.empty((4, BLOCK), np.int64))


@kernel
def advance(
    system: System, state: State, rules: Rules, first: int, last: int, until: int, quota: int, scratch: Scratch
) -> None:
    """Offer particles a jump to a random pixel.

    Attempts are screened a block at a time. A move makes the rest of its block stale, and that is drawn again, so the
    size of the blocks does not change the result.
    """
    saved, sources, destinations, places, ranks = scratch
    for n in range(first, last):
        image, residual, key, tallies = state.image[n], state.residual[n], state.key[n], state.tallies[n]
        weights, candidates, count = row(system.weights, n), row(system.candidates, n), row(system.counts, n)
        clock, error, stop, accepted, screened = state.clock[n], state.error[n], state.stop[n], 0, 0
        attempts, idle, held = tallies[ATTEMPTS], tallies[IDLE], tallies[HELD]
        end, usual = attempts + (1 + quota // 8 if rules.boundary else quota), 8.0
        while clock < until and attempts < end and stop == RUNNING:
            counter = DRAWS * attempts + 1
            if rules.boundary:
                a = held if held else _on_boundary(system, image, candidates, count, rules.offsets, key, counter, True)
                b = _on_boundary(system, image, candidates, count, rules.offsets, key, counter, False) if a else 0
                sources[0], destinations[0], places[0], ranks[0], held = a, b, 0, 0, 0 if b else a
                size, proposed = 1, np.int64(b > 0 and a != b and _can_give(rules, at(image, a), at(image, b)))
            else:
                size = min(int(usual) + 4, BLOCK, rules.patience - idle)
                draw_pairs(system, candidates, count, key, counter, DRAWS, sources, destinations, size)
                proposed = _keep_proposals(image, rules, scratch, size)
            kept = proposed if rules.p1 == 1 else _keep_gathering(image, rules, scratch, proposed, key, attempts)
            if rules.guided:
                kept = _keep_promising(system, residual, rules.slack, scratch, kept, key, attempts)
            idle, fetched, began = idle + size, 0, clock
            for k in range(kept):
                prefetch(system.starts, sources[k])
                prefetch(system.starts, destinations[k])
            for k in range(kept):
                while fetched < min(k + NEAR, kept):
                    fetch_column(system, at(sources, fetched))
                    fetch_column(system, at(destinations, fetched))
                    fetched += 1
                u = low(bits(key, DRAWS * (attempts + places[k])))
                moved, rise = _jump(
                    system, image, weights, residual, rules, saved, sources[k], destinations[k], error, clock, u
                )
                clock, idle = clock + 1, size - places[k] - 1
                if moved or clock == until:
                    size, proposed, idle = places[k] + 1, ranks[k] + 1, 0
                    error, accepted = error + rise, accepted + moved
                    stop = AT_FLOOR if moved and error <= state.floor[n] else stop
                    break
            attempts, screened = attempts + size, screened + proposed - (clock - began)
            usual += (1.5 * size - usual) / 8
            stop = STUCK if idle >= rules.patience else stop
        tallies[ATTEMPTS], tallies[IDLE], tallies[HELD] = attempts, idle, held
        state.clock[n], state.evaluations[n], state.error[n], state.stop[n] = clock, clock, error, stop
        state.accepted[n] += accepted
        state.screened[n] += screened
