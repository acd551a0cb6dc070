"""Estimate the materials, how they harden the beam, the detector's blur and the errors of the geometry."""

import math
from dataclasses import replace
from typing import NamedTuple

from ..calibration import Calibration
from ..directions import is_short_arc
from ..progress import Progress
from ..request import Materials
from ..schedule import WEDGE_DISCOUNT, Schedule, Stage, on_one_grid
from ..search.descent import complete
from .hypotheses import CurveTrial, Evidence, Trial
from .judge import Candidate, judge
from .model_selection import Fit, ModelSelection
from .view_errors import view_errors

# Of the object's attenuation: a densest material with less is an inclusion, and none of those that were asked for.
_RARE = 0.2
# Voxels of the finest grid that a volume is calibrated on: a handful of numbers needs no more.
_MOST_VOXELS = 2**22
# Materials, air included, at which "auto" stops.
_MOST_MATERIALS = 8


class Calibrated(NamedTuple):
    """The calibration that has won, how discrete its image should be, and the blur if a fit was fine enough for it."""

    calibration: Calibration
    discreteness: float
    blur: float | None


def calibrate(
    evidence: Evidence, materials: Materials, schedule: Schedule, progress: Progress, discreteness: float | None = None
) -> Calibrated:
    """Return the calibration that explains the readings best. What is given is kept."""
    if not evidence.readings.shadow.any():
        if materials.levels:
            return Calibrated(Calibration(materials.levels), 1.0, 0.0)
        raise ValueError("no reading is above zero, so there is no object whose levels could be estimated.")
    coarse, given = on_one_grid(schedule), materials.levels
    finer = [stage for stage in _affordable(schedule, evidence) if stage.factor < coarse.stages[0].factor]
    trying, aligning, judging, refining = progress.split([4, 1, 3, 2])
    trials, plain = _finalists(ModelSelection(evidence, coarse.stages[0]), materials, trying)
    _refine(trials, coarse.stages[1], Progress())
    if errors := view_errors(plain, aligning):
        evidence = replace(evidence, model=replace(evidence.model, A=errors.align_views(evidence.model.A)))
        trials = _finalists(ModelSelection(evidence, coarse.stages[0]), materials, Progress())[0]
        _refine(trials, coarse.stages[1], Progress())
    richer = [None if given else _with_inclusion(trial, coarse.stages[1]) for trial in trials]
    trials, seeks = [one or trial for one, trial in zip(richer, trials, strict=True)], not (given or any(richer))
    models = [replace(evidence.model, calibration=one.calibration(), blur=one.found_blur) for one in trials]
    models = [replace(one, noise=evidence.fine_noise) if one.calibration.spectrum else one for one in models]
    candidates = [Candidate(model, evidence.prior) for model in models]
    best, discreteness = judge(candidates, evidence.readings, coarse, judging, discreteness)
    trial = trials[best]
    if discreteness >= 0.5 and finer:  # a fit to shapes that are mostly wrong would only stray further
        if isinstance(trial, CurveTrial) and evidence.dims == 3 and not given and discreteness == 1:
            trial.curved = True  # a coarse volume is too blurred to show mild hardening
        for stage, stretch in zip(finer, refining.split([stage.cost(evidence.dims) for stage in finer]), strict=True):
            _refine([trial], stage, stretch)
        trial = (seeks and _with_inclusion(trial, finer[-1])) or trial
    calibration = _as_asked(trial, materials.count)
    if errors:
        calibration = replace(calibration, view_shifts=errors.view_shifts, view_angles=errors.view_angles)
    knows_blur = isinstance(trial, CurveTrial) and trial.descent.stage.factor == 1
    return Calibrated(calibration, discreteness, trial.found_blur if knows_blur else None)


def count_materials(evidence: Evidence, schedule: Schedule) -> int:
    """Return how many materials the readings call for, air included."""
    if not evidence.readings.shadow.any():
        raise ValueError("no reading is above zero, so there is no object whose materials could be counted.")
    selection = ModelSelection(evidence, schedule.stages[0])
    best, count = selection.curves(2, None, Progress()), 2
    trials: list[Trial] = [selection.straight, selection.bent]
    # Where the fit is poor, two more materials may help though one does not.
    while count < _MOST_MATERIALS and count - len(best.levels) <= (best.misfit > 4 * evidence.poor_fit):
        count += 1
        richer = selection.with_spectrum(selection.curves(count, None, Progress()), None, Progress())
        best = richer if richer.gains_over(best) else best
    trials = trials if len(best.levels) == 2 else [best.trial]
    for stage in (stages := _affordable(schedule, evidence) or on_one_grid(schedule).stages[1:]):
        _refine(trials, stage, Progress())
    return len(best.levels) + any(_with_inclusion(trial, stages[-1]) for trial in trials)


