"""The fractions that a search starts from: the densest material first, and the others from the rays that miss it."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...solvers.levels import extremes
from ..fractions import as_fractions
from ..model.misfit import Misfit
from ..model.scales import Scale
from ..prior import Prior
from ..prior.edges import USUAL_SMOOTHNESS
from ..progress import Progress
from ..readings import SHADOW_SHARE, WeightedReadings
from .grey_images import flat_levels, grey_images

# Pixels whose mean is a grey image's peak: those of one thin pin.
_PEAK_PIXELS = 8
# Of the densest material's contrast: what a grey image shows of it at least, where it is rare.
_FADED = 0.3
# Of the rays through the object: if fewer miss the densest material, they do not show the others.
_LEAST_MISSING = 0.25
# Times the level below it, which the first guess at the densest is at least.
_LEAST_RATIO = 1.3


def peak_of(grey: Tensor) -> float:
    """Return the mean of the few highest pixels."""
    return float(grey.flatten().topk(min(_PEAK_PIXELS, grey.numel())).values.mean())


def first_fractions(
    scale: Scale,
    prior: Prior,
    readings: WeightedReadings,
    noise: float,
    levels: Sequence[float] | int,
    grey: Tensor | None = None,
) -> tuple[Tensor, list[float]]:
    """Return fractions ``(1, images, materials, *grid)`` and their levels, guessed if only their number is given.

    `grey` is the grey image of all rays, if it is known.
    """
    dims, count = scale.grid.ndim, levels if isinstance(levels, int) else len(levels)
    b, weights = scale.average(readings.b, readings.weights)
    prior = replace(prior, smoothness=USUAL_SMOOTHNESS)
    if grey is None:
        (grey,) = grey_images([Misfit(scale, b, weights, noise)], prior, count, Progress())
    if isinstance(levels, int):
        top = float(grey[grey >= peak_of(grey) / 2].median()) or 1.0
        threshold = top / 2
    else:
        threshold = levels[-2] + _FADED * (levels[-1] - levels[-2])
    dense = (grey > threshold).to(grey.dtype)
    missing = extremes((scale.A(dense)[0] > 0).to(torch.uint8), 1)[1] == 0
    shadow, light = b > SHADOW_SHARE * b[missing].abs().sum() / missing.sum().clamp(min=1), grey
    if (missing & shadow).sum() > _LEAST_MISSING * shadow.sum():
        (light,) = grey_images([Misfit(scale, b, weights * missing, noise)], prior, count - 1, Progress())
    if isinstance(levels, int):
        lighter = flat_levels(light * (1 - extremes(dense, dims, 2)[1]), dims, count - 1)
        levels = [*lighter, max(top, _LEAST_RATIO * lighter[-1])]
    densest = (grey / threshold - 0.5).clamp_(0, 1) * extremes(dense, dims)[1]
    return torch.cat([as_fractions(light, levels[:-1], dims), densest[:, :, None]], 2), list(levels)
