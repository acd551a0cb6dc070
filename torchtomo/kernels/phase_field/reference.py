"""The definition of the step. The kernels take float32, and may overwrite `x` and the gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..differences import blur, divergence, gradient


class StepSizes(NamedTuple):
    """How far each term moves a pixel in one step. All but `misfit` and `momentum` are attenuations per length."""

    misfit: float
    force: float
    variation: float
    softness: float  # the slope per pixel below which the total variation is quadratic
    mixing: float
    momentum: float


def advance(
    x: Tensor,
    ahead: Tensor,
    misfit_gradient: Tensor,
    force: Tensor | None,
    support: Tensor | None,
    levels: Tensor,
    dims: int,
    sizes: StepSizes,
) -> tuple[Tensor, Tensor]:
    """Take one of Nesterov's steps from the look-ahead, and return the next image and the next look-ahead.

    `force` and `support` may lack leading axes, and then repeat.
    """
    slopes = gradient(ahead, dims)
    moved = ahead - sizes.misfit * misfit_gradient - (0 if force is None else sizes.force * force)
    moved += sizes.variation * divergence(slopes * (slopes.square().sum(0) + sizes.softness**2).rsqrt())
    filled = torch.zeros_like(x)
    for low, contrast in zip(levels[:-1], levels.diff(), strict=True):
        around = blur(((ahead - low) / contrast).clamp_(0, 1), dims)
        filled += (moved + sizes.mixing * (2 * around - 1) - low).clamp_(min=0).minimum(contrast)
    new = levels[0] + (filled if support is None else support * filled)
    return new, new + sizes.momentum * (new - x)


def as_volumes(dims: int, *images: Tensor | None) -> list[Tensor | None]:
    """Return images as the kernels take them: contiguous ``(volumes, slices, rows, cols)``. 2D has one slice."""
    return [x if x is None else x.contiguous().view(-1, *(1, *x.shape[-dims:])[-3:]) for x in images]
