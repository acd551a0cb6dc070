"""The definition of FDK's back-projection.

`views` is ``(n, views, bins, detector rows)`` and `volumes` is ``(n, slices, rows, cols)``, both contiguous. With
``m = maps[view]``, the first six entries give the bin, the depth and the weight of voxel (k, i, j) as in
`backprojection`. Its detector row is ``m[6] + (m[7] + m[8] k) / depth``. Positions beyond a view, which is at least two
by two, read its nearest edge.

A vertical column of voxels shares its bin and its weight, and its rows rise evenly. So detector rows are innermost.
"""

import torch
from torch import Tensor

from ..backprojection.reference import shadows
from ..sampling import places, sample


def collect(views: Tensor, volumes: Tensor, maps: Tensor) -> None:
    """Add the back-projection of `views` to `volumes`."""
    for view, m in zip(views.unbind(1), maps, strict=True):
        at, weights = _samples(m, view, volumes)
        volumes.flatten(2).addcmul_(sample(view[None], False, at, *view.shape[1:])[0], weights)


def spread(views: Tensor, volumes: Tensor, maps: Tensor) -> None:
    """Add the transpose of `collect`, applied to `volumes`, to `views`."""
    for view, m in zip(views.unbind(1), maps, strict=True):
        at, weights = _samples(m, view, volumes)
        view += sample((volumes.flatten(2) * weights)[None], True, at, *view.shape[1:])[0]


def _samples(m: Tensor, view: Tensor, volumes: Tensor) -> tuple[Tensor, Tensor]:
    """Return where each voxel reads one view, and the weight of each column of voxels."""
    bins, depth = (part.flatten() for part in shadows(m, volumes))
    k, m = torch.arange(volumes.shape[1], dtype=view.dtype, device=view.device), m.to(view)
    return places(bins, m[6] + (m[7] + m[8] * k[:, None]) / depth, *view.shape[1:])[None], depth**-2