def _finalists(selection: ModelSelection, materials: Materials, progress: Progress) -> tuple[list[Trial], Trial]:
    """Return the trials for the judge, in the order in which they win ties.

    Also return one with no spare level, which could hide the errors of the views.
    """
    evidence, given = selection.evidence, materials.levels
    winner, plain = (fit.trial for fit in _winner(selection, materials.count, given, progress))
    if (
        isinstance(winner, CurveTrial)
        and not given
        and is_short_arc(evidence.model.A.beam)
        and not any(evidence.prior.outlines)
    ):
        stage = replace(selection.stage, discount=WEDGE_DISCOUNT, keeps_margin=True)
        return [selection.unstretched(winner, stage)], plain
    # A slice has too few rays to speak for a curve that its energy did not.
    rivals = [selection.straight, selection.bent][: evidence.dims - 1]
    trials = dict.fromkeys([winner, *rivals, *([] if given else selection.with_faint_level())])
    return sorted(trials, key=lambda trial: not isinstance(trial, CurveTrial)), plain


def _winner(
    selection: ModelSelection, count: int, given: tuple[float, ...] | None, progress: Progress
) -> tuple[Fit, Fit]:
    """Return the best fit, which may have fewer materials than `count` or one more, and the best with no more."""
    curves, spectra, others = progress.split([5, 1, 1])
    best = selection.with_spectrum(curve := selection.curves(count, given, curves), given, spectra)
    if given:
        return best, best
    richer, *poorer = selection.other_counts([count + 1, count - 1][: count - 1], others)
    if poorer and best.is_no_better_than(selection.with_spectrum(poorer[0], None, Progress())):
        return _winner(selection, count - 1, None, Progress())
    if (
        best is curve
        and selection.evidence.dims == 2
        and (richer.gains_over(best) or best.misfit > selection.evidence.poor_fit)
    ):
        best = selection.again(best, richer)
    if selection.evidence.dims == 2 and selection.misses_something(best):
        richer = selection.with_spectrum(richer, None, Progress())
    return richer if richer.gains_over(best) else best, best


def _refine(trials: list[Trial], stage: Stage, progress: Progress) -> None:
    for trial in trials:
        trial.go_on(stage)
    complete([trial.descent for trial in trials], progress)


def _with_inclusion(trial: Trial, stage: Stage) -> Trial | None:
    """Return the trial with a level for a dense spot in its residual, if there is one and it comes to fill a pixel."""
    if not isinstance(trial, CurveTrial) or _has_rare_top(trial) or not (richer := trial.with_inclusion(stage)):
        return None
    complete([richer.descent], Progress())
    return richer if _has_rare_top(richer) and (richer.shares()[-1] > 0.5).any() else None


def _has_rare_top(trial: Trial) -> bool:
    levels, volumes = trial.calibration().levels, trial.shares().flatten(1).sum(1).tolist()
    masses = [level * volume for level, volume in zip(levels, volumes, strict=True)]
    return len(levels) > 2 and masses[-1] < _RARE * sum(masses) and volumes[-1] < _RARE**2 * sum(volumes[1:])


def _as_asked(trial: Trial, count: int) -> Calibration:
    """Return a trial's calibration with `count` labels, which go to the materials that make up most of the object.

    The others become its inclusion and its spare, and missing ones are empty.
    """
    calibration = trial.calibration()
    levels, inclusion, spare = list(calibration.levels), None, None
    if len(levels) > count and _has_rare_top(trial):
        inclusion = levels.pop()
    if len(levels) > count:  # one of the two closest, which is neither air nor the densest
        spare = levels.pop(min(range(1, len(levels) - 1), key=lambda at: _gap(levels, at)))
    unused = [levels[-1] * (2 + index) for index in range(count - len(levels))]
    return replace(calibration, levels=(*levels, *unused), empty=len(unused), spare=spare, inclusion=inclusion)


def _gap(levels: list[float], at: int) -> float:
    below = levels[at] - levels[at - 1]
    return min(below, levels[-1] - levels[at]) if at == len(levels) - 2 else below


def _affordable(schedule: Schedule, evidence: Evidence) -> list[Stage]:
    """Return the refining stages that a handful of numbers is worth."""
    voxels = math.prod(evidence.model.A.image_shape) if evidence.dims == 3 else 0
    return [stage for stage in schedule.stages[1:] if voxels / stage.factor**3 <= _MOST_VOXELS]
