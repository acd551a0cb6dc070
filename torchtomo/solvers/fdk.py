"""Filtered back-projection of a volume, after Feldkamp, Davis and Kress, "Practical cone-beam algorithm".

Their method serves any path around an axis, once the filter runs along that path. A helix has a filter of its own.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..geometry import Beam3D, Grid, VectorBeam3D
from ..geometry.beam3d import corners, lies_on_its_side
from ..kernels.cone_backprojection.reference import UPRIGHT_ENTRIES
from ..kernels.differences import blur
from .backprojection import add_backprojection, maps_for
from .filters import RampFilter
from .gaps import fill_gaps
from .helical import Helix
from .missing_cone import row_terms
from .orbit import Orbit
from .redundancy import ray_shares, shares_of_kept_views
from .source_path import find_path, fit

# The views go through in groups, so that the memory for them does not grow with the scan. All three count numbers.
_FILTERED = 2**19  # at a time on the CPU, few enough to stay in the cache
_KEPT = 2**23  # filtered there, and waiting to be back-projected together
_ON_DEVICE = 2**24  # both of these elsewhere: worth their launches, and near the size of a large GPU's cache
_LEAST_PITCH = 32  # detector rows in two of the widest registers, which the CPU's kernel loads at once
_WIDEST_SHADOW = 2  # detectors, to either side of the grid's centre: the filter's tails are left out beyond

Reader = Callable[[slice | Tensor], Tensor]
"""Gives the readings ``(..., rows, views, bins)`` of some views."""


class FDK:
    """All that FDK derives from a beam and a grid, for readings with the device and dtype of `like`."""

    def __init__(self, beam: Beam3D, grid: Grid, window: str, like: Tensor) -> None:
        beam, frame, turns = find_path(beam)
        self._is_on_its_side, self._shape = lies_on_its_side(beam), grid.shape
        beam, climb, self._order = turned(beam) if self._is_on_its_side else beam, 0.0, None
        if turns is not None:
            if (turns.diff() < 0).any() and (turns.diff() > 0).any():
                turns, self._order = turns.sort()
                beam = beam[self._order]
            heights = beam.poses().detach()[:, 0, 2]
            climb = float(fit(turns[:, None] - turns.mean(), heights))
        self._orbit = orbit = Orbit(beam, like.device, climb)
        matrices = orbit.matrices @ frame
        # The widths of a voxel along the rows and the columns of the virtual detector.
        steps = matrices[:, :2, :3].abs() * matrices.new_tensor(grid.spacing[::-1])
        wide, tall = (
            min(grid.spacing[1:]),
            float(steps[:, 1].norm(dim=1).mean()) if frame[2, 2] != 1 else grid.spacing[0],
        )
        self._ramp = ramp = RampFilter(
            orbit.plane, _reach(matrices, orbit, grid), wide, window, like, turns is not None
        )
        self._maps = maps_for(_maps(matrices, orbit, ramp, grid), like.dtype, like.device)
        self._taps = _box(tall / orbit.row_size)
        # Were the bins a power of two apart, they would crowd into a few sets of the cache.
        self._pitch = (-(-max(orbit.n_rows + 2, _LEAST_PITCH) // 16) | 1) * 16
        if self._pitch * (ramp.n_bins + 2) >= 2**31:
            raise ValueError("fbp takes views of under 2³¹ readings, with the filter's tails. Bin the scan.")
        self._cosines, self._speeds = orbit.cosines().to(like), orbit.speeds()
        self._shares, self._helix = (ray_shares(orbit.plane) * self._speeds).to(like), None
        self._row_terms = row_terms(orbit).to(like) if orbit.is_leaning and turns is None and orbit.n_rows > 2 else None
        if turns is not None:
            self._helix = Helix(orbit, turns, float((heights - climb * turns).mean()), climb, ramp, grid, like)

    def __call__(self, b: Tensor, ignore: Tensor | None, backend: str | None) -> Tensor:
        """Reconstruct from checked readings ``(..., rows, views, bins)``."""
        kept = None if ignore is None else kept_views(ignore)
        return self.from_views(reader(b, ignore, self._is_on_its_side), b.shape[:-3], kept, backend)

    def from_views(self, read: Reader, batch: tuple[int, ...], kept: Tensor | None, backend: str | None) -> Tensor:
        """Reconstruct from the views that are `kept`."""
        orbit, shares, volume = self._orbit, self._shares, self._shares.new_zeros(*batch, *self._shape)
        if self._helix is not None:
            read = _in_turn(read, self._order, kept)
        elif kept is not None:
            shares = (shares_of_kept_views(orbit.plane, kept) * self._speeds).to(shares)
        at_a_time, together = (_FILTERED, _KEPT) if volume.is_cpu else (_ON_DEVICE, _ON_DEVICE)
        view_size = math.prod(batch) * self._pitch * self._ramp.n_bins
        # A helix reads a view more on each side.
        at_once = max(1 if self._helix is None else 8, at_a_time // view_size)
        for group in _split(slice(0, len(self._maps)), max(16, together // view_size // 16 * 16)):
            slices = slice(0, self._shape[0]) if self._helix is None else self._helix.slices(group)
            if slices.start < slices.stop:
                parts = [self._filter(read, views, shares) for views in _split(group, at_once)]
                volume = self._add(volume, torch.cat(parts, -3) if len(parts) > 1 else parts[0], group, slices, backend)
        return volume

    def _filter(self, read: Reader, views: slice, shares: Tensor) -> Tensor:
        """Return some views weighted and filtered: ``(..., views, bins, rows)`` in a frame of zeros."""
        wider = views if self._helix is None else slice(max(0, views.start - 1), views.stop + 1)
        images = self._orbit.virtual(_level(read(wider), self._is_on_its_side).transpose(-3, -2), wider)
        if self._helix is None:
            images = images * self._cosines * shares[..., views, None, :]
        else:
            images = self._helix.differences(images, views)
        columns = self._ramp(images).mT
        if self._row_terms is not None:
            # A product of matrices could be done in a lower precision, which the second differences would not bear.
            columns = columns + (images.sum(-1, keepdim=True) * self._row_terms).sum(-2, keepdim=True)
        columns = columns if len(self._taps) == 1 else blur(columns, 1, self._taps)
        return pad(columns, (1, self._pitch - self._orbit.n_rows - 1, 1, 1))

    def _add(self, volume: Tensor, filtered: Tensor, views: slice, slices: slice, backend: str | None) -> Tensor:
        if self._helix is None:
            return add_backprojection(volume, filtered, self._maps[views], backend)
        maps, part = self._maps[views].clone(), volume[..., slices, :, :]
        maps[:, 6] += slices.start * maps[:, 9]
        found = add_backprojection(part, filtered, maps, backend, self._helix.shares(views, slices))
        return volume if found is part else volume.slice_scatter(found, -3, slices.start, slices.stop)


def reader(b: Tensor, ignore: Tensor | None, is_on_its_side: bool) -> Reader:
    """Read views with their ignored rays filled in, along the detector's more level axis."""

    def read(views: slice | Tensor) -> Tensor:
        if ignore is None:
            return b[..., views, :]
        return _level(filled(*(_level(both[..., views, :], is_on_its_side) for both in (b, ignore))), is_on_its_side)

    return read


