"""The step on the CPU."""

import math
from typing import Any

import numpy as np

from ...compiling import inline, kernel
from ..gibbs.rules import Rules
from ..moves.columns import column_of, correlate, shift
from ..moves.cpu import accepts, at, bits, high, low, pick, pixel_at, row
from ..moves.neighbours import surroundings, unlike
from ..state import Array, State, System
from .rules import DRAWS, FIRST_DRAW


@inline
def _along_ray(system: System, directions: Array, ray: int, u: float) -> tuple[Any, Any, Any]:
    """Return a random step along a ray, in whole pixels. Each doubling of its length is as likely as the last."""
    length = math.copysign(math.floor(max(system.slices, system.rows, system.cols) ** abs(2 * u - 1)), 2 * u - 1)
    z, y, x = length * directions[ray, 0], length * directions[ray, 1], length * directions[ray, 2]
    return math.floor(z + 0.5), math.floor(y + 0.5), math.floor(x + 0.5)


@inline
def _moved(system: System, pixel: int, z: int, y: int, x: int) -> int:
    """Return the pixel so many slices, rows and columns further, or 0 if that is outside the image."""
    line, col = divmod(pixel - system.origin, system.cols + 2)
    z, y, x = z + line // (system.rows + 2), y + line % (system.rows + 2), x + col
    inside = 0 <= z < system.slices and 0 <= y < system.rows and 0 <= x < system.cols
    return pixel_at(system, z, y, x) if inside else 0


@inline
def _switching_component(
    system: System, image: Array, directions: Array, key: int, counter: int, pixels: Array
) -> bool:
    """Complete ``pixels[0]`` to a parallelogram along two of its rays. Return whether its corners alternate."""
    first, last = column_of(system, pixels[0], 0)
    if first == last:
        return False
    for_rays, for_lengths, size = bits(key, counter + 1), bits(key, counter + 2), np.int64(last - first)
    ray_u = at(system.rays, np.int64(first) + int(high(for_rays) * size))
    ray_v = at(system.rays, np.int64(first) + int(low(for_rays) * size))
    u = _along_ray(system, directions, ray_u, high(for_lengths))
    v = _along_ray(system, directions, ray_v, low(for_lengths))
    p, q, s = pixels[0], _moved(system, pixels[0], *u), _moved(system, pixels[0], *v)
    r = _moved(system, p, u[0] + v[0], u[1] + v[1], u[2] + v[2])
    pixels[1], pixels[2], pixels[3] = q, r, s
    return p != r and q != s and image[p] == image[r] and image[q] == image[s] and image[p] != image[q]


@inline
def _chord(system: System, image: Array, offsets: Array, key: int, counter: int, pixels: Array) -> bool:
    """Find the pixel just beyond a run of one label that begins at ``pixels[0]``. Return whether the run can shift.

    It needs another label before it and twice after it, or the shift could not be undone in the same way.
    """
    step, p = at(offsets, int(high(bits(key, counter + 1)) * len(offsets))), pixels[0]
    label, around = image[p], image[p - step]
    if around == label or around >= len(system.levels):
        return False
    q = p + step
    while image[q] == label:
        q += step
    pixels[1] = q
    return image[q] == around and image[q + step] == around


@inline
def _relabel(system: System, state: State, rules: Rules, n: int, pixel: int, new: int) -> tuple[float, float]:
    """Give a pixel of chain `n` a new label. Return the rise of the error, and that of the penalties."""
    image, residual, prior = state.image[n], state.residual[n], row(rules.label_energies, n)
    old, column = np.int64(image[pixel]), column_of(system, pixel, 0)
    change = system.levels[new] - system.levels[old]
    misfit = change * (change * row(system.norms, n)[pixel] - 2 * correlate(system, residual, column))
    around = surroundings(image, pixel, rules.neighbours.offsets)
    bonds = unlike(image, around, rules.neighbours, new) - unlike(image, around, rules.neighbours, old)
    image[pixel] = new
    shift(system, row(system.weights, n), residual, column, change)
    return misfit, rules.smoothness * bonds + (prior[pixel, new] - prior[pixel, old] if len(prior) else 0.0)


def new_scratch(system: System, rules: Rules) -> np.ndarray:
    return np.zeros(4, np.int64)


@kernel
def advance(
    system: System, state: State, rules: Rules, first: int, last: int, until: int, quota: int, pixels: Array
) -> None:
    """Look for switching components and then for chords, and swap their labels by the Metropolis rule."""
    swaps = rules.swaps
    for n in range(first, last):
        image, key, movable = state.image[n], state.key[n], row(swaps.movable, n)
        end = min(until, state.clock[n] + quota)
        for attempt in range(state.clock[n] - rules.began, end - rules.began):
            counter = FIRST_DRAW + DRAWS * (rules.sweep * (swaps.switches + swaps.shifts) + attempt)
            z = bits(key, counter)
            pixels[0] = pick(system, row(system.candidates, n), row(system.counts, n), high(z))
            if not pixels[0]:
                continue
            if attempt < swaps.switches:
                size, found = 4, _switching_component(system, image, swaps.directions, key, counter, pixels)
            else:
                size, found = 2, _chord(system, image, rules.neighbours.offsets, key, counter, pixels)
            for corner in range(size):
                found = found and movable[pixels[corner]]
            if not found:
                continue
            state.evaluations[n] += 1
            both, misfit, penalty = np.int64(image[pixels[0]]) + np.int64(image[pixels[1]]), 0.0, 0.0
            # The swap is made one pixel at a time, since they share rays and bonds. Made again, it is undone.
            for _ in range(2):
                for corner in range(size):
                    rises = _relabel(system, state, rules, n, pixels[corner], both - image[pixels[corner]])
                    misfit, penalty = misfit + rises[0], penalty + rises[1]
                if found and accepts(
                    misfit / (2 * rules.noise**2) + penalty, rules.temperature / rules.betas[n], low(z)
                ):
                    state.error[n] += misfit
                    state.accepted[n] += 1
                    break
                found = False
        state.clock[n] = end
