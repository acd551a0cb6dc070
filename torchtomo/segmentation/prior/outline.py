"""A round outline, and the pixels that it rules out or fills."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...geometry import Grid

# Pixels of the finest grid that are left free beyond the circle, for its error.
_OUTLINE_MARGIN = 1.0
# Pixels inside the circle: the middle of a rim two pixels wide, which is clear of the partly filled ones.
_RIM_DEPTH = 1.5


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
    reach, everywhere = 0.5 + _OUTLINE_MARGIN / factor, torch.ones(grid.shape, dtype=torch.bool, device="cpu")
    return torch.stack([circle.distance(grid) < reach if circle else everywhere for circle in outlines])


def rim(outlines: Sequence[Circle | None], grid: Grid) -> Tensor:
    """Return which pixels of each image lie just inside its outline."""
    depth, nowhere = _RIM_DEPTH, torch.zeros(grid.shape, dtype=torch.bool, device="cpu")
    return torch.stack([(circle.distance(grid) + depth).abs() < 1 if circle else nowhere for circle in outlines])
