"""Read the noise of a scan from the differences between neighbouring bins."""

import math

from torch import Tensor

from ...geometry.grid import mean_size
from ...geometry.values import as_float
from ...operators import Projector
from ..readings import LEAST_DIFFERENCES, WeightedReadings

_DARKEST = 10  # a higher reading is in another unit, and says nothing of the photons that are left
# Times what the air's noise implies for the shadow: more than this is fine structure, which looks like noise.
_MOST_OVER_AIR = 1.2
# Of the shadow's noise: air that is quieter than this says nothing, if it is clipped and if it is not.
_QUIET_AIR = (0.1, 0.005)
# Of the air's readings: if more are exactly alike, it has been clipped or simulated.
_MOST_ALIKE = 0.2
# Of the shadow's rays: if fewer have all their neighbours in the shadow, its differences measure edges.
_LEAST_INTERIOR = 0.75
# Of a typical reading: the noise assumed where neither the air nor the shadow shows it.
_ASSUMED_NOISE = 0.02
# Pixels of path: square pixels make any image's projections err by about this.
PATH_ERROR = 0.5


def noise_level(readings: WeightedReadings) -> float:
    """Return the standard deviation of a typical reading through the object."""
    shadow, sizes = readings.shadow, readings.roughness(readings.used)
    if not shadow.any():
        return _median(sizes)
    through, typical = _median(sizes[shadow]), _median(readings.b[shadow])
    # Fine structure looks like noise. The air has none, and counting statistics say how much noisier the shadow is.
    most = _MOST_OVER_AIR * _noise_of_air(readings) * math.exp(min(typical, _DARKEST) / 2)
    air = readings.b[readings.air]
    is_clipped = not len(air) or (air == air.median()).sum() > _MOST_ALIKE * len(air)
    if most > _QUIET_AIR[not is_clipped] * through:
        return min(through, most)
    # Air that is much quieter still has been clipped or simulated, or the shadows are so narrow that they are all edge.
    is_narrow = readings.roughness(shadow).isfinite().sum() < _LEAST_INTERIOR * shadow.sum()
    return min(through, max(most, _ASSUMED_NOISE * typical)) if is_narrow else through


def pixel_error(A: Projector, readings: WeightedReadings) -> float:
    """Return about how far readings stray from any image's projections because its pixels are square."""
    bin_at_axis = as_float(A.beam.bin_size) / A.beam.magnification
    widest = int(readings.shadow.sum(-1).max()) * bin_at_axis / mean_size(A.grid)
    return PATH_ERROR * readings.largest / widest if widest else 0.0


def _noise_of_air(readings: WeightedReadings) -> float:
    along = readings.roughness(readings.air)
    if along.isfinite().sum() >= LEAST_DIFFERENCES:
        return _median(along)
    # Where the air is only a few bins wide, it can be compared with the same bins of the next views alone.
    return _median(WeightedReadings(readings.b.mT, readings.weights.mT).roughness(readings.air.mT, lag=1))


def _median(values: Tensor) -> float:
    return float(values.nanmedian().nan_to_num(0))
