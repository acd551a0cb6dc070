"""Filtered back-projection of a volume, after Feldkamp, Davis and Kress, "Practical cone-beam algorithm"."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..geometry import Beam3D, Grid, VectorBeam3D
from ..geometry.beam3d import lies_on_its_side
from ..kernels.solvers.cone_backprojection import WINDOW
from .backprojection import backproject_volume, plane_maps
from .differences import blur
from .filters import RampFilter
from .gaps import fill_gaps
from .orbit import Orbit
from .redundancy import ray_shares, shares_of_kept_views

# The work is cut up, so that its memory does not grow with the views or the volume. All three count numbers.
_FILTERED = 2**19  # at a time, few enough to stay in the cache
_KEPT = 2**23  # filtered, and waiting to be back-projected together
_BAND = 2**22  # voxels that these are back-projected onto at a time


def fdk(beam: Beam3D, grid: Grid, b: Tensor, ignore: Tensor | None, window: str, numba: bool) -> Tensor:
    """Reconstruct from checked readings ``(..., rows, views, bins)``."""
    if lies_on_its_side(beam):
        vectors = beam.poses().detach()[:, [0, 1, 3, 2]].flatten(1)
        beam, b = VectorBeam3D(vectors, beam.n_bins, beam.n_rows, beam.kind), b.transpose(-3, -1)
        ignore = None if ignore is None else ignore.transpose(-3, -1)
    orbit, volume = Orbit(beam), b.new_zeros(*b.shape[:-3], *grid.shape)
    if not b.numel():
        return volume
    ramp = RampFilter(orbit.plane, grid, orbit.axis, window)
    maps, batch = _maps(orbit, ramp, grid), math.prod(b.shape[:-3])
    band_rows = max(8, _BAND // (batch * grid.shape[0] * grid.shape[2]) // 8 * 8)
    for views, filtered in _filtered(orbit, ramp, grid, b, ignore):
        for top in range(0, grid.shape[1], band_rows):
            band = volume[..., top : top + band_rows, :]
            band += backproject_volume(filtered, maps[views], top, band.shape[-3:], numba)
    return volume


def _maps(orbit: Orbit, ramp: RampFilter, grid: Grid) -> Tensor:
    """Return where each voxel falls in the views of `_filtered`, as the kernels take it."""
    angles, above = orbit.plane.angles, grid.centres()[2][0] - orbit.heights
    across = plane_maps(angles, ramp.first, ramp.spacing, ramp.source, grid, orbit.axis, orbit.distances)
    level_row, step = (torch.full_like(above, n) for n in (1 + orbit.level_row, grid.spacing[0] / orbit.row_size))
    return torch.cat([across, torch.stack([level_row, -above / orbit.row_size, step], 1)], 1)


def _filtered(
    orbit: Orbit, ramp: RampFilter, grid: Grid, b: Tensor, ignore: Tensor | None
) -> Iterator[tuple[slice, Tensor]]:
    """Yield groups of views, weighted and filtered: ``(..., views, bins, rows)`` in a frame of zeros."""
    plane = orbit.plane
    shares = ray_shares(plane) if ignore is None else shares_of_kept_views(plane, ~ignore.all(-1).all(-2))
    shares = (shares * orbit.distances[:, None]).to(b)[..., None, :]
    cosines = (
        (1 + (plane.bin_centres().square() + orbit.row_heights()[:, None].square()) / ramp.source**2).rsqrt().to(b)
    )
    taps = _box(grid.spacing[0] / orbit.row_size)
    # Were the bins a power of two apart, they would crowd into a few sets of the cache.
    pitch = (-(-max(orbit.n_rows + 2, WINDOW) // 16) | 1) * 16

    def filter_views(views: slice) -> Tensor:
        images = b[..., views, :].transpose(-3, -2)
        if ignore is not None:
            images = _fill(images, ignore[..., views, :].transpose(-3, -2))
        columns = ramp(orbit.upright(images, views) * cosines * shares[..., views, :, :]).mT
        return pad(columns if len(taps) == 1 else blur(columns, 1, taps), (1, pitch - orbit.n_rows - 1, 1, 1))

    view_size = math.prod(b.shape[:-3]) * pitch * ramp.n_bins
    for group in _split(slice(0, plane.n_views), max(16, _KEPT // view_size // 16 * 16)):
        yield group, torch.cat([filter_views(views) for views in _split(group, max(1, _FILTERED // view_size))], -3)


def _fill(images: Tensor, ignore: Tensor) -> Tensor:
    """Interpolate ignored readings along their row or, where a row has none left, between rows."""
    return fill_gaps(fill_gaps(images, ignore).mT, ignore.all(-1, keepdim=True).mT).mT


def _box(width: float) -> list[float]:
    """Return the taps that average over a voxel's height in rows. It would otherwise pick up one row's noise."""
    reach = max(0, math.ceil((width - 1) / 2 - 1e-6))
    return [min(1.0, (width + 1) / 2 - abs(row)) for row in range(-reach, reach + 1)]


def _split(views: slice, size: int) -> list[slice]:
    return [slice(first, min(first + size, views.stop)) for first in range(views.start, views.stop, size)]
