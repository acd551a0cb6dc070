"""The Gibbs sweep in Triton.

A program is one chain. It visits its pixels in turn, as the other forms do, with its threads spread over the entries
of the pixel's column, over its neighbours and over the levels.
"""

import math

import torch
import triton
import triton.language as tl

from . import moves
from .gibbs import Rules
from .moves import State, System

_GOLDEN, _MIX_1, _MIX_2 = tl.constexpr(moves.GOLDEN), tl.constexpr(moves.MIX_1), tl.constexpr(moves.MIX_2)


@triton.jit
def sweep(
    starts: tl.tensor,
    rays: tl.tensor,
    values: tl.tensor,
    weights: tl.tensor,
    norms: tl.tensor,
    candidates: tl.tensor,
    counts: tl.tensor,
    images: tl.tensor,
    residuals: tl.tensor,
    errors: tl.tensor,
    keys: tl.tensor,
    clocks: tl.tensor,
    evaluations: tl.tensor,
    accepted: tl.tensor,
    levels: tl.tensor,
    priors: tl.tensor,
    betas: tl.tensor,
    offsets: tl.tensor,
    bonds: tl.tensor,
    reals: tl.tensor,
    times: tl.tensor,
    n_rays: tl.int64,
    n_pixels: tl.int64,
    n_places: tl.int64,
    n_levels: int,
    n_neighbours: int,
    weight_rows: int,
    candidate_rows: int,
    prior_rows: int,
    PRIOR: tl.constexpr,
    ENTRIES: tl.constexpr,
    LEVELS: tl.constexpr,
    NEIGHBOURS: tl.constexpr,
) -> None:
    """Draw the label of each candidate given all the others.

    ``reals`` and ``times`` hold the rules that change with the sweep. As arguments, the first would be rounded to
    float32 and the others would have the kernel compiled again.
    """
    n = tl.program_id(0).to(tl.int64)
    image, residual = images + n * n_pixels, residuals + n * n_rays
    weights, norms = weights + n % weight_rows * n_rays, norms + n % weight_rows * n_pixels
    candidates, priors = candidates + n % candidate_rows * n_places, priors + n % prior_rows * n_pixels * n_levels
    precision, smoothness, prior_weight = tl.load(reals), tl.load(reals + 1), tl.load(reals + 2)
    interior, interior_energy = tl.load(reals + 3), tl.load(reals + 4)
    turn, clock, key = tl.load(times), tl.load(clocks + n), tl.load(keys + n).to(tl.uint64, bitcast=True)
    end, beta = tl.minimum(tl.load(times + 1), clock + tl.load(times + 2)), tl.load(betas + n)

    lane, label, neighbour = tl.arange(0, ENTRIES), tl.arange(0, LEVELS), tl.arange(0, NEIGHBOURS)
    listed = neighbour < n_neighbours
    offset, bond = tl.load(offsets + neighbour, listed, 0), tl.load(bonds + neighbour, listed, 0.0)
    real = label < n_levels
    level = tl.load(levels + label, real, 0.0)

    error, visits, changes = tl.load(errors + n), tl.load(evaluations + n), tl.load(accepted + n)
    began = tl.load(times + 3)
    place, last = clock - began, tl.minimum(end - began, tl.load(counts + n % candidate_rows))
    while place < last:
        pixel = tl.load(candidates + place).to(tl.int64)
        z = key + (turn * n_pixels + pixel).to(tl.uint64) * tl.full([], _GOLDEN, tl.uint64)
        z = (z ^ (z >> 30)) * tl.full([], _MIX_1, tl.uint64)
        z = (z ^ (z >> 27)) * tl.full([], _MIX_2, tl.uint64)
        z = z ^ (z >> 31)
        high = ((z >> 32).to(tl.float64) + 0.5) / 65536.0 / 65536.0
        low = (((z << 32) >> 32).to(tl.float64) + 0.5) / 65536.0 / 65536.0
        old = tl.load(image + pixel).to(tl.int32)
        same = (tl.load(image + pixel + offset).to(tl.int32)[None, :] == label[:, None]) & listed[None, :]
        enclosing = tl.sum(same.to(tl.int32), 1) == n_neighbours
        if (tl.sum((enclosing & (label == old)).to(tl.int32), 0) == 0) | (low < interior):
            entry = tl.load(starts + pixel) + lane
            live = entry < tl.load(starts + pixel + 1)
            ray, value = tl.load(rays + entry, live, 0), tl.load(values + entry, live, 0.0).to(tl.float64)
            before = tl.load(residual + ray, live, 0.0)
            change = level - tl.load(levels + old)
            misfit = change * (change * tl.load(norms + pixel) - 2 * tl.sum(value * before, 0))
            energy = precision * misfit - smoothness * tl.sum(tl.where(same, bond[None, :], 0.0), 1)
            if PRIOR:
                prior = priors + pixel * n_levels
                energy += prior_weight * (tl.load(prior + label, real, 0.0) - tl.load(prior + old))
            energy = tl.where(real, beta * energy + tl.where(enclosing, interior_energy, 0.0), float("inf"))
            chance = tl.exp(tl.min(energy, 0) - energy)
            below = (tl.cumsum(chance, 0) <= high * tl.sum(chance, 0)) & (label < n_levels - 1)
            new = tl.sum(below.to(tl.int32), 0)
            visits += 1
            if new != old:
                step, weight = tl.load(levels + new) - tl.load(levels + old), tl.load(weights + ray, live, 0.0)
                # Other threads read what one writes here: none may still be reading, or begin too soon.
                tl.debug_barrier()
                tl.store(image + pixel, new.to(tl.uint8))
                tl.store(residual + ray, before - step * value * weight, live)
                tl.debug_barrier()
                error += tl.sum(tl.where(label == new, misfit, 0.0), 0)
                changes += 1
        place += 1
    tl.debug_barrier()
    tl.store(errors + n, error)
    tl.store(clocks + n, end)
    tl.store(evaluations + n, visits)
    tl.store(accepted + n, changes)


