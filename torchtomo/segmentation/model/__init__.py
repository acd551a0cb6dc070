"""The measurement model: the readings that an image should give. It knows neither the prior nor the schedule."""

from dataclasses import dataclass, field, replace

from torch import Tensor

from ...operators import Projector
from ..calibration import Calibration
from ..images import shares
from ..readings import WeightedReadings
from ..tuning import TUNING
from .misfit import Misfit, PooledMisfit
from .scales import Scale
from .spectral import SpectralMisfit

_NEWTON_STEPS = 8


@dataclass(frozen=True)
class MeasurementModel:
    """``calibration.linearise(reading) = A(x) + noise``, with the detector moved by the calibration's shift.

    If the calibration has a spectrum, that gives the readings, and the misfit is one of coats.

    The search asks a model only for its `levels`, its `noise` and its `misfit` on each grid. It `knows_levels` if they
    were given and not fitted. With `most_views` it makes do with so many of the views, evenly spread.
    """

    A: Projector
    calibration: Calibration
    noise: float
    knows_levels: bool = False
    most_views: int | None = None
    _scales: dict[tuple[int, int | None], Scale] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def levels(self) -> tuple[float, ...]:
        """The attenuation per length of each material, and of a spare one."""
        return self.calibration.attenuations

    def scale(self, factor: int, most_views: int | None = None) -> Scale:
        """Return the scan as it is seen on a grid whose pixels are `factor` times as wide."""
        key = factor, most_views or self.most_views
        if key not in self._scales:
            self._scales[key] = Scale(self.calibration.align_views(self.A), factor, self.calibration.shift, key[1])
        return self._scales[key]

    def expected_readings(self, x: Tensor) -> Tensor:
        """Return the readings of ``scale(1)`` that images on the final grid should give."""
        if spectrum := self.calibration.spectrum:
            return spectrum.readings(self.scale(1).A(shares(x, self.levels, self.A.grid.ndim)[1:]))
        b = lines = self.scale(1).A(x)
        for _ in range(_NEWTON_STEPS):
            b = b - (self.calibration.linearise(b) - lines) / self.calibration.slope(b).clamp(min=1e-6)
        return b

    def as_read(self) -> "MeasurementModel":
        """Return the model with these levels that takes the readings and the axis as they are."""
        plain = Calibration(self.calibration.levels)
        return self if plain == self.calibration else replace(self, calibration=plain)

    def misfit(self, readings: WeightedReadings, factor: int, *, pooled: bool = False) -> Misfit:
        """Return the misfit of images on a coarser grid. If it may be `pooled`, it is wherever that saves time."""
        if spectrum := self.calibration.spectrum:
            scale = self.scale(factor)
            return SpectralMisfit(scale, *scale.average(readings.b, readings.weights), self.noise, spectrum)
        lines, scale = self.calibration.linearise(readings.b), self.scale(factor)
        misfit = Misfit(scale, *scale.average(lines, readings.weights), self.noise)
        if not pooled or scale.A.beam.n_views < TUNING.model.least_pooled_views:
            return misfit
        few = self.scale(factor, TUNING.model.deviation_views)
        return PooledMisfit(misfit, few, few.average(lines, readings.weights)[1])
