"""Judge a cone's geometry by how well a plain object explains a few views.

Almost any geometry lets some volume fit a few views. With the wrong one that volume needs streaks and doubled edges,
so the judge is the misfit of a reconstruction that is positive and pays for its edges.
"""

import functools
import math

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from ....geometry import Grid
from ....geometry.values import as_float
from ....kernels.differences import gradient
from ....operators import Projector
from ....solvers import tv
from .miniature import Band, Pose
from .newton import Misfits

_ITERATIONS = 40
_WIDER = 1.2  # than the field of view, for what lies just outside it
_EDGE_COST = 0.001  # as a share of the highest reading, for each view
_BLUR = 0.8  # pixels; sharper edges would fit better or worse with their place among the voxels
_AIR = 0.05  # the share of a view's readings that lie below those of air
_BLOCKS = 8  # of rows, whose misfits are taken as independent


class Reprojection:
    """A few views of a scan, with the whole height of its detector."""

    def __init__(self, band: Band) -> None:
        self.misfits = functools.cache(self._misfits)
        self.pixel = as_float(band.beam.bin_size)
        self._beam = beam = band.beam
        b = torch.from_numpy(gaussian_filter(band.b.numpy(), (_BLUR, 0, _BLUR), mode="nearest"))
        b = b - b.transpose(0, 1).flatten(1).quantile(_AIR, dim=1)[:, None]
        self._b = b / b.max().clamp(min=1e-30)
        slices, size, _ = (plain := beam.default_grid()).shape
        distance = as_float(beam.source_to_origin) / plain.pixel_size
        size = min(math.ceil(_WIDER * size), int(1.2 * distance))
        self._grid = Grid((math.ceil(slices * (1 + size / 2 / distance)) + 2, size, size), plain.pixel_size)

    def misfits_near(self, near: Pose) -> Misfits:
        return self.misfits

    def scores(self, pose: Pose) -> np.ndarray:
        return np.log(self.misfits(pose) + 1e-30)

    def _misfits(self, pose: Pose) -> np.ndarray:
        """Return the objective of each block of rows and slices."""
        beam = pose.applied(self._beam)
        A = Projector(beam.raised(-as_float(beam.height) - as_float(beam.row_offset) / beam.magnification), self._grid)
        weight = _EDGE_COST * self._beam.n_views * self._grid.pixel_size
        x = tv(A, self._b, weight=weight, iterations=_ITERATIONS)
        rows, slices = (
            (A(x) - self._b).square().sum((1, 2)) / 2,
            weight * gradient(x, 3).square().sum(0).sqrt().sum((1, 2)),
        )
        return np.sum([[block.sum().item() for block in part.tensor_split(_BLOCKS)] for part in (rows, slices)], 0)
