"""Read the noise of a scan from the differences between neighbouring bins."""

import math

from torch import Tensor

from ...geometry.grid import mean_size
from ...geometry.values import as_float
from ...operators import Projector
from ..readings import WeightedReadings
from ..tuning import TUNING

_TUNING = TUNING.noise
_DARKEST = 10  # a higher reading is in another unit, and says nothing of the photons that are left


def noise_level(readings: WeightedReadings) -> float:
    """Return the standard deviation of a typical reading through the object."""
    shadow, sizes = readings.shadow, readings.roughness(readings.used)
    if not shadow.any():
        return _median(sizes)
    through, typical = _median(sizes[shadow]), _median(readings.b[shadow])
    # Fine structure looks like noise. The air has none, and counting statistics say how much noisier the shadow is.
    most = _TUNING.most_over_air * _noise_of_air(readings) * math.exp(min(typical, _DARKEST) / 2)
    air = readings.b[readings.air]
    is_clipped = not len(air) or (air == air.median()).sum() > _TUNING.most_alike * len(air)
    if most > _TUNING.quiet_air[not is_clipped] * through:
        return min(through, most)
    # Air that is much quieter still has been clipped or simulated, or the shadows are so narrow that they are all edge.
    is_narrow = readings.roughness(shadow).isfinite().sum() < _TUNING.least_interior * shadow.sum()
    return min(through, max(most, _TUNING.assumed * typical)) if is_narrow else through


def pixel_error(A: Projector, readings: WeightedReadings) -> float:
    """Return about how far readings stray from any image's projections because its pixels are square."""
    bin_at_axis = as_float(A.beam.bin_size) / A.beam.magnification
    widest = int(readings.shadow.sum(-1).max()) * bin_at_axis / mean_size(A.grid)
    return _TUNING.pixel_error * readings.largest / widest if widest else 0.0


def _noise_of_air(readings: WeightedReadings) -> float:
    along = readings.roughness(readings.air)
    if along.isfinite().sum() >= TUNING.readings.least_differences:
        return _median(along)
    # Where the air is only a few bins wide, it can be compared with the same bins of the next views alone.
    return _median(WeightedReadings(readings.b.mT, readings.weights.mT).roughness(readings.air.mT, lag=1))


def _median(values: Tensor) -> float:
    return float(values.nanmedian().nan_to_num(0))
