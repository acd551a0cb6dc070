"""Say in words when a segmentation should not be trusted."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...geometry.grid import mean_size
from ...solvers.levels import extremes
from ...solvers.sirt import sirt
from ...verdict import Finding, Verdict
from ..calibration import Calibration
from ..directions import covered_arc, is_short_arc
from ..estimate.noise import noise_level
from ..images import typical_contrast
from ..model import MeasurementModel
from ..prior import Prior
from ..readings import WeightedReadings
from ..search.exact import is_noise_free
from ..tuning import TUNING
from . import Vote

_TUNING = TUNING.advice
_CAUSES = "There may be more materials than were asked for, the geometry may be wrong, or the object is not discrete"
_OTHER_COUNT = "Try materials='auto' (--materials auto)"


def advise(model: MeasurementModel, readings: WeightedReadings, result: Vote) -> tuple[float, list[Finding]]:
    """Return the result's residual, as a share of the linearised readings, and what there is to say of the result."""
    misfit, levels, spectrum = model.misfit(readings, 1), model.levels, model.calibration.spectrum
    lines, used = misfit.b, misfit.weights > 0
    predicted = model.expected_readings(result.image) if spectrum else misfit.A(result.image)
    residual = (predicted - lines).double() * used
    shadow = used & (lines > TUNING.readings.shadow * lines.max())
    by_pixels = TUNING.noise.pixel_error * typical_contrast(levels) * mean_size(model.A.grid)
    expected = model.noise**2 / misfit.weights[shadow].double() + by_pixels**2
    excess = float((residual[shadow].square() / expected).mean().sqrt().nan_to_num(0))

    findings = []
    if excess > _TUNING.most_misfit[0]:
        sentence = f"The residual stays at {excess:.1f} times the noise. {_CAUSES} or reaches beyond the grid."
        verdict: Verdict = "failed" if excess > _TUNING.most_misfit[1] else "doubtful"
        findings.append(Finding(verdict, f"{sentence} {_OTHER_COUNT}, and check the angles and the distances."))
    if not spectrum:  # which is fitted to the readings as they are, and mistrusts those at a metal's edge
        findings += compare_with_sirt(model, readings, result.image)
    findings += _about_shapes(result, model, fits=not findings) or _about_the_air(result, model)
    findings += about_calibration(model.calibration, readings)
    share = float(residual.norm() / (lines * used).double().norm().clamp(min=1e-300))
    # The rough shadows of an intricate object pass for noise, which then excuses any residual.
    is_sound = all(finding.verdict == "sound" for finding in findings)
    if is_sound and share > _TUNING.pixels_over_sirt and is_noise_free(model.as_read(), readings):
        sentence = (
            f"The air reads free of noise, yet the result leaves {min(share, 1):.0%} of the readings unexplained. The "
            "object may be too intricate for these views. Scan more of them."
        )
        findings.append(Finding("doubtful", sentence))
    return share, findings


def about_the_arc(model: MeasurementModel, prior: Prior) -> list[Finding]:
    """Warn of an arc so short that a stretched object of lower levels fits as well. A round outline rules that out."""
    arc = covered_arc(model.A.beam)
    if arc > _TUNING.least_arc or (prior.outlines and all(prior.outlines)):
        return []
    sentence = (
        f"Views over only {math.degrees(arc):.0f}° hardly show how far the object reaches along the rays, so it may be "
        "stretched or squeezed beyond what the uncertainty says. Scan a wider arc."
    )
    return [Finding("doubtful", sentence)]


def about_the_difference(difference: Tensor, labels: Tensor, is_guided: bool) -> list[Finding]:
    share = min(int(difference.sum()) / max(int((labels > 0).sum()), 1), 1)
    if is_guided and share <= TUNING.reference.most_different:
        return []
    sentence = (
        f"The result differs from the reference on {share:.0%} of the object, "
        f"{'so that is a poor guide to the rest' if is_guided else 'and was found without it, since it fits poorly'}. "
        "It may be of another part or scale, turned too far, or hold metal in plastic. Check it, or leave it out."
    )
    return [Finding("doubtful", sentence)]


def compare_with_sirt(model: MeasurementModel, readings: WeightedReadings, image: Tensor) -> list[Finding]:
    """Warn if an image explains the readings worse than SIRT's, by more than noise and square pixels account for.

    The readings are compared as they were measured, where neither a curve nor an overstated noise can hide a residual.
    """
    few = TUNING.model.estimation_views
    model = replace(model, most_views=few) if model.A.beam.n_views > few else model
    A, (b, weights) = model.scale(1).A, model.scale(1).average(readings.b, readings.weights)
    size = float((b * (weights > 0)).double().norm())

    def unexplained(predicted: Tensor) -> float:
        return float(((predicted - b) * (weights > 0)).double().norm()) / size

    if not size or (ours := unexplained(model.expected_readings(image))) <= _TUNING.pixels_over_sirt:
        return []
    noise = noise_level(readings) * math.sqrt((weights > 0).sum()) / size
    theirs = unexplained(A(sirt(A, b, iterations=_TUNING.sirt_iterations, ignore=weights == 0)))
    if ours <= math.hypot(theirs, _TUNING.noise_over_sirt * noise, _TUNING.pixels_over_sirt):
        return []
    sentence = (
        f"The result leaves {min(ours, 1):.0%} of the readings unexplained, and plain SIRT only {min(theirs, 1):.0%}. "
        "The levels may be wrong, or there may be more materials than were asked for. "
        f"{_OTHER_COUNT}."
    )
    return [Finding("failed", sentence)]


