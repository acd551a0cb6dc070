"""One slice's readings, and what follows from them before any search."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...geometry import Beam
from .calibration import Calibration
from .noise import ray_weights
from .outline import Circle, find_circle
from .relaxation import Misfit
from .scales import Scale

_MARGIN = 1.0  # pixels left free beyond a circle


@dataclass(frozen=True)
class Evidence:
    """The readings and ray weights of some slices, (slices, views, bins), and each slice's round outline, if any."""

    b: Tensor
    weights: Tensor
    circles: tuple[Circle | None, ...]

    @classmethod
    def gather(cls, beam: Beam, b: Tensor, used: Tensor, outline: bool) -> "Evidence":
        slices = list(zip(b, used, strict=True))
        circles = tuple(find_circle(beam, *one) if outline else None for one in slices)
        return cls(b, torch.stack([ray_weights(*one) for one in slices]), circles)

    def __getitem__(self, slices: list[int]) -> "Evidence":
        return Evidence(self.b[slices], self.weights[slices], tuple(self.circles[index] for index in slices))

    def misfit(self, scale: Scale, calibration: Calibration | None = None) -> Misfit:
        """Return the misfit of images of shape (..., slices, rows, cols)."""
        return Misfit(scale, *scale.average(calibration.linearise(self.b) if calibration else self.b, self.weights))

    def room(self, scale: Scale) -> Tensor:
        """Return how much of each pixel can hold material: (slices, rows, cols)."""
        grid = scale.A.grid
        free = torch.ones(grid.shape, dtype=torch.float64)
        rooms = [free if c is None else (c.distance(grid) < 0.5 + _MARGIN / scale.factor) * free for c in self.circles]
        return torch.stack(rooms).to(self.b)

    def rim(self, scale: Scale) -> Tensor:
        """Return which pixels lie just inside a round outline: (slices, rows, cols)."""
        none = torch.zeros(scale.A.grid.shape, dtype=torch.bool)
        rims = [none if c is None else (c.distance(scale.A.grid) + 1.5).abs() < 1 for c in self.circles]
        return torch.stack(rims).to(self.b)
