"""Geometry on triangle meshes: finer faces, pooled pieces of surface, and the nearest face."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree


class Patches(NamedTuple):
    """Small pieces of a surface. Their areas are those of their projections along their normals."""

    points: np.ndarray
    normals: np.ndarray
    areas: np.ndarray
    bodies: np.ndarray


def refined(vertices: np.ndarray, faces: np.ndarray, longest: float) -> tuple[np.ndarray, np.ndarray]:
    """Halve each face's longest edge until none is longer than this.

    Every long edge is halved at last in both its faces, so a closed mesh stays closed however its vertices then move.
    """
    done, open_ = [], vertices[faces]
    while len(open_):
        squares = np.square(open_ - np.roll(open_, -1, 1)).sum(2)
        is_long = squares.max(1) > longest**2
        done.append(open_[~is_long])
        order = (squares[is_long].argmax(1)[:, None] + np.arange(3)) % 3
        a, b, c = open_[np.flatnonzero(is_long)[:, None], order].transpose(1, 0, 2)
        open_ = np.concatenate([np.stack([a, (a + b) / 2, c], 1), np.stack([(a + b) / 2, b, c], 1)])
    corners = np.concatenate(done).reshape(-1, 3) + 0.0
    _, first, numbers = np.unique(corners.view("V24").ravel(), return_index=True, return_inverse=True)
    return corners[first], numbers.reshape(-1, 3)


def face_patches(vertices: np.ndarray, faces: np.ndarray, bodies: np.ndarray) -> Patches:
    """Return each face as a patch."""
    a, b, c = vertices[faces].transpose(1, 0, 2)
    return _patches((a + b + c) / 3, np.cross(b - a, c - a) / 2, bodies)


def sampled(triangles: np.ndarray, faces: Patches, spacing: float) -> Patches:
    """Return patches on the faces that lie no further apart than this."""
    steps = np.ceil(np.linalg.norm(triangles - np.roll(triangles, 1, 1), axis=2).max(1) / spacing).astype(int).clip(1)
    pieces = []
    for n in np.unique(steps):
        shares, own = (np.indices((n, n)).reshape(2, -1).T + 1 / 3) / n, steps == n
        shares = np.where(shares.sum(1, keepdims=True) > 1, 1 - shares, shares)
        points = (np.column_stack([1 - shares.sum(1), shares]) @ triangles[own]).reshape(-1, 3)
        rest = faces.normals[own], faces.areas[own] / n**2, faces.bodies[own]
        pieces.append((points, *(values.repeat(n * n, 0) for values in rest)))
    return Patches(*map(np.concatenate, zip(*pieces, strict=True)))


def pooled(patches: Patches, cell: float) -> tuple[Patches, np.ndarray]:
    """Join the patches of one body that share a cell and face the same way. Return them, and where each one went."""
    points, normals, areas, bodies = patches
    axis = np.abs(normals).argmax(1)
    facing = 2 * axis + (normals[np.arange(len(axis)), axis] > 0)
    keys = np.column_stack([bodies, ((points - points.min(0)) / cell).astype(int), facing])
    _, first, owners = np.unique(np.ravel_multi_index(keys.T, keys.max(0) + 1), return_index=True, return_inverse=True)
    areas = areas + 1e-12
    centres = summed(owners, points * areas[:, None]) / np.bincount(owners, areas)[:, None]
    return _patches(centres, summed(owners, normals * areas[:, None]), bodies[first]), owners


def summed(owners: np.ndarray, rows: np.ndarray, count: int = 0) -> np.ndarray:
    """Return the sum of the rows that each owner has."""
    return np.stack([np.bincount(owners, column, count) for column in rows.T], 1)


def vertex_directions(vertices: np.ndarray, faces: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each vertex's normal, and the move that takes all its faces outwards by one."""
    edges = unit(np.roll(vertices[faces], -1, 1) - vertices[faces])
    angles = np.arccos(-(edges * np.roll(edges, 1, 1)).sum(2).clip(-1, 1)).ravel()[:, None]
    normals = normals.repeat(3, 0)
    total = np.bincount(faces.ravel(), angles[:, 0])[:, None] + 1e-12
    mean = summed(faces.ravel(), angles * normals) / total
    spread = summed(faces.ravel(), angles * (normals[:, :, None] * normals[:, None]).reshape(-1, 9)) / total
    return unit(mean), np.linalg.solve(spread.reshape(-1, 3, 3) + 0.01 * np.eye(3), 1.01 * mean[..., None])[..., 0]


def nearest_faces(triangles: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the face that is nearest to each point, and the distance to it. The faces must be of like size."""
    from trimesh.triangles import closest_point

    tree = KDTree(triangles.mean(1), balanced_tree=False)
    found, distances, pending = np.zeros(len(points), int), np.zeros(len(points)), np.arange(len(points))
    reach = np.linalg.norm(triangles - tree.data[:, None], axis=2).max()
    for count in 8, 64, 512:  # where slivers crowd, the centre of a point's own face may be far down the list
        apart, near = tree.query(points[pending], range(1, min(count, len(triangles)) + 1))
        repeated = points[pending].repeat(near.shape[1], 0)
        with np.errstate(all="ignore"):
            gaps = np.linalg.norm(closest_point(triangles[near.ravel()], repeated) - repeated, axis=1)
        gaps = np.nan_to_num(gaps, nan=np.inf).reshape(near.shape)
        found[pending], distances[pending] = near[np.arange(len(near)), gaps.argmin(1)], gaps.min(1)
        pending = pending[(gaps.min(1) > 1e-4 * reach) & (apart[:, -1] < np.hypot(gaps.min(1), reach))]
        if not len(pending):
            break
    return found, distances


def unit(vectors: np.ndarray) -> np.ndarray:
    """Return vectors of length one, or zero."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-30)


def _patches(points: np.ndarray, vector_areas: np.ndarray, bodies: np.ndarray) -> Patches:
    return Patches(points, unit(vector_areas), np.linalg.norm(vector_areas, axis=1), bodies)
