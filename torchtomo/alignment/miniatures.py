"""The small copies of a scan that geometries are tried on."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch

from ..solvers.noise import roughness

_AIR = 0.04  # of the highest reading: a view that ends lower ends in air
_SHADOW = 0.01  # of the highest reading: what stays lower in all views is left out
_SIGMAS = 5  # of the noise, added to both
_COARSE, _REPEATED = 24, 0.5  # pixels along each side, and a share of the change in one step
_MARGIN = 3  # pixels of air that are kept beside a shadow


@dataclass(frozen=True, eq=False)
class Views:
    """Line integrals ``(rows, views, bins)``, the places of their pixels on the scan's detector, and stated angles.

    `step` is the usual angle between the scan's own views, of which these may be only some.
    """

    b: np.ndarray
    rows: np.ndarray
    bins: np.ndarray
    angles: np.ndarray
    step: float

    @property
    def pitch(self) -> float:
        return float(self.bins[1] - self.bins[0])

    @cached_property
    def noise(self) -> float:
        return roughness(torch.from_numpy(self.b[:, :: math.ceil(len(self.angles) / 8)])).nanmedian().item()

    @cached_property
    def _above_air(self) -> np.ndarray:
        """The readings less what each row's lower end usually reads: scatter and an uneven beam change with height."""
        return self.b - np.median(self.b[..., [0, -1]], axis=1).min(1)[:, None, None]

    @cached_property
    def _outline(self) -> np.ndarray:
        """Each pixel's highest reading above the air of its view, less the noise, as a share of the highest of all."""
        highest = (self._above_air - np.quantile(self._above_air, 0.02, axis=(0, 2), keepdims=True)).max(1)
        return (highest - _SIGMAS * self.noise) / (highest.max() or 1.0)

    @property
    def is_blank(self) -> bool:
        return bool(self._outline.max() < 0.5)

    def is_cut(self, axis: int) -> tuple[bool, bool]:
        """Tell whether the shadows reach the first and the last row (axis 0) or bin (axis 1)."""
        first, last = self._outline.max(1 - axis)[[0, -1]] > _AIR
        return bool(first), bool(last)

    @property
    def is_whole(self) -> bool:
        """Whether all views have air on both sides."""
        return not any(self.is_cut(1))

    def centres(self, axis: int) -> np.ndarray:
        """Return the row (axis 0) or bin (axis 1) of each view's centre of mass."""
        masses = (self._above_air.sum(2).T if axis == 0 else self._above_air.sum(0)).clip(min=1e-30)
        return masses @ (self.bins if axis else self.rows) / masses.sum(1)

    def repeats_first(self) -> bool:
        """Tell whether the last view is far more like the first than those two are like their neighbours."""
        b = self.binned(math.ceil(len(self.rows) / _COARSE), math.ceil(len(self.bins) / _COARSE)).b[
            :, self.angles.argsort()
        ]
        ends, *steps = (np.linalg.norm(b[:, one] - b[:, other]) for one, other in ((0, -1), (0, 1), (-1, -2)))
        return bool(ends < _REPEATED * min(steps) * self.step / np.diff(np.sort(self.angles)).max())

    def whole_rows(self) -> Self:
        """Return the longest run of rows with air on both sides, if it has a third of the shadows. A table has none."""
        is_whole = self._outline[:, [0, -1]].max(1) <= _AIR
        runs = np.split(np.arange(len(is_whole)), np.flatnonzero(~is_whole))
        shadows = self._outline.clip(min=0).sum(1)
        run = max((run[is_whole[run]] for run in runs), key=lambda run: shadows[run].sum())
        is_enough = len(run) >= 4 * _MARGIN and 3 * shadows[run].sum() > shadows.sum()
        return replace(self, b=self.b[run], rows=self.rows[run]) if is_enough else self

    def cropped(self) -> Self:
        """Return the part of the detector that the shadows sweep, with its air at zero."""
        found = (np.flatnonzero(self._outline.max(1 - axis) > _SHADOW) for axis in (0, 1))
        rows, bins = (slice(max(one[0] - _MARGIN, 0), one[-1] + _MARGIN + 1) for one in found)
        return replace(
            self,
            b=(self._above_air if self.is_whole else self.b)[rows, :, bins],
            rows=self.rows[rows],
            bins=self.bins[bins],
        )

    def binned(self, rows: int, bins: int) -> Self:
        b = _merged(_merged(self.b, rows, 0), bins, 2)
        return replace(self, b=b, rows=_merged(self.rows, rows, 0), bins=_merged(self.bins, bins, 0))

    def chosen(self, views: np.ndarray) -> Self:
        return replace(self, b=self.b[:, views], angles=self.angles[views])

    def transposed(self) -> Self:
        return replace(self, b=self.b.transpose(2, 1, 0), rows=self.bins, bins=self.rows)


def spread_views(angles: np.ndarray, most: int) -> np.ndarray:
    """Return the rising indices of at most so many views, from the start of the scan to its end."""
    places = np.linspace(0, len(angles) - 1, min(most, len(angles))).round().astype(int)
    return np.sort(angles.argsort(kind="stable")[places])


def swept_arc(angles: np.ndarray) -> float:
    """Return the part of a turn that lies outside the widest gap between views."""
    around = np.sort(angles % math.tau)
    return float(math.tau - np.diff(around, append=around[0] + math.tau).max())


def _merged(values: np.ndarray, size: int, axis: int) -> np.ndarray:
    size = min(size, values.shape[axis])
    values = np.moveaxis(values, axis, 0)[: values.shape[axis] // size * size]
    return np.moveaxis(values.reshape(-1, size, *values.shape[1:]).mean(1), 0, axis)
