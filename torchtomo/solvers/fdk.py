"""Filtered back-projection of a volume, after Feldkamp, Davis and Kress, "Practical cone-beam algorithm"."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..geometry import Beam3D, Grid, VectorBeam3D
from ..geometry.beam3d import lies_on_its_side
from ..kernels.differences import blur
from .backprojection import add_backprojection, maps_for, plane_maps
from .filters import RampFilter
from .gaps import fill_gaps
from .orbit import Orbit
from .redundancy import ray_shares, shares_of_kept_views

# The views go through in groups, so that the memory for them does not grow with the scan. All three count numbers.
_FILTERED = 2**19  # at a time on the CPU, few enough to stay in the cache
_KEPT = 2**23  # filtered there, and waiting to be back-projected together
_ON_DEVICE = 2**24  # both of these elsewhere: worth their launches, and near the size of a large GPU's cache
_LEAST_PITCH = 32  # detector rows in two of the widest registers, which the CPU's kernel loads at once


class FDK:
    """All that FDK derives from a beam and a grid, for readings with the device and dtype of `like`."""

    def __init__(self, beam: Beam3D, grid: Grid, window: str, like: Tensor) -> None:
        self._is_on_its_side, self._shape = lies_on_its_side(beam), grid.shape
        self._orbit = orbit = Orbit(turned(beam) if self._is_on_its_side else beam, like.device)
        self._ramp = ramp = RampFilter(orbit.plane, grid, orbit.axis, window, like)
        self._maps = maps_for(_maps(orbit, ramp, grid), like.dtype, like.device)
        self._shares = (ray_shares(orbit.plane) * orbit.distances[:, None]).to(like)
        off_centre = orbit.plane.bin_centres().square() + orbit.row_heights()[:, None].square()
        self._cosines = (1 + off_centre / ramp.source**2).rsqrt().to(like)
        self._taps = _box(grid.spacing[0] / orbit.row_size)
        # Were the bins a power of two apart, they would crowd into a few sets of the cache.
        self._pitch = (-(-max(orbit.n_rows + 2, _LEAST_PITCH) // 16) | 1) * 16

    def __call__(self, b: Tensor, ignore: Tensor | None, backend: str | None) -> Tensor:
        """Reconstruct from checked readings ``(..., rows, views, bins)``."""
        if self._is_on_its_side:
            b, ignore = b.transpose(-3, -1), None if ignore is None else ignore.transpose(-3, -1)

        def read(views: slice) -> Tensor:
            return b[..., views, :] if ignore is None else filled(b[..., views, :], ignore[..., views, :])

        return self.from_views(read, b.shape[:-3], None if ignore is None else kept_views(ignore), backend)

    def from_views(
        self, read: Callable[[slice], Tensor], batch: tuple[int, ...], kept: Tensor | None, backend: str | None
    ) -> Tensor:
        """Reconstruct from a function that gives the readings of some views. Only those count that are `kept`."""
        orbit, shares, volume = self._orbit, self._shares, self._shares.new_zeros(*batch, *self._shape)
        if kept is not None:
            shares = (shares_of_kept_views(orbit.plane, kept) * orbit.distances[:, None]).to(shares)
        at_a_time, together = (_FILTERED, _KEPT) if volume.is_cpu else (_ON_DEVICE, _ON_DEVICE)
        view_size = math.prod(batch) * self._pitch * self._ramp.n_bins
        for group in _split(slice(0, len(self._maps)), max(16, together // view_size // 16 * 16)):
            parts = [
                self._filter(read(views), views, shares) for views in _split(group, max(1, at_a_time // view_size))
            ]
            filtered = torch.cat(parts, -3) if len(parts) > 1 else parts[0]
            volume = add_backprojection(volume, filtered, self._maps[group], backend)
        return volume

    def _filter(self, readings: Tensor, views: slice, shares: Tensor) -> Tensor:
        """Return some views weighted and filtered: ``(..., views, bins, rows)`` in a frame of zeros."""
        images = self._orbit.upright(readings.transpose(-3, -2), views)
        columns = self._ramp(images * self._cosines * shares[..., views, None, :]).mT
        columns = columns if len(self._taps) == 1 else blur(columns, 1, self._taps)
        return pad(columns, (1, self._pitch - self._orbit.n_rows - 1, 1, 1))


def turned(beam: Beam3D) -> Beam3D:
    """Return the beam whose detector's rows are the bins of this one."""
    return VectorBeam3D(beam.poses().detach()[:, [0, 1, 3, 2]].flatten(1), beam.n_bins, beam.n_rows, beam.kind)


def kept_views(ignore: Tensor) -> Tensor:
    """Return which views have a ray left, ``(..., views)``."""
    return ~ignore.all(-1).all(-2)


def _maps(orbit: Orbit, ramp: RampFilter, grid: Grid) -> Tensor:
    """Return where each voxel falls in the views of `FDK._filter`, as the kernels take it."""
    angles, above = orbit.plane.angles, grid.centres()[2][0] - orbit.heights
    across = plane_maps(angles, ramp.first, ramp.spacing, ramp.source, grid, orbit.axis, orbit.distances)
    level_row, step = (torch.full_like(above, n) for n in (1 + orbit.level_row, grid.spacing[0] / orbit.row_size))
    return torch.cat([across, torch.stack([level_row, -above / orbit.row_size, step], 1)], 1)


def filled(b: Tensor, ignore: Tensor) -> Tensor:
    """Interpolate ignored readings along their row or, where a row has none left, between rows."""
    return fill_gaps(fill_gaps(b, ignore).transpose(-3, -1), ignore.all(-1, keepdim=True).transpose(-3, -1)).transpose(
        -3, -1
    )


def _box(width: float) -> list[float]:
    """Return the taps that average over a voxel's height in rows. It would otherwise pick up one row's noise."""
    reach = max(0, math.ceil((width - 1) / 2 - 1e-6))
    return [min(1.0, (width + 1) / 2 - abs(row)) for row in range(-reach, reach + 1)]


def _split(views: slice, size: int) -> list[slice]:
    return [slice(first, min(first + size, views.stop)) for first in range(views.start, views.stop, size)]
