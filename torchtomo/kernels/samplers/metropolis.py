"""Metropolis moves on grey values."""

from typing import NamedTuple

import numpy as np

from .lookahead import AHEAD, BLOCK, NEAR, draw_pairs, fetch_column, prefetch
from .moves import (
    AT_FLOOR,
    RUNNING,
    Array,
    State,
    System,
    accepts,
    at,
    bits,
    column,
    high,
    inline,
    kernel,
    low,
    overlap,
    row,
    scheduled,
    shift,
    take_back,
    try_pair,
)

TRIES = 4  # pairs of rays drawn for a pixel before a uniform draw takes their place
DRAWS = 2 + 4 * TRIES  # random numbers set aside for a step


class Rules(NamedTuple):
    """What holds on one level of the multigrid with one kind of sampling."""

    negotiate: bool
    sequential: bool
    lowest: float
    highest: float
    amplitudes: Array
    temperatures: Array
    scales: Array  # (slices, 2) factors on the two
    origin: int  # the time at which the schedules begin
    pace: float  # 1 / their length
    views: int
    lines: Array  # (rays, 3) a * col + b * row = c
    rows: int
    cols: int
    block: int  # the side of the blocks that change as one
    areas: Array  # (pixels,) of the blocks, or empty if all are equal
    movable: Array  # (slices, pixels)


class Scratch(NamedTuple):
    """A view's tree has its squared residuals as leaves and their sums above, so a draw or a change takes log time.

    A node is always the sum of its children as they are now. It does not matter when the tree was built.
    """

    saved: Array
    firsts: Array  # (BLOCK + AHEAD,) uniform draws
    seconds: Array
    trees: Array  # (views, 2 * leaves), zero at first


@inline
def _plant(trees: Array, residual: Array, bins: int) -> None:
    leaves = trees.shape[1] // 2
    for view in range(len(trees)):
        for place in range(bins):
            trees[view, leaves + place] = residual[view * bins + place] ** 2
        for node in range(leaves - 1, 0, -1):
            trees[view, node] = trees[view, 2 * node] + trees[view, 2 * node + 1]


