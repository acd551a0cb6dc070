"""The step on a GPU: its proposal and its rule, for the kernel in `warp_loop`.

Each thread makes one attempt to find pixels that can swap. The whole warp then evaluates the first that is found.
"""

import triton
import triton.language as tl

from .. import warp_loop
from ..gibbs.rules import Rules
from ..moves.gpu import (
    RUNNING,
    WARP,
    Chain,
    Tiles,
    accepts,
    at,
    below,
    bits,
    bonds_lost,
    change_pixel,
    column_of,
    high,
    label_of,
    low,
    misfit_of,
    pick,
    pixel_at,
)
from ..records import length, row
from ..state import State, System
from .rules import DRAWS, FIRST_DRAW

_DRAWS, _FIRST_DRAW = tl.constexpr(DRAWS), tl.constexpr(FIRST_DRAW)


@triton.jit
def _along_ray(system: System, rules: Rules, entry: tl.tensor, exists: tl.tensor, u: tl.tensor) -> tl.tuple:
    """Return a random step along a ray, in whole pixels. Each doubling of its length is as likely as the last."""
    side = tl.maximum(tl.load(system.slices), tl.maximum(tl.load(system.rows), tl.load(system.cols)))
    size = tl.floor(tl.exp(tl.abs(2 * u - 1) * tl.log(side.to(tl.float64))))
    size = tl.where(2 * u < 1, -size, size)
    direction = rules.swaps.directions.data + 3 * tl.load(system.rays.data + entry, exists, 0).to(tl.int64)
    z, y, x = size * tl.load(direction), size * tl.load(direction + 1), size * tl.load(direction + 2)
    return tl.floor(z + 0.5).to(tl.int64), tl.floor(y + 0.5).to(tl.int64), tl.floor(x + 0.5).to(tl.int64)


@triton.jit
def _switching_component(system: System, chain: Chain, rules: Rules, p: tl.tensor, counter: tl.tensor) -> tl.tuple:
    """Return the other corners of a parallelogram along two rays of each pixel, and whether all four alternate."""
    first, size = column_of(system, p)
    for_rays, for_lengths = bits(chain.key, counter + 1), bits(chain.key, counter + 2)
    uz, uy, ux = _along_ray(system, rules, first + below(size, high(for_rays)), size > 0, high(for_lengths))
    vz, vy, vx = _along_ray(system, rules, first + below(size, low(for_rays)), size > 0, low(for_lengths))
    place = p - tl.load(system.origin).to(tl.int32)
    across, down = tl.load(system.cols).to(tl.int32) + 2, tl.load(system.rows).to(tl.int32) + 2
    z, y, x = place // across // down, place // across % down, place % across
    q, s = pixel_at(system, z + uz, y + uy, x + ux), pixel_at(system, z + vz, y + vy, x + vx)
    r = pixel_at(system, z + uz + vz, y + uy + vy, x + ux + vx)
    at_p, at_q, movable = label_of(chain, p), label_of(chain, q), row(rules.swaps.movable, chain.n)
    alternate = (p != r) & (q != s) & (at_p == label_of(chain, r)) & (at_q == label_of(chain, s)) & (at_p != at_q)
    are_free = (tl.load(movable + q) != 0) & (tl.load(movable + r) != 0) & (tl.load(movable + s) != 0)
    return q, r, s, alternate & are_free & (size > 0)


@triton.jit
def _chord(system: System, chain: Chain, rules: Rules, p: tl.tensor, counter: tl.tensor, tiles: Tiles) -> tl.tuple:
    """Return the pixel just beyond the run of each pixel's label in a random direction, and whether it can shift."""
    offsets = rules.neighbours.offsets
    step = tl.load(offsets.data + below(length(offsets), high(bits(chain.key, counter + 1)))).to(tl.int32)
    label, around = label_of(chain, p), tl.load(chain.image + p - step, p > 0, 0).to(tl.int32)
    begins = (p > 0) & (around != label) & (around < length(system.levels))
    q, beyond, going = p, label, begins
    while tl.max(going.to(tl.int32), 0) > 0:  # the frame's label ends every run
        q = tl.where(going, q + step, q)
        beyond = tl.where(going, tl.load(chain.image + q).to(tl.int32), beyond)
        going &= beyond == label
    ends = begins & (beyond == around)
    ends &= tl.load(chain.image + q + step, ends, 0).to(tl.int32) == around
    return q, ends & (tl.load(row(rules.swaps.movable, chain.n) + q) != 0)


