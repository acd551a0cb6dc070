"""The step on the CPU."""

from typing import NamedTuple

import numpy as np

from ...compiling import inline, kernel
from ..moves.columns import Column, column_of, correlate, shift, take_back, try_pair
from ..moves.cpu import accepts, at, bits, high, low, pixel_at, row, scheduled
from ..moves.lookahead import AHEAD, BLOCK, NEAR, draw_pairs, fetch_column, prefetch
from ..state import AT_FLOOR, RUNNING, Array, State, System
from .rules import DRAWS, TRIES, Rules


class Scratch(NamedTuple):
    """The working memory of one call.

    For sequential sampling each view has a binary tree with its squared residuals as leaves and their sums above, so
    drawing a ray or changing a residual takes logarithmic time. A node is always computed anew from its children, so
    rounding does not depend on when the tree was built, and a resumed run makes the same moves.
    """

    saved: Array
    firsts: Array  # (BLOCK + AHEAD,) uniform draws
    seconds: Array
    trees: Array  # (views, 2 * leaves), zero at first


@inline
def _build_trees(trees: Array, rules: Rules, residual: Array) -> None:
    leaves = trees.shape[1] // 2
    for view in range(len(trees)):
        for place in range(rules.rays.shape[1]):
            trees[view, leaves + place] = residual[rules.rays[view, place]] ** 2
        for node in range(leaves - 1, 0, -1):
            trees[view, node] = trees[view, 2 * node] + trees[view, 2 * node + 1]


@inline
def _update_trees(trees: Array, system: System, rules: Rules, residual: Array, column: Column) -> None:
    """Bring the trees up to date on the rays of a column. Each ray leaves to the next the nodes that they share."""
    one, leaves = np.uint64(1), trees.shape[1] // 2
    for entry in range(column[0], column[1]):
        ray, shared = np.uint32(system.rays[entry]), np.uint64(0)
        view = np.uint32(rules.places[ray, 0])
        if entry + one < column[1]:
            following = np.uint32(system.rays[entry + one])
            shared = np.uint64((leaves + rules.places[following, 1]) * (rules.places[following, 0] == view))
        node, total = np.uint64(leaves + rules.places[ray, 1]), residual[ray] ** 2
        while node != shared:
            trees[view, node] = total
            total += trees[view, node ^ one]
            node, shared = node >> one, shared >> one


@inline
def _meeting_point(lines: Array, i: int, j: int) -> tuple[float, float, float]:
    """Return the slice, row and column where two rays cross. In a volume it is the point of `i` nearest to `j`."""
    if lines.shape[1] == 3:
        determinant = lines[i, 0] * lines[j, 1] - lines[j, 0] * lines[i, 1]
        x = (lines[i, 2] * lines[j, 1] - lines[j, 2] * lines[i, 1]) / determinant
        return 0.0, (lines[i, 0] * lines[j, 2] - lines[j, 0] * lines[i, 2]) / determinant, x
    cosine, along_i, along_j = 0.0, 0.0, 0.0
    for axis in range(3):
        gap = lines[j, axis] - lines[i, axis]
        cosine += lines[i, 3 + axis] * lines[j, 3 + axis]
        along_i += gap * lines[i, 3 + axis]
        along_j += gap * lines[j, 3 + axis]
    t = (along_i - cosine * along_j) / (1 - cosine * cosine)
    return lines[i, 0] + t * lines[i, 3], lines[i, 1] + t * lines[i, 4], lines[i, 2] + t * lines[i, 5]


@inline
def _crossing(
    trees: Array, system: System, rules: Rules, movable: Array, key: int, counter: int, otherwise: int
) -> int:
    """Return a pixel where two rays cross that were drawn by their squared residuals."""
    leaves, (views, size) = trees.shape[1] // 2, rules.rays.shape
    for draw in range(counter, counter + 2 * TRIES, 2):
        for_views, for_rays = bits(key, draw), bits(key, draw + 1)
        first, second = int(high(for_views) * views), int(low(for_views) * (views - 1))
        second += second >= first
        one, other = trees[first], trees[second]
        # Both descents in one loop, so that each fills the other's waits for memory.
        i, j, u, v = 1, 1, high(for_rays) * one[1], low(for_rays) * other[1]
        while i < leaves:
            left_i, left_j = at(one, 2 * i), at(other, 2 * j)
            i, j = 2 * i + (left_i <= u), 2 * j + (left_j <= v)
            u, v = u - left_i * (i & 1), v - left_j * (j & 1)
        i, j = rules.rays[first, min(i - leaves, size - 1)], rules.rays[second, min(j - leaves, size - 1)]
        z, y, x = _meeting_point(rules.lines, i, j)
        z, y, x = z + 0.5, y + 0.5, x + 0.5
        if 0 <= x < system.cols and 0 <= y < system.rows and 0 <= z < system.slices:
            pixel = pixel_at(system, int(z) & -rules.block, int(y) & -rules.block, int(x) & -rules.block)
            if at(movable, pixel):
                return pixel
    return otherwise


