"""Say in words when a segmentation should not be trusted."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...geometry.grid import mean_size
from ...solvers.levels import extremes
from ...solvers.sirt import sirt
from ...verdict import Finding, Verdict, worst
from ..calibration import Calibration
from ..directions import covered_arc, is_short_arc
from ..estimate.noise import PATH_ERROR, noise_level
from ..exact.fit import is_noise_free
from ..images import typical_contrast
from ..model import ESTIMATION_VIEWS, MeasurementModel
from ..prior import Prior
from ..readings import SHADOW_SHARE, WeightedReadings
from . import Vote

_NOTABLE_SCATTER = 0.03  # a scan without any is fitted with up to this
_CAUSES = "There may be more materials than were asked for, the geometry may be wrong, or the object is not discrete"
_OTHER_COUNT = "Try materials='auto' (--materials auto)"
# Of the object: if more differs, the reference is no guide to the rest.
_MOST_DIFFERENT = 0.1
# Times what noise and square pixels explain: good fits of measured scans stay below the first. The second is none.
_MOST_MISFIT = (2.5, 6.0)
# Times the measured noise: a good fit may exceed SIRT's residual by this, since SIRT also fits the noise.
_NOISE_OVER_SIRT = 1.5
# Of the readings: and by this, which square pixels cost an object only a few of them wide.
_PIXELS_OVER_SIRT = 0.08
# Iterations of SIRT: its residual falls little after them.
_SIRT_ITERATIONS = 50
# Of the object: expected wrong pixels beyond these are doubtful and failed, if they mean wrong shapes.
_MOST_DOUBT = (0.05, 0.25)
# Expected wrong pixels per pixel of edge: fewer are only the pixels that an edge cuts, and no wrong shapes.
_MOST_DOUBT_ON_EDGES = 0.5
# Of the object: if the pixels that edges cut are more, it is too thin or intricate for the scan.
_MOST_ON_EDGES = 0.08
# Radians: over a shorter arc, simulated objects that are not round came out up to a quarter too long or short.
_LEAST_ARC = math.radians(48)
# Expected wrong pixels that are never worth a warning, as in a slice that only grazes an object.
_FEW_WRONG = 25.0
# Contrasts: a pixel further than this from its level is grey.
_GREY_DISTANCE = 0.15
# Of the object: more grey than this, away from edges, is another material or none.
_MOST_GREY = 0.1
# Of the object's attenuation: if more lies in the air, away from edges, a light material has been missed.
_MOST_IN_AIR = 0.2
# Of the span of the levels: two that are closer differ by no more than hardening makes one vary.
_LEAST_CONTRAST = 0.05
# Of the readings: a larger gain is no hardening, but another unit.
_MOST_GAIN = 0.15
# Bins: preprocessing finds the axis better than this.
_MOST_SHIFT = 1.0


def advise(
    model: MeasurementModel, readings: WeightedReadings, result: Vote, discreteness: float
) -> tuple[float, list[Finding]]:
    """Return the result's residual, as a share of the linearised readings, and what there is to say of the result."""
    misfit, levels, spectrum = model.misfit(readings, 1), model.levels, model.calibration.spectrum
    lines, used = misfit.b, misfit.weights > 0
    predicted = model.expected_readings(result.image) if spectrum else misfit.predict(result.image)
    residual = (predicted - lines).double() * used
    shadow = used & (lines > SHADOW_SHARE * lines.max())
    by_pixels = PATH_ERROR * typical_contrast(levels) * mean_size(model.A.grid)
    expected = model.noise**2 / misfit.weights[shadow].double() + by_pixels**2
    excess = float((residual[shadow].square() / expected).mean().sqrt().nan_to_num(0))

    findings = []
    if excess > _MOST_MISFIT[0]:
        sentence = f"The residual stays at {excess:.1f} times the noise. {_CAUSES} or reaches beyond the grid."
        verdict: Verdict = "failed" if excess > _MOST_MISFIT[1] else "doubtful"
        findings.append(Finding(verdict, f"{sentence} {_OTHER_COUNT}, and check the angles and the distances."))
    # A spectrum is fitted to the readings as they are, and a grey image is as free as SIRT's.
    if not spectrum and discreteness:
        findings += compare_with_sirt(model, readings, result.image)
    findings += _about_shapes(result, model, fits=not findings and discreteness >= 0.5) or _about_the_air(result, model)
    if discreteness < 0.5:
        sentence = (
            f"A grey image predicts further views better than one of {len(levels)} levels, so the labels are cut from "
            "it. The object is not discrete at this resolution, such as a sponge or a part of uneven density, it has "
            f"more materials than were asked for, or the geometry is wrong. {_OTHER_COUNT}."
        )
        findings.append(Finding("doubtful", sentence))
    findings += about_calibration(model.calibration, readings)
    findings += _about_the_light(model.calibration, readings, worst(one.verdict for one in findings))
    share = float(residual.norm() / (lines * used).double().norm().clamp(min=1e-300))
    # The rough shadows of an intricate object pass for noise, which then excuses any residual.
    is_sound = all(finding.verdict == "sound" for finding in findings)
    if is_sound and share > _PIXELS_OVER_SIRT and is_noise_free(model.as_read(), readings):
        sentence = (
            f"The air reads free of noise, yet the result leaves {min(share, 1):.0%} of the readings unexplained. The "
            "object may be too intricate for these views. Scan more of them."
        )
        findings.append(Finding("doubtful", sentence))
    return share, findings


