"""The judge: candidates are ranked by how well they predict views that they were not fitted to.

Each fold of the views is an image of its own in a search. Whole views are left out, because neighbouring bins share
errors that a rough image would learn from each other.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..directions import is_short_arc
from ..model import MeasurementModel
from ..model.misfit import Misfit
from ..prior import Prior
from ..prior.edges import USUAL_SMOOTHNESS
from ..progress import Progress
from ..readings import WeightedReadings, signal
from ..schedule import Schedule
from ..search.chains import run_chains
from ..search.descent import complete
from ..search.grey_images import grey_search
from ..search.spectral_descent import begin_descent

# Views, of a slice and of a volume: with fewer, a search without one of them says little about that with all.
_LEAST_VIEWS = 6, 4
# Views that are predicted at least. A slice's have few rays, and each has errors of its own.
_LEAST_TESTS = 3, 2
# Views, of which one is left out: the rest then still tell nearly all that the scan does.
_ONE_IN = 10
# Of a squared error: a candidate within this of a simpler or more discrete one ties with it.
_TIE = 1.1
# Factor: the usual strength is tried beside one so much weaker and one so much stronger.
_SMOOTHNESS_SPACING = 4.0
# Views: with fewer, none can be spared.
_LEAST_SMOOTHNESS_VIEWS = 8
# Strength for so few views, which can find only smooth shapes anyway.
_FEW_VIEW_SMOOTHNESS = 7.0

_GreyErrors = dict[tuple[float, ...], Tensor]  # by the curve, which is all that grey images differ by


class Candidate(NamedTuple):
    """What to search for."""

    model: MeasurementModel
    prior: Prior


class Score(NamedTuple):
    """A candidate's squared error on views that were left out, when so much of its image is the discrete one."""

    error: float
    discreteness: float


class Folds(NamedTuple):
    """Copies of the readings of the `image` that shows most. Each is `shown` some views, and not the `hidden`."""

    image: int
    shown: WeightedReadings
    hidden: WeightedReadings

    @classmethod
    def of(cls, model: MeasurementModel, readings: WeightedReadings, factor: int) -> "Folds | None":
        """Return the folds of the views that a grid tells apart, or None if too few of those can be spared."""
        scale, image = model.scale(factor), int(signal(readings.b).argmax())
        views, group, dims = scale.A.beam.n_views, scale.averaging.group, scale.grid.ndim
        if views < _LEAST_VIEWS[dims - 2]:
            return None
        held = _left_out(views, _LEAST_TESTS[dims - 2])
        if is_short_arc(scale.A.beam):  # whose inner views any image predicts
            turns = (scale.A.beam.angles.detach().cpu() - scale.A.beam.angles[0].item() + math.pi / 2) % math.pi
            rank, ends = turns.argsort().argsort(), math.ceil(views / _ONE_IN)
            held = torch.stack([rank < ends, rank >= views - ends])
        held = (held[:, group] & (group >= 0)).to(readings.b.device).view(len(held), *[1] * (dims - 2), -1, 1)
        copies = readings[[image] * len(held)]
        return cls(image, *(replace(copies, weights=copies.weights * mask) for mask in (~held, held)))

    def prior(self, prior: Prior) -> Prior:
        return replace(prior.of_images([self.image] * len(self.shown)), coupling=0.0)


def judge(
    candidates: Sequence[Candidate],
    readings: WeightedReadings,
    schedule: Schedule,
    progress: Progress,
    discreteness: float | None = None,
) -> tuple[int, float]:
    """Return which candidate predicts best, and how discrete its image should be. A tie goes to the earlier one."""
    if discreteness is not None and len(candidates) == 1:
        return 0, discreteness
    folds = Folds.of(candidates[0].model, readings, schedule.stages[-1].factor)
    if folds is None or not readings.shadow.any():
        return 0, 1.0 if discreteness is None else discreteness
    greys: _GreyErrors | None = None if discreteness == 1 else {}
    stretches, best = progress.split([1] * len(candidates)), 0
    scores = [_score(one, folds, schedule, greys, part) for one, part in zip(candidates, stretches, strict=True)]
    for index, score in enumerate(scores):
        # A curve is fitted to the discrete shapes. Where those lose to a grey image, it has bent to hide their errors.
        is_fitted = score.discreteness >= 0.5 or tuple(candidates[index].model.calibration.curve) == (0, 1)
        best = index if is_fitted and _TIE * score.error < scores[best].error else best
    return best, scores[best].discreteness if discreteness is None else discreteness


