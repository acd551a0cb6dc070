"""Join the rays of a scan that a grid cannot tell apart: neighbouring bins, rows and views."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...geometry import Beam, Beam3D, Grid, VectorBeam3D
from ...geometry.beam3d import corners
from ...geometry.pencils import PencilBeam
from ...geometry.values import as_float

_MOST_LEAN = 0.2  # the sine of the angle from the vertical, for the step between rows that count as level
# Pixels: views are averaged while their rays stay this close, which blurs less than a pixel does.
_VIEW_SPAN = 2.0
# Bins: a pixel that falls short of a whole number of bins by no more than this still averages so many.
_BIN_SLACK = 0.25


class Averaging:
    """The groups of the rays of a `fine` beam, for a grid. With `most_views`, only so many groups of views are kept.

    Attributes
    ----------
    beam : Beam or Beam3D
        One ray for each group.
    bins, rows : int
        How many of the detector's bins and rows make one.
    group : Tensor
        The view of `beam` that each of the fine views belongs to, or -1 if it is dropped.
    """

    def __init__(self, fine: Beam | Beam3D, grid: Grid, most_views: int | None = None) -> None:
        self.fine, self.group = fine, _thin(_group_views(fine, grid), most_views)
        self.bins, self.rows = _per_pixel(fine, min(grid.spacing[-2:]), fine.bin_size, fine.n_bins), 1
        self._views, self._kept = int(self.group.max()) + 1, (self.group >= 0).nonzero()[:, 0]
        self.beam: Beam | Beam3D
        if isinstance(fine, Beam3D):
            # Rows that run level cross the slices alone.
            is_level = fine.poses().detach()[:, 3, :2].norm(dim=1).max() < _MOST_LEAN * as_float(fine.row_size)
            self.rows = _per_pixel(fine, grid.spacing[0] if is_level else min(grid.spacing), fine.row_size, fine.n_rows)
            vectors = VectorBeam3D(self._mean_of_views(fine.poses()).flatten(1), fine.n_rows, fine.n_bins, fine.kind)
            self.beam = vectors.binned(self.bins, self.rows)
        else:
            (n_bins, spare), bin_size = divmod(fine.n_bins, self.bins), as_float(fine.bin_size)
            pencils, angles = self._mean_of_views(fine.pencil()), self._mean_of_views(fine.angles)
            offset = as_float(fine.offset) - spare * bin_size / 2
            self.beam = PencilBeam(fine, pencils, angles, n_bins, self.bins * bin_size, offset)

    def shifted_beam(self, shift: float) -> Beam | Beam3D:
        """Return `beam` with its detector moved by `shift` of the fine bins."""
        length = shift * as_float(self.fine.bin_size)
        if isinstance(self.beam, Beam3D):
            return self.beam.shifted(length)
        return replace(self.beam, offset=self.beam.offset + length)

    def sum(self, data: Tensor) -> Tensor:
        """Return the sum over each group of data on the fine beam."""
        data = data.unfold(-1, self.bins, self.bins).sum(-1)
        return self._sum_views(data.unfold(-3, self.rows, self.rows).sum(-1) if self.rows > 1 else data)

    def _sum_views(self, data: Tensor) -> Tensor:
        sums, kept = data.new_zeros(*data.shape[:-2], self._views, data.shape[-1]), self._kept.to(data.device)
        return sums.index_add_(-2, self.group.to(data.device)[kept], data.index_select(-2, kept))

    def _mean_of_views(self, values: Tensor) -> Tensor:
        rows = values.detach().cpu().double().reshape(len(values), -1)
        return (self._sum_views(rows) / self._sum_views(torch.ones_like(rows))).reshape(-1, *values.shape[1:])


def _per_pixel(beam: Beam | Beam3D, size: float, spacing: float, count: int) -> int:
    """Return how many of `count` detector pixels, `spacing` apart, the shadow of a pixel of this `size` covers."""
    return min(max(1, int(size * beam.magnification / as_float(spacing) + _BIN_SLACK)), count)


def _group_views(beam: Beam | Beam3D, grid: Grid) -> Tensor:
    """Return the number of each view's group. Groups are numbered by their angles."""
    places = _places(beam, grid).numpy()
    groups, first, count = torch.empty(beam.n_views, dtype=torch.int64, device="cpu"), None, 0
    for view in torch.remainder(beam.angles.detach().cpu(), 2 * math.pi).argsort(stable=True).tolist():
        if first is None or ((places[view] - places[first]) ** 2).sum(-1).max() > _VIEW_SPAN**2:
            first, count = view, count + 1
        groups[view] = count - 1
    return groups


def _places(beam: Beam | Beam3D, grid: Grid) -> Tensor:
    """Return some points for each view, which move by as many pixels as its rays do within the grid."""
    size = min(grid.spacing)
    if isinstance(beam, Beam3D):
        shadows = corners(grid) @ beam.matrices().detach().mT
        sizes = shadows.new_tensor([as_float(beam.bin_size), as_float(beam.row_size)])
        return shadows[..., :2] / shadows[..., 2:] * sizes / (beam.magnification * size)
    radius = max(grid.extent) / 2 + math.hypot(*grid.centre)
    outer = beam.lines().detach()[:, [0, -1]]
    return outer * outer.new_tensor([radius, radius, 1]) / size


def _thin(groups: Tensor, most: int | None) -> Tensor:
    """Keep at most so many groups, evenly spread, and number them. Views that all stay alone keep their order."""
    count = int(groups.max()) + 1
    if most is None or count <= most:
        return torch.arange(count, device="cpu") if count == len(groups) else groups
    # An odd number keeps the views of a full turn from being each other's opposites.
    kept = (most - 1) | 1
    numbers = torch.full((count,), -1, device="cpu")
    numbers[((torch.arange(kept, device="cpu") + 0.5) * count / kept).long()] = torch.arange(kept, device="cpu")
    return numbers[groups]
