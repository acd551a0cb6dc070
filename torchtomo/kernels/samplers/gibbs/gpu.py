"""The step on a GPU: its proposal and its rule, for the kernel in `warp_loop`."""

import math
from typing import NamedTuple

import triton
import triton.language as tl

from .. import warp_loop
from ..moves.gpu import RUNNING, Chain, Tiles, at, bits, change_pixel, correlate, high, label_of, low
from ..records import length, row
from ..state import Array, Neighbours, State, System
from .rules import Rules

_AHEAD = 8  # about one visit in eight changes its pixel in the first dozen sweeps, and fewer later
_ENERGIES = 128  # of pixels times levels that a warp holds; with more levels it looks less far ahead


class _Sweep(NamedTuple):
    """The rules, with the divisions and the logarithm that all visits share already done."""

    first_draw: int
    began: int
    precision: float
    smoothness: float
    prior_weight: float
    interior: float
    interior_energy: float
    neighbours: Neighbours
    label_energies: Array
    betas: Array


@triton.jit
def _surroundings(chain: Chain, neighbours: Neighbours, pixel: tl.tensor, tiles: Tiles) -> tl.tuple:
    """Return the sum of the bonds to the neighbours with each label, and the label that all of them share, or -1."""
    alike, shared = tl.full([tiles.ahead, tiles.levels], 0, tl.float64), pixel
    for k in tl.static_range(tiles.neighbours):
        label = tl.load(chain.image + pixel + tl.load(neighbours.offsets.data + k), pixel > 0, 0).to(tl.int32)
        alike += tl.where(
            label[:, None] == tl.arange(0, tiles.levels)[None, :], tl.load(neighbours.bonds.data + k), 0.0
        )
        shared = label if k == 0 else tl.where(label == shared, shared, -1)
    return alike, shared


@triton.jit
def _propose(
    system: System, chain: Chain, rules: _Sweep, clock: tl.tensor, error: tl.tensor, until: tl.tensor, tiles: Tiles
) -> tl.tuple:
    """Draw a label for each of the next candidates, given all the other pixels."""
    place = clock - tl.load(rules.began) + tl.arange(0, tiles.ahead)
    pixel = tl.load(chain.candidates + place, place < chain.n_candidates, 0)
    z, old = bits(chain.key, tl.load(rules.first_draw) + pixel), label_of(chain, pixel)
    alike, enclosing = _surroundings(chain, rules.neighbours, pixel, tiles)
    visited = (pixel > 0) & ((enclosing != old) | (low(z) < tl.load(rules.interior)))

    label, count = tl.arange(0, tiles.levels)[None, :], length(system.levels)
    before = tl.load(system.levels.data + old)
    change = tl.load(system.levels.data + label, label < count, 0.0) - before[:, None]
    norm, correlation = tl.load(chain.norms + pixel), correlate(system, chain, tl.where(visited, pixel, 0), tiles)
    energy = tl.load(rules.precision) * change * (change * norm[:, None] - 2 * correlation[:, None])
    energy -= tl.load(rules.smoothness) * alike
    if not rules.label_energies.is_empty:
        prior = row(rules.label_energies, chain.n) + pixel.to(tl.int64) * count
        rise = tl.load(prior[:, None] + label, label < count, 0.0) - tl.load(prior + old)[:, None]
        energy += tl.load(rules.prior_weight) * rise
    # A label that is visited more rarely is drawn more rarely by the same factor, which keeps detailed balance.
    rarity = tl.where(enclosing[:, None] == label, tl.load(rules.interior_energy), 0.0)
    energy = tl.where(label < count, tl.load(rules.betas.data + chain.n) * energy + rarity, float("inf"))
    chance = tl.exp(tl.min(energy, 1)[:, None] - energy)
    passed = (tl.cumsum(chance, 1) <= (high(z) * tl.sum(chance, 1))[:, None]) & (label < count - 1)
    new = tl.sum(passed.to(tl.int32), 1)

    step = tl.load(system.levels.data + new) - before
    misfit = step * (step * norm - 2 * correlation)
    return tl.minimum(until - clock, tiles.ahead), visited & (new != old), (pixel, new, step, misfit, visited)


@triton.jit
def _settle(
    system: System,
    chain: Chain,
    rules: _Sweep,
    clock: tl.tensor,
    error: tl.tensor,
    proposals: tl.tuple,
    first: tl.tensor,
    found: tl.tensor,
    tiles: Tiles,
) -> tl.tuple:
    pixels, labels, changes, misfits, visited = proposals
    steps = first + found.to(tl.int32)
    if found:
        change_pixel(system, chain, at(pixels, first), at(labels, first), at(changes, first))
    visits = tl.sum((visited & (tl.arange(0, tiles.ahead) < steps)).to(tl.int32), 0)
    return steps, visits, 0, found, at(misfits, first), RUNNING


def advance(system: System, state: State, rules: Rules, until: int, quota: int) -> None:
    sweep = _Sweep(
        first_draw=rules.sweep * state.image.shape[1],
        began=rules.began,
        precision=1 / (2 * rules.noise**2 * rules.temperature),
        smoothness=rules.smoothness / rules.temperature,
        prior_weight=1 / rules.temperature,
        interior=rules.interior,
        interior_energy=-math.log(rules.interior),
        neighbours=rules.neighbours,
        label_energies=rules.label_energies,
        betas=rules.betas,
    )
    levels = triton.next_power_of_2(len(system.levels))
    tiles = Tiles(max(1, min(_AHEAD, _ENERGIES // levels)), len(rules.neighbours.offsets), levels)
    warp_loop.launch(_propose, _settle, tiles, system, state, sweep, until, quota)
