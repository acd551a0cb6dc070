"""A grey image to start from, and a first guess at the levels from its flat parts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...kernels.differences import blur
from ...metrics import otsu
from ..model.misfit import Misfit
from ..prior import Prior
from ..prior.phase_field import total_variation
from ..progress import Progress
from ..schedule import grey
from ..tuning import TUNING
from .descent import Descent, complete

_TUNING = TUNING.calibration


def grey_images(misfits: Sequence[Misfit], prior: Prior, materials: int, progress: Progress) -> list[Tensor]:
    """Return each misfit's images of least total variation, with no upper limit: ``(1, images, *grid)``."""
    first = misfits[0]
    b, empty = first.b.clamp(min=0).double(), first.b.new_zeros(1, len(first.b), *first.A.image_shape)
    support = prior.support(first.scale)
    chords = first.A(empty + 1 if support is None else support.to(empty))
    mean = float((b.square().sum() / (b * chords).sum()).nan_to_num(1, 1))
    leg = replace(grey(1, _TUNING.grey_steps), most_edge_weight=_TUNING.most_edge_weight)
    images = [empty] * len(misfits)
    for index, stretch in enumerate(progress.split([1] * _TUNING.grey_rounds)):
        # The first guess at the contrast spreads the object over the whole grid. At so faint a contrast the prior
        # would flatten a small object for good, so it waits for a better one.
        leg = replace(leg, prior_share=min(index, 1))
        descents = [
            Descent(misfit, prior, leg, x, (0.0, _mean_by_mass(x) / (materials - 1) or mean))
            for misfit, x in zip(misfits, images, strict=True)
        ]
        complete(descents, stretch)
        images = [descent.x for descent in descents]
    return images


def flat_levels(x: Tensor, dims: int, materials: int) -> list[float]:
    """Return air and the values that the flat parts of a grey image cluster about."""
    top = float(x.max()) or 1.0
    slope = blur(total_variation(x, dims), dims, (1, 2, 1))
    flat = x[slope <= slope[x >= _TUNING.faint * x.max()].median().clamp(min=_TUNING.flat_slope * top)]
    levels = _clusters(flat, top, materials)
    # No mean of the image exceeds its densest material. If the flat parts fall short of one, that material is too thin
    # to have any.
    return _clusters(x, top, materials) if levels[-1] < _TUNING.least_top * _mean_by_mass(x) else levels


def _mean_by_mass(x: Tensor) -> float:
    """Return the mean of the pixels, each weighted by its own value, in which the air plays no part."""
    return float((x.double().square().sum() / x.double().sum()).nan_to_num(0))


def _clusters(values: Tensor, top: float, materials: int) -> list[float]:
    bins = _TUNING.histogram_bins
    # By the root of their counts, the values of a large region do not crowd out those of a small one.
    counts = torch.histc(values.cpu(), bins, 0, top).sqrt().round().long()
    if counts.count_nonzero() < materials:
        return np.linspace(0, top, materials).tolist()
    values = (top * (torch.arange(bins, device="cpu") + 0.5) / bins).repeat_interleave(counts)
    classes = torch.bucketize(values, otsu(values, materials))
    return [0.0] + [float(values[classes == label].median()) for label in range(1, materials)]
