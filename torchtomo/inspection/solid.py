"""A part as voxels: its inside, its mass as a cloud of points, and the turns that nearly leave it as it is."""

import itertools
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ..kernels.inspection.points import peaks
from ..kernels.inspection.solids import fill
from .surface import summed

_MOST_VOXELS = 2e7  # in the box around a part
_LEAST_OVERLAP = 0.6  # the share of a part that a near symmetry takes into the part
_SYMMETRY_STEP = 3.0  # degrees between the turns that are tried about each axis
_MOST_SYMMETRIES = 500


class Solid:
    """`labels` are 0 for air and else 1 + the body, on voxels of side `cell` whose first is centred at `corner`.

    `points` are the centres of the voxels that hold material, and `volumes` (points, bodies) how much of each body.
    """

    def __init__(self, labels: np.ndarray, corner: np.ndarray, cell: float, indices: np.ndarray, shares: np.ndarray):
        self.labels, self.corner, self.cell = labels, corner, cell
        self.points, self.volumes = corner + cell * indices, shares * cell**3
        self.radius = float(np.sqrt(np.square(self.points).sum(1).max())) + cell
        self.cloud = cache(self._cloud)

    @classmethod
    def of_meshes(cls, bodies: Sequence[np.ndarray]) -> "Solid":
        """Fill each body's triangles, with voxels of one pixel where there is room for so many."""
        corners = np.concatenate(bodies).reshape(-1, 3)
        low, extent = corners.min(0), np.ptp(corners, axis=0)
        cell = max(1.0, float(np.prod(extent + 1) / _MOST_VOXELS) ** (1 / 3))
        corner, shape = low - 2.37 * cell, tuple(int(side) for side in extent / cell + 7)
        labels, indices, shares = np.zeros(shape, np.uint8), [], []
        for body, triangles in enumerate(bodies):
            filled = fill((triangles - corner) / cell, shape)
            labels[filled > 0.5] = body + 1
            own = np.flatnonzero(filled > 0.02)
            indices.append(np.column_stack(np.unravel_index(own, shape)))
            shares.append(filled.ravel()[own, None] * np.eye(len(bodies), dtype=np.float32)[body])
        if not labels.any():
            raise ValueError("the model is nowhere as thick as a pixel. Check its unit, model_unit= (--model-unit).")
        return cls(labels, corner, cell, np.concatenate(indices), np.concatenate(shares))

    def label_at(self, points: np.ndarray) -> np.ndarray:
        """Return the label of the voxel that holds each point."""
        indices = np.rint((points - self.corner) / self.cell).astype(int)
        return self.labels.ravel()[np.ravel_multi_index(np.moveaxis(indices, -1, 0), self.labels.shape, mode="clip")]

    def lattice(self, stride: int, margin: int) -> tuple[np.ndarray, np.ndarray]:
        """Return every so many voxels' centres, in the part or within `margin` of those steps of it, and the body."""
        labels = self.labels
        for axis in range(3 * (stride > 1)):
            labels = np.maximum.reduceat(labels, np.arange(0, labels.shape[axis], stride), axis)
        labels = np.pad(labels, margin)
        if margin:
            labels = np.where(labels > 0, labels, ndimage.maximum_filter(labels, 2 * margin + 1))
        indices = (np.argwhere(labels) - margin) * stride + (stride - 1) / 2
        return (self.corner + self.cell * indices).astype(np.float32), labels[labels > 0].astype(np.int64) - 1

    def _cloud(self, cell: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre of the material in each cell of this side, and each body's volume there."""
        keys = ((self.points - self.corner + self.cell / 2) / cell).astype(int)
        owners = np.ravel_multi_index(keys.T, keys.max(0) + 1)
        volumes, total = summed(owners, self.volumes), self.volumes.sum(1, keepdims=True)
        own = volumes.any(1)
        return summed(owners, self.points * total)[own] / volumes[own].sum(1, keepdims=True), volumes[own]

    @cached_property
    def symmetries(self) -> np.ndarray:
        """Rigid maps (n, 4, 4), mirrors among them, under which the part overlaps itself most: the likely mistakes."""
        chosen = np.random.default_rng(0).integers(len(self.points), size=min(20000, 4 * len(self.points)))
        middle = np.average(self.points, 0, self.volumes.sum(1))
        spread = (self.points - middle).T @ ((self.points - middle) * self.volumes.sum(1, keepdims=True))
        probes = self.points[chosen][self.label_at(self.points[chosen]) > 0][:400] - middle
        signs = np.array([np.diag(sign) for sign in itertools.product((1, -1), repeat=3)])
        cube = (np.eye(3)[list(itertools.permutations(range(3)))][:, None] @ signs).reshape(-1, 3, 3)
        angles = np.radians(np.arange(0, 180, _SYMMETRY_STEP))
        turns = Rotation.from_rotvec((np.eye(3)[:, None] * angles[:, None]).reshape(-1, 3)).as_matrix()
        maps = np.concatenate([cube, (turns[:, None] @ signs).reshape(-1, 3, 3)])
        axes = np.linalg.eigh(spread)[1]
        maps = np.concatenate([axes @ maps @ axes.T, cube])
        overlaps = (self.label_at(probes @ maps.transpose(0, 2, 1) + middle) > 0).mean(1)
        order = np.argsort(-overlaps, kind="stable")[: (overlaps > _LEAST_OVERLAP).sum()]
        # Slight turns of one map overlap nearly as well, but a fit finds those by itself.
        kept = maps[peaks(maps.reshape(-1, 9), order, np.radians(2.2 * _SYMMETRY_STEP), _MOST_SYMMETRIES)]
        rigid = np.tile(np.eye(4), (len(kept), 1, 1))
        rigid[:, :3, :3], rigid[:, :3, 3] = kept, middle - kept @ middle
        return rigid
