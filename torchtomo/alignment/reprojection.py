"""The cost of reprojection: how much of a few views a plain object leaves unexplained.

Almost any geometry lets some object fit views that cut it off. With the wrong one that object needs streaks and doubled
edges, so the judge is a reconstruction that is positive and pays for its edges.
"""

import math
import warnings
from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from ..geometry import ConeBeam, FanBeam, Grid
from ..operators import Projector
from ..solvers import tv
from .fitter import Misfit, by_differences
from .miniatures import Views
from .moments import shows_axis
from .parameters import Geometry

_PIXELS = (64, 32)  # across the field of view: in a plane, and in space
_ITERATIONS = 40
_WIDER = 1.4  # than the field of view, for what lies just outside it
_FURTHEST = 100  # detectors: a source so far away is as good as parallel rays
_EDGE_COST = 0.002  # as a share of the highest reading, for each view
_MOST_WEIGHT, _PER_VIEW = 60.0, 8.0  # readings that count as independent: in all, and in each view past two
_BLUR = 0.8  # pixels; sharper edges would fit better or worse with their place among the voxels


class Reprojection:
    """A few views, with rows that are slices of their own or, `in_space`, see one volume. It `tells` what is asked."""

    name = "reprojection"

    def __init__(self, views: Views, near: Geometry, in_space: bool, tells: Set[str]) -> None:
        self.tells, self._in_space = frozenset(tells if shows_axis(near, views) else ()), in_space
        self.weight = min(_MOST_WEIGHT, _PER_VIEW * (len(views.angles) - 2))
        factor = math.ceil(len(views.bins) / _PIXELS[in_space])
        row_pitch = np.diff(views.rows).min(initial=math.inf) * near.aspect
        self.views = views = views.binned(max(round(factor * views.pitch / row_pitch), 1) if in_space else 1, factor)
        b = gaussian_filter(views.b, (_BLUR * in_space, 0, _BLUR), mode="nearest")
        self._b = torch.from_numpy(b / abs(b).max()).float()
        reach = min(_WIDER * near.radius, 0.6 * self._distance(near))
        size = max(views.pitch, 2 * near.radius / _PIXELS[in_space])
        height = np.ptp(views.rows) * near.aspect * (1 + 1.5 * reach / self._distance(near))
        self._grid = Grid((*[math.ceil(height / size) + 2] * in_space, *[math.ceil(2 * reach / size)] * 2), size)

    def misfit(self, geometry: Geometry, steps: Mapping[str, float]) -> Misfit:
        return by_differences(
            self._residuals, geometry, {name: step * self.views.pitch / 4 for name, step in steps.items()}
        )

    def _residuals(self, geometry: Geometry) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the angles have had their warning
            A = Projector(self._beam(geometry), self._grid, "joseph")
        x = tv(A, self._b, weight=_EDGE_COST * len(self.views.angles) * self._grid.pixel_size, iterations=_ITERATIONS)
        return ((A(x) - self._b) / self._b.norm()).double().numpy().reshape(1, -1)

    def _distance(self, geometry: Geometry) -> float:
        return 1 / max(abs(geometry.fan), 1 / (_FURTHEST * geometry.n_bins))

    def _beam(self, geometry: Geometry) -> FanBeam | ConeBeam:
        """Return the views' beam in bins, with the middle of the detector at z = 0."""
        views, distance = self.views, self._distance(geometry)
        angles = torch.from_numpy(math.copysign(1, geometry.fan) * geometry.turned(views.angles))
        offset = float(views.bins.mean() - geometry.axis)
        shared: dict[str, Any] = {"n_bins": len(views.bins), "bin_size": views.pitch, "offset": offset}
        shared |= {"source_to_origin": distance, "source_to_detector": distance}
        if not self._in_space:
            return FanBeam(angles, detector="arc" if geometry.is_arc else "flat", **shared)
        up, row_size = geometry.aspect * np.array([geometry.row - views.rows.mean(), views.rows[1] - views.rows[0]])
        shared |= {"row_offset": float(up), "height": -float(up), "roll": geometry.roll, "tilt": geometry.tilt}
        return ConeBeam(angles, len(views.rows), row_size=float(row_size), **shared)
