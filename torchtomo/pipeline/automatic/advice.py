"""Say in words when a segmentation should not be trusted."""

import math

from torch import Tensor

from ...solvers.sirt import sirt
from .calibration import Calibration
from .differences import blur, slopes
from .evidence import Evidence
from .noise import noise_level
from .relaxation import typical_gap
from .scales import Scale
from .settings import Settings

_MOST_MISFIT = 2.5  # times what noise and square pixels explain
_MOST_DOUBT = 0.03  # expected wrong pixels, as a share of the object
_MOST_STRAY = 0.6  # the same, per pixel of edge: less is only the pixels that an edge cuts
_MOST_GREY = 0.1  # of the object
_LEAST_CONTRAST = 0.05  # of the highest level
_MOST_GAIN = 0.15
_MOST_SHIFT = 1.0  # bins


def advise(
    finest: Scale,
    evidence: Evidence,
    calibration: Calibration,
    settings: Settings,
    image: Tensor,
    labels: Tensor,
    uncertainty: Tensor,
) -> tuple[float, tuple[str, ...]]:
    """Return the relative residual of images of shape (slices, rows, cols), and the warnings that they call for."""
    levels, gap = calibration.levels, typical_gap(calibration.levels)
    lines, weights = finest.average(calibration.linearise(evidence.b), evidence.weights)
    residual = (finest.A(image) - lines).double() * (weights > 0)
    relative = float(residual.norm() / (lines * (weights > 0)).double().norm().clamp(min=1e-300))
    warnings = []

    shadow = (weights > 0) & (lines > 0.1 * lines.max())
    expected = settings.noise**2 / weights[shadow].double() + (0.5 * gap * finest.A.grid.pixel_size) ** 2
    misfit = float((residual[shadow].square() / expected).mean().sqrt().nan_to_num(0))
    solid = max(1, int((image > levels[0] + 0.15 * gap).sum()))
    edges = slopes(labels.float()).ne(0).any(0).float()
    between = (image - image.new_tensor(levels)[labels.long()]).abs() > 0.15 * gap
    grey = int((between & (blur(edges) == 0)).sum()) / solid
    doubt = float(uncertainty.sum()) / solid
    causes = "There may be more materials than were asked for, the geometry may be wrong, or the object is not discrete"
    if misfit > _MOST_MISFIT:
        warnings.append(f"The residual stays at {misfit:.1f} times the noise. {causes} or reaches beyond the grid.")
    elif shortfall := _worse_than_sirt(finest, evidence, calibration, residual):
        warnings.append(shortfall)
    elif grey > _MOST_GREY:
        warnings.append(f"Far from any edge, {grey:.0%} of the object lies between the levels. {causes}.")
    if doubt > _MOST_DOUBT and uncertainty.sum() > _MOST_STRAY * edges.sum():
        warnings.append(
            f"The chains disagree widely: expect wrong labels on an area as large as {doubt:.0%} of the object. "
            "The scan has too few views or too much noise for this object, or the materials do not describe it."
        )
    return relative, (*warnings, *_about_calibration(calibration, evidence))


def _worse_than_sirt(finest: Scale, evidence: Evidence, calibration: Calibration, residual: Tensor) -> str | None:
    """Compare residuals in the readings as they were measured, where no curve can hide one."""
    b, weights = finest.average(evidence.b, evidence.weights)
    used = weights > 0
    size = float((b * used).double().norm()) or 1.0
    ours = float((residual / calibration.slope(b)).norm()) / size
    noise = noise_level(evidence.b, evidence.weights > 0) * float(used.sum()) ** 0.5 / size
    allowed = math.hypot(1.5 * noise, 0.08)
    if ours <= allowed:
        return None
    grey = sirt(finest.A, b, iterations=50, ignore=~used)
    theirs = float(((finest.A(grey) - b) * used).double().norm()) / size
    if ours <= math.hypot(theirs, allowed):
        return None
    return (
        f"The result leaves {min(ours, 1):.0%} of the readings unexplained, and plain SIRT only {theirs:.0%}. "
        "The levels may be wrong, or there may be more materials than were asked for."
    )


def _about_calibration(calibration: Calibration, evidence: Evidence) -> list[str]:
    levels, warnings = calibration.levels, []
    for label in range(1, len(levels)):
        if levels[label] - levels[label - 1] < _LEAST_CONTRAST * (levels[-1] - levels[0]):
            warnings.append(f"Materials {label - 1} and {label} can hardly be told apart. There may be fewer of them.")
    b = evidence.b.double()
    gain = float(((calibration.linearise(b) * b).sum() / b.square().sum()).nan_to_num(1))
    if abs(gain - 1) > _MOST_GAIN:
        warnings.append(f"The readings had to be multiplied by {gain:.3g} to fit the levels. Check their unit.")
    if abs(calibration.shift) > _MOST_SHIFT:
        warnings.append(f"The detector was moved by {calibration.shift:+.1f} bins to fit. Check the rotation axis.")
    return warnings
