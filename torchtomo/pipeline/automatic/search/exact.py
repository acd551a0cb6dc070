"""Look for an image that fits noise-free data exactly, pixel by pixel."""

import math
from dataclasses import replace
from itertools import pairwise

from torch import Tensor

from ....solvers.levels import nearest_label
from ..model import MeasurementModel
from ..prior import Prior
from ..progress import Progress
from ..readings import WeightedReadings
from ..schedule import Schedule
from ..tuning import TUNING
from .chains import run_chains

_TUNING = TUNING.exact


def is_noise_free(model: MeasurementModel, readings: WeightedReadings) -> bool:
    """Say whether the readings could be the exact projections of images of levels that were given."""
    A = model.A
    if not model.knows_levels or model.scale(1).A is not A:
        return False
    if A.beam.n_views < _TUNING.least_views or math.prod(A.image_shape) > _TUNING.most_pixels:
        return False
    beside = readings.roughness(readings.used, lag=1)[readings.air]
    return bool((beside < _TUNING.quiet * _quantum(model)).float().mean() > _TUNING.quiet_share)


def exact_labels(
    model: MeasurementModel,
    prior: Prior,
    readings: WeightedReadings,
    schedule: Schedule,
    seed: int,
    progress: Progress,
) -> Tensor | None:
    """Return the labels of the images that reproduce their readings, or None unless each has just one such image.

    The phase field comes close, and Gibbs sampling, cooled again and again, places the last pixels.
    """
    first = schedule.legs[0]
    legs = schedule.legs if first.factor > 1 else (first,)
    edges = Prior(TUNING.smoothness.usual, outlines=prior.outlines)
    alike = WeightedReadings(readings.b, readings.used.to(readings.b))
    near = Schedule(legs, min(schedule.chains, _TUNING.chains))
    x = run_chains(replace(model, noise=0.0), edges, alike, near, seed, progress)
    sweeps = min(max(first.steps, 1), _TUNING.most_updates // x[0, 0].numel() + 1)
    labels = x.new_empty(x.shape[1:]).long()
    for index in range(len(readings)):
        if (found := _place_pixels(model, readings[[index]], x[:, index], sweeps, seed, progress)) is None:
            return None
        labels[index] = found
    return labels


def _quantum(model: MeasurementModel) -> float:
    """Return the least that a change of one pixel adds to a ray through it."""
    return min(high - low for low, high in pairwise(model.levels)) * model.A.grid.pixel_size


def _place_pixels(
    model: MeasurementModel, readings: WeightedReadings, x: Tensor, sweeps: int, seed: int, progress: Progress
) -> Tensor | None:
    from ....samplers import gibbs  # its kernels take a while to import

    A, b, used, quantum = model.A, readings.b[0], readings.used[0], _quantum(model)
    levels = b.new_tensor(model.levels)
    images = levels[nearest_label(x, levels)]
    for attempt, length in enumerate((*_TUNING.rounds, 0)):
        misfits = ((A(images) - b) * used).square().flatten(1).sum(1).div(used.sum()).sqrt() / quantum
        if len(fitting := images[misfits < _TUNING.tolerance]):
            # Two images that both fit show that the data do not decide, and the usual search says where.
            return nearest_label(fitting[0], levels) if (fitting == fitting[0]).all() else None
        if not length or progress.stopped or (attempt and misfits.min() > _TUNING.hopeless):
            break
        cooled = gibbs(
            A,
            b,
            levels=model.levels,
            noise=(_TUNING.cooling[0] * quantum, _TUNING.cooling[1] * quantum),
            smoothness=1.0,
            iterations=length * sweeps,
            x0=images,
            ignore=~used,
            interior=_TUNING.interior,
            chains=len(images),
            seed=(seed + attempt) % 2**63,
        )
        if cooled.interrupted:
            raise KeyboardInterrupt
        images = cooled.images
    return None
