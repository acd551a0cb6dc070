"""Resample each view, to undo its shifts and a turn of the detector in its own plane."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..readings import Readings, Source, concatenate
from ..scan import Scan

_TAPS = 2  # rows on each side that cubic interpolation reads
_PIECE = 2**22  # readings that are resampled at once


@dataclass(frozen=True, eq=False)
class Warped:
    """The `n_slices` of a source, with each view's content moved `right` by so many bins and `down` by so many rows.

    The axis of rotation, which crosses the middle row at the bin `axis` and moves `lean` bins to the right with each
    row, comes out upright. `aspect` is a row's height over a bin's width.
    """

    source: Source
    n_slices: int
    n_bins: int
    right: Tensor
    down: Tensor
    lean: float = 0.0
    axis: float = 0.0
    aspect: float = 1.0

    @property
    def reach(self) -> int:
        """How many rows on each side of a slice it needs."""
        rows = float(self.down.abs().max()) + abs(self.lean) / self.aspect**2 * max(self.axis, self.n_bins - self.axis)
        return math.ceil(rows + self.lean**2 * self.n_slices / self.aspect**2) + _TAPS if rows else 0

    def bytes_read(self, scan: Scan) -> int:
        """Return what a scan reads for each slice, once the rows around a chunk of about eight are counted."""
        return max(scan._bytes_read, 4 * scan.beam.n_views * self.n_bins) * (4 + self.reach) // 4

    def read(self, slices: range) -> Readings:
        if slices.step > 1 and len(slices) > 1:
            return concatenate([self.read(range(index, index + 1)) for index in slices])
        rows = range(max(slices[0] - self.reach, 0), min(slices[-1] + 1 + self.reach, self.n_slices))
        b, faults = self.source.read(rows)
        moved = self._resampled(b, slices, rows, "bicubic")
        return Readings(
            moved, None if faults is None else self._resampled(faults.to(b), slices, rows, "nearest").byte()
        )

    def _resampled(self, b: Tensor, slices: range, rows: range, mode: str) -> Tensor:
        tilt, middle = math.atan(self.lean / self.aspect), (self.n_slices - 1) / 2
        across, along = (
            torch.arange(self.n_bins, device="cpu") - self.axis,
            (torch.tensor(slices, device="cpu")[:, None] - middle) * self.aspect,
        )
        bins = self.axis + across * math.cos(tilt) + along * math.sin(tilt)
        heights = middle - rows.start + (along * math.cos(tilt) - across * math.sin(tilt)) / self.aspect
        parts = []
        for views in torch.arange(b.shape[1], device="cpu").split(max(_PIECE // (len(rows) * self.n_bins), 1)):
            places = torch.stack([bins - self.right[views, None, None], heights - self.down[views, None, None]], -1)
            places = ((2 * places + 1) / torch.tensor([self.n_bins, len(rows)], device="cpu") - 1).to(b)
            images = b[:, views].transpose(0, 1)[:, None]
            parts.append(functional.grid_sample(images, places, mode, "border", align_corners=False)[:, 0])
        return torch.cat(parts).transpose(0, 1).contiguous()
