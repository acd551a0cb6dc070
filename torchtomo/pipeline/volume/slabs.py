"""The geometry of a volume's slabs: the slices that each is solved on, and the detector rows that it needs."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...geometry import Beam3D, Grid
from .extent import Extent
from .rays import Column

_ROUNDING = 1e-6  # slices
_HALO = 4  # slices on each side of a slab whose rays are fitted too, so that a prior sees no edge at a seam


class Slab(NamedTuple):
    """Some detector rows, and a grid whose centre is at `height`. The slices of the result lie at `places` in it."""

    rows: range
    grid: Grid
    height: float
    places: Tensor

    def beam(self, whole: Beam3D) -> Beam3D:
        """Return the beam of the rows, with the grid's centre as its origin."""
        return whole.cropped(slice(self.rows.start, self.rows.stop)).raised(-self.height)


@dataclass(frozen=True)
class Slabs:
    """A result of `n_slices` slices of a `plane`, `spacing` apart and centred on the origin.

    Voxels are cubes, so slices of another spacing are picked from theirs. FDK gives each voxel on its own, and has no
    `extent`. A method that fits the readings is solved on as much of the object's extent as their rays cross.
    """

    beam: Beam3D
    plane: Grid
    n_slices: int
    spacing: float
    extent: Extent | None

    def around(self, slices: range) -> Slab:
        """Return the slab that gives these slices of the result."""
        size = self.plane.pixel_size
        places = (torch.tensor(slices, dtype=torch.float64, device="cpu") - (self.n_slices - 1) / 2) * (
            self.spacing / size
        )
        places += self._middle
        first, last = math.floor(places[0] + _ROUNDING), math.ceil(places[-1] - _ROUNDING)
        if self.extent is None:
            grid = Grid((last - first + 1, *self.plane.shape), size)
            reached = self.beam.raised(-self._z((first + last) / 2)).slab(grid, slice(None))[2]
            rows = range(reached.start, reached.stop)
        else:
            rows = self._column.rows(self._z(last + _HALO), self._z(first - _HALO))
            bottom, top = self._column.span(rows)
            bottom, top = max(bottom - size, self.extent.bottom), min(top + size, self.extent.top)
            if bottom <= top:
                first = min(first, math.floor(self._middle - top / size + 0.5))
                last = max(last, math.ceil(self._middle - bottom / size - 0.5))
            grid = Grid((last - first + 1, *self._wide.shape), size)
        return Slab(rows, grid, self._z((first + last) / 2), (places - first).clamp(0, last - first))

    @cached_property
    def _middle(self) -> float:
        """Where z = 0 lies among the slices of cubes, of which the first is at or just above the result's first."""
        return math.ceil((self.n_slices - 1) * self.spacing / self.plane.pixel_size - _ROUNDING) / 2

    @cached_property
    def _wide(self) -> Grid:
        """The plane, with the margin that the object's extent calls for."""
        assert self.extent is not None
        size, halves = self.plane.pixel_size, (self.extent.y, self.extent.x)
        shape = (
            n + 2 * max(0, math.ceil(half / size - n / 2)) for n, half in zip(self.plane.shape, halves, strict=True)
        )
        return Grid(tuple(shape), size)

    @cached_property
    def _column(self) -> Column:
        assert self.extent is not None
        radius = max(self.extent.radius, max(self.plane.shape) * self.plane.pixel_size / 2)
        return Column.of(self.beam, self._wide, radius)

    def _z(self, place: float) -> float:
        return (self._middle - place) * self.plane.pixel_size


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
