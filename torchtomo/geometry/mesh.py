"""The surface of a solid, as triangles."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """A closed surface around one material. An assembly is a sequence of them.

    It is taken as given: `read_model` is what checks and mends one.

    Parameters
    ----------
    vertices : (n, 3) array
        x, y and z.
    faces : (m, 3) array of int
        Each triangle's vertices, anticlockwise as seen from outside the material.
    unit : str, optional
        The length unit, such as "mm". Without one it is the scan's.
    name : str
        What messages and reports call it.
    repairs : tuple of str
        What was mended when it was read.

    Examples
    --------
    >>> corner = Mesh([[0, 0, 0], [3, 0, 0], [0, 2, 0], [0, 0, 1]], [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])
    >>> corner.volume, corner.contains([[0.2, 0.2, 0.2], [2, 2, 2]]).tolist()
    (1.0, [True, False])
    """

    vertices: np.ndarray
    faces: np.ndarray
    unit: str | None = None
    name: str = "model"
    repairs: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        vertices, faces = np.asarray(self.vertices).astype(np.float64, order="C"), np.asarray(self.faces)
        if vertices.shape[1:] != (3,) or faces.shape[1:] != (3,) or not len(faces):
            raise ValueError(
                f"{self.name} needs vertices of shape (n, 3) and triangles of shape (m, 3), but they have "
                f"{vertices.shape} and {faces.shape}."
            )
        if faces.dtype.kind not in "iu" or faces.min() < 0 or faces.max() >= len(vertices):
            raise ValueError(f"the triangles of {self.name} must be indices of its {len(vertices):,} vertices.")
        if not np.isfinite(vertices).all():
            raise ValueError(f"{self.name} has vertices that are not finite numbers. Export it again.")
        object.__setattr__(self, "vertices", vertices)
        object.__setattr__(self, "faces", faces.astype(np.int64, order="C"))

    def __repr__(self) -> str:
        size = " × ".join(f"{side:.4g}" for side in np.ptp(self.vertices, axis=0))
        return f"Mesh({self.name!r}, {len(self.faces):,} triangles, {size}{' ' + self.unit if self.unit else ''})"

    @cached_property
    def triangles(self) -> np.ndarray:
        """The corners of each face, (m, 3, 3)."""
        return self.vertices[self.faces]

    @cached_property
    def vector_areas(self) -> np.ndarray:
        """Each face's outward normal times its area, (m, 3)."""
        a, b, c = self.triangles.transpose(1, 0, 2)
        return np.cross(b - a, c - a) / 2

    @property
    def bounds(self) -> np.ndarray:
        """The least and the largest x, y and z, (2, 3)."""
        return np.stack([self.vertices.min(0), self.vertices.max(0)])

    @property
    def volume(self) -> float:
        """The volume of the material."""
        return float(((self.triangles[:, 0] - self.vertices[0]) * self.vector_areas).sum() / 3)

    def transformed(self, matrix: ArrayLike) -> "Mesh":
        """Return the mesh after an affine map (4, 4), such as a pose. A mirror image stays right side out."""
        matrix = np.asarray(matrix, np.float64)
        faces = self.faces if np.linalg.det(matrix[:3, :3]) > 0 else self.faces[:, ::-1]
        return replace(self, vertices=self.vertices @ matrix[:3, :3].T + matrix[:3, 3], faces=faces)

    def contains(self, points: ArrayLike) -> np.ndarray:
        """Tell which of the points (n, 3) lie in the material."""
        return winding_numbers(self, np.asarray(points, np.float64)) > 0


def winding_numbers(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """Return how often the surface encloses each point: the faces by which a ray from it leaves, less the others."""
    from scipy.spatial import KDTree
    from scipy.spatial.transform import Rotation

    # An odd direction, along which no drawing lines up its edges.
    turn = Rotation.from_rotvec([0.0173, 0.0291, 0.4137]).as_matrix()
    corners, points, normals = mesh.triangles @ turn, points @ turn, mesh.vector_areas @ turn
    middles = corners[..., :2].mean(1)
    radii = np.linalg.norm(corners[..., :2] - middles[:, None], axis=2).max(1)
    tree, numbers = KDTree(points[:, :2]), np.zeros(len(points))
    counts = tree.query_ball_point(middles, radii, return_length=True)
    (near,) = counts.nonzero()
    for chunk in np.array_split(near, counts.sum() // 2**18 + 1):
        if len(chunk):
            point = np.concatenate(tree.query_ball_point(middles[chunk], radii[chunk]))
            face = chunk.repeat(counts[chunk])
            a, facing = corners[face] - points[point, None], np.sign(normals[face, 2])
            b = np.roll(a, -1, 1)
            is_covered = ((a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]) * facing[:, None] > 0).all(1)
            is_ahead = (a[:, 0] * normals[face]).sum(1) * facing > 0
            numbers += np.bincount(point, facing * (is_covered & is_ahead), len(points))
    return numbers.astype(np.int64)
