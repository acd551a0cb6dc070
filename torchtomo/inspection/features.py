"""Local differences between a part and its model: bumps on the surface, and blobs of missing or added material.

A feature has a few parameters, the first of which says how much of it there is. `sources` gives the small volumes that
a step in each would add to the part, and `moved` takes such a step. Lengths are in pixels, in the model's frame.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import expm

from ..kernels.inspection.solids import bump
from .shape import STRAINS, Shape
from .surface import Patches, face_patches

_USUAL_HEIGHT = 2.0  # pixels, of a bump
_USUAL_STRETCH = 0.2  # the logarithm of a blob's axis over its mean
_USUAL_CONTRAST = 1.0  # the logarithm of an inclusion's excess attenuation over the material's
_FAINTEST = 0.2  # of a seed's contrast, unless it is of the smallest size; a fainter one is too large
LARGEST_RADIUS = 20.0  # pixels; more than that takes several blobs


class Sources(NamedTuple):
    points: np.ndarray
    volumes: np.ndarray  # (points, parameters)
    bodies: np.ndarray


class Prior(NamedTuple):
    """The step that would take each parameter to its usual value, and how far from that it may well lie."""

    steps: np.ndarray
    spreads: np.ndarray


@dataclass(frozen=True, eq=False)
class Bump:
    """A smooth displacement of the surface along `normal`, which moves `patches` by `volumes` for each of `height`."""

    centre: np.ndarray
    normal: np.ndarray
    body: int
    width: float
    through: bool
    patches: np.ndarray
    volumes: np.ndarray
    height: float = 0.0

    @classmethod
    def on(cls, shape: Shape, nodes: Patches, node: int, width: float, through: bool) -> "Bump":
        none = np.zeros(0)
        new = cls(nodes.points[node], nodes.normals[node], nodes.bodies[node], width, through, none, none)
        points, normals, areas, bodies = shape.patches
        heights = new.profile(points, normals, bodies)
        own = np.flatnonzero(heights)
        return replace(new, patches=own, volumes=heights[own] * (normals[own] @ new.normal) * areas[own])

    @property
    def amount(self) -> float:
        return self.height

    def profile(self, points: np.ndarray, normals: np.ndarray, bodies: np.ndarray) -> np.ndarray:
        """Return how far each point of the surface moves for each of `height`."""
        heights = bump(points, normals, self.centre, self.normal, self.width, self.through)
        return heights if self.through else heights * (bodies == self.body)

    def sources(self, shape: Shape, displaced: np.ndarray) -> Sources:
        volumes = self.volumes.astype(np.float32)[:, None]
        return Sources(displaced[self.patches], volumes, shape.patches.bodies[self.patches])

    def prior(self) -> Prior:
        return Prior(np.array([-self.height]), np.array([_USUAL_HEIGHT]))

    def moved(self, step: np.ndarray) -> "Bump":
        return replace(self, height=self.height + float(np.clip(step[0], -self.width, self.width)))


@dataclass(frozen=True, eq=False)
class Blob:
    """An ellipsoid whose attenuation differs from its surroundings' by `contrast` times that of a body: -1 in a pore.

    Its parameters are its volume's growth, a shift, five stretches, and the contrast at a constant effect. That is
    free only in an inclusion.
    """

    centre: np.ndarray
    radius: float  # of the ball of its volume
    body: int
    contrast: float
    is_inclusion: bool
    stretches: np.ndarray

    amount: ClassVar[float] = 1.0

    @property
    def volume(self) -> float:
        return 4 / 3 * math.pi * self.radius**3

    @property
    def axes(self) -> np.ndarray:
        """The symmetric matrix that takes the unit ball to it."""
        return self.radius * expm(np.tensordot(self.stretches, STRAINS[1:], 1))

    def mesh(self) -> tuple[np.ndarray, np.ndarray]:
        vertices, faces = _ball(2 if self.radius < 6 else 3 if self.radius < 12 else 4)
        return self.centre + vertices @ self.axes, faces

    def sources(self, shape: Shape, displaced: np.ndarray) -> Sources:
        vertices, faces = self.mesh()
        points, normals, areas, _ = face_patches(vertices - self.centre, faces, faces[:, 0])
        strains = np.einsum("ni,kij,nj->nk", normals, STRAINS, points)
        skin = np.column_stack([strains[:, 0] / 3, normals, strains[:, 1:], -strains[:, 0] / 3]) * areas[:, None]
        inner, volumes = _filled(points, skin[:, 0], self.radius)
        volumes = self.contrast * np.concatenate([skin, np.outer(volumes, np.eye(10)[9])]).astype(np.float32)
        return Sources(self.centre + np.concatenate([points, inner]), volumes, np.full(len(volumes), self.body))

    def prior(self) -> Prior:
        spreads = [10, *[self.radius + 1] * 3, *[_USUAL_STRETCH] * 5, _USUAL_CONTRAST if self.is_inclusion else 1e-4]
        return Prior(np.array([0, 0, 0, 0, *-self.stretches, -math.log(abs(self.contrast))]), np.array(spreads))

    def moved(self, step: np.ndarray) -> "Blob":
        longest = np.array([np.inf, *[0.5 + self.radius / 2] * 3, *[0.25] * 5, 0.5])
        growth, step = np.clip(1 + step[0], 0.3, 3), step / max(1.0, abs(step / longest).max())
        return replace(
            self,
            centre=self.centre + step[1:4],
            radius=float(np.clip(self.radius * (growth / math.exp(step[9])) ** (1 / 3), 0.3, LARGEST_RADIUS)),
            contrast=self.contrast * math.exp(step[9]) if self.is_inclusion else self.contrast,
            stretches=(self.stretches + step[4:9]).clip(-1, 1),
        )


@dataclass(frozen=True, eq=False)
class Seed:
    """A ball that may become a blob. Its one parameter is its contrast, whose `sign` the search has seen."""

    centre: np.ndarray
    radius: float
    body: int
    sign: float
    is_inside: bool

    amount: ClassVar[float] = 0.0

    def sources(self, shape: Shape, displaced: np.ndarray) -> Sources:
        vertices, faces = _ball(1 if self.radius < 3 else 2)
        points, normals, areas, _ = face_patches(self.radius * vertices, faces, faces[:, 0])
        inner, volumes = _filled(points, (points * normals).sum(1) * areas / 3, self.radius)
        return Sources(self.centre + inner, volumes.astype(np.float32)[:, None], np.full(len(inner), self.body))

    def prior(self) -> Prior:
        return Prior(np.zeros(1), np.array([10.0]))

    def may_have(self, contrast: float, depth: float) -> bool:
        """Say whether such a ball could be a defect. Only an inclusion can be faint, and no dent may pose as one."""
        return self.sign * contrast > (0 if self.radius < 2 or (self.sign > 0 and depth > self.radius) else _FAINTEST)

    def moved(self, step: np.ndarray) -> Blob:
        effect, is_inclusion = max(self.sign * step[0], 0.02), self.sign > 0 and self.is_inside
        contrast = self.sign * max(effect, 1.0) if is_inclusion else self.sign
        radius = self.radius * min(effect / abs(contrast), 4) ** (1 / 3)
        return Blob(self.centre, radius, self.body, contrast, is_inclusion, np.zeros(5))


Feature = Bump | Blob | Seed


def _filled(points: np.ndarray, cones: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Return points and volumes that fill the cones from the origin to a surface's faces."""
    edges = np.linspace(0, 1, 2 + math.ceil(radius / 1.5))
    middles = 0.75 * np.diff(edges**4) / np.diff(edges**3)
    return np.multiply.outer(middles, points).reshape(-1, 3), np.outer(np.diff(edges**3), cones).ravel()


@cache
def _ball(subdivisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a polyhedron with the volume of the unit ball."""
    from trimesh.creation import icosphere

    ball = icosphere(subdivisions)
    return np.array(ball.vertices) * (4 / 3 * math.pi / ball.volume) ** (1 / 3), np.array(ball.faces)
