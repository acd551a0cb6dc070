"""A model made ready for fitting: all that depends on it and the pixel's size alone, which a batch shares.

Lengths are in pixels at the part, from the middle of the model's box.
"""

import hashlib
import threading
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..geometry import Mesh
from ..kernels.inspection.points import peaks
from ..kernels.inspection.solids import REACH, bumps_between, opposite_faces
from .solid import Solid
from .surface import Patches, face_patches, pooled, refined, sampled, vertex_directions

LONGEST_EDGE = 4.5  # pixels; the narrowest bump still spans a few faces
RIGID = 6  # the first modes: three shifts, and three turns by a pixel at the part's radius
_PATCH = 1.5  # pixels; the blur of an image closes the gaps between patches of this size
_WARP_LENGTH = 0.45  # of the part's radius, over which a warp is correlated
_WARP_FUNCTIONS, _BROAD_FUNCTIONS = 40, 12
# Each kind of bump: its width in pixels, and whether it goes through the wall.
_BUMPS = ((3.0, False), (5.0, False), (8.5, False), (14.0, False), (7.0, True), (14.0, True))
_LEAST_FACING = 0.94  # the cosine between two faces that make a wall; an edge's faces do not


class BumpKind(NamedTuple):
    """The bumps of one width that may stand on `nodes`. `volumes` (nodes, patches of the shape) is what each adds."""

    width: float
    through: bool
    nodes: Patches
    volumes: sparse.csr_array  # to the nodes
    pooling: sparse.csr_array  # from the patches to the nodes, weighted by area
    owners: np.ndarray  # the node of each patch


