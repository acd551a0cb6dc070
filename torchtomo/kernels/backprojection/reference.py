"""The definition of FBP's back-projection.

`views` is ``(slices, views, bins)`` and `images` is ``(slices, rows, cols)``, both contiguous. With ``m = maps[view]``,
pixel (i, j) reads the view at bin ``(m[0] + m[1] i + m[2] j) / depth`` with the weight ``1 / depth²``, where
``depth = m[3] + m[4] i + m[5] j``. Positions beyond a view, which has two bins at least, read its nearest end.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

LEAST_DEPTH = 1e-3

_CHUNK = 2**22  # samples that are held at a time


def collect(views: Tensor, images: Tensor, maps: Tensor) -> None:
    """Add the back-projection of `views` to `images`."""
    for index, weights in _samples(maps, views.shape[2], images):
        images += (views.flatten(1)[:, index] * weights).sum(1)


def spread(views: Tensor, images: Tensor, maps: Tensor) -> None:
    """Add the transpose of `collect`, applied to `images`, to `views`."""
    for index, weights in _samples(maps, views.shape[2], images):
        views.flatten(1).index_add_(1, index.flatten(), (images[:, None] * weights).flatten(1))


def shadows(maps: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the bin and the depth of each pixel of images like these, ``(..., rows, cols)``, for maps ``(..., 6)``."""
    i, j = (torch.arange(n, dtype=like.dtype, device=like.device) for n in like.shape[-2:])
    m = maps.to(like).movedim(-1, 0)[..., None, None]
    depth = (m[3] + m[4] * i[:, None] + m[5] * j).clamp(min=LEAST_DEPTH)
    return (m[0] + m[1] * i[:, None] + m[2] * j) / depth, depth


def split(positions: Tensor, bins: int) -> tuple[Tensor, Tensor]:
    """Return the bin to the left of each position, and how far it is on the way to the next."""
    positions = positions.clamp(0, bins - 1)
    index = positions.long().clamp(max=bins - 2)
    return index, positions - index


def _samples(maps: Tensor, bins: int, images: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield which of the flattened bins each pixel reads and with what weight, ``(some views, rows, cols)``."""
    for chunk in torch.arange(len(maps), device=images.device).split(max(1, _CHUNK // images.numel())):
        positions, depth = shadows(maps[chunk], images)
        index, fraction = split(positions, bins)
        index += chunk[:, None, None] * bins
        yield index, (1 - fraction) / depth.square()
        yield index + 1, fraction / depth.square()
