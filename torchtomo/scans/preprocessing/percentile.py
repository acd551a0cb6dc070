"""Take the open beam of each view from a percentile of its intensities."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..readings import Readings, Source, ViewSource
from ..scan import Scan

_MOST_READINGS = 2**25


def level_by_percentile(scan: Scan, percentile: float) -> Scan:
    """Return the scan in which this percentile of each view's intensities is the open beam."""
    stride = -(-scan.n_slices * scan.beam.n_views * scan.beam.n_bins // _MOST_READINGS)
    sample = scan._source.read(range(min(stride, scan.n_slices) // 2, scan.n_slices, stride)).sinogram.numpy()
    levels = torch.from_numpy(np.percentile(sample, 100 - percentile, axis=(0, 2))).float()
    return scan._after({"step": "open beam", "percentile": percentile}, _source=_Levelled(scan._source, levels))


@dataclass(frozen=True, eq=False)
class _Levelled:
    source: Source
    levels: Tensor

    def read(self, slices: range) -> Readings:
        readings = self.source.read(slices)
        return readings._replace(sinogram=readings.sinogram - self.levels[:, None])

    def of_views(self, views: Tensor) -> "_Levelled | None":
        source = self.source.of_views(views) if isinstance(self.source, ViewSource) else None
        return None if source is None else _Levelled(source, self.levels[views])