def _level(values: Tensor, is_on_its_side: bool) -> Tensor:
    return values.transpose(-3, -1) if is_on_its_side else values


def turned(beam: Beam3D) -> Beam3D:
    """Return the beam whose detector's rows are the bins of this one."""
    return VectorBeam3D(beam.poses().detach()[:, [0, 1, 3, 2]].flatten(1), beam.n_bins, beam.n_rows, beam.kind)


def kept_views(ignore: Tensor) -> Tensor:
    """Return which views have a ray left, ``(..., views)``."""
    return ~ignore.all(-1).all(-2)


def _in_turn(read: Reader, order: Tensor | None, kept: Tensor | None) -> Reader:
    """Read the views of a helix in their `order` along it. One that is not `kept` is interpolated."""
    if kept is None or kept.all():
        return read if order is None else lambda views: read(order[views])
    every = slice(None) if order is None else order
    whole = fill_gaps(read(every).mT, ~kept[..., None, None, every]).mT
    return lambda views: whole[..., views, :]


def _reach(matrices: Tensor, orbit: Orbit, grid: Grid) -> float:
    """Return how far from the axis the grid's shadow reaches along the virtual detector."""
    u, _, depth = (matrices @ torch.cat([corners(grid), corners(grid).mean(0, keepdim=True)]).T).unbind(1)
    places = (u / depth.clamp(min=1e-3)).abs()
    return float(min(places.max(), places[:, 8].max() + _WIDEST_SHADOW * orbit.plane.n_bins * orbit.plane.bin_size))


def _maps(matrices: Tensor, orbit: Orbit, ramp: RampFilter, grid: Grid) -> Tensor:
    """Return where each voxel falls in the views of `FDK._filter`, as the kernels take it."""
    (x, y, z), (thickness, height, width) = (float(along[0]) for along in grid.centres()), grid.spacing
    voxels = matrices.new_tensor([[x, 0, width, 0], [y, -height, 0, 0], [z, 0, 0, -thickness], [1, 0, 0, 0]])
    u, v, depth = (matrices @ voxels).unbind(1)
    bins = u / ramp.spacing + (1 - ramp.first / ramp.spacing) * depth
    rows = (1 + orbit.level_row) * depth - v / orbit.row_size
    maps = torch.cat([bins[:, :3], depth[:, :3], rows, bins[:, 3:], depth[:, 3:]], 1)
    is_upright = maps[:, UPRIGHT_ENTRIES:].abs().max() < 1e-9 and (rows[:, 3] > 0).all()
    return maps[:, :UPRIGHT_ENTRIES].contiguous() if is_upright else maps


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
