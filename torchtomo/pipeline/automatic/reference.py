"""A reference part where it lies in each image, and where a result differs from it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...solvers.differences import blur
from ...solvers.levels import extremes
from .tuning import TUNING


@dataclass(frozen=True)
class Reference:
    """Its `layers`, ``(levels - 1, images, *grid)``, and its move in each image.

    It `fits` if it explains nearly all of the readings. Only then does it guide the search.
    """

    layers: Tensor
    moves: tuple[dict[str, list[float]], ...]
    fits: bool

    def difference(self, labels: Tensor, uncertainty: Tensor) -> Tensor:
        """Return where labels are surely none that the reference has there or in a pixel beside it."""
        dims, own = labels.ndim - 1, (self.layers > 0.5).sum(0, dtype=torch.uint8).to(labels.device)
        lightest, densest = extremes(own, dims)
        clear = ((labels < lightest) | (labels > densest)) & (uncertainty < TUNING.reference.most_doubt)
        differs = (labels != own) & (extremes(clear.to(torch.uint8), dims)[1] > 0)
        # A lone pixel is a speck of noise.
        return (differs & (blur(differs.float(), dims, (1, 1, 1)) > 1.5 / 3**dims)).to(torch.uint8)
