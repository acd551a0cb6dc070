"""The geometry of a volume's slabs: the slices that each is solved on, and the detector rows that it needs."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

from torch import Tensor

from ...geometry import Beam3D, Grid
from ..grids import holding, plane_of, stacked
from .extent import Extent
from .rays import Column, inner_reach

_Height = TypeVar("_Height", float, Tensor)

_ROUNDING = 1e-6  # slices
_HALO = 4  # slices on each side of a slab whose rays are fitted too, so that a prior sees no edge at a seam


class Slab(NamedTuple):
    """Some detector rows, and a grid. The slices of the result lie at `places` in it."""

    rows: range
    grid: Grid
    places: Tensor


@dataclass(frozen=True)
class Slabs:
    """A result on a `grid`, solved in slices of some `thickness`. Those of another spacing are picked from them.

    FDK gives each voxel on its own, and has no `extent`. A method that fits the readings is solved on as much of the
    object's extent as their rays cross.
    """

    beam: Beam3D
    grid: Grid
    thickness: float
    extent: Extent | None

    def around(self, slices: range) -> Slab:
        """Return the slab that gives these slices of the result."""
        places = self._place(self.grid.centres()[2][slices.start : slices.stop])
        first, last = math.floor(places[0] + _ROUNDING), math.ceil(places[-1] - _ROUNDING)
        if self.extent is None:
            reached = self.beam.slab(self._between(first, last), slice(None))[2]
            rows = range(reached.start, reached.stop)
        else:
            rows = self._column.rows(self._z(last + _HALO), self._z(first - _HALO))
            bottom, top = self._column.span(rows)
            bottom, top = max(bottom - self.thickness, self.extent.bottom), min(top + self.thickness, self.extent.top)
            if bottom <= top:
                first = min(first, math.floor(self._place(top) + 0.5 + _ROUNDING))
                last = max(last, math.ceil(self._place(bottom) - 0.5 - _ROUNDING))
        return Slab(rows, self._between(first, last), (places - first).clamp(0, last - first))

    def _between(self, first: int, last: int) -> Grid:
        return stacked(self._plane, last - first + 1, self.thickness, self._z((first + last) / 2))

    @cached_property
    def _middle(self) -> float:
        """Where the result's centre lies among the solved slices, of which the first is at or just above its own."""
        return math.ceil((self.grid.shape[0] - 1) * self.grid.spacing[0] / self.thickness - _ROUNDING) / 2

    @cached_property
    def _plane(self) -> Grid:
        """A slice, with the margin that the object's extent calls for."""
        plane = plane_of(self.grid)
        return plane if self.extent is None else holding(plane, self.extent.x, self.extent.y)

    @cached_property
    def _column(self) -> Column:
        assert self.extent is not None
        return Column.of(self.beam, self._plane, max(self.extent.radius, inner_reach(self.grid)))

    def _z(self, place: float) -> float:
        return self.grid.centre[2] + (self._middle - place) * self.thickness

    def _place(self, z: _Height) -> _Height:
        return self._middle - (z - self.grid.centre[2]) / self.thickness


def pick(volume: Tensor, places: Tensor, *, blend: bool) -> Tensor:
    """Return a volume's slices at rising places: the nearest, or a `blend` of the two nearest."""
    nearest = places.round().long()
    is_exact = bool((places - nearest).abs().max() < _ROUNDING)
    if is_exact and nearest[-1] - nearest[0] == len(places) - 1 and (nearest.diff() == 1).all():
        return volume[int(nearest[0]) : int(nearest[-1]) + 1]
    if is_exact or not blend:
        return volume[nearest]
    above = places.floor().long()
    return volume[above].lerp_(volume[places.ceil().long()], (places - above).to(volume)[:, None, None])
