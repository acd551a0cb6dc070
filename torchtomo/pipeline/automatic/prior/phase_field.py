"""The energy of the edges in a phase field, and one step down it. A phase field is an image between the levels.

Two terms both measure the length of the edges, or in a volume their area. The total variation is convex, and finds
coarse shapes from any start. The mixing energy, ``Σ u (1 - blurred u)`` over the `layers` ``u``, is concave. It makes
edges sharp, yet lets them slide and leaves the pixels that they cross partly filled.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....kernels import phase_field
from ....kernels.starting import warn_of_failure
from ....solvers.differences import blur, divergence, gradient
from ..images import layers, like

_without_kernel: set[torch.device] = set()


class StepSizes(NamedTuple):
    """How far each term moves a pixel in one step. All but `misfit` and `momentum` are attenuations per length."""

    misfit: float
    force: float
    variation: float
    softness: float  # the slope per pixel below which the total variation is quadratic
    mixing: float
    momentum: float


def total_variation(x: Tensor, dims: int) -> Tensor:
    """Return the length of each pixel's gradient."""
    return gradient(x, dims).square_().sum(0).sqrt_()


def mixing(x: Tensor, dims: int, levels: Sequence[float]) -> Tensor:
    """Return each pixel's mixing energy, in which each layer counts by its contrast."""
    filled = layers(x, levels)
    return torch.tensordot(like(x, levels).diff(), filled * (1 - blur(filled, dims)), 1)


def step(
    x: Tensor,
    ahead: Tensor,
    misfit_gradient: Tensor,
    force: Tensor | None,
    support: Tensor | None,
    levels: Sequence[float],
    dims: int,
    sizes: StepSizes,
) -> tuple[Tensor, Tensor]:
    """Take one of Nesterov's steps from the look-ahead, and return the next image and the next look-ahead."""
    slopes = gradient(ahead, dims)
    moved = ahead - sizes.misfit * misfit_gradient - (0 if force is None else sizes.force * force)
    moved += sizes.variation * divergence(slopes * (slopes.square().sum(0) + sizes.softness**2).rsqrt())
    filled = torch.zeros_like(x)
    for (low, high), around in zip(pairwise(levels), blur(layers(ahead, levels), dims), strict=True):
        filled += (moved + sizes.mixing * (2 * around - 1) - low).clamp(0, high - low)
    new = levels[0] + (filled if support is None else support * filled)
    return new, new + sizes.momentum * (new - x)


def fused_step(
    x: Tensor,
    ahead: Tensor,
    misfit_gradient: Tensor,
    force: Tensor | None,
    support: Tensor | None,
    levels: Sequence[float],
    dims: int,
    sizes: StepSizes,
) -> tuple[Tensor, Tensor]:
    """Do `step` in one pass over memory, on the CPU or a GPU with Triton. It may overwrite `x` and the gradient."""
    shape, out = (-1, *(1,) * (3 - dims), *x.shape[-dims:]), misfit_gradient.contiguous()
    if x.is_cpu:
        volumes = (None if array is None else array.numpy().reshape(shape) for array in (x, ahead, out, force, support))
        phase_field.step(*volumes, np.array(levels, np.float32), np.array(sizes, np.float32))  # type: ignore[call-arg, arg-type]
        return x, out
    if x.device in _without_kernel:
        return step(x, ahead, out, force, support, levels, dims, sizes)
    x = x.contiguous()
    arrays = (None if array is None else array.contiguous().view(shape) for array in (x, ahead, out, force, support))
    try:
        from ....kernels import phase_field_triton

        phase_field_triton.step(*arrays, like(x, levels), sizes)  # type: ignore[call-arg, arg-type]
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # each compiler and driver has errors of its own
        warn_of_failure("Triton", x.device, error)
        _without_kernel.add(x.device)
        return step(x, ahead, out, force, support, levels, dims, sizes)
    return x, out
