"""The grid of a result: its slices, its record in a report, and its place in the wider grid that it is solved on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..geometry import Grid
from ..geometry.values import as_float
from ..scans import Scan
from ..scans.scan import margin

_ROUNDING = 1e-6  # pixels


def plane_of(grid: Grid) -> Grid:
    """Return the grid of one slice."""
    return Grid(grid.shape[-2:], grid.spacing[-2:], grid.centre[:2])


def stacked(plane: Grid, n_slices: int, spacing: float, height: float = 0.0) -> Grid:
    """Return the grid of so many slices of a plane, with its centre at this height."""
    return Grid((n_slices, *plane.shape), (spacing, *plane.spacing), (*plane.centre, height))


def widened(plane: Grid, before: Sequence[int], after: Sequence[int]) -> Grid:
    """Return a plane with so many more rows and columns before its first and after its last."""
    down, right = ((b - a) / 2 * size for a, b, size in zip(before, after, plane.spacing, strict=True))
    shape = tuple(map(sum, zip(plane.shape, before, after, strict=True)))
    return replace(plane, shape=shape, centre=(plane.centre[0] + right, plane.centre[1] - down))


def holding(plane: Grid, x: float, y: float, limit: float = math.inf) -> Grid:
    """Return a plane `widened` to reach so far from the axis along x and y, by pixels that stay within a `limit`."""
    before, after = list[int](), list[int]()
    for reach, at, length, size in zip(
        (y, x), (-plane.centre[1], plane.centre[0]), plane.extent, plane.spacing, strict=True
    ):
        for counts, edge in (before, length / 2 - at), (after, length / 2 + at):
            counts.append(max(0, math.ceil(min(reach - edge, limit - edge - size) / size - _ROUNDING)))
    return widened(plane, before, after)


def padded_grid(scan: Scan, plane: Grid) -> Grid:
    """Return a plane with room for all of an object that is wider than the detector, as far as the padding goes."""
    if not scan.padding.any():
        return plane
    seen = plane_of(scan.default_grid())
    reach = max(seen.extent) / 2 + margin(scan) * seen.spacing[-1]
    source = as_float(getattr(scan.beam, "source_to_origin", math.inf))  # which has to clear the corners
    return holding(plane, reach, reach, source / math.sqrt(2) * (1 - _ROUNDING))


def window(grid: Grid, wide: Grid) -> tuple[slice, slice]:
    """Return the rows and the columns that a grid takes up in one that was `widened` from it."""
    (x, y, *_), (wide_x, wide_y, *_) = grid.centres(), wide.centres()
    top, left = round(float(wide_y[0] - y[0]) / grid.spacing[-2]), round(float(x[0] - wide_x[0]) / grid.spacing[-1])
    return slice(top, top + len(y)), slice(left, left + len(x))


def grid_record(grid: Grid, shape: Sequence[int], unit: str | None) -> dict[str, Any]:
    """Return what a report says of a result of this `shape`, whose slices make up a grid of three axes."""
    sizes = dict(zip(("pixel_size", "row_spacing", "slice_spacing"), grid.spacing[::-1], strict=True))
    return {"shape": shape, **sizes, "centre": grid.centre, "unit": unit}


def recorded_grid(record: Mapping[str, Any]) -> Grid:
    """Return the grid of three axes that a `grid_record` stands for. Release 0.1 had square pixels about the origin."""
    *batch, rows, cols = record["shape"]
    sizes = record["slice_spacing"], record.get("row_spacing", record["pixel_size"]), record["pixel_size"]
    return Grid((math.prod(batch), rows, cols), sizes, record.get("centre", (0.0, 0.0, 0.0)))