@triton.jit
def _propose(
    system: System, chain: Chain, rules: Rules, clock: tl.tensor, error: tl.tensor, until: tl.tensor, tiles: Tiles
) -> tl.tuple:
    """Look for switching components, and after those attempts for chords. A chord's last two pixels are 0."""
    attempt, switches = clock - tl.load(rules.began) + tl.arange(0, tiles.ahead), tl.load(rules.swaps.switches)
    counter = (tl.load(rules.sweep) * (switches + tl.load(rules.swaps.shifts)) + attempt) * _DRAWS + _FIRST_DRAW
    z = bits(chain.key, counter)
    p = pick(chain, high(z))
    q, wanted = _chord(system, chain, rules, tl.where(attempt < switches, 0, p), counter, tiles)
    r, s = tl.zeros_like(p), tl.zeros_like(p)
    if not rules.swaps.directions.is_empty:
        corner, r, s, alternate = _switching_component(
            system, chain, rules, tl.where(attempt < switches, p, 0), counter
        )
        q, r, s = tl.where(alternate, corner, q), tl.where(alternate, r, 0), tl.where(alternate, s, 0)
        wanted |= alternate
    return tl.minimum(until - clock, tiles.ahead), wanted, (p, q, r, s, low(z))


@triton.jit
def _swap(system: System, chain: Chain, rules: Rules, pixels: tl.tensor, both: tl.tensor, tiles: Tiles) -> tl.tuple:
    """Give each pixel the other of two labels with the sum `both`. Return the rise of the error and the penalties."""
    misfit, penalty = tl.full([], 0, tl.float64), tl.full([], 0, tl.float64)
    for corner in range(tl.sum((pixels > 0).to(tl.int32), 0)):
        pixel = at(pixels, corner)
        old = label_of(chain, pixel)
        new = both - old
        change = tl.load(system.levels.data + new) - tl.load(system.levels.data + old)
        alone = tl.broadcast_to(pixel, [1])
        misfit += tl.sum(misfit_of(system, chain, alone, change, tiles), 0)
        penalty += tl.load(rules.smoothness) * tl.sum(bonds_lost(chain, rules.neighbours, alone, old, new, tiles), 0)
        if not rules.label_energies.is_empty:
            prior = row(rules.label_energies, chain.n) + pixel.to(tl.int64) * length(system.levels)
            penalty += tl.load(prior + new) - tl.load(prior + old)
        change_pixel(system, chain, pixel, new, change)
    return misfit, penalty


@triton.jit
def _settle(
    system: System,
    chain: Chain,
    rules: Rules,
    clock: tl.tensor,
    error: tl.tensor,
    proposals: tl.tuple,
    first: tl.tensor,
    found: tl.tensor,
    tiles: Tiles,
) -> tl.tuple:
    made, misfit, evaluated = found, tl.full([], 0, tl.float64), found.to(tl.int32)
    if found:
        p, q, corner = at(proposals[0], first), at(proposals[1], first), tl.arange(0, 4)
        others = tl.where(corner == 2, at(proposals[2], first), at(proposals[3], first))
        pixels, both = (
            tl.where(corner == 0, p, tl.where(corner == 1, q, others)),
            label_of(chain, p) + label_of(chain, q),
        )
        # The swap is made one pixel at a time, since they share rays and bonds. Made again, it is undone.
        misfit, penalty = _swap(system, chain, rules, pixels, both, tiles)
        noise, temperature = tl.load(rules.noise), tl.load(rules.temperature) / tl.load(rules.betas.data + chain.n)
        made = accepts(misfit / (2 * noise * noise) + penalty, temperature, at(proposals[4], first))
        if made == 0:
            _swap(system, chain, rules, pixels, both, tiles)
    return first + evaluated, evaluated, 0, made, misfit, RUNNING


def advance(system: System, state: State, rules: Rules, until: int, quota: int) -> None:
    tiles = Tiles(WARP.value, len(rules.neighbours.offsets))
    # A round can change eight pixels.
    warp_loop.launch(_propose, _settle, tiles, system, state, rules, until, quota // 8)
