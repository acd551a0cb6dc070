"""Choose between a cone and the stack of fans that stands for it, and the grid of its result."""

from collections.abc import Iterable, Mapping
from typing import Any

from ...geometry import Grid
from ...scans import Scan
from ...scans.cones import as_cone, as_stack, has_cone


def choose_scan(
    scan: Scan, is_plane: bool, options: Mapping[str, Any], unfinished: Iterable[Mapping[str, Any]]
) -> Scan:
    """Return the cone that a stack stands for, unless options or the plan of an unfinished run are made for fans."""
    if not has_cone(scan):
        return scan
    for_slices = options.get("prior") not in (None, False) or any(
        getattr(value, "ndim", 0) > 1 for name, value in options.items() if name != "reference"
    )
    was_begun = any(plan.get("format_version") == 1 for plan in unfinished)  # which knew no cones
    return as_stack(scan) if is_plane and (for_slices or was_begun) else as_cone(scan)


def wants_plane(scan: Scan) -> bool:
    """Say whether the scan fixes the slices of the result, so that its grid is only that of a slice."""
    return scan.beam.ndim == 2 or any(step["step"] == "slices" for step in scan.steps)


def result_grid(scan: Scan, is_plane: bool, size: int | None = None, pixel_size: float | None = None) -> Grid:
    """Return the scan's default grid, or one slice of it."""
    grid = scan.default_grid(size, pixel_size)
    return Grid(grid.shape[-2:], grid.pixel_size) if is_plane else grid
