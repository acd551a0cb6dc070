"""Say in words when a segmentation should not be trusted."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ....solvers.levels import extremes
from ....solvers.sirt import sirt
from ..calibration import Calibration
from ..estimate.noise import noise_level
from ..images import typical_contrast
from ..model import MeasurementModel
from ..readings import WeightedReadings
from ..tuning import TUNING
from . import Vote

_TUNING = TUNING.advice
_CAUSES = "There may be more materials than were asked for, the geometry may be wrong, or the object is not discrete"


def advise(model: MeasurementModel, readings: WeightedReadings, result: Vote) -> tuple[float, tuple[str, ...]]:
    """Return the result's residual, as a share of the linearised readings, and the warnings that it calls for."""
    misfit, levels = model.misfit(readings, 1), model.levels
    lines, used, contrast = misfit.b, misfit.weights > 0, typical_contrast(levels)
    predicted = model.expected_readings(result.image) if model.calibration.spectrum else misfit.A(result.image)
    residual = (predicted - lines).double() * used
    shadow = used & (lines > TUNING.readings.shadow * lines.max())
    by_pixels = TUNING.noise.pixel_error * contrast * model.A.grid.pixel_size
    expected = model.noise**2 / misfit.weights[shadow].double() + by_pixels**2
    excess = float((residual[shadow].square() / expected).mean().sqrt().nan_to_num(0))

    warnings = []
    if excess > _TUNING.most_misfit:
        warnings.append(f"The residual stays at {excess:.1f} times the noise. {_CAUSES} or reaches beyond the grid.")
    warnings += compare_with_sirt(model, readings, result.image)
    warnings += _about_shapes(result, levels, model.A.grid.ndim, fits=not warnings)
    warnings += about_calibration(model.calibration, readings)
    return float(residual.norm() / (lines * used).double().norm().clamp(min=1e-300)), tuple(warnings)


def compare_with_sirt(model: MeasurementModel, readings: WeightedReadings, image: Tensor) -> list[str]:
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
    return [
        f"The result leaves {min(ours, 1):.0%} of the readings unexplained, and plain SIRT only {theirs:.0%}. "
        "The levels may be wrong, or there may be more materials than were asked for."
    ]


def about_calibration(calibration: Calibration, readings: WeightedReadings) -> list[str]:
    """Warn of levels that are nearly equal, and of corrections so large that the scan's description may be wrong."""
    levels, warnings = calibration.levels, []
    for label in range(1, len(levels)):
        if levels[label] - levels[label - 1] < _TUNING.least_contrast * (levels[-1] - levels[0]):
            warnings.append(f"Materials {label - 1} and {label} can hardly be told apart. There may be fewer of them.")
    if (spare := calibration.spare) is not None:
        warnings.append(
            f"Part of the object has none of the {len(levels)} levels: it attenuates about {spare:.3g}. That is a "
            "further material, or one that is not discrete at this resolution, such as an infill or a foam. It has "
            f"label {calibration.spare_label}, the nearest. "
            + ("Ask for one more material." if calibration.is_discrete else "The labels are cut from a grey image.")
        )
    b = readings.b.double()
    gain = float(((calibration.linearise(b) * b).sum() / b.square().sum()).nan_to_num(1))
    if abs(gain - 1) > _TUNING.most_gain:
        warnings.append(f"The readings had to be multiplied by {gain:.3g} to fit the levels. Check their unit.")
    if abs(calibration.shift) > _TUNING.most_shift:
        warnings.append(f"The detector was moved by {calibration.shift:+.1f} bins to fit. Check the rotation axis.")
    return warnings


def _about_shapes(result: Vote, levels: tuple[float, ...], dims: int, fits: bool) -> list[str]:
    (image, labels, uncertainty), tolerance, warnings = result, _TUNING.grey * typical_contrast(levels), []
    solid = max(1, int((image > levels[0] + tolerance).sum()))
    lightest, densest = extremes(labels, dims, 2)
    between = torch.stack([(image - level).abs_() > tolerance for level in levels]).all(0)
    grey = int((between & (lightest == densest)).sum()) / solid
    if fits and grey > _TUNING.most_grey:
        warnings.append(f"Far from any edge, {min(grey, 1):.0%} of the object lies between the levels. {_CAUSES}.")
    wrong, edge_pixels = float(uncertainty.sum()), _edge_pixels(labels, dims)
    if wrong > _TUNING.most_doubt * solid and wrong > _TUNING.most_doubt_on_edges * edge_pixels:
        warnings.append(
            f"The chains disagree widely: expect wrong labels on an area as large as {min(wrong / solid, 1):.0%} of "
            "the object. The scan has too few views or too much noise for this object, or the materials do not "
            "describe it."
        )
    return warnings


def _edge_pixels(labels: Tensor, dims: int) -> int:
    """Return how many pixels differ from their next neighbour along some axis."""
    differs = labels.new_zeros(labels.shape).bool()
    for axis in range(-dims, 0):
        differs.narrow(axis, 0, labels.shape[axis] - 1).logical_or_(labels.diff(dim=axis) != 0)
    return int(differs.sum())
