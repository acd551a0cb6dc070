"""Filtered back-projection of a tall part from several circles, one above the other."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..geometry import Beam3D, Grid
from ..geometry.beam3d import keeps_its_height, lies_on_its_side
from ..geometry.field import is_upright
from ..geometry.values import as_float
from .fdk import FDK, Reader, kept_views, reader, turned
from .orbit import Orbit
from .redundancy import FAINT, rise

_LEAST_GAP = 0.15  # of the height that the detector sees, between two circles
_FEWEST_VIEWS = 3  # on each


def volume_fbp(beam: Beam3D, grid: Grid, window: str, like: Tensor) -> "FDK | StackedFDK":
    """Return what reconstructs this beam's readings, which have the device and dtype of `like`."""
    circles = _circles(beam)
    return StackedFDK(beam, circles, grid, window, like) if circles else FDK(beam, grid, window, like)


class StackedFDK:
    """Each circle gives its own slices by FDK. Where they overlap, a voxel takes most from the nearest.

    A circle's weight falls smoothly to zero where some of its views lose sight of the voxel, so there is no seam.
    """

    def __init__(self, beam: Beam3D, circles: list[Tensor], grid: Grid, window: str, like: Tensor) -> None:
        (x, y, z), self._shape, self._is_on_its_side = grid.centres(), grid.shape, lies_on_its_side(beam)
        self._like, self._parts = like, []
        for views in circles:
            orbit = Orbit(turned(beam[views]) if self._is_on_its_side else beam[views], like.device)
            middle, half = float(orbit.row_heights().mean()), orbit.n_rows * orbit.row_size / 2
            above = z + orbit.matrices[:, 1, 3].mean()
            if not len(seen := ((above - middle).abs() < half).nonzero()[:, 0]):
                continue
            slices = slice(int(seen[0]), int(seen[-1]) + 1)
            part = replace(grid, shape=(len(seen), *grid.shape[1:]), centre=(*grid.centre[:2], float(z[slices].mean())))
            # Away from the axis, the view from the nearest side sees a shorter stretch.
            scale = (1 - torch.hypot(x - orbit.axis[0], y[:, None] - orbit.axis[1]) / orbit.distance).clamp(min=1e-3)
            heights = (above[slices] / half)[:, None, None].to(like), middle / half, scale.to(like)
            first = int(views[0]) if (views.diff() == 1).all() else views
            self._parts.append((FDK(beam[views], part, window, like), first, len(views), slices, heights))

    def __call__(self, b: Tensor, ignore: Tensor | None, backend: str | None) -> Tensor:
        """Reconstruct from checked readings ``(..., rows, views, bins)``."""
        kept = None if ignore is None else kept_views(ignore)
        return self.from_views(reader(b, ignore, self._is_on_its_side), b.shape[:-3], kept, backend)

    def from_views(self, read: Reader, batch: tuple[int, ...], kept: Tensor | None, backend: str | None) -> Tensor:
        """Do as `FDK.from_views`."""
        volume, total = self._like.new_zeros(*batch, *self._shape), self._like.new_zeros(self._shape)
        for fdk, first, count, slices, (above, middle, scale) in self._parts:
            own = None if kept is None else kept[..., _among(first, slice(0, count))]
            found = fdk.from_views(partial(_read_among, read, first), batch, own, backend)
            weights = rise(1 - (above / scale - middle).abs()) + FAINT * rise(1 - (above - middle).abs())
            volume[..., slices, :, :] += weights * found
            total[slices] += weights
        return volume / total.clamp_(min=1e-30)


def _circles(beam: Beam3D) -> list[Tensor]:
    """Return the views of each level circle, if the beam consists of several."""
    first, centre, bin_step, row_step = beam.poses().detach().unbind(1)
    heights, order = (first if beam.kind == "cone" else centre)[:, 2].sort()
    rows = beam.n_bins * as_float(beam.bin_size) if lies_on_its_side(beam) else beam.n_rows * as_float(beam.row_size)
    ends = (heights.diff() > _LEAST_GAP * rows / beam.magnification).nonzero()[:, 0] + 1
    circles = [views.sort().values for views in order.tensor_split(ends)]
    if len(circles) < 2 or min(map(len, circles)) < _FEWEST_VIEWS or (beam.kind == "cone" and keeps_its_height(beam)):
        return []
    is_level = is_upright(torch.linalg.cross(bin_step, row_step)) and all(keeps_its_height(beam[v]) for v in circles)
    return circles if is_level else []


def _among(first: int | Tensor, views: slice) -> slice | Tensor:
    """Return where some views of a circle are in the whole scan, given its first there, or else all of them."""
    return first[views] if isinstance(first, Tensor) else slice(first + views.start, first + views.stop)


def _read_among(read: Reader, first: int | Tensor, views: Any) -> Tensor:
    return read(_among(first, views))
