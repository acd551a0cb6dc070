"""Choose the strength of the prior by how well an image predicts views that it was not shown."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..model import MeasurementModel
from ..prior import Prior
from ..progress import Progress
from ..readings import WeightedReadings
from ..schedule import Schedule
from ..search.chains import run_chains
from ..search.coated import begin_descent
from ..search.descent import complete
from ..tuning import TUNING

_TUNING = TUNING.smoothness


def choose_smoothness(
    model: MeasurementModel, prior: Prior, readings: WeightedReadings, schedule: Schedule, seed: int, progress: Progress
) -> float:
    """Return the best smoothness for one image. Each fold of the views is an image of its own in the search."""
    *coarse, last = schedule.legs
    scale = model.scale(last.factor)
    if scale.A.beam.n_views < _TUNING.least_views:
        return _TUNING.for_few_views
    group = scale.averaging.group
    held = (_held_out(scale.A.beam.n_views)[:, group] & (group >= 0)).to(readings.b.device)
    held = held.view(len(held), *[1] * (scale.grid.ndim - 2), -1, 1)
    folds, prior = readings[[0] * len(held)], prior.of_images([0] * len(held))
    shown, hidden = (replace(folds, weights=folds.weights * mask) for mask in (~held, held))

    candidates = [_TUNING.usual * _TUNING.spacing**power for power in (-1, 0, 1)]
    dims = scale.grid.ndim
    finding, trying = progress.split([sum(leg.cost(dims) for leg in coarse), len(candidates) * last.cost(dims)])
    x = run_chains(model, prior, shown, Schedule(tuple(coarse), chains=1), seed, finding)
    misfit, test = model.misfit(shown, last.factor), model.misfit(hidden, last.factor)
    descents = [begin_descent(misfit, replace(prior, smoothness=value), last, x, model.levels) for value in candidates]
    complete(descents, trying)
    return _lowest_point(candidates, [float(test.energy(one.x).clamp(min=1e-30).log().mean()) for one in descents])


def _held_out(views: int) -> Tensor:
    """Return which views to test on, as a mask of shape (folds, views).

    Whole views are held out, because neighbouring bins share errors that a rough image would learn from each other.

    Examples
    --------
    >>> _held_out(6).int().tolist()
    [[0, 1, 0, 0, 0, 0], [0, 0, 0, 1, 0, 0], [0, 0, 0, 0, 0, 1]]
    """
    period = min(views, _TUNING.one_in)
    folds = min(_TUNING.least_tests, math.ceil(_TUNING.least_tests * period / views))
    return torch.arange(views, device="cpu") % period == (
        2 * torch.arange(folds, device="cpu")[:, None] + 1
    ) * period // (2 * folds)


def _lowest_point(candidates: Sequence[float], errors: Sequence[float]) -> float:
    """Return the best value in the range of a geometric series, by a parabola through the lowest error.

    Examples
    --------
    >>> _lowest_point([1, 4, 16, 64], [9.0, 1.0, 1.0, 9.0])
    8.0
    """
    best = min(range(len(errors)), key=errors.__getitem__)
    middle = min(max(best, 1), len(errors) - 2)
    before, at, after = errors[middle - 1 : middle + 2]
    if not before - 2 * at + after > 0:
        return float(candidates[best])
    shift = min(max((before - after) / (2 * (before - 2 * at + after)), -1), 1)
    return float(candidates[middle] * (candidates[1] / candidates[0]) ** shift)
