"""Look for an image that fits noise-free data exactly. A *quantum* is the least that one pixel adds to a ray."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ...geometry.grid import mean_size
from ...operators.sparse import to_scipy
from ...solvers.levels import nearest_label
from ..model import MeasurementModel
from ..prior import Prior
from ..prior.edges import USUAL_SMOOTHNESS
from ..prior.learned import with_network
from ..progress import Progress
from ..readings import WeightedReadings
from ..schedule import Schedule
from ..search.chains import run_chains
from .propagation import MOST_RAYS, BinarySystem

# Log-odds against two neighbours being unlike, and the size of a random bias on each pixel, in each attempt.
_ATTEMPTS = ((1.6, 0.0), (1.3, 0.5))
# Pairs of unlike neighbours for each ray, under which it is not tried: at all, and from the network's guess.
_LEAST_EDGES = (1.4, 1.9)
# Rounds of the network that guesses where those fail: thin parts appear late. And the coupling after it.
_NETWORK_ROUNDS = 80
_GUIDED_COUPLING = 1.3
# Quanta: a smaller residual is rounding.
_TOLERANCE = 0.02
# Quanta: air that is smoother than this has no noise.
_QUIET = 0.002
# Of the rays beside the object, which have to be so quiet: thin parts of the object darken others.
_QUIET_SHARE = 0.15
# Views: two fit many images exactly.
_LEAST_VIEWS = 3
# Pixels: single-pixel moves cannot sweep a larger image often enough.
_MOST_PIXELS = 2**20
# Chains: two show whether the data decide.
_CHAINS = 2
# The sweeps of each round, in units of the finding steps: most images need only the first.
_ROUNDS = (1, 2, 4)
# Pixels times sweeps in one such unit, which keeps a failure to seconds.
_MOST_UPDATES = 4 * 10**7
# Quanta of residual that no further round mends.
_HOPELESS = 0.45
# Quanta: the noise that a round assumes at its start and end, from loose enough to move an edge to frozen.
_COOLING = (0.9, 0.25)
# Of the visits to pixels far from an edge, which seldom change.
_INTERIOR = 0.05


def is_noise_free(model: MeasurementModel, readings: WeightedReadings) -> bool:
    """Say whether the readings could be the exact projections of images of levels that were given."""
    A = model.A
    if not model.knows_levels or model.scale(1).A is not A:
        return False
    if A.beam.n_views < _LEAST_VIEWS or math.prod(A.image_shape) > _MOST_PIXELS:
        return False
    beside = readings.roughness(readings.used, lag=1)[readings.air]
    return bool((beside < _QUIET * _quantum(model)).float().mean() > _QUIET_SHARE)


def exact_labels(
    model: MeasurementModel,
    prior: Prior,
    readings: WeightedReadings,
    schedule: Schedule,
    seed: int,
    progress: Progress,
) -> Tensor | None:
    """Return the labels of the images that reproduce their readings, or None unless each has just one such image.

    The phase field comes close, and Gibbs sampling, cooled again and again, places the last pixels. Where that fails
    for two materials, expectation propagation starts afresh, and last from a network's guess.
    """
    first = schedule.stages[0]
    stages = schedule.stages if first.factor > 1 else (first,)
    edges = Prior(USUAL_SMOOTHNESS, outlines=prior.outlines)
    alike = WeightedReadings(readings.b, readings.used.to(readings.b))
    near = Schedule(stages, min(schedule.chains, _CHAINS))
    x = run_chains(replace(model, noise=0.0), edges, alike, near, seed, progress)
    sweeps = min(max(first.steps, 1), _MOST_UPDATES // x[0, 0].numel() + 1)
    labels = x.new_empty(x.shape[1:]).long()
    for index in range(len(readings)):
        own = readings[[index]]
        found = _place_pixels(model, own, x[:, index], sweeps, seed, progress)
        found = found or _propagate(model, prior, own, x[0, index], seed, progress)
        # Two images that both fit show that the data do not decide, and the usual search says where.
        if not found or not all(torch.equal(one, found[0]) for one in found):
            return None
        labels[index] = found[0]
    return labels


def _quantum(model: MeasurementModel) -> float:
    """Return the least that a change of one pixel adds to a ray through it."""
    return min(high - low for low, high in pairwise(model.levels)) * mean_size(model.A.grid)


def _place_pixels(
    model: MeasurementModel, readings: WeightedReadings, x: Tensor, sweeps: int, seed: int, progress: Progress
) -> list[Tensor]:
    """Return the labels of those chains that come to fit first."""
    from ...samplers import gibbs  # its kernels take a while to import

    A, b, used, quantum = model.A, readings.b[0], readings.used[0], _quantum(model)
    levels = b.new_tensor(model.levels)
    images = levels[nearest_label(x, levels)]
    for attempt, length in enumerate((*_ROUNDS, 0)):
        misfits = ((A(images) - b) * used).square().flatten(1).sum(1).div(used.sum()).sqrt() / quantum
        if len(fitting := images[misfits < _TOLERANCE]):
            return list(nearest_label(fitting, levels))
        if not length or progress.stopped or (attempt and misfits.min() > _HOPELESS):
            break
        cooled = gibbs(
            A,
            b,
            levels=model.levels,
            noise=(_COOLING[0] * quantum, _COOLING[1] * quantum),
            smoothness=1.0,
            iterations=length * sweeps,
            x0=images,
            ignore=~used,
            interior=_INTERIOR,
            chains=len(images),
            seed=(seed + attempt) % 2**63,
        )
        if cooled.interrupted:
            raise KeyboardInterrupt
        images = cooled.images
    return []


def _propagate(
    model: MeasurementModel, prior: Prior, readings: WeightedReadings, near: Tensor, seed: int, progress: Progress
) -> list[Tensor]:
    """Return the labels that fit, from each attempt of expectation propagation that finds any.

    If the image that came `near` has few edges for its rays, Gibbs sampling would have found a fit if there were one.
    """
    A, used = model.A, readings.used[0].flatten().numpy()
    if len(model.levels) != 2 or int((readings.used & ~readings.air).sum()) > 2 * MOST_RAYS:
        return []
    stored = A.to_sparse(dtype=torch.float64, device="cpu").detach()
    parts = stored.crow_indices(), stored.col_indices(), stored.values() / mean_size(A.grid)
    matrix = to_scipy(parts, stored.shape[1])[used]
    lightest = model.levels[0] * mean_size(A.grid) * matrix.sum(1)
    sums = (readings.b[0].flatten().double().numpy()[used] - lightest) / _quantum(model)
    system, rng = BinarySystem(matrix, sums, A.image_shape), np.random.default_rng(seed)
    filled = near > sum(model.levels) / 2
    edges = sum(int(filled.diff(dim=axis).sum()) for axis in range(filled.ndim)) / max(len(system.sums), 1)
    if not system.is_affordable or edges < _LEAST_EDGES[0] or progress.stopped:
        return []

    def fitting(*attempts: Iterator[np.ndarray]) -> list[Tensor]:
        firsts = (next(filter(fits, images), None) for images in attempts)
        return [torch.from_numpy(image).long() for image in firsts if image is not None]

    def fits(image: np.ndarray) -> bool:
        return bool(np.sqrt(np.mean((matrix @ image.ravel() - sums) ** 2)) < _TOLERANCE)

    found = fitting(*(system.images(coupling, rng.normal(0, bias, A.image_shape)) for coupling, bias in _ATTEMPTS))
    if found or not prior.admits_network or A.grid.ndim == 3 or edges < _LEAST_EDGES[1]:
        return found
    return fitting(system.images(_GUIDED_COUPLING, guess=_guess(model, readings)))


def _guess(model: MeasurementModel, readings: WeightedReadings) -> np.ndarray:
    """Return the shipped shape prior's log-odds that each pixel is filled."""
    alike = WeightedReadings(readings.b, readings.used.to(readings.b))
    learned = with_network(Prior(0.0), "learned", model.A, alike)
    misfit = replace(model, noise=_TOLERANCE * _quantum(model)).misfit(alike, 1)
    return learned.probabilities(misfit, model.levels, _NETWORK_ROUNDS)[0, 0].logit(1e-5).numpy()