class Shape:
    """The bodies of a model, with its smooth modes of displacement and the places where defects are looked for."""

    def __init__(self, meshes: Sequence[Mesh], pixel: float) -> None:
        corners = np.concatenate([mesh.bounds for mesh in meshes])
        self.pixel, self.centre, self.n_bodies = pixel, (corners.min(0) + corners.max(0)) / 2, len(meshes)
        fine = [refined((mesh.vertices - self.centre) / pixel, mesh.faces, LONGEST_EDGE) for mesh in meshes]
        self.solid = Solid.of_meshes([vertices[faces] for vertices, faces in fine])
        counts = [len(vertices) for vertices, _ in fine]
        self.vertices = np.concatenate([vertices for vertices, _ in fine])
        self.faces = np.concatenate([faces + sum(counts[:body]) for body, (_, faces) in enumerate(fine)])
        self.bodies = [(slice(sum(counts[:k]), sum(counts[: k + 1])), faces) for k, (_, faces) in enumerate(fine)]
        self.vertex_bodies = np.arange(len(fine)).repeat(counts)
        self.facets = face_patches(self.vertices, self.faces, self.vertex_bodies[self.faces[:, 0]])
        self.patches, _ = pooled(sampled(self.vertices[self.faces], self.facets, _PATCH), _PATCH)
        self.vertex_normals, self.outwards = vertex_directions(self.vertices, self.faces, self.facets.normals)
        self.radius = float(np.linalg.norm(self.vertices, axis=1).max())
        self._find_modes()
        self.search_places: dict[tuple[int, int], list[np.ndarray]] = {}

    def _find_modes(self) -> None:
        """Set the modes: rigid moves, strains, the leading terms of a Gaussian process, and an even offset.

        All but the first are free of any rigid move, so that the pose is the best fit of the model to the part.
        """
        points, normals, areas, _ = self.patches
        order = np.random.default_rng(0).permutation(len(points))[:20000]
        self._anchors = points[peaks(points, order, 0.16 * self.radius, 200)].astype(np.float32)
        variances, vectors = np.linalg.eigh(self._correlations(self._anchors).astype(float))
        count = min(_WARP_FUNCTIONS, int((variances > 1e-4 * variances[-1]).sum()))
        self._mixing = (vectors[:, : -count - 1 : -1] / np.sqrt(variances[: -count - 1 : -1])).astype(np.float32)
        self.patch_functions, self.vertex_functions = self.functions(points), self.functions(self.vertices)

        fields = np.eye(3 * (4 + count)).reshape(-1, 4 + count, 3)
        fields[3:6, 1:4], fields[6:12, 1:4] = TURNS.transpose(0, 2, 1), STRAINS
        outward = (self.patch_functions[:, :, None] * normals.astype(np.float32)[:, None]).reshape(len(points), -1)
        outward = outward @ fields.reshape(len(fields), -1).T.astype(np.float32)
        products = ((outward[:, :RIGID] * areas[:, None].astype(np.float32)).T @ outward).astype(float) / areas.sum()
        rigid = np.linalg.solve(products[:, :RIGID] + 1e-4 * np.eye(RIGID), products[:, RIGID:])
        fields[RIGID:] -= np.tensordot(rigid.T, fields[:RIGID], 1)
        outward[:, RIGID:] -= outward[:, :RIGID] @ rigid.astype(np.float32)
        self.fields = np.concatenate([fields, np.zeros_like(fields[:1])])
        self.mode_volumes = np.column_stack([outward, np.ones(len(points), np.float32)])
        self.mode_volumes *= areas[:, None]
        broad = min(count, _BROAD_FUNCTIONS)
        sizes = {"rigid": RIGID, "strain": 6, "broad": 3 * broad, "fine": 3 * (count - broad), "offset": 1}
        self.mode_groups = np.array(list(sizes)).repeat(list(sizes.values()))

    def _correlations(self, points: np.ndarray) -> np.ndarray:
        a, b = (both.astype(np.float32) / np.float32(_WARP_LENGTH * self.radius) for both in (points, self._anchors))
        return np.exp(a @ b.T - np.square(a).sum(1)[:, None] / 2 - np.square(b).sum(1) / 2)

    def functions(self, points: np.ndarray) -> np.ndarray:
        """Return the smooth functions of place of which the modes are made, (points, functions)."""
        pieces = np.array_split(points, len(points) // 4096 + 1)
        waves = np.concatenate([self._correlations(piece) @ self._mixing for piece in pieces])
        return np.column_stack([np.ones(len(points)), points / self.radius, waves]).astype(np.float32)

    def warp(self, functions: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Return the displacement (points, 3) where the `functions` were taken, without the even offset."""
        return functions @ np.tensordot(modes, self.fields, 1).astype(np.float32)

    @cached_property
    def bump_kinds(self) -> list[BumpKind]:
        kinds, count = [], len(self.patches.points)
        for width, through in _BUMPS:
            nodes, owners = pooled(self.patches, min(width, 2 + 0.6 * width))
            pairs = KDTree(nodes.points).query_pairs(0.8 * REACH * width, output_type="ndarray")
            pairs = np.concatenate([pairs, pairs[:, ::-1], np.arange(len(nodes.points)).repeat(2).reshape(-1, 2)])
            heights = bumps_between(nodes.points, nodes.normals, pairs, width, through)
            kept = (abs(heights) > 0.02) & (through | (nodes.bodies[pairs[:, 0]] == nodes.bodies[pairs[:, 1]]))
            volumes = sparse.csr_array((heights[kept], tuple(pairs[kept].T)), (len(nodes.points),) * 2)
            pooling = sparse.csr_array((self.patches.areas.astype(np.float32), (owners, np.arange(count))))
            kinds.append(BumpKind(width, through, nodes, volumes, pooling, owners))
        return kinds

    def places(self, stride: int, margin: int) -> list[np.ndarray]:
        """Return each body's points of `Solid.lattice`."""
        if (stride, margin) not in self.search_places:
            points, bodies = self.solid.lattice(stride, margin)
            self.search_places[stride, margin] = [points[bodies == body] for body in range(self.n_bodies)]
        return self.search_places[stride, margin]

    @cached_property
    def tree(self) -> KDTree:
        """Of the patches."""
        return KDTree(self.patches.points, balanced_tree=False)

    @cached_property
    def facet_patches(self) -> np.ndarray:
        """The nearest patch that faces as each face does."""
        ours, theirs = (np.column_stack([part.points, 3 * part.normals]) for part in (self.patches, self.facets))
        return KDTree(ours, balanced_tree=False).query(theirs, eps=1.0)[1]

    @cached_property
    def walls(self) -> tuple[np.ndarray, np.ndarray]:
        """The face across the wall from each face, and the wall's thickness, which is NaN where they make none."""
        _, normals, _, bodies = self.facets
        opposite, distances = opposite_faces(self.vertices[self.faces], normals, bodies, LONGEST_EDGE)
        is_wall = (opposite >= 0) & ((normals * normals[opposite]).sum(1) < -_LEAST_FACING)
        return opposite, np.where(is_wall, distances, np.nan)

    def depths(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return about how far inside the surface the points lie, and the nearest patch."""
        distances, nearest = self.tree.query(points)
        below = ((self.patches.points[nearest] - points) * self.patches.normals[nearest]).sum(1)
        inside = np.where(self.solid.label_at(points) > 0, 1, -1)
        return inside * np.where(distances < 2 * _PATCH, abs(below), distances), nearest


TURNS = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(0, 2, 1)  # TURNS[k] @ x is the k-th axis × x
# An even growth, and then the five symmetric matrices that keep a volume.
STRAINS = np.array(
    [np.eye(3), np.diag([1, -1, 0]), np.diag([1, 1, -2]) / 3**0.5, *abs(TURNS)],
)

_last: dict[bytes, Shape] = {}
_lock = threading.Lock()


def shape_of(meshes: Sequence[Mesh], pixel: float) -> Shape:
    """Return the shape of a model. The last one is kept, for the next part of a batch."""
    digest = hashlib.sha256(np.float32(pixel).tobytes())
    for mesh in meshes:
        digest.update(mesh.vertices.tobytes() + mesh.faces.tobytes())
    with _lock:
        if digest.digest() not in _last:
            _last.clear()
            _last[digest.digest()] = Shape(meshes, pixel)
        return _last[digest.digest()]
