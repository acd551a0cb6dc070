"""A coarse copy of a volume that is too large to solve at once."""

import math
from typing import Any

from torch import Tensor

from ...geometry import Grid
from .slabs import Slab, pick


def coarse_grid(grid: Grid, factor: int) -> Grid:
    """Return the grid about the same centre whose voxels are `factor` times as long."""
    return Grid(tuple(math.ceil(length / factor) for length in grid.shape), factor * grid.pixel_size)


def with_scaled_shift(options: dict[str, Any], scale: float) -> dict[str, Any]:
    """Return a method's options for bins that are `scale` times as many: a calibration's shift counts bins."""
    if not (calibration := options.get("calibration")):
        return options
    scaled = {"shift": calibration["shift"] * scale}
    if "view_shifts" in calibration:
        scaled["view_shifts"] = [shift * scale for shift in calibration["view_shifts"]]
    return options | {"calibration": calibration | scaled}


def refined(coarse: Tensor, whole: Slab, slab: Slab) -> Tensor:
    """Return one slab of the `whole` volume, by linear interpolation in that volume on a `coarse_grid`."""
    factors = (math.ceil(fine / length) for fine, length in zip(whole.grid.shape, coarse.shape, strict=True))
    size = max(factors) * whole.grid.pixel_size
    x, y, z = slab.grid.centres()
    for axis, offsets in enumerate([whole.height - slab.height - z, -y, x]):
        last = coarse.shape[axis] - 1
        coarse = pick(coarse.movedim(axis, 0), (last / 2 + offsets / size).clamp(0, last), blend=True).movedim(0, axis)
    return coarse.contiguous()
