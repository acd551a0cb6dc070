"""Coarser copies of a scan: fewer pixels, with bins and views averaged to match."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from ...geometry import Beam, Grid
from ...geometry.values import as_float
from ...operators import Projector

_COARSEST = 96  # the least width of a coarse grid, in pixels
_PIXELS_PER_VIEW = 5  # its least width for each direction of view,
_FINEST_START = 256  # but no wider than twice this, where annealing would cost too much
_WEDGE = math.radians(30)
_VIEW_SPAN = 2.0  # views are averaged while their rays stay within this many pixels of each other


@dataclass(frozen=True, eq=False, repr=False)
class _AveragedBeam(Beam):
    """Groups of the views and bins of `fine`."""

    _per_view: ClassVar[tuple[str, ...]] = ("pencils", "angles")

    fine: Beam
    pencils: Tensor
    angles: Tensor
    n_bins: int
    bin_size: float
    offset: float

    def pencil(self) -> Tensor:
        return self.pencils

    def coordinates(self, positions: Tensor) -> Tensor:
        return self.fine.coordinates(positions)


class Scale:
    """A scan as it is seen on a grid whose pixels are `factor` times as wide, with the detector moved by `shift` bins.

    Attributes
    ----------
    A : Projector
        The projector of this scale. It is the original if nothing had to be averaged.
    factor, bins
        How many of the original pixels make the side of one here, and how many bins make one.
    group : Tensor
        The view of this scale that each original view belongs to.
    """

    def __init__(self, A: Projector, factor: int, shift: float = 0.0) -> None:
        beam, grid = A.beam, A.grid
        if factor > 1:
            rows, cols = (max(1, round(n / factor)) for n in grid.shape)
            grid = Grid((rows, cols), grid.pixel_size * max(grid.shape) / max(rows, cols))
        self.factor = grid.pixel_size / A.grid.pixel_size
        bin_size = as_float(beam.bin_size)
        self.bins = min(max(1, int(grid.pixel_size * beam.magnification / bin_size + 0.25)), beam.n_bins)
        self.group = _group_views(beam, grid)
        views = int(self.group.max()) + 1
        members = self._sum_views(torch.ones(beam.n_views, 1, dtype=torch.float64))
        pencils = (self._sum_views(beam.pencil().detach().flatten(1)) / members).reshape(-1, 2, 3)
        angles = (self._sum_views(beam.angles.detach().cpu().double()[:, None]) / members)[:, 0]
        n_bins, spare = divmod(beam.n_bins, self.bins)
        offset = as_float(beam.offset) - spare * bin_size / 2
        self._beam, self._grid = _AveragedBeam(beam, pencils, angles, n_bins, self.bins * bin_size, offset), grid
        if factor == self.bins == 1 and views == beam.n_views and not shift:
            self.A, self.group = A, torch.arange(views)
            self._beam = replace(self._beam, pencils=beam.pencil().detach(), angles=beam.angles.detach())
        else:
            self.A = self.shifted(shift)

    def shifted(self, shift: float) -> Projector:
        """Return this scale's projector with the scan's detector moved by `shift` of its bins."""
        offset = self._beam.offset + shift * self._beam.bin_size / self.bins
        return Projector(replace(self._beam, offset=offset), self._grid, "joseph")

    def average(self, b: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the readings of this scale, and the weight of each."""
        count = self._sum(weights > 0, b).clamp(min=1)
        # A group with a gap is centred elsewhere than its ray, which matters where the profile is steep.
        complete = count / self._sum(torch.ones_like(weights), b)
        return self._sum(b * (weights > 0), b) / count, self._sum(weights, b) * complete**2

    def resample(self, x: Tensor) -> Tensor:
        """Return images of another scale on this one's grid."""
        shape = self.A.grid.shape
        planes = x.reshape(-1, 1, *x.shape[-2:])
        planes = functional.interpolate(planes, shape, mode="bilinear", antialias=shape[1] < x.shape[-1])
        return planes.reshape(*x.shape[:-2], *shape)

    @cached_property
    def crossover(self) -> float:
        """The frequency, in cycles per detector, below which neighbouring views tell the same."""
        return 1 / float(direction_gaps(self.A.beam).median())

    def _sum(self, values: Tensor, like: Tensor) -> Tensor:
        return self._sum_views(values.to(like.dtype).unfold(-1, self.bins, self.bins).sum(-1))

    def _sum_views(self, values: Tensor) -> Tensor:
        sums = values.new_zeros(*values.shape[:-2], int(self.group.max()) + 1, values.shape[-1])
        return sums.index_add_(-2, self.group.to(values.device), values)


def pyramid(A: Projector, shift: float = 0.0) -> list[Scale]:
    """Return the scales of a search, from coarse to fine, each twice as fine as the last. There are at least two."""
    gaps = direction_gaps(A.beam)
    # Many views resolve details that a coarse grid would mistake for grey, unless they leave a wedge unseen.
    least = _COARSEST if gaps.max() > _WEDGE else max(_COARSEST, _PIXELS_PER_VIEW * len(gaps))
    halvings = max(0, int(math.log2(math.sqrt(math.prod(A.grid.shape)) / min(least, _FINEST_START))))
    scales = [Scale(A, 2**power, shift) for power in range(halvings, -1, -1)]
    return scales if halvings else scales * 2


def direction_gaps(beam: Beam) -> Tensor:
    """Return the angles between neighbouring directions of view."""
    directions = torch.remainder(beam.angles.detach().cpu().double(), math.pi).sort().values
    gaps = directions.diff(append=directions[:1] + math.pi)
    return gaps[gaps > 1e-6]


def _group_views(beam: Beam, grid: Grid) -> Tensor:
    """Return the number of each view's group."""
    radius = max(grid.shape) * grid.pixel_size / 2
    outer = beam.lines().detach()[:, [0, -1]]
    places = (outer * outer.new_tensor([radius, radius, 1]) / grid.pixel_size).numpy()
    groups, first, count = torch.empty(beam.n_views, dtype=torch.int64), None, 0
    for view in torch.remainder(beam.angles.detach().cpu(), 2 * math.pi).argsort(stable=True).tolist():
        if first is None or ((places[view] - places[first]) ** 2).sum(-1).max() > _VIEW_SPAN**2:
            first, count = view, count + 1
        groups[view] = count - 1
    return groups
