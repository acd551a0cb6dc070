"""The automatic method: everything that is not given is estimated from the data.

`segment` calls three stages, each a folder: `estimate`, `search` and `vote`. The first returns the three values that
steer the second: a measurement `model`, a `prior` and a `schedule`. `exact` is a solver of its own, for data
that are free of noise.

Constants state their units. A *contrast* is the mean distance between neighbouring levels. An *edge weight* is the
weight of the total variation where a gradient step on the misfit has length 1. A *visit* is a pixel in one view.
"""

from .calibration import Calibration
from .result import Segmentation
from .segment import segment
from .spectrum import Spectrum

__all__ = ["Calibration", "Segmentation", "Spectrum", "segment"]