@inline
def _tend(trees: Array, system: System, residual: Array, pixel: int, bins: int) -> None:
    """Bring the trees up to date on the rays of a pixel."""
    one = np.uint64(1)
    for entry in column(system, pixel):
        ray = np.uint32(system.rays[entry])
        view = ray // np.uint32(bins)
        node, total = np.uint64(trees.shape[1] // 2 + ray - view * bins), residual[ray] ** 2
        while node:
            trees[view, node] = total
            total += trees[view, node ^ one]
            node >>= one


@inline
def _crossing(trees: Array, rules: Rules, movable: Array, bins: int, key: int, counter: int, otherwise: int) -> int:
    """Return a pixel where two rays cross that were drawn by their squared residuals."""
    leaves, lines = trees.shape[1] // 2, rules.lines
    for draw in range(counter, counter + 2 * TRIES, 2):
        for_views, for_rays = bits(key, draw), bits(key, draw + 1)
        first, second = int(high(for_views) * rules.views), int(low(for_views) * (rules.views - 1))
        second += second >= first
        one, other = trees[first], trees[second]
        # Both descents in one loop, so that each fills the other's waits for memory.
        i, j, u, v = 1, 1, high(for_rays) * one[1], low(for_rays) * other[1]
        while i < leaves:
            left_i, left_j = at(one, 2 * i), at(other, 2 * j)
            i, j = 2 * i + (left_i <= u), 2 * j + (left_j <= v)
            u, v = u - left_i * (i & 1), v - left_j * (j & 1)
        i, j = first * bins + min(i - leaves, bins - 1), second * bins + min(j - leaves, bins - 1)
        determinant = lines[i, 0] * lines[j, 1] - lines[j, 0] * lines[i, 1]
        x = (lines[i, 2] * lines[j, 1] - lines[j, 2] * lines[i, 1]) / determinant + 0.5
        y = (lines[i, 0] * lines[j, 2] - lines[j, 0] * lines[i, 2]) / determinant + 0.5
        if 0 <= x < rules.cols and 0 <= y < rules.rows:
            pixel = ((int(y) & -rules.block) + 1) * (rules.cols + 2) + (int(x) & -rules.block) + 1
            if at(movable, pixel):
                return pixel
    return otherwise


@inline
def _look_ahead(system: System, image: Array, pixels: Array, place: int) -> None:
    prefetch(system.starts, at(pixels, place + AHEAD))
    fetch_column(system, at(pixels, place + NEAR))
    prefetch(image, at(pixels, place + NEAR))


@kernel
def advance(
    system: System, state: State, rules: Rules, first: int, last: int, until: int, quota: int, scratch: Scratch
) -> None:
    """Add a random amount to a pixel, and in a negotiation take it from another."""
    saved, firsts, seconds, trees = scratch
    bins = state.residual.shape[1] // rules.views
    for n in range(first, last):
        image, residual, key, scales = state.image[n], state.residual[n], state.key[n], row(rules.scales, n)
        weights, norms, movable = row(system.weights, n), row(system.norms, n), row(rules.movable, n)
        candidates, count = row(system.candidates, n), row(system.counts, n)
        clock, error, stop, accepted = state.clock[n], state.error[n], state.stop[n], 0
        end = min(until, clock + quota)
        if rules.sequential:
            _plant(trees, residual, bins)
        began = drawn = clock
        while clock < end and stop == RUNNING:
            if clock == drawn:
                draw_pairs(system, candidates, count, key, DRAWS * clock, DRAWS, firsts, seconds, len(firsts))
                began, drawn = clock, clock + BLOCK
            a, how = at(firsts, clock - began), bits(key, DRAWS * clock + 1)
            b = at(seconds, clock - began) if rules.negotiate else 0
            if rules.sequential:
                a = _crossing(trees, rules, movable, bins, key, DRAWS * clock + 2, a)
            else:
                _look_ahead(system, image, firsts, clock - began)
                if rules.negotiate:
                    _look_ahead(system, image, seconds, clock - began)
                else:
                    prefetch(norms, at(firsts, clock - began + NEAR))
            progress = (clock - rules.origin) * rules.pace
            to_a, to_b = (2 * high(how) - 1) * (scales[0] * scheduled(rules.amplitudes, progress)), 0.0
            to_a = min(max(to_a, rules.lowest - at(image, a)), rules.highest - at(image, a))
            if rules.negotiate:
                if rules.sequential:
                    b = _crossing(trees, rules, movable, bins, key, DRAWS * clock + 2 + 2 * TRIES, b)
                ratio = at(rules.areas, b) / at(rules.areas, a) if len(rules.areas) else 1.0
                to_a = min(max(to_a, (at(image, b) - rules.highest) * ratio), (at(image, b) - rules.lowest) * ratio)
                to_a *= a != b
                to_b = -to_a / ratio
            clock += 1
            if to_a == 0:
                continue
            if rules.negotiate:
                rise = try_pair(system, weights, residual, saved, a, to_a, b, to_b, 2.0)
            else:
                rise = to_a * (to_a * at(norms, a) - 2 * overlap(system, residual, a))
            if accepts(rise, scales[1] * scheduled(rules.temperatures, progress), low(how)):
                image[a] = min(max(at(image, a) + to_a, rules.lowest), rules.highest)
                if rules.negotiate:
                    image[b] = min(max(at(image, b) + to_b, rules.lowest), rules.highest)
                    shift(system, weights, residual, b, to_b)
                else:
                    shift(system, weights, residual, a, to_a)
                if rules.sequential:
                    _tend(trees, system, residual, a, bins)
                    _tend(trees, system, residual, b, bins)  # pixel 0 has no rays
                error += rise
                accepted += 1
                stop = AT_FLOOR if error <= state.floor[n] else stop
            elif rules.negotiate:
                take_back(system, residual, saved, a)
        state.clock[n], state.evaluations[n], state.error[n], state.stop[n] = clock, clock, error, stop
        state.accepted[n] += accepted
