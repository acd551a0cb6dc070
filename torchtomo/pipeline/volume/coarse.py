"""A coarse copy of a volume that is too large to solve at once."""

import math
from typing import Any

from torch import Tensor

from ...geometry import Grid
from .slabs import pick


def coarse_grid(grid: Grid, factor: int) -> Grid:
    """Return the grid about the same centre whose voxels are `factor` times as long."""
    shape = tuple(math.ceil(length / factor) for length in grid.shape)
    return Grid(shape, [factor * size for size in grid.spacing], grid.centre)


def with_scaled_shift(options: dict[str, Any], scale: float) -> dict[str, Any]:
    """Return a method's options for bins that are `scale` times as many: a shift and a blur count bins."""
    options = options | {"blur": options["blur"] * scale} if options.get("blur") else options
    if not (calibration := options.get("calibration")):
        return options
    scaled = {"shift": calibration["shift"] * scale}
    if "view_shifts" in calibration:
        scaled["view_shifts"] = [shift * scale for shift in calibration["view_shifts"]]
    return options | {"calibration": calibration | scaled}


def refined(coarse: Tensor, whole: Grid, slab: Grid) -> Tensor:
    """Return one slab of the `whole` volume, by linear interpolation in that volume on a `coarse_grid`."""
    factor = max(math.ceil(fine / length) for fine, length in zip(whole.shape, coarse.shape, strict=True))
    x, y, z = (places - at for places, at in zip(slab.centres(), whole.centre, strict=True))
    for axis, offsets in enumerate([-z, -y, x]):
        last = coarse.shape[axis] - 1
        places = (last / 2 + offsets / (factor * whole.spacing[axis])).clamp(0, last)
        coarse = pick(coarse.movedim(axis, 0), places, blend=True).movedim(0, axis)
    return coarse.contiguous()
