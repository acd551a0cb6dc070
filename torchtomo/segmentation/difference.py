"""A reference part where it lies in each image, and where a result differs from it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels.differences import blur
from ..solvers.levels import extremes

# Of a blurred layer: a surface that has moved by 0.8 pixels changes it so much. A reference's steps reach 0.5.
_MOVED = 0.3
# Uncertainty: a difference has a pixel that is surer than this.
_MOST_DOUBT = 0.3


@dataclass(frozen=True)
class Reference:
    """Its `layers`, ``(levels - 1, images, *grid)``, and its move in each image.

    It `fits` if it explains nearly all of the readings. Only then does it guide the search.
    """

    layers: Tensor
    moves: tuple[dict[str, list[float]], ...]
    fits: bool

    def difference(self, labels: Tensor, uncertainty: Tensor, layers: Tensor) -> Tensor:
        """Return where labels differ from the reference's, given the `layers` of their image.

        They must surely be none that it has in a pixel nearby, or lie on a surface that has moved as a whole.
        """
        dims, own = labels.ndim - 1, (self.layers > 0.5).sum(0, dtype=torch.uint8).to(labels.device)
        lightest, densest = extremes(own, dims)
        clear = ((labels < lightest) | (labels > densest)) & (uncertainty < _MOST_DOUBT)
        for found, stated in zip(layers, self.layers.to(layers), strict=False):
            clear |= (labels != own) & (blur(found - stated, dims).abs_() > _MOVED)
        differs = (labels != own) & (extremes(clear.to(torch.uint8), dims)[1] > 0)
        return _without_specks(differs).to(torch.uint8)


def _without_specks(masks: Tensor) -> Tensor:
    """Keep those pixels of ``(images, *grid)`` that share a side with another. A lone one is noise."""
    kept = torch.zeros_like(masks)
    for axis, size in enumerate(masks.shape[1:], 1):
        pairs = masks.narrow(axis, 0, size - 1) & masks.narrow(axis, 1, size - 1)
        for first in 0, 1:
            kept.narrow(axis, first, size - 1).logical_or_(pairs)
    return kept