def interpreted() -> bool:
    """Tell whether the kernel runs in Triton's interpreter, which also takes CPU tensors."""
    return not isinstance(sweep, triton.JITFunction)


def launch(system: System, state: State, rules: Rules, until: int, quota: int) -> None:
    """Take every chain forward until its clock reads `until`, by at most `quota` places."""
    if state.image.is_cpu and not interpreted():
        raise ValueError('backend="triton" needs b on a GPU, or TRITON_INTERPRET=1 in the environment.')
    reals = 1 / (2 * rules.noise**2 * rules.temperature), rules.smoothness / rules.temperature, 1 / rules.temperature
    levels, prior, neighbours = system.levels, rules.label_energies, len(rules.neighbours.offsets)
    has_prior = prior.shape[1] > 0
    with torch.cuda.device_of(state.image):
        sweep[len(state.image),](
            *(system.starts, system.rays, system.values, system.weights, system.norms),
            *(system.candidates, system.counts),
            *(state.image, state.residual, state.error, state.key, state.clock, state.evaluations, state.accepted),
            *(levels, prior if has_prior else levels, rules.betas, *rules.neighbours),
            state.error.new_tensor([*reals, rules.interior, -math.log(rules.interior)]),
            state.clock.new_tensor([rules.sweep, until, quota, rules.began]),
            *(state.residual.shape[1], state.image.shape[1], system.candidates.shape[1], len(levels)),
            *(neighbours, len(system.weights), len(system.candidates), len(prior)),
            PRIOR=has_prior,
            ENTRIES=triton.next_power_of_2(system.longest),
            LEVELS=triton.next_power_of_2(len(levels)),
            NEIGHBOURS=triton.next_power_of_2(neighbours),
            num_warps=1 if system.longest <= 256 else 4,
        )
