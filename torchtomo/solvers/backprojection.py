"""The back-projection of FBP and FDK: each pixel samples every view where its centre casts its shadow.

This is not a projector's adjoint, whose rays leave moiré between them and lack a fan's distance weight.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..geometry import Grid
from ..kernels import backprojection, cone_backprojection
from ..kernels.backprojection.reference import split
from ..kernels.cone_backprojection.reference import Shares
from ..operators.autograd import linear_op
from .checks import is_traced


def add_backprojection(
    images: Tensor, views: Tensor, maps: Tensor, backend: str | None, shares: Shares | None = None
) -> Tensor:
    """Return `images`, which may be overwritten, plus the back-projection of some views.

    Those are ``(..., views, bins)`` with the maps of `kernels.backprojection`, or ``(..., views, bins, detector rows)``
    with the maps and any shares of `kernels.cone_backprojection`.
    """
    dims = 2 if maps.shape[1] == 6 else 3
    if is_traced(views) or is_traced(images) or not images.is_contiguous():
        shapes = list(views.shape[-dims:]), list(images.shape[-dims:])
        return images + _backproject(views, False, maps, *shapes, backend, *(shares or (None, None)))
    _add(images, views, False, maps, dims, backend, *(shares or (None, None)))
    return images


def plane_maps(
    angles: Tensor,
    first: float,
    spacing: float,
    source: float,
    grid: Grid,
    axis: tuple[float, float],
) -> Tensor:
    """Return the kernels' ``(views, 6)``, for views with a zero added at each end, which pixels beyond them read.

    The detector passes through `axis`, the point that all turns about, with bin ``j`` at ``first + j * spacing``. The
    source is at the distance `source` from there, which is infinite for a parallel beam.
    """
    x, y = (centres - at for centres, at in zip(grid.centres()[:2], axis, strict=True))
    cos, sin, (height, width) = angles.cos(), angles.sin(), grid.spacing[-2:]
    # Pixel (i, j) reads bin `along / depth + centre` with weight 1 / depth², and both are affine in i and j.
    along = torch.stack([x[0] * cos + y[0] * sin, -height * sin, width * cos], 1) / spacing
    depth = torch.stack([y[0] * cos - x[0] * sin, -height * cos, -width * sin], 1) / source
    depth[:, 0] += 1
    return torch.cat([along + (1 - first / spacing) * depth, depth], 1)


def maps_for(maps: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return maps as the kernels of a device take them. The CPU's plan their tiles in float64."""
    return maps if device.type == "cpu" else maps.to(dtype).to(device)


def interpolate(views: Tensor, positions: Tensor) -> Tensor:
    """Sample the last dimension of `views` linearly, at positions counted in bins."""
    index, fraction = split(positions, views.shape[-1])
    return views[..., index].lerp(views[..., index + 1], fraction)


def _add(
    target: Tensor, values: Tensor, transpose: bool, maps: Tensor, dims: int, backend: str | None, *shares: Any
) -> None:
    if not math.prod(values.shape[:-dims]):
        return
    kernels, extra = (
        backprojection if dims == 2 else cone_backprojection,
        [] if shares[0] is None else [Shares(*shares)],
    )
    source = values.detach().reshape(-1, *values.shape[-dims:]).contiguous()
    target = target.view(-1, *target.shape[-dims:])
    if transpose:
        kernels.spread(target, source, maps, *extra, backend=backend)
    else:
        kernels.collect(source, target, maps, *extra, backend=backend)


def _shape(
    values: Tensor, transpose: bool, maps: Tensor, views_shape: list[int], shape: list[int], *_: Any
) -> tuple[int, ...]:
    return *values.shape[: -len(shape)], *(views_shape if transpose else shape)


def _kernel(
    values: Tensor, transpose: bool, maps: Tensor, views_shape: list[int], shape: list[int], *rest: Any
) -> Tensor:
    target = values.new_zeros(_shape(values, transpose, maps, views_shape, shape))
    _add(target, values, transpose, maps, len(shape), *rest)
    return target


_backproject = linear_op(
    "backproject",
    "Tensor maps, int[] views_shape, int[] shape, str? backend, Tensor? directions, Tensor? table",
    _kernel,
    _shape,
)