def _score(
    candidate: Candidate, folds: Folds, schedule: Schedule, greys: _GreyErrors | None, progress: Progress
) -> Score:
    """Return the error of the best blend of a candidate's discrete image and its grey one."""
    model, prior, factor = candidate.model, folds.prior(candidate.prior), schedule.stages[-1].factor
    scale, test, curve = model.scale(factor), model.misfit(folds.hidden, factor), model.calibration.curve
    b, weights = scale.average(folds.hidden.b, folds.hidden.weights)

    def errors_of(x: Tensor) -> Tensor:
        """Return them as they were measured, where no curve can shrink them."""
        return (test.predict(x) - test.b) / model.calibration.slope(b)

    errors = errors_of(run_chains(model, prior, folds.shown, schedule, 0, progress))
    if greys is not None and not model.calibration.spectrum:  # under which no one number describes a pixel
        if curve not in greys:
            greys[curve] = errors_of(grey_search(model, prior, folds.shown, schedule.factors, Progress())[None])
        errors = torch.cat([errors, greys[curve]])
    weighed = Misfit(scale, b, weights, model.noise).weigh(errors)
    products = (errors.flatten(1).double() @ weighed.flatten(1).double().T).cpu()
    discrete, both, grey = (float(products[pair]) for pair in [(0, 0), (0, -1), (-1, -1)])
    share = min(max((grey - both) / (discrete + grey - 2 * both or 1), 0), 1)
    blend = share**2 * discrete + 2 * share * (1 - share) * both + (1 - share) ** 2 * grey
    # A slice's one chain may end in wrong shapes for lack of a view, which any blend would improve on.
    if discrete <= (_TIE * grey if scale.grid.ndim == 2 else min(grey, _TIE * blend)):
        return Score(discrete, 1.0)
    return Score(blend, round(share, 2) if _TIE * blend < grey else 0.0)


def choose_smoothness(
    candidate: Candidate, readings: WeightedReadings, schedule: Schedule, seed: int, progress: Progress
) -> float:
    """Return the strength of the prior that predicts best."""
    (*coarse, last), model = schedule.stages, candidate.model
    folds = Folds.of(model, readings, last.factor)
    if folds is None or model.scale(last.factor).A.beam.n_views < _LEAST_SMOOTHNESS_VIEWS:
        return _FEW_VIEW_SMOOTHNESS
    values, prior = (
        [USUAL_SMOOTHNESS * _SMOOTHNESS_SPACING**power for power in (-1, 0, 1)],
        folds.prior(candidate.prior),
    )
    dims = model.A.grid.ndim
    finding, trying = progress.split([sum(stage.cost(dims) for stage in coarse), len(values) * last.cost(dims)])
    x = run_chains(model, prior, folds.shown, Schedule(tuple(coarse), chains=1), seed, finding)
    misfit, test = model.misfit(folds.shown, last.factor), model.misfit(folds.hidden, last.factor)
    descents = [begin_descent(misfit, replace(prior, smoothness=value), last, x, model.levels) for value in values]
    complete(descents, trying)
    return _lowest_point(values, [float(test.energy(one.x).clamp(min=1e-30).log().mean()) for one in descents])


def _left_out(views: int, tests: int) -> Tensor:
    """Return which views to predict, as a mask of shape (folds, views).

    Examples
    --------
    >>> _left_out(6, 3).int().tolist()
    [[0, 1, 0, 0, 0, 0], [0, 0, 0, 1, 0, 0], [0, 0, 0, 0, 0, 1]]
    """
    period = min(views, _ONE_IN)
    folds = min(tests, math.ceil(tests * period / views))
    places = (2 * torch.arange(folds, device="cpu")[:, None] + 1) * period // (2 * folds)
    return torch.arange(views, device="cpu") % period == places


def _lowest_point(values: Sequence[float], errors: Sequence[float]) -> float:
    """Return the best value in the range of three in a geometric series, by a parabola through their errors.

    Examples
    --------
    >>> _lowest_point([1, 4, 16], [9.0, 1.0, 1.0])
    8.0
    """
    before, at, after = errors
    if not before - 2 * at + after > 0:
        return float(values[errors.index(min(errors))])
    shift = min(max((before - after) / (2 * (before - 2 * at + after)), -1), 1)
    return float(values[1] * (values[1] / values[0]) ** shift)
