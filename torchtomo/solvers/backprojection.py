"""The back-projection of FBP and FDK: each pixel samples every view where its centre casts its shadow.

This is not a projector's adjoint, whose rays leave moiré between them and lack a fan's distance weight.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..geometry import Grid
from ..kernels.solvers import backprojection as kernels
from ..kernels.solvers import cone_backprojection
from ..operators.autograd import linear_op
from .sampling import places, sample

_CHUNK = 2**22  # samples that the plain-torch form holds at a time


def backproject(
    views: Tensor,
    angles: Tensor,
    first: float,
    spacing: float,
    source: float,
    grid: Grid,
    axis: tuple[float, float],
    numba: bool,
) -> Tensor:
    """Sum ``(..., views, bins)`` into an image.

    The detector passes through the axis, with bin ``j`` at ``first + j * spacing``. The source is at distance `source`,
    which is infinite for a parallel beam. `axis` is the point that they turn about.
    """
    views = torch.nn.functional.pad(views, (1, 1))
    maps = plane_maps(angles, first, spacing, source, grid, axis)
    return _backproject(views, False, maps, views.shape[-1], *grid.shape, numba)


def backproject_volume(views: Tensor, maps: Tensor, top: int, shape: Sequence[int], numba: bool) -> Tensor:
    """Sum ``(..., views, bins, detector rows)`` into the part of a volume that has this shape and begins at row `top`.

    `maps` are as `torchtomo.kernels.solvers.cone_backprojection` describes them.
    """
    maps = maps.clone()
    maps[:, [0, 3]] += top * maps[:, [1, 4]]
    return _backproject_volume(views, False, maps, list(views.shape[-3:]), list(shape), numba)


def plane_maps(
    angles: Tensor,
    first: float,
    spacing: float,
    source: float,
    grid: Grid,
    axis: tuple[float, float],
    distances: Tensor | float = 1.0,
) -> Tensor:
    """Return the kernels' ``(views, 6)``, for views with a zero added at each end, which pixels beyond them read.

    In each view the source is at `distances` times `source`. The other arguments are those of `backproject`.
    """
    x, y = (centres - at for centres, at in zip(grid.centres()[:2], axis, strict=True))
    cos, sin, (height, width) = angles.cos(), angles.sin(), grid.spacing[-2:]
    # Pixel (i, j) reads bin `along / depth + centre` with weight 1 / depth², and both are affine in i and j.
    along = torch.stack([x[0] * cos + y[0] * sin, -height * sin, width * cos], 1) / spacing
    depth = torch.stack([y[0] * cos - x[0] * sin, -height * cos, -width * sin], 1) / source
    depth[:, 0] += distances
    return torch.cat([along + (1 - first / spacing) * depth, depth], 1)


def interpolate(views: Tensor, positions: Tensor) -> Tensor:
    """Sample the last dimension of `views` linearly, at positions counted in bins."""
    index, fraction = _split(positions, views.shape[-1])
    return views[..., index].lerp(views[..., index + 1], fraction)


def _split(positions: Tensor, bins: int) -> tuple[Tensor, Tensor]:
    positions = positions.clamp(0, bins - 1)
    index = positions.long().clamp(max=bins - 2)
    return index, positions - index


def _shape(values: Tensor, transpose: bool, maps: Tensor, bins: int, rows: int, cols: int, _: bool) -> tuple[int, ...]:
    return *values.shape[:-2], *((maps.shape[0], bins) if transpose else (rows, cols))


def _kernel(values: Tensor, transpose: bool, maps: Tensor, bins: int, rows: int, cols: int, numba: bool) -> Tensor:
    shape = _shape(values, transpose, maps, bins, rows, cols, numba)
    source = values.detach().reshape(-1, *values.shape[-2:]).contiguous()
    target = source.new_zeros(len(source), *shape[-2:])
    views, images = (target, source) if transpose else (source, target)
    if numba:
        (kernels.spread if transpose else kernels.collect)(views.numpy(), images.numpy(), maps.numpy())
    else:
        views = views.flatten(1)
        for index, weights in _samples(maps, bins, images):
            if transpose:
                views.index_add_(1, index.flatten(), (images[:, None] * weights).flatten(1))
            else:
                images += (views[:, index] * weights).sum(1)
    return target.reshape(shape)


def _samples(maps: Tensor, bins: int, images: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield which of the flattened bins each pixel reads and with what weight, ``(some views, rows, cols)``."""
    i, j = (torch.arange(n, device="cpu").to(images) for n in images.shape[1:])
    for chunk in torch.arange(len(maps), device=images.device).split(max(1, _CHUNK // images.numel())):
        m = maps.to(images)[chunk].T[..., None, None]
        depth = (m[3] + m[4] * i[:, None] + m[5] * j).clamp(min=kernels.LEAST_DEPTH)
        index, fraction = _split((m[0] + m[1] * i[:, None] + m[2] * j) / depth, bins)
        index += chunk[:, None, None] * bins
        yield index, (1 - fraction) / depth.square()
        yield index + 1, fraction / depth.square()


def _volume_shape(
    values: Tensor, transpose: bool, maps: Tensor, views_shape: list[int], shape: list[int], _: bool
) -> tuple[int, ...]:
    return *values.shape[:-3], *(views_shape if transpose else shape)


def _volume_kernel(
    values: Tensor, transpose: bool, maps: Tensor, views_shape: list[int], shape: list[int], numba: bool
) -> Tensor:
    source = values.detach().reshape(-1, *values.shape[-3:]).contiguous()
    allocate = source.new_empty if numba and not transpose else source.new_zeros
    target = allocate(len(source), *(views_shape if transpose else shape))
    views, volumes = (target, source) if transpose else (source, target)
    if numba:
        for one in zip(views.numpy(), volumes.numpy(), strict=True):
            (cone_backprojection.spread if transpose else cone_backprojection.collect)(*one, maps.numpy())
    else:
        _sample_volumes(views, volumes, maps.to(source), transpose)
    return target.reshape(*values.shape[:-3], *target.shape[1:])


def _sample_volumes(views: Tensor, volumes: Tensor, maps: Tensor, transpose: bool) -> None:
    """Add each view's back-projection to `volumes`, or the transpose of that to `views`, in plain torch."""
    k, i, j = (torch.arange(n, device="cpu").to(volumes) for n in volumes.shape[1:])
    (bins, rows), volumes = views.shape[2:], volumes.flatten(2)
    for view, m in zip(views.unbind(1), maps, strict=True):
        depth = (m[3] + m[4] * i[:, None] + m[5] * j).clamp(min=kernels.LEAST_DEPTH).flatten()
        along = (m[0] + m[1] * i[:, None] + m[2] * j).flatten()
        at = places(along / depth, m[6] + (m[7] + m[8] * k[:, None]) / depth, bins, rows)[None]
        if transpose:
            view += sample((volumes / depth.square())[None], True, at, bins, rows)[0]
        else:
            volumes += sample(view[None], False, at, bins, rows)[0] / depth.square()


_backproject = linear_op("backproject", "Tensor maps, int bins, int rows, int cols, bool numba", _kernel, _shape)
_backproject_volume = linear_op(
    "backproject_volume", "Tensor maps, int[] views_shape, int[] shape, bool numba", _volume_kernel, _volume_shape
)
