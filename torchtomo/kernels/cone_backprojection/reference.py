"""The definition of the back-projection of filtered views into a volume.

`views` is ``(n, views, bins, detector rows)`` and `volumes` is ``(n, slices, rows, cols)``, both contiguous. With
``m = maps[view]``, voxel (k, i, j) reads its view with the weight ``1 / depth²`` at

    bin = (m[0] + m[1] i + m[2] j + m[10] k) / depth
    row = (m[6] + m[7] i + m[8] j + m[9] k) / depth
    depth = m[3] + m[4] i + m[5] j + m[11] k

Positions beyond a view, which is at least two by two, read its nearest edge. Detector rows are innermost, since the
shadow of a vertical column of voxels runs down them. The maps of an *upright* detector leave out their last two
entries, which are zero: a column then shares its bin and its depth.

A helix has upright maps and `Shares`, and its weight is the share over the depth.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backprojection.reference import LEAST_DEPTH, split
from ..sampling import places, sample

UPRIGHT_ENTRIES = 10


class Shares(NamedTuple):
    """How much a ray counts in each slice: ``table[directions[view, bin]]``, for the bin to the left of a shadow."""

    directions: Tensor  # (views, bins), int32
    table: Tensor  # (directions, slices)


def collect(views: Tensor, volumes: Tensor, maps: Tensor, shares: Shares | None = None) -> None:
    """Add the back-projection of `views` to `volumes`."""
    for number, view in enumerate(views.unbind(1)):
        at, weights = _samples(number, maps, shares, view, volumes)
        volumes.flatten(2).addcmul_(sample(view[None], False, at, *view.shape[1:])[0], weights)


def spread(views: Tensor, volumes: Tensor, maps: Tensor, shares: Shares | None = None) -> None:
    """Add the transpose of `collect`, applied to `volumes`, to `views`."""
    for number, view in enumerate(views.unbind(1)):
        at, weights = _samples(number, maps, shares, view, volumes)
        view += sample((volumes.flatten(2) * weights)[None], True, at, *view.shape[1:])[0]


def _samples(number: int, maps: Tensor, shares: Shares | None, view: Tensor, volumes: Tensor) -> tuple[Tensor, Tensor]:
    """Return where each voxel reads one view, and its weight."""
    m, (k, i, j) = maps[number].to(view), (torch.arange(n, device=view.device).to(view) for n in volumes.shape[1:])
    along, depth, down = ((m[first] + m[first + 1] * i[:, None] + m[first + 2] * j).flatten() for first in (0, 3, 6))
    if len(m) > UPRIGHT_ENTRIES:
        along, depth = along + m[10] * k[:, None], depth + m[11] * k[:, None]
    nearness = 1 / depth.clamp(min=LEAST_DEPTH)
    bins, rows = along * nearness, (down + m[9] * k[:, None]) * nearness
    factor = nearness if shares is None else shares.table[shares.directions[number][split(bins, view.shape[1])[0]]].T
    return places(bins, rows, *view.shape[1:])[None], nearness * factor
