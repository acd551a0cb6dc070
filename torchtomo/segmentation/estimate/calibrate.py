"""Estimate the materials, how they harden the beam, and the errors of the geometry."""

import math
from dataclasses import replace

from ..calibration import Calibration
from ..directions import is_short_arc
from ..progress import Progress
from ..request import Materials
from ..schedule import Leg, Schedule, finding
from ..search.descent import complete
from ..tuning import TUNING
from .contest import Contest, Entry
from .spare import needs_spare, with_grey_levels, with_spare
from .trials import CurveTrial, Evidence, Trial
from .views import view_errors

_TUNING = TUNING.calibration


def calibrate(evidence: Evidence, materials: Materials, schedule: Schedule, progress: Progress) -> Calibration:
    """Return the calibration that explains the readings best. Levels that are given are kept."""
    if not evidence.readings.shadow.any():
        if materials.levels:
            return Calibration(materials.levels)
        raise ValueError("no reading is above zero, so there is no object whose levels could be estimated.")
    legs, (first, second) = _legs(evidence, schedule), progress.split([4, 1])
    calibration, trial = _calibrate_as_stated(evidence, materials, legs, first)
    errors = view_errors(trial, second)
    if errors is None:
        return calibration
    aligned = replace(evidence.model, A=errors.align_views(evidence.model.A))
    calibration = _calibrate_as_stated(replace(evidence, model=aligned), materials, legs, Progress())[0]
    return replace(calibration, view_shifts=errors.view_shifts, view_angles=errors.view_angles)


def count_materials(evidence: Evidence, schedule: Schedule) -> int:
    """Return how many materials the readings call for, air included."""
    if not evidence.readings.shadow.any():
        raise ValueError("no reading is above zero, so there is no object whose materials could be counted.")
    contest = Contest(evidence, _legs(evidence, schedule)[0])
    best, count = contest.curves(2, None, Progress()), 2
    # Where the fit is poor, two more materials may help though one does not.
    while count < TUNING.contest.most_materials and count - len(best.levels) <= (best.misfit > 4 * evidence.poor_fit):
        count += 1
        richer = contest.with_spectrum(contest.curves(count, None, Progress()), None, Progress())
        best = richer if richer.gains_over(best) else best
    return len(best.levels)


def _calibrate_as_stated(
    evidence: Evidence, materials: Materials, legs: list[Leg], progress: Progress
) -> tuple[Calibration, Trial]:
    """Also return a trial with no spare level, which could hide the errors of the views."""
    (first, *finer), given, dims = legs, materials.levels, evidence.dims
    trying, refining = progress.split([7 * first.cost(dims), sum(leg.cost(dims) for leg in finer)])
    winner, plain = _winner(contest := Contest(evidence, first), materials.count, given, trying)
    trial = winner.trial
    if isinstance(trial, CurveTrial):
        if not given and is_short_arc(evidence.model.A.beam) and not any(evidence.prior.outlines):
            trial = contest.unstretched(trial, replace(first, refund=TUNING.schedule.wedge_refund, keeps_margin=True))
        if given and not trial.curved:
            return Calibration(given), trial
        if not (found := _as_asked(trial.calibration(), materials.count)).is_discrete:
            model = replace(evidence.model, calibration=found)
            return with_grey_levels(model, evidence.prior, evidence.readings, legs, refining), plain.trial
        # A coarse volume is too blurred to show mild hardening, but a fine one has the rays to fit it safely.
        trial.curved |= dims == 3 and bool(finer)
    for leg, stretch in zip(finer, refining.split([leg.cost(dims) for leg in finer]), strict=True):
        trial.go_on(leg)
        complete([trial.descent], stretch)
    return _as_asked(trial.calibration(), materials.count), plain.trial


def _winner(contest: Contest, count: int, given: tuple[float, ...] | None, progress: Progress) -> tuple[Entry, Entry]:
    """Return the best entry, which may have fewer materials than `count` or one more, and the best with no more."""
    curves, spectra, others = progress.split([5, 1, 1])
    best = contest.with_spectrum(curve := contest.curves(count, given, curves), given, spectra)
    if given:
        return best, best
    richer, *poorer = contest.other_counts([count + 1, count - 1][: count - 1], others)
    if poorer and best.is_no_better_than(contest.with_spectrum(poorer[0], None, Progress())):
        return _winner(contest, count - 1, None, Progress())
    if contest.evidence.dims == 3 and best is curve and needs_spare(richer.trial, curve.trial):
        return richer, best
    if best is curve and (richer.gains_over(best) or best.misfit > contest.evidence.poor_fit):
        best = contest.again(best, richer)
    if contest.misses_something(best):
        richer = contest.with_spectrum(richer, None, Progress())
    return richer if richer.gains_over(best) else best, best


def _as_asked(calibration: Calibration, count: int) -> Calibration:
    """Return the calibration with `count` labels: a further material becomes the spare, and missing ones are empty."""
    levels = calibration.levels
    if len(levels) > count:
        return with_spare(calibration)
    unused = tuple(levels[-1] * (2 + index) for index in range(count - len(levels)))
    return replace(calibration, levels=levels + unused, empty=len(unused))


def _legs(evidence: Evidence, schedule: Schedule) -> list[Leg]:
    """Return the legs of a calibration: a short one that finds the shapes, and the finer ones that are worth it."""
    (first, *finer), voxels = schedule.legs, math.prod(evidence.model.A.image_shape)
    if evidence.dims == 3:
        finer = [leg for leg in finer if voxels / leg.factor**3 <= _TUNING.most_voxels]
    return [finding(first.factor, max(int(first.steps * _TUNING.trial_share), _TUNING.least_trial_steps)), *finer]
