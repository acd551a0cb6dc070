"""Which detector rows see which heights of an upright column of matter."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...geometry import Beam3D, Grid, VectorBeam
from ...geometry.beam3d import corners
from ...operators import Projector
from ..grids import plane_of, stacked

_CORNERS = 16  # of the polygon that stands for a circle


@dataclass(frozen=True)
class Column:
    """A beam, and the column about the z axis that lies both within a radius and within a rectangle."""

    matrices: Tensor
    n_rows: int
    outline: Tensor

    @classmethod
    def of(cls, beam: Beam3D, grid: Grid, radius: float = math.inf) -> "Column":
        """Return the column of a grid's slices, without those corners that lie beyond the radius."""
        low, high = corners(stacked(plane_of(grid), 1, 1.0))[:, :2].aminmax(dim=0)
        angles = torch.arange(_CORNERS, dtype=torch.float64, device="cpu") * math.tau / _CORNERS
        radius = min(radius, 2 * float(torch.maximum(-low, high).norm())) / math.cos(math.pi / _CORNERS)
        outline = (radius * torch.stack([angles.cos(), angles.sin()], 1)).clamp(low, high)
        return cls(beam.matrices().detach(), beam.n_rows, outline)

    def rows(self, bottom: float, top: float) -> range:
        """Return the rows whose rays meet the column between two heights, or else the nearest row."""
        at_zero, per_height = self._shadows()
        _, row, w = torch.cat([at_zero + height * per_height for height in (bottom, top)], -1).unbind(1)
        if (w <= 0).any():
            return range(self.n_rows)
        first, last = (row / w).aminmax()
        first_row = min(max(math.floor(first), 0), self.n_rows - 1)
        return range(first_row, max(min(math.ceil(last) + 1, self.n_rows), first_row + 1))

    def heights(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return how low and how high the rays of each row come inside the column."""
        at_zero, per_height = self._shadows()
        rows = rows.double()[:, None, None]
        heights = (rows * at_zero[:, 2] - at_zero[:, 1]) / (per_height[:, 1] - rows * per_height[:, 2])
        # Where the detector's rows stand upright, each sees every height.
        heights = heights.flatten(1)
        is_open = ~heights.isfinite().all(1)
        return heights.amin(1).masked_fill(is_open, -math.inf), heights.amax(1).masked_fill(is_open, math.inf)

    def span(self, rows: range) -> tuple[float, float]:
        """Return how low and how high the rays of some rows come inside the column."""
        _, row, w = self.matrices[..., 2].unbind(1)
        if ((row / w - rows[0]) * (row / w - rows[-1]) <= 0).any():  # one of them holds a vertical ray
            return -math.inf, math.inf
        lowest, highest = self.heights(torch.tensor([rows[0], rows[-1]], device="cpu"))
        return float(lowest.min()), float(highest.max())

    def _shadows(self) -> tuple[Tensor, Tensor]:
        """Return the outline's homogeneous shadow at z = 0, (views, 3, corners), and its change with z."""
        return self.matrices[..., :2] @ self.outline.T + self.matrices[..., 3:], self.matrices[..., 2:3]


def inner_reach(grid: Grid) -> float:
    """Return how far from the z axis a grid reaches, but for its corners."""
    return max(grid.extent[-2:]) / 2 + math.hypot(*grid.centre[:2])


def row_at(beam: Beam3D, height: float) -> int:
    """Return the row nearest to the shadow of a point on the z axis, in the mean of the views."""
    _, row, w = (beam.matrices().detach() @ torch.tensor([0, 0, height, 1], dtype=torch.float64, device="cpu")).unbind(
        1
    )
    return round(float((row / w).mean().nan_to_num(0).clamp(0, beam.n_rows - 1)))


def explained_rows(A: Projector, volume: Tensor) -> tuple[Projector, Tensor, slice | int]:
    """Return a projector, its image and the detector rows that a volume has to explain though it may be only a slab.

    Those are the rows whose rays stay between its top and its bottom. If it is too thin for any, its middle slice is
    held against the row that crosses the axis there, as if that row's rays were level.
    """
    beam, grid = A.beam, A.grid
    assert isinstance(beam, Beam3D)
    z = grid.centres()[2]
    lowest, highest = Column.of(beam, grid, inner_reach(grid)).heights(torch.arange(beam.n_rows, device="cpu"))
    if len(inside := ((lowest >= z[-1]) & (highest <= z[0])).nonzero()):
        rows = slice(int(inside[0]), int(inside[-1]) + 1)
        return Projector(beam.cropped(rows), grid), volume, rows
    middle = len(z) // 2
    row = row_at(beam, float(z[middle]))
    vectors = beam.cropped(slice(row, row + 1)).poses().detach()[:, :3, :2].flatten(1)
    level = VectorBeam(vectors, beam.n_bins, "fan" if beam.kind == "cone" else "parallel")
    return Projector(level, plane_of(grid), A.model), volume[:, middle], row
