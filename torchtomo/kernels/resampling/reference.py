"""The definition of resampling, which is also what a GPU runs.

`images` is ``(n, views, rows, bins)``. `maps` is ``(views or 1, 3, 3)`` in float64, and takes a new pixel's
``(bin, row, 1)`` to a multiple of its place in the old image. Interpolation is cubic, and borders are repeated.
"""

import torch
from torch import Tensor

from ..sampling import places, sample


def resample(images: Tensor, maps: Tensor, rows: int, bins: int) -> Tensor:
    """Return images of so many rows and bins."""
    return _apply(images, False, maps, (rows, bins), images.shape[2:])


def spread(images: Tensor, maps: Tensor, rows: int, bins: int) -> Tensor:
    """Apply the transpose of `resample` from so many rows and bins."""
    return _apply(images, True, maps, images.shape[2:], (rows, bins))


def _apply(images: Tensor, transpose: bool, maps: Tensor, new: tuple[int, ...], old: tuple[int, ...]) -> Tensor:
    m, (i, j) = maps[..., None, None], (torch.arange(n, device=maps.device) for n in new)
    bins, rows, w = (m[:, :, 0] * j + (m[:, :, 1] * i[:, None] + m[:, :, 2])).unbind(1)
    at = places(rows / w, bins / w, *old).to(images)
    return sample(images.transpose(0, 1), transpose, at, old[0], old[1], cubic=True).transpose(0, 1).contiguous()
