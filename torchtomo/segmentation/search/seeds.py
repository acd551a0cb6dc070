"""The coats that a search starts from: the densest material first, and the others from the rays that miss it."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...solvers.levels import extremes
from ..coats import as_coats
from ..model.misfit import Misfit
from ..model.scales import Scale
from ..prior import Prior
from ..progress import Progress
from ..readings import WeightedReadings
from ..tuning import TUNING
from .grey import flat_levels, grey_images

_TUNING = TUNING.spectrum


def peak_of(grey: Tensor) -> float:
    """Return the mean of the few highest pixels."""
    return float(grey.flatten().topk(min(_TUNING.peak_pixels, grey.numel())).values.mean())


def first_coats(
    scale: Scale,
    prior: Prior,
    readings: WeightedReadings,
    noise: float,
    levels: Sequence[float] | int,
    grey: Tensor | None = None,
) -> tuple[Tensor, list[float]]:
    """Return coats ``(1, images, coats, *grid)`` with their levels, which are guessed if only their number is given.

    `grey` is the grey image of all rays, if it is known.
    """
    dims, count = scale.grid.ndim, levels if isinstance(levels, int) else len(levels)
    b, weights = scale.average(readings.b, readings.weights)
    prior = replace(prior, smoothness=TUNING.smoothness.usual)
    if grey is None:
        (grey,) = grey_images([Misfit(scale, b, weights, noise)], prior, count, Progress())
    if isinstance(levels, int):
        top = float(grey[grey >= peak_of(grey) / 2].median()) or 1.0
        threshold = top / 2
    else:
        threshold = levels[-2] + _TUNING.faded * (levels[-1] - levels[-2])
    dense = (grey > threshold).to(grey.dtype)
    missing = extremes((scale.A(dense)[0] > 0).to(torch.uint8), 1)[1] == 0
    shadow, light = b > TUNING.readings.shadow * b[missing].abs().sum() / missing.sum().clamp(min=1), grey
    if (missing & shadow).sum() > _TUNING.least_missing * shadow.sum():
        (light,) = grey_images([Misfit(scale, b, weights * missing, noise)], prior, count - 1, Progress())
    if isinstance(levels, int):
        lighter = flat_levels(light * (1 - extremes(dense, dims, 2)[1]), dims, count - 1)
        levels = [*lighter, max(top, _TUNING.least_ratio * lighter[-1])]
    densest = (grey / threshold - 0.5).clamp_(0, 1) * extremes(dense, dims)[1]
    return torch.cat([as_coats(light, levels[:-1], dims), densest[:, :, None]], 2), list(levels)