@inline
def _look_ahead(system: System, image: Array, pixels: Array, place: int) -> None:
    prefetch(system.starts, at(pixels, place + AHEAD))
    fetch_column(system, at(pixels, place + NEAR))
    prefetch(image, at(pixels, place + NEAR))


def new_scratch(system: System, rules: Rules) -> Scratch:
    views, rays = rules.rays.shape
    leaves = 2 ** (rays - 1).bit_length() if rules.sequential else 0
    firsts, seconds = np.empty((2, BLOCK + AHEAD), np.int64)
    return Scratch(np.empty(system.longest), firsts, seconds, np.zeros((views, 2 * leaves)))


@kernel
def advance(
    system: System, state: State, rules: Rules, first: int, last: int, until: int, quota: int, scratch: Scratch
) -> None:
    """Add a random amount to a pixel, and in a negotiation take it from another."""
    saved, firsts, seconds, trees = scratch
    for n in range(first, last):
        image, residual, key, scales = state.image[n], state.residual[n], state.key[n], row(rules.scales, n)
        weights, norms, movable = row(system.weights, n), row(system.norms, n), row(rules.movable, n)
        candidates, count = row(system.candidates, n), row(system.counts, n)
        clock, error, stop, accepted = state.clock[n], state.error[n], state.stop[n], 0
        end = min(until, clock + quota)
        if rules.sequential:
            _build_trees(trees, rules, residual)
        began = drawn = clock
        while clock < end and stop == RUNNING:
            if clock == drawn:
                draw_pairs(system, candidates, count, key, DRAWS * clock, DRAWS, firsts, seconds, len(firsts))
                began, drawn = clock, clock + BLOCK
            a, how = at(firsts, clock - began), bits(key, DRAWS * clock + 1)
            b = at(seconds, clock - began) if rules.negotiate else 0
            if rules.sequential:
                a = _crossing(trees, system, rules, movable, key, DRAWS * clock + 2, a)
            else:
                _look_ahead(system, image, firsts, clock - began)
                if rules.negotiate:
                    _look_ahead(system, image, seconds, clock - began)
                else:
                    prefetch(norms, at(firsts, clock - began + NEAR))
            progress = (clock - rules.began) * rules.pace
            to_a, to_b = (2 * high(how) - 1) * (scales[0] * scheduled(rules.amplitudes, progress)), 0.0
            to_a = min(max(to_a, rules.lowest - at(image, a)), rules.highest - at(image, a))
            if rules.negotiate:
                if rules.sequential:
                    b = _crossing(trees, system, rules, movable, key, DRAWS * clock + 2 + 2 * TRIES, b)
                ratio = at(rules.sizes, b) / at(rules.sizes, a) if len(rules.sizes) else 1.0
                to_a = min(max(to_a, (at(image, b) - rules.highest) * ratio), (at(image, b) - rules.lowest) * ratio)
                to_a *= a != b
                to_b = -to_a / ratio
            clock += 1
            if to_a == 0:
                continue
            column_a, column_b = column_of(system, a, 0), column_of(system, b, 1)  # pixel 0 has no rays
            if rules.negotiate:
                rise = try_pair(system, weights, residual, saved, column_a, to_a, column_b, to_b, 2.0)
            else:
                rise = to_a * (to_a * at(norms, a) - 2 * correlate(system, residual, column_a))
            if accepts(rise, scales[1] * scheduled(rules.temperatures, progress), low(how)):
                image[a] = min(max(at(image, a) + to_a, rules.lowest), rules.highest)
                if rules.negotiate:
                    image[b] = min(max(at(image, b) + to_b, rules.lowest), rules.highest)
                    shift(system, weights, residual, column_b, to_b)
                else:
                    shift(system, weights, residual, column_a, to_a)
                if rules.sequential:
                    _update_trees(trees, system, rules, residual, column_a)
                    _update_trees(trees, system, rules, residual, column_b)
                error += rise
                accepted += 1
                stop = AT_FLOOR if error <= state.floor[n] else stop
            elif rules.negotiate:
                take_back(system, residual, saved, column_a)
        state.clock[n], state.evaluations[n], state.error[n], state.stop[n] = clock, clock, error, stop
        state.accepted[n] += accepted
