"""A closed mesh as a solid: what it fills, how thick its walls are, and smooth bumps on its surface."""

import math

import numpy as np

from ..compiling import inline
from . import compiled

REACH = 3.0  # widths from its centre at which a bump ends
_LINES = 8


@compiled
def fill(triangles: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    """Return the share of each voxel that lies inside, by a few lines along z. Centres are at whole coordinates."""
    steps = np.zeros(shape, np.float32)
    for t in triangles:
        x1, y1, x2, y2 = t[1, 0] - t[0, 0], t[1, 1] - t[0, 1], t[2, 0] - t[0, 0], t[2, 1] - t[0, 1]
        area = x1 * y2 - x2 * y1
        if area == 0:
            continue
        share = (-1.0 if area > 0 else 1.0) / _LINES
        for i in range(round(t[:, 0].min()), round(t[:, 0].max()) + 1):
            for j in range(round(t[:, 1].min()), round(t[:, 1].max()) + 1):
                for n in range(_LINES):  # a lattice with no two lines in a row, a little askew of any drawing's edges
                    x, y = i - 0.5 + (n + 0.500123) / _LINES - t[0, 0], j - 0.5 + (3 * n % _LINES + 0.500271) / _LINES
                    s, u = (x * y2 - x2 * (y - t[0, 1])) / area, (x1 * (y - t[0, 1]) - x * y1) / area
                    if s >= 0 and u >= 0 and s + u <= 1:
                        z = t[0, 2] + s * (t[1, 2] - t[0, 2]) + u * (t[2, 2] - t[0, 2]) + 0.5
                        k = math.floor(z)
                        steps[i, j, k] += share * (1 - (z - k))
                        steps[i, j, k + 1] += share * (z - k)
    for line in steps.reshape(-1, shape[2]):
        for k in range(1, len(line)):
            line[k] += line[k - 1]
    return steps


@compiled
def opposite_faces(
    triangles: np.ndarray, normals: np.ndarray, bodies: np.ndarray, cell: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the face by which each face's inward normal leaves its body, or -1, and after what distance."""
    low = np.array([triangles[:, :, axis].min() - 1.5 * cell for axis in range(3)])
    sides = np.array([int((triangles[:, :, axis].max() - low[axis]) / cell) + 3 for axis in range(3)])
    starts, members = _faces_by_cell((triangles - low) / cell, sides)
    found, distances = np.full(len(triangles), -1), np.full(len(triangles), np.inf)
    for face in range(len(triangles)):
        t, (dx, dy, dz) = triangles[face], (-normals[face, 0], -normals[face, 1], -normals[face, 2])
        x, y, z = t[:, 0].mean(), t[:, 1].mean(), t[:, 2].mean()
        along, last = 0.0, -1
        while along < distances[face] + cell / 4 and dx * dx + dy * dy + dz * dz > 0.5:
            i, j = int((x + along * dx - low[0]) / cell), int((y + along * dy - low[1]) / cell)
            k = int((z + along * dz - low[2]) / cell)
            if not (0 < i < sides[0] and 0 < j < sides[1] and 0 < k < sides[2]):
                break
            here = (i * sides[1] + j) * sides[2] + k
            if here != last:
                for other in members[starts[here] : starts[here + 1]]:
                    facing = normals[other, 0] * dx + normals[other, 1] * dy + normals[other, 2] * dz
                    if facing > 1e-3 and bodies[other] == bodies[face]:
                        distance = _meets(triangles[other], x, y, z, dx, dy, dz)
                        if 1e-6 < distance < distances[face]:
                            found[face], distances[face] = other, distance
            along, last = along + cell / 4, here
    return found, distances


@compiled
def _faces_by_cell(triangles: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the faces within an eighth of a cell of each, so that steps of a quarter miss none."""
    starts, members = np.zeros(sides.prod() + 2, np.int64), np.empty(0, np.int32)
    for is_filling in False, True:
        for face in range(len(triangles)):
            t = triangles[face]
            for i in range(int(t[:, 0].min() - 0.125), int(t[:, 0].max() + 0.125) + 1):
                for j in range(int(t[:, 1].min() - 0.125), int(t[:, 1].max() + 0.125) + 1):
                    for k in range(int(t[:, 2].min() - 0.125), int(t[:, 2].max() + 0.125) + 1):
                        here = (i * sides[1] + j) * sides[2] + k
                        if is_filling:
                            members[starts[here + 1]] = face
                        starts[here + 2 - is_filling] += 1
        if not is_filling:
            starts = starts.cumsum()
            members = np.empty(starts[-1], np.int32)
    return starts, members


@inline
def _meets(t: np.ndarray, x: float, y: float, z: float, dx: float, dy: float, dz: float) -> float:
    """Return how far along a ray it meets a triangle, or infinity, after Möller and Trumbore."""
    ax, ay, az = t[1, 0] - t[0, 0], t[1, 1] - t[0, 1], t[1, 2] - t[0, 2]
    bx, by, bz = t[2, 0] - t[0, 0], t[2, 1] - t[0, 1], t[2, 2] - t[0, 2]
    x, y, z = x - t[0, 0], y - t[0, 1], z - t[0, 2]
    px, py, pz = dy * bz - dz * by, dz * bx - dx * bz, dx * by - dy * bx
    qx, qy, qz = y * az - z * ay, z * ax - x * az, x * ay - y * ax
    inverse = 1 / (ax * px + ay * py + az * pz)
    s, u = (x * px + y * py + z * pz) * inverse, (dx * qx + dy * qy + dz * qz) * inverse
    return (bx * qx + by * qy + bz * qz) * inverse if min(s, u, 1 - s - u) > -1e-7 else np.inf


@inline
def _height(p: np.ndarray, n: np.ndarray, centre: np.ndarray, normal: np.ndarray, width: float, through: bool) -> float:
    x, y, z = p[0] - centre[0], p[1] - centre[1], p[2] - centre[2]
    square = (x * x + y * y + z * z) / width**2
    if square >= REACH**2:
        return 0.0
    share = 1.0
    if not through:
        along = x * normal[0] + y * normal[1] + z * normal[2]
        square += along**2 * (1 / (1.5 + width / 4) ** 2 - 1 / width**2)
        share = min(max(1.2 + 2 * (n[0] * normal[0] + n[1] * normal[1] + n[2] * normal[2]), 0.0), 1.0)
    return share * max(math.exp(-square / 2) - math.exp(-(REACH**2) / 2), 0.0)


@compiled
def bump(
    points: np.ndarray, normals: np.ndarray, centre: np.ndarray, normal: np.ndarray, width: float, through: bool
) -> np.ndarray:
    """Return how far a bump of unit height moves each point of a surface, along the bump's `normal`.

    It is a Gaussian that lies flat, and leaves alone the faces that look away. One that goes `through` moves them too.
    """
    heights = np.empty(len(points), np.float32)
    for k in range(len(points)):
        heights[k] = _height(points[k], normals[k], centre, normal, width, through)
    return heights


@compiled
def bumps_between(
    points: np.ndarray, normals: np.ndarray, pairs: np.ndarray, width: float, through: bool
) -> np.ndarray:
    """Return how far a bump on the first point of each pair moves the second outwards."""
    heights = np.empty(len(pairs), np.float32)
    for k in range(len(pairs)):
        a, b = pairs[k, 0], pairs[k, 1]
        facing = normals[a, 0] * normals[b, 0] + normals[a, 1] * normals[b, 1] + normals[a, 2] * normals[b, 2]
        heights[k] = facing * _height(points[b], normals[b], points[a], normals[a], width, through)
    return heights
