"""Resample projections as they are read, to undo a detector's flips, an axis that leans, and the steps of a stage."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ..readings import IGNORED, REPAIRED, Readings, Source, concatenate
from .source import FileSource

_SPOILING = 0.01  # the weight above which a faulty reading spoils one that is interpolated from it


@dataclass(frozen=True)
class Upright:
    """Another source's projections of `size` = (bins, slices), resampled.

    Counted from the middle of a projection, the reading at p = (bin, slice) is the source's at
    ``matrix @ p + shifts[view]``. Readings from beyond the detector are masked. The flats stay with the detector, so
    this comes after their correction.
    """

    source: FileSource
    size: tuple[int, int]
    matrix: np.ndarray
    shifts: np.ndarray

    def read(self, slices: range) -> Readings:
        if not self.shifts.any() and (np.abs(self.matrix) == np.eye(2)).all():
            return self._mirrored(slices)
        if slices.step == 1:
            return self._resampled(slices)
        return concatenate([self._resampled(range(index, index + 1)) for index in slices])

    def of_views(self, views: Tensor) -> "Upright | None":
        source = self.source.of_views(views)
        return None if source is None else replace(self, source=source, shifts=self.shifts[views.numpy()])

    def _mirrored(self, slices: range) -> Readings:
        dimensions = [dimension for dimension, sign in zip((2, 0), np.diag(self.matrix), strict=True) if sign < 0]
        if 0 in dimensions:
            slices = range(self.size[1] - 1 - slices[-1], self.size[1] - slices[0], slices.step)
        return self.source.read(slices).map(lambda tensor: tensor.flip(dimensions))

    def _resampled(self, slices: range) -> Readings:
        n_bins, n_slices = self.size
        middle = (np.array(self.size) - 1) / 2
        places = (np.stack(np.meshgrid(np.arange(n_bins), np.array(slices)), -1) - middle) @ self.matrix.T + middle
        first = min(max(math.floor(places[..., 1].min() + self.shifts[:, 1].min()), 0), n_slices - 1)
        last = min(max(math.ceil(places[..., 1].max() + self.shifts[:, 1].max()), 0), n_slices - 1)
        band = self.source.read(range(first, last + 1))

        b = torch.empty(len(slices), len(self.shifts), n_bins, device="cpu")
        outside, spoiled = torch.zeros_like(b, dtype=torch.bool), torch.zeros_like(b, dtype=torch.bool)
        for view, shift in enumerate(self.shifts):
            here = places + shift
            outside[:, view] = torch.from_numpy((np.abs(here - middle) > middle + 0.5).any(-1))
            grid = torch.from_numpy((2 * (here - (0, first)) + 1) / (n_bins, last + 1 - first) - 1).float()
            b[:, view] = _interpolate(band.sinogram[:, view], grid)
            if band.faults is not None:
                spoiled[:, view] = _interpolate((band.faults[:, view] > 0).float(), grid) > _SPOILING
        if not (outside.any() or spoiled.any()):
            return Readings(b)
        # The values stay: those beyond the detector repeat its edge, and the others come from repaired ones.
        return Readings(b, torch.where(outside, IGNORED, spoiled * REPAIRED).to(torch.uint8))


def upright(source: FileSource, matrix: np.ndarray, shifts: np.ndarray) -> Source:
    """Return the source itself, if its projections need not move."""
    if (matrix == np.eye(2)).all() and not shifts.any():
        return source
    return Upright(source, (source.data.length("bins"), source.data.length("slices")), matrix, shifts)


def _interpolate(image: Tensor, grid: Tensor) -> Tensor:
    return grid_sample(image[None, None], grid[None], padding_mode="border", align_corners=False)[0, 0]
