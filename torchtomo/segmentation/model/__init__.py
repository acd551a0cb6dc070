"""The measurement model: the readings that an image should give. It knows neither the prior nor the schedule."""

from dataclasses import dataclass, field, replace

from torch import Tensor

from ...operators import Projector
from ..calibration import Calibration, line_integrals, opacity
from ..images import shares
from ..readings import WeightedReadings
from ..schedule import LEAST_POOLED_VIEWS
from .detector import Detector
from .misfit import Misfit, PooledMisfit
from .scales import Scale
from .spectral import SpectralMisfit

_NEWTON_STEPS = 8
# Views that the calibration and the smoothness are estimated on: a handful of numbers needs no more.
ESTIMATION_VIEWS = 24
# Views that hold each chain near the chains' mean, where only that mean is fitted to all views.
_DEVIATION_VIEWS = 12


@dataclass(frozen=True)
class MeasurementModel:
    """``calibration.linearise(reading) = A(x) + noise``, with the detector moved by the calibration's shift.

    If the calibration has a spectrum, that gives the readings, and the misfit is one of fractions.

    The search asks a model only for its `levels`, its `noise` and its `misfit` on each grid. It `knows_levels` if they
    were given and not fitted. With `most_views` it makes do with so many of the views, evenly spread.
    """

    A: Projector
    calibration: Calibration
    noise: float
    knows_levels: bool = False
    most_views: int | None = None
    blur: float = 0.0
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
        scale, spectrum = self.scale(1), self.calibration.spectrum
        b = lines = scale.A(shares(x, self.levels, scale.grid.ndim)[1:] if spectrum else x)
        for _ in range(0 if spectrum else _NEWTON_STEPS):
            whole = line_integrals(self.calibration, b, scale.grid.ndim)
            veiled = whole - self.calibration.linearise(b)  # which is also its own slope
            b = b - (whole - lines) / (self.calibration.slope(b) + veiled).clamp(min=1e-6)
        b = spectrum.readings(b) if spectrum else b
        return (
            Detector(scale, self.blur, opacity(Calibration((0, 1)), float(b.max())), b).read(b)[0] if self.blur else b
        )

    def as_read(self) -> "MeasurementModel":
        """Return the model with these levels that takes the readings and the axis as they are."""
        plain = Calibration(self.calibration.levels)
        return self if plain == self.calibration and not self.blur else replace(self, calibration=plain, blur=0.0)

    def misfit(self, readings: WeightedReadings, factor: int, *, pooled: bool = False) -> Misfit:
        """Return the misfit of images on a coarser grid. If it may be `pooled`, it is wherever that saves time."""
        scale, spectrum = self.scale(factor), self.calibration.spectrum
        if spectrum:
            b, weights = scale.average(readings.b, readings.weights)
            return SpectralMisfit(scale, b, weights, self.noise, spectrum).blurred(self.blur, 1.0)
        lines = line_integrals(self.calibration, readings.b, self.A.grid.ndim)
        misfit = Misfit(scale, *scale.average(lines, readings.weights), self.noise)
        misfit = misfit.blurred(self.blur, opacity(self.calibration, readings.largest)) if self.blur else misfit
        if not pooled or scale.A.beam.n_views < LEAST_POOLED_VIEWS:
            return misfit
        few = self.scale(factor, _DEVIATION_VIEWS)
        return PooledMisfit(misfit, few, few.average(lines, readings.weights)[1])