def about_calibration(calibration: Calibration, readings: WeightedReadings) -> list[Finding]:
    """Tell of materials that are missing or left over, and of corrections that put the scan's description in doubt."""
    findings, count = [], len(calibration.levels)
    levels = calibration.levels[: count - calibration.empty]
    if calibration.empty:
        labels = f"Label {count - 1} is" if calibration.empty == 1 else f"Labels {len(levels)} to {count - 1} are"
        sentence = f"The scan shows fewer materials than were asked for: {len(levels)}, air included."
        findings.append(Finding("sound", f"{sentence} {labels} left empty. Give levels= (--levels) to insist."))
    for label in range(1, len(levels)):
        span = levels[label] if calibration.spectrum else levels[-1]
        if levels[label] - levels[label - 1] < _TUNING.least_contrast * (span - levels[0]):
            sentence = f"Materials {label - 1} and {label} can hardly be told apart. There may be fewer of them."
            findings.append(Finding("doubtful", sentence))
    if (spare := calibration.spare) is not None:
        sentence = (
            f"Part of the object has none of the {count} levels: it attenuates about {spare:.3g}. So there are more "
            "materials than were asked for, or one is not discrete at this resolution, such as an infill or a foam. "
            f"It has label {calibration.spare_label}, the nearest. Ask for one more material."
        )
        findings.append(
            Finding("doubtful", sentence + " The labels are cut from a grey image." * (not calibration.is_discrete))
        )
    b = readings.b.double()
    gain = float(((calibration.linearise(b) * b).sum() / b.square().sum()).nan_to_num(1))
    if abs(gain - 1) > _TUNING.most_gain:
        sentence = f"The readings had to be multiplied by {gain:.3g} to fit the levels. Check their unit."
        findings.append(Finding("doubtful", sentence))
    if abs(calibration.shift) > _TUNING.most_shift:
        sentence = f"The detector was moved by {calibration.shift:+.1f} bins to fit. Check the rotation axis."
        findings.append(Finding("sound", sentence))
    return findings


def _about_shapes(result: Vote, model: MeasurementModel, fits: bool) -> list[Finding]:
    (image, labels, uncertainty), levels, dims, findings = result, model.levels, model.A.grid.ndim, []
    contrast = levels[1] - levels[0] if model.calibration.spectrum else typical_contrast(levels)
    solid = max(1, int((image > levels[0] + _TUNING.grey * min(contrast, levels[1] - levels[0])).sum()))
    lightest, densest = extremes(labels, dims, 2)
    between = torch.stack([(image - level).abs_() > _TUNING.grey * contrast for level in levels]).all(0)
    grey = int((between & (lightest == densest)).sum()) / solid
    if fits and grey > _TUNING.most_grey:
        sentence = f"Far from any edge, {min(grey, 1):.0%} of the object lies between the levels. {_CAUSES}."
        findings.append(Finding("doubtful", f"{sentence} {_OTHER_COUNT}, or none for a grey image."))
    wrong = float(uncertainty.sum())
    share = min(wrong / max(int((labels > 0).sum()), 1), 1)
    if wrong < _TUNING.few_wrong:
        return findings
    if share > _TUNING.most_doubt[0] and wrong > _TUNING.most_doubt_on_edges * _edge_pixels(labels, dims):
        has_wedge = is_short_arc(model.A.beam)
        cause = "covers too short an arc" if has_wedge else "has too few views or too much noise"
        sentence = (
            f"The chains disagree widely: expect wrong labels on an area as large as {share:.0%} of the object. The "
            f"scan {cause} for this object, or the materials do not describe it. Scan "
            f"{'a wider arc' if has_wedge else 'more views'}"
            f"{'' if model.knows_levels else ', or give levels= (--levels)'}."
        )
        findings.append(Finding("failed" if share > _TUNING.most_doubt[1] else "doubtful", sentence))
    elif share > _TUNING.most_on_edges:
        sentence = (
            f"The object is so thin or intricate that the pixels along its edges, which may go either way, put "
            f"{share:.0%} of it in doubt. Scan more views, with more photons or at a finer resolution."
        )
        findings.append(Finding("doubtful", sentence))
    return findings


def _about_the_air(result: Vote, model: MeasurementModel) -> list[Finding]:
    above, is_air = result.image - model.levels[0], extremes(result.labels, model.A.grid.ndim, 2)[1] == 0
    total = float(above.sum())
    share = float(above.mul_(is_air).sum()) / total if total > 0 and model.calibration.spare is None else 0
    if share <= _TUNING.most_in_air or not result.labels.any():
        return []
    sentence = (
        f"{min(share, 1):.0%} of the attenuation lies in what is labelled as air: a lighter material, or scatter."
    )
    return [Finding("doubtful", f"{sentence} {_OTHER_COUNT}, or one more.")]


def _edge_pixels(labels: Tensor, dims: int) -> int:
    """Return how many pixels differ from their next neighbour along some axis."""
    differs = labels.new_zeros(labels.shape).bool()
    for axis in range(-dims, 0):
        differs.narrow(axis, 0, labels.shape[axis] - 1).logical_or_(labels.diff(dim=axis) != 0)
    return int(differs.sum())
