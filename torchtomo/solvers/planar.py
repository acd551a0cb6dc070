"""Filtered back-projection of slices, from a parallel beam or a fan."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..geometry import FanBeam, Grid, ParallelBeam
from ..geometry.values import as_float
from .backprojection import add_backprojection, interpolate, maps_for, plane_maps
from .filters import RampFilter
from .gaps import fill_gaps
from .redundancy import fan_angles, ray_shares, shares_of_kept_views


class PlanarFBP:
    """All that FBP derives from a beam that turns about `axis`, for readings with the device and dtype of `like`."""

    def __init__(
        self, beam: ParallelBeam | FanBeam, axis: tuple[float, float], grid: Grid, window: str, like: Tensor
    ) -> None:
        self._beam, self._shape, self._shares = beam, grid.shape, ray_shares(beam).to(like)
        self._cosines = fan_angles(beam, beam.bin_centres()).cos().to(like) if isinstance(beam, FanBeam) else None
        source = as_float(beam.source_to_origin) if isinstance(beam, FanBeam) else math.inf
        reach = _shadow(grid, axis, source, 2 * beam.n_bins * beam.bin_size / beam.magnification)
        self._ramp = ramp = RampFilter(beam, reach, min(grid.spacing), window, like)
        first, spacing, self._flattening = ramp.first, ramp.spacing, None
        if isinstance(beam, FanBeam) and beam.detector == "arc":
            # Resampled finely onto a line, an arc needs no arctangent for each pixel.
            flat = torch.arange(-reach, reach + spacing, spacing / 2, dtype=torch.float64, device="cpu")
            angles = (flat / source).atan()
            self._flattening = ((angles * source - first) / spacing).to(like), angles.cos().square().to(like)
            first, spacing = -reach, spacing / 2
        self._maps = maps_for(plane_maps(beam.angles, first, spacing, source, grid, axis), like.dtype, like.device)

    def __call__(self, b: Tensor, ignore: Tensor | None, backend: str | None) -> Tensor:
        """Reconstruct from checked readings ``(..., views, bins)``."""
        if ignore is None:
            b = b * self._shares
        else:
            b = fill_gaps(b, ignore) * shares_of_kept_views(self._beam, ~ignore.all(-1)).to(b)
        views = self._ramp(b if self._cosines is None else b * self._cosines)
        if self._flattening is not None:
            positions, weights = self._flattening
            views = interpolate(views, positions) * weights
        return add_backprojection(b.new_zeros(*b.shape[:-2], *self._shape), pad(views, (1, 1)), self._maps, backend)


def _shadow(grid: Grid, axis: tuple[float, float], source: float, limit: float) -> float:
    """Return how far from the axis the grid's shadow can reach, up to a limit beyond the grid's centre."""
    away = math.dist(axis, grid.centre[:2])
    radius = math.hypot(*grid.extent) / 2 + away
    return min(radius / math.sqrt(max(1 - (radius / source) ** 2, 1e-6)), limit + away)
