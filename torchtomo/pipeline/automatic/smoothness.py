"""Choose the strength of the prior by how well an image predicts views that it was not shown."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .calibration import Calibration
from .evidence import Evidence
from .progress import Progress
from .scales import Scale
from .search import anneal, refine, refinement_steps
from .settings import Settings

USUAL = 3.0
_CANDIDATES = (0.75, USUAL, 12.0)
_LEAST_VIEWS = 8  # with fewer, none can be spared, and only smooth shapes can be found anyway
_FEW_VIEWS = 7.0
_ONE_IN = 10  # views is held out
_TESTS = 3  # views at least; if they are few, each is held out on its own


def choose_smoothness(
    scales: Sequence[Scale], evidence: Evidence, calibration: Calibration, settings: Settings, progress: Progress
) -> float:
    """Return the best smoothness for one slice."""
    views = scales[-1].A.beam.n_views
    if views < _LEAST_VIEWS:
        return _FEW_VIEWS
    settings = replace(settings, chains=1, coupling=0.0, iterations=_steps(settings.iterations))
    finest = scales[-1]
    held = _held_out(views)[:, finest.group, None].to(evidence.b.device)
    shown = replace(evidence[[0] * len(held)], weights=evidence.weights * ~held)
    test = replace(shown, weights=evidence.weights * held).misfit(finest, calibration)
    x, errors = anneal(scales[0], shown, calibration, settings, progress), []
    for smoothness in _CANDIDATES:
        images = refine(scales[1:], shown, calibration, replace(settings, smoothness=smoothness), progress, x)
        errors.append(float(test(images).clamp(min=1e-30).log().mean()))
    return _lowest_point(_CANDIDATES, errors)


def choosing_steps(scales: Sequence[Scale], iterations: int) -> int:
    """Return how many steps `choose_smoothness` takes at most."""
    return _steps(iterations) + len(_CANDIDATES) * refinement_steps(scales, _steps(iterations))


def _steps(iterations: int) -> int:
    return max(iterations // 2, min(iterations, 100))


def _held_out(views: int) -> Tensor:
    """Return which views to test on, as a mask of shape (folds, views).

    Whole views are held out, because neighbouring bins share errors that a rough image would learn from each other.

    Examples
    --------
    >>> _held_out(6).int().tolist()
    [[0, 1, 0, 0, 0, 0], [0, 0, 0, 1, 0, 0], [0, 0, 0, 0, 0, 1]]
    """
    period = min(views, _ONE_IN)
    folds = min(_TESTS, math.ceil(_TESTS * period / views))
    return torch.arange(views) % period == (2 * torch.arange(folds)[:, None] + 1) * period // (2 * folds)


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
