"""A grey image to start from, and a first guess at the levels from its flat parts."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...geometry.grid import mean_size
from ...kernels.differences import blur
from ...metrics import otsu
from ...operators import Projector
from ..images import resample
from ..model import MeasurementModel
from ..model.misfit import Misfit
from ..prior import Prior
from ..prior.phase_field import total_variation
from ..progress import Progress
from ..readings import WeightedReadings
from ..schedule import MOST_EDGE_WEIGHT, grey
from .descent import Descent, complete

_STEPS = 80  # on each grid, in which thin walls regain their contrast
_WEIGHT = 0.42  # of the total variation, over the noise that is projected back
_SOFTNESS = 0.03  # contrasts per pixel; a softer total variation would smear walls that no level holds together
_TOWARDS_AIR = 0.004  # contrasts in a step; it clears the streaks between parts
_AT_ONCE = -1e3  # a delay of the mixing energy, with which it has risen before the stage
_SPECKLE_BLUR = 1, 5, 1  # so few steps on a finer grid fit its noise before the prior has acted
_WELL_SEEN = 0.6  # of the most rays that cross any pixel
_STEEPNESS = 3.0  # the power of the slope by which an edge counts
_MOST_OVERSHOOT = 1.3  # of the bright pixels' 90th percentile; more is an inclusion, whose edges would outweigh all
# Rounds of the first grey image: each gives the next a better contrast, which sets the prior's strength.
_GREY_ROUNDS = 4
# Steps in each of those rounds: enough for flat regions to form.
_GREY_STEPS = 30
# Of the grey image's highest value: fainter pixels are not counted as the object.
_FAINT_SHARE = 0.05
# Of that value, per pixel: gentler slopes are flat, even where most of the object is flatter still.
_FLAT_SLOPE = 0.04
# Bins of the histogram of flat values: fine enough for 16 materials.
_HISTOGRAM_BINS = 128
# Of the grey image's mean, weighted by mass: a highest level below this has missed a thin material.
_LEAST_TOP = 0.7


def grey_images(
    misfits: Sequence[Misfit], prior: Prior, materials: int, progress: Progress, rounds: int = _GREY_ROUNDS
) -> list[Tensor]:
    """Return each misfit's images of least total variation, with no upper limit: ``(1, images, *grid)``."""
    first = misfits[0]
    b, empty = first.b.clamp(min=0).double(), first.b.new_zeros(1, len(first.b), *first.A.image_shape)
    support = prior.support(first.scale)
    chords = first.A(empty + 1 if support is None else support.to(empty))
    mean = float((b.square().sum() / (b * chords).sum()).nan_to_num(1, 1))
    stage = replace(grey(1, _GREY_STEPS), most_edge_weight=MOST_EDGE_WEIGHT)
    images = [empty] * len(misfits)
    for index, stretch in enumerate(progress.split([1] * rounds)):
        # The first guess at the contrast spreads the object over the whole grid. At so faint a contrast the prior
        # would flatten a small object for good, so it waits for a better one.
        stage = replace(stage, prior_share=min(index, 1))
        descents = [
            Descent(misfit, prior, stage, x, (0.0, _mean_by_mass(x) / (materials - 1) or mean))
            for misfit, x in zip(misfits, images, strict=True)
        ]
        complete(descents, stretch)
        images = [descent.x for descent in descents]
    return images


def grey_search(
    model: MeasurementModel, prior: Prior, readings: WeightedReadings, factors: Sequence[int], progress: Progress
) -> Tensor:
    """Return the grey images on the last of these grids, ``(images, *grid)``. Of the levels only air plays a part."""
    A, air = model.A, model.levels[0]
    first, *stretches = progress.split([factor**-A.grid.ndim for factor in (factors[0], *factors)])
    misfit = model.misfit(readings, factors[0])
    (x,) = grey_images([misfit], Prior(0.0, outlines=prior.outlines), 2, first, rounds=2)
    contrast = edge_level(x[0], misfit.A) or 1.0
    # As in `tv`, the weight is in proportion to the noise that the views project back onto a pixel.
    weight = _WEIGHT * mean_size(A.grid) * math.sqrt(model.scale(1).A.beam.n_views)
    edges = Prior(weight * contrast / model.noise if model.noise else 0.0, prior.coupling, prior.outlines)
    for factor, stretch in zip(factors, stretches, strict=True):
        stage = replace(grey(factor, _STEPS), most_edge_weight=MOST_EDGE_WEIGHT)
        descent = Descent(model.misfit(readings, factor), edges, stage, x, (air, air + contrast))
        # With no level above, the mixing energy only draws towards air, which is discrete whatever the object is.
        descent.stage = replace(
            stage, separation=_TOWARDS_AIR / descent.edge_weight, delay=_AT_ONCE, most_softness=_SOFTNESS
        )
        complete([descent], stretch)
        x = descent.x
    return blur(x[0], A.grid.ndim, _SPECKLE_BLUR) if len(factors) > 1 else x[0]


def edge_level(x: Tensor, A: Projector) -> float:
    """Return the level of a grey image's one material: twice its mean value where it is steepest.

    An edge from air is steepest halfway up, however blurred it is. Spongy parts and holders have only faint edges. Only
    what most views of `A` see counts. That may be on a coarser grid.
    """
    dims, coverage = A.grid.ndim, blur(A.T(x.new_ones(A.data_shape)), A.grid.ndim)
    is_seen = resample(coverage, x.shape[-dims:]) > _WELL_SEEN * coverage.max()
    values = x[..., is_seen].flatten()[:: x.numel() // 2**20 + 1]
    if not values.max() > values.min():
        return float(values.max())
    x = x.clamp(max=_MOST_OVERSHOOT * float(values[values > otsu(values, 2)].quantile(0.9)))
    axes = [axis for axis in range(-dims, 0) if x.shape[axis] > 1]
    weights = sum((slope.square() for slope in torch.gradient(x / x.max(), dim=axes)), x.new_zeros(())) ** (
        _STEEPNESS / 2
    )
    return float(2 * (weights * x)[..., is_seen].sum() / weights[..., is_seen].sum())


def flat_levels(x: Tensor, dims: int, materials: int) -> list[float]:
    """Return air and the values that the flat parts of a grey image cluster about."""
    top = float(x.max()) or 1.0
    slope = blur(total_variation(x, dims), dims, (1, 2, 1))
    flat = x[slope <= slope[x >= _FAINT_SHARE * x.max()].median().clamp(min=_FLAT_SLOPE * top)]
    levels = _clusters(flat, top, materials)
    # No mean of the image exceeds its densest material. If the flat parts fall short of one, that material is too thin
    # to have any.
    return _clusters(x, top, materials) if levels[-1] < _LEAST_TOP * _mean_by_mass(x) else levels


def _mean_by_mass(x: Tensor) -> float:
    """Return the mean of the pixels, each weighted by its own value, in which the air plays no part."""
    return float((x.double().square().sum() / x.double().sum()).nan_to_num(0))


def _clusters(values: Tensor, top: float, materials: int) -> list[float]:
    bins = _HISTOGRAM_BINS
    # By the root of their counts, the values of a large region do not crowd out those of a small one.
    counts = torch.histc(values.cpu(), bins, 0, top).sqrt().round().long()
    if counts.count_nonzero() < materials:
        return np.linspace(0, top, materials).tolist()
    values = (top * (torch.arange(bins, device="cpu") + 0.5) / bins).repeat_interleave(counts)
    classes = torch.bucketize(values, otsu(values, materials))
    return [0.0] + [float(values[classes == label].median()) for label in range(1, materials)]
