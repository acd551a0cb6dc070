"""A voxel's column of the 3D projector, computed from the geometry.

The projector walks along rays, as `torchtomo.kernels.projection3d.joseph` describes. Here the same weights are found
from the voxel: its shadow bounds the rays of each view that can reach it, and each of those is followed across it.
The same code serves a multigrid's cubes of voxels, whose column is the sum of their voxels' columns.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from ...compiling import kernel
from ...projection.models import NEGLIGIBLE
from ...projection3d.cpu.general import walked_axis
from ..state import Array

# As for the other kernels, but products may be fused with sums, and no value is NaN.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "cache": True,
    "error_model": "numpy",
    "_nrt": False,
    "fastmath": {"contract", "nnan", "nsz"},
}
inline = njit(**_OPTIONS, forceinline=True)

Vector = tuple[float, float, float]  # along slices, rows and columns


class Geometry(NamedTuple):
    """The rays and the projection matrices as the projector's kernels take them, and the volume's shape."""

    rays: Array
    matrices: Array
    walked: Array  # (views, 3) whether any ray of a view is walked along each axis
    n_rows: int  # of the detector
    n_bins: int
    slices: int
    rows: int
    cols: int
    width: float  # of a voxel
    thickness: float  # this and the next are multiples of the width
    height: float
    side: int  # of the blocks of voxels that have a column; it belongs to a block's first voxel


@inline
def _shadow(geometry: Geometry, view: int, line: int, centre: Vector, reach: Vector, count: int) -> tuple[Any, Any]:
    """Return a range of bins (`line` 0) or detector rows (1) that holds all rays with a weight in a box."""
    matrices = geometry.matrices
    place, depth, spread = matrices[view, line, 3], matrices[view, 2, 3], 0.0
    for axis in range(3):
        place += matrices[view, line, axis] * centre[axis]
        depth += matrices[view, 2, axis] * centre[axis]
        spread += abs(matrices[view, 2, axis]) * reach[axis]
    if depth <= spread:  # the box reaches the plane of the source
        return 0, count
    place, width, least = place / depth, 0.0, math.inf
    for axis in range(3):
        slope = abs(matrices[view, line, axis] - place * matrices[view, 2, axis])
        width += slope * reach[axis]
        least = min(least, slope) if geometry.walked[view, axis] else least
    # Along the axis that a ray is walked on there is no interpolation: it reaches a voxel less.
    width = (width - least) / (depth - spread)
    first, last = min(max(place - width, 0.0), count), max(min(place + width, count - 1.0), -1.0)
    return math.ceil(first), math.floor(last) + 1


@inline
def _share(offset: float, reach: float) -> float:
    """Return the share of a box's voxels in the interpolation at this distance from its centre, along one axis."""
    return min(max(reach - abs(offset), 0.0), 1.0)


@inline
def _along(vector: Vector, axis: int) -> float:
    return vector[0] if axis == 0 else vector[1] if axis == 1 else vector[2]


@inline
def _vector(rays: Array, view: int, which: int, part: int) -> Vector:
    return rays[view, which, part, 0], rays[view, which, part, 1], rays[view, which, part, 2]


@inline
def _plus(start: Vector, times: float, step: Vector) -> Vector:
    return start[0] + times * step[0], start[1] + times * step[1], start[2] + times * step[2]


@inline
def _weight(geometry: Geometry, point: Vector, direction: Vector, reach: Vector) -> float:
    """Return a ray's weight in a box, in voxel widths. The `point` on the ray is counted from the box's centre."""
    axis = walked_axis(direction)
    per_step, last = 1 / _along(direction, axis), _along(reach, axis) - 1
    total, step = 0.0, -last
    while step <= last:
        t = (step - _along(point, axis)) * per_step
        share = _share(point[0] + t * direction[0], reach[0]) * _share(point[1] + t * direction[1], reach[1])
        total, step = total + share * _share(point[2] + t * direction[2], reach[2]), step + 1
    square = (direction[0] * geometry.thickness) ** 2 + (direction[1] * geometry.height) ** 2 + direction[2] ** 2
    return total * abs(per_step) * math.sqrt(square)


@njit(**_OPTIONS)
def compute_column(geometry: Geometry, pixel: int, rays: Array, values: Array, first: int, limit: int) -> int:
    """Write the column of a pixel of the framed volume from position `first`, and return where it ends.

    Entries at `limit` and beyond are only counted.
    """
    side, views = geometry.side, len(geometry.rays)
    line, x = divmod(pixel, geometry.cols + 2)
    z, y = divmod(line, geometry.rows + 2)
    z, y, x = z - 1, y - 1, x - 1
    if not (0 <= z < geometry.slices and 0 <= y < geometry.rows and 0 <= x < geometry.cols) or (z | y | x) & (side - 1):
        return first
    # Interpolation reaches one voxel beyond the centres of the outermost.
    reach = (
        (min(side, geometry.slices - z) + 1) / 2,
        (min(side, geometry.rows - y) + 1) / 2,
        (min(side, geometry.cols - x) + 1) / 2,
    )
    centre = z + reach[0] - 1, y + reach[1] - 1, x + reach[2] - 1
    # The matrices count from the first voxel, and the rays from the volume's centre.
    from_middle, end = _plus(centre, -0.5, (geometry.slices - 1.0, geometry.rows - 1.0, geometry.cols - 1.0)), first
    for view in range(views):
        left, right = _shadow(geometry, view, 0, centre, reach, geometry.n_bins)
        top, bottom = _shadow(geometry, view, 1, centre, reach, geometry.n_rows)
        corner = _plus(_vector(geometry.rays, view, 0, 0), -1.0, from_middle)
        point_per_bin, direction_per_bin = _vector(geometry.rays, view, 0, 2), _vector(geometry.rays, view, 1, 2)
        for row in range(top, bottom):
            point = _plus(corner, row, _vector(geometry.rays, view, 0, 1))
            direction = _plus(_vector(geometry.rays, view, 1, 0), row, _vector(geometry.rays, view, 1, 1))
            for bin in range(left, right):
                at, along = _plus(point, bin, point_per_bin), _plus(direction, bin, direction_per_bin)
                weight = _weight(geometry, at, along, reach)
                # A ray that misses is written too, and then overwritten: no branch could predict which do.
                met = weight > NEGLIGIBLE
                if end < limit:
                    rays[np.uint64(end)] = (row * views + view) * geometry.n_bins + bin
                    values[np.uint64(end)] = weight * met * geometry.width
                end += met
    return end


@kernel
def compute_columns(geometry: Geometry, pixels: Array, starts: Array, rays: Array, values: Array, sizes: Array) -> None:
    """Write the column of ``pixels[n]`` between ``starts[n]`` and ``starts[n + 1]``, and its length to ``sizes[n]``."""
    for n in range(len(pixels)):
        sizes[n] = compute_column(geometry, pixels[n], rays, values, starts[n], starts[n + 1]) - starts[n]