def about_the_arc(model: MeasurementModel, prior: Prior) -> list[Finding]:
    """Warn of an arc so short that a stretched object of lower levels fits as well. A round outline rules that out."""
    arc = covered_arc(model.A.beam)
    if arc > _LEAST_ARC or (prior.outlines and all(prior.outlines)):
        return []
    sentence = (
        f"Views over only {math.degrees(arc):.0f}° hardly show how far the object reaches along the rays, so it may be "
        "stretched or squeezed beyond what the uncertainty says. Scan a wider arc."
    )
    return [Finding("doubtful", sentence)]


def about_the_difference(difference: Tensor, labels: Tensor, is_guided: bool) -> list[Finding]:
    share = min(int(difference.sum()) / max(int((labels > 0).sum()), 1), 1)
    if share <= _MOST_DIFFERENT:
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
    few = ESTIMATION_VIEWS
    model = replace(model, most_views=few) if model.A.beam.n_views > few else model
    A, (b, weights) = model.scale(1).A, model.scale(1).average(readings.b, readings.weights)
    size = float((b * (weights > 0)).double().norm())

    def unexplained(predicted: Tensor) -> float:
        return float(((predicted - b) * (weights > 0)).double().norm()) / size

    if not size or (ours := unexplained(model.expected_readings(image))) <= _PIXELS_OVER_SIRT:
        return []
    noise = noise_level(readings) * math.sqrt((weights > 0).sum()) / size
    theirs = unexplained(A(sirt(A, b, iterations=_SIRT_ITERATIONS, ignore=weights == 0)))
    if ours <= math.hypot(theirs, _NOISE_OVER_SIRT * noise, _PIXELS_OVER_SIRT):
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
        if levels[label] - levels[label - 1] < _LEAST_CONTRAST * (span - levels[0]):
            sentence = f"Materials {label - 1} and {label} can hardly be told apart. There may be fewer of them."
            findings.append(Finding("doubtful", sentence))
    if (spare := calibration.spare) is not None:
        sentence = (
            f"Part of the object has none of the {count} levels: it attenuates about {spare:.3g}. So there are more "
            "materials than were asked for, or one is not discrete at this resolution, such as an infill or a foam. "
            f"It has label {calibration.spare_label}, the nearest. Ask for one more material."
        )
        findings.append(Finding("doubtful", sentence))
    if calibration.inclusion is not None:
        sentence = (
            f"The object holds small, dense inclusions, which attenuate about {calibration.inclusion:.3g}. So there "
            f"are more materials than were asked for. They have label {count - 1}: ask for one more to measure them."
        )
        findings.append(Finding("doubtful", sentence))
    b = readings.b.double()
    gain = float(((calibration.linearise(b) * b).sum() / b.square().sum()).nan_to_num(1))
    if abs(gain - 1) > _MOST_GAIN:
        sentence = f"The readings had to be multiplied by {gain:.3g} to fit the levels. Check their unit."
        findings.append(Finding("doubtful", sentence))
    if abs(calibration.shift) > _MOST_SHIFT:
        sentence = f"The detector was moved by {calibration.shift:+.1f} bins to fit. Check the rotation axis."
        findings.append(Finding("sound", sentence))
    return findings


def _about_the_light(calibration: Calibration, readings: WeightedReadings, so_far: Verdict) -> list[Finding]:
    """Tell of rays that no photon passes, and of scatter. That is modelled, but may be why a result is in doubt."""
    findings = []
    if readings.starved:
        sentence = (
            f"No photons pass along {readings.starved:,} rays, so those are left out, and what they cross is filled in "
            "from its surroundings. Scan at a higher voltage or with more photons."
        )
        findings.append(Finding("doubtful", sentence))
    if calibration.scatter > _NOTABLE_SCATTER:
        sentence = (
            f"A veil of scatter, about {calibration.scatter:.0%} of the photons that the object stops, was fitted and "
            "taken off. Collimate the beam, or move the detector away from the object."
        )
        findings.append(Finding("sound" if so_far == "sound" else "doubtful", sentence))
    return findings


def _about_shapes(result: Vote, model: MeasurementModel, fits: bool) -> list[Finding]:
    (image, labels, uncertainty), levels, dims, findings = result, model.levels, model.A.grid.ndim, []
    contrast = levels[1] - levels[0] if model.calibration.spectrum else typical_contrast(levels)
    solid = max(1, int((image > levels[0] + _GREY_DISTANCE * min(contrast, levels[1] - levels[0])).sum()))
    lightest, densest = extremes(labels, dims, 2)
    between = torch.stack([(image - level).abs_() > _GREY_DISTANCE * contrast for level in levels]).all(0)
    grey = int((between & (lightest == densest)).sum()) / solid
    if fits and grey > _MOST_GREY:
        sentence = f"Far from any edge, {min(grey, 1):.0%} of the object lies between the levels. {_CAUSES}."
        findings.append(Finding("doubtful", f"{sentence} {_OTHER_COUNT}, or none for a grey image."))
    wrong = float(uncertainty.sum())
    share = min(wrong / max(int((labels > 0).sum()), 1), 1)
    if wrong < _FEW_WRONG:
        return findings
    if share > _MOST_DOUBT[0] and wrong > _MOST_DOUBT_ON_EDGES * _edge_pixels(labels, dims):
        has_wedge = is_short_arc(model.A.beam)
        cause = "covers too short an arc" if has_wedge else "has too few views or too much noise"
        sentence = (
            f"The chains disagree widely: expect wrong labels on an area as large as {share:.0%} of the object. The "
            f"scan {cause} for this object, or the materials do not describe it. Scan "
            f"{'a wider arc' if has_wedge else 'more views'}"
            f"{'' if model.knows_levels else ', or give levels= (--levels)'}."
        )
        findings.append(Finding("failed" if share > _MOST_DOUBT[1] else "doubtful", sentence))
    elif share > _MOST_ON_EDGES:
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
    if share <= _MOST_IN_AIR or not result.labels.any():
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
