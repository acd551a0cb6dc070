"""A round outline, and the pixels that it rules out or fills."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...geometry import Grid
from ..tuning import TUNING


@dataclass(frozen=True)
class Circle:
    """A centre and a radius, in the length unit of the scan."""

    x: float
    y: float
    radius: float

    def distance(self, grid: Grid) -> Tensor:
        """Return how far each pixel's centre lies outside the circle, in pixels."""
        x, y = grid.centres()
        return (torch.hypot(x - self.x, y[:, None] - self.y) - self.radius) / max(grid.spacing)


def inside(outlines: Sequence[Circle | None], grid: Grid, factor: float) -> Tensor:
    """Return which pixels of each image can hold material, on a grid `factor` times as coarse as the final one."""
    reach, everywhere = 0.5 + TUNING.outline.margin / factor, torch.ones(grid.shape, dtype=torch.bool, device="cpu")
    return torch.stack([circle.distance(grid) < reach if circle else everywhere for circle in outlines])


def rim(outlines: Sequence[Circle | None], grid: Grid) -> Tensor:
    """Return which pixels of each image lie just inside its outline."""
    depth, nowhere = TUNING.outline.rim_depth, torch.zeros(grid.shape, dtype=torch.bool, device="cpu")
    return torch.stack([(circle.distance(grid) + depth).abs() < 1 if circle else nowhere for circle in outlines])
