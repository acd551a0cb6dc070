"""Estimate the levels, the beam-hardening curve and the axis, together with an image that they explain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ..calibration import Calibration
from ..images import flattened, layers, typical_contrast
from ..model import MeasurementModel
from ..model.regression import Regression, typical_corrections
from ..prior import Prior
from ..progress import Progress
from ..readings import WeightedReadings
from ..request import Materials
from ..schedule import Leg, Schedule, finding
from ..search.descent import Descent, complete
from ..tuning import TUNING
from .levels import flat_levels, grey_images
from .spare import needs_spare, with_grey_levels, with_spare

_TUNING = TUNING.calibration


@dataclass
class _Trial:
    """A hypothesis about a scan, which is refitted while a descent finds the images that go with it.

    Unless it is `curved`, its corrections stay zero. If it is `fixed`, its levels keep their ratios. Trials' energies
    compare only if they share a `contrast`.
    """

    corrections: np.ndarray
    curved: bool
    fixed: bool
    contrast: float

    def begin(self, regression: Regression, prior: Prior, leg: Leg, x: Tensor, levels: Sequence[float]) -> Descent:
        def refit(descent: Descent) -> None:
            # Were the curve held while the shapes form, they would take up its error as false cracks and wide holes.
            curve = self.curved and (not leg.refines or descent.done > _TUNING.curve_delay)
            # Nor may the image's own cupping stand in for the curve, once the shapes are known.
            x = flattened(descent.x[0], descent.levels, descent.dims) if leg.refines else descent.x[0]
            levels, self.corrections = regression.fit(
                descent.misfit, x, descent.levels, self.corrections, ratios=not self.fixed, curve=curve
            )
            descent.relevel(levels)
            if not self.fixed:
                descent.levels = _with_top_attained(descent.x, levels)
            if curve:
                descent.misfit = regression.misfit(self.corrections)

        misfit, leg = regression.misfit(self.corrections), replace(leg, most_edge_weight=_TUNING.most_edge_weight)
        is_free = self.curved or not self.fixed
        return Descent(misfit, prior, leg, x, levels, contrast=self.contrast, refit=refit if is_free else None)

    def energy(self, regression: Regression, descent: Descent) -> float:
        return float(descent.energy(regression.as_measured(self.corrections)))

    def energy_of_object(self, regression: Regression, descent: Descent) -> float:
        """Return the energy less the misfit of the rays beside the object, which no hypothesis lowers."""
        return max(self.energy(regression, descent) - float(descent.misfit_energy(regression.of_air())), 1e-30)


def calibrate(
    model: MeasurementModel,
    prior: Prior,
    readings: WeightedReadings,
    materials: Materials,
    schedule: Schedule,
    progress: Progress,
) -> Calibration:
    """Return the calibration that explains the readings best. Levels that are given are kept."""
    given, dims = materials.levels, model.A.grid.ndim
    if not readings.shadow.any():
        if given:
            return Calibration(given)
        raise ValueError("no reading is above zero, so there is no object whose levels could be estimated.")
    first, *finer = _legs(model, schedule)
    starts = [typical_corrections(hardening) for hardening in (0.0, *_TUNING.hardenings)]
    seeks_spare = dims == 3 and not given
    coarse = [first.cost(dims) * runs for runs in (1, len(starts), seeks_spare)]
    guessing, trying, sparing, refining = progress.split([*coarse, sum(leg.cost(dims) for leg in finer)])

    regression = Regression(model.scale(first.factor), readings, model.noise)
    greys = grey_images([regression.misfit(start) for start in starts], prior, materials.count, guessing)
    flats = [flat_levels(x, dims, materials.count) for x in greys]
    trials, descents = [], []
    for start, x, flat in zip(starts, greys, flats, strict=True):
        curved = bool(start.any())
        levels = [level * (flat[-1] / given[-1] if curved else 1) for level in given] if given else flat
        trials.append(_Trial(start, curved, bool(given), typical_contrast(flats[0])))
        descents.append(trials[-1].begin(regression, prior, first, x, levels))
    complete(descents, trying)
    bins = model.scale(first.factor).averaging.bins
    chosen = _choose(regression, trials, descents, _margin_for_a_curve(readings, bins))
    best, descent = trials[chosen], descents[chosen]
    if given and not best.curved:
        return Calibration(given)

    def found() -> Calibration:
        fit = regression.calibration(descent.levels, best.corrections, given)
        fit = fit if best.curved else Calibration(descent.levels)
        fit = with_spare(fit) if len(fit.levels) > materials.count else fit
        return fit if abs(fit.shift) >= _TUNING.least_shift[dims - 2] else replace(fit, shift=0.0)

    if seeks_spare:
        richer, x = replace(best, corrections=starts[chosen]), greys[chosen]
        rival = richer.begin(regression, prior, first, x, flat_levels(x, dims, materials.count + 1))
        complete([rival], sparing)
        if needs_spare(rival, richer.energy_of_object(regression, rival) / best.energy_of_object(regression, descent)):
            best, descent = richer, rival
            if not found().is_discrete:
                return with_grey_levels(replace(model, calibration=found()), prior, readings, [first, *finer], refining)

    # A coarse volume is too blurred to show mild hardening, but a fine one has the rays to fit it safely.
    best.curved |= dims == 3 and bool(finer)
    for leg, stretch in zip(finer, refining.split([leg.cost(dims) for leg in finer]), strict=True):
        regression = Regression(model.scale(leg.factor), readings, model.noise)
        descent = best.begin(regression, prior, leg, descent.x, descent.levels)
        complete([descent], stretch)
    return found()


def _legs(model: MeasurementModel, schedule: Schedule) -> list[Leg]:
    """Return the legs of a calibration: a short one that finds the shapes, and the finer ones that are worth it."""
    first, *finer = schedule.legs
    if model.A.grid.ndim == 3:
        finer = [leg for leg in finer if math.prod(model.A.image_shape) / leg.factor**3 <= _TUNING.most_voxels]
    return [finding(first.factor, max(int(first.steps * _TUNING.trial_share), _TUNING.least_trial_steps)), *finer]


def _choose(regression: Regression, trials: list[_Trial], descents: list[Descent], margin: float) -> int:
    """Return which trial has the lowest energy. The first is straight, with a `margin` on what a curve changes."""
    energies = [trial.energy(regression, descent) for trial, descent in zip(trials, descents, strict=True)]
    energies[0] -= (1 - margin) * trials[0].energy_of_object(regression, descents[0])
    return energies.index(min(energies))


def _margin_for_a_curve(readings: WeightedReadings, bins_per_pixel: int) -> float:
    """Return the share of the straight line's energy below which a curve is believed.

    A curve can explain a little of any misfit. It can also trade a pixel of the outline for density, which gains the
    more the smaller the object is.
    """
    widths = readings.shadow.sum(-1)
    width = float(widths[widths > 0].float().mean()) / bins_per_pixel
    return max(min(_TUNING.clearly_better, 1 - _TUNING.traded_width / width), _TUNING.surely_better)


def _with_top_attained(x: Tensor, levels: Sequence[float]) -> tuple[float, ...]:
    """Lower the highest level to what its fullest pixels hold.

    Any level above the image's values fits as well as the true one. In a thin object, which the prior fades a little,
    each fit would raise it further.
    """
    filling = layers(x, levels[-2:])
    filling = filling[filling > _TUNING.least_filling]
    fullest = int(len(filling) * _TUNING.full_share) + 1
    if not len(filling) or (filling == 1).sum() >= fullest:
        return tuple(levels)
    return (*levels[:-1], levels[-2] + float(filling.topk(fullest).values.mean()) * (levels[-1] - levels[-2]))
