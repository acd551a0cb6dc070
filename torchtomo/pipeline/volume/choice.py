"""Choose the grid of a result."""

from ...geometry import Grid
from ...scans import Scan


def wants_plane(scan: Scan) -> bool:
    """Say whether the scan fixes the slices of the result, so that its grid is only that of a slice."""
    return scan.beam.ndim == 2 or any(step["step"] == "slices" for step in scan.steps)


def result_grid(scan: Scan, is_plane: bool, size: int | None = None, pixel_size: float | None = None) -> Grid:
    """Return the scan's default grid, or one slice of it."""
    grid = scan.default_grid(size, pixel_size)
    return Grid(grid.shape[-2:], grid.pixel_size) if is_plane else grid
