"""Take the open beam of each view from a percentile of its intensities."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..readings import Readings
from ..scan import Scan

_MOST_READINGS = 2**25


def level_by_percentile(scan: Scan, percentile: float) -> Scan:
    """Return the scan in which this percentile of each view's intensities is the open beam."""
    stride = -(-scan.n_slices * scan.beam.n_views * scan.beam.n_bins // _MOST_READINGS)
    sample = scan._source.read(range(min(stride, scan.n_slices) // 2, scan.n_slices, stride)).sinogram.numpy()
    levels = torch.from_numpy(np.percentile(sample, 100 - percentile, axis=(0, 2))).float()
    return scan._after({"step": "open beam", "percentile": percentile}, partial(_subtract, levels))


def _subtract(levels: Tensor, readings: Readings) -> Readings:
    return readings._replace(sinogram=readings.sinogram - levels[:, None])
