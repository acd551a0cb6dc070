"""Trials: hypotheses about a scan, each of which is refitted while a descent finds the images that go with it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from ..calibration import Calibration
from ..coats import all_shares, sharpened
from ..images import flattened, layers, shares
from ..model import MeasurementModel
from ..model.misfit import Misfit
from ..model.regression import Regression
from ..model.spectral import SpectralMisfit, edge_weights, usual_spectrum
from ..prior import Prior
from ..readings import WeightedReadings
from ..schedule import Leg
from ..search.coated import CoatedDescent
from ..search.descent import Descent
from ..spectrum import Spectrum
from ..tuning import TUNING
from .noise import noise_level, pixel_error

_TUNING = TUNING.calibration


@dataclass(frozen=True)
class Evidence:
    """What all trials are fitted to. Unless the noise `is_given`, each kind of trial has its own estimate."""

    model: MeasurementModel
    prior: Prior
    readings: WeightedReadings
    noise_is_given: bool = False
    _regressions: dict[int, Regression] = field(default_factory=dict, init=False, repr=False)

    @property
    def dims(self) -> int:
        return self.model.A.grid.ndim

    @property
    def poor_fit(self) -> float:
        """The `chi_square` above which other models are worth a trial."""
        return TUNING.contest.poor_fit[self.dims - 2]

    @cached_property
    def fine_noise(self) -> float:
        """The noise with the pixel error of a typical ray's material, and not that of the densest."""
        if self.noise_is_given:
            return self.model.noise
        readings = self.readings
        if not readings.shadow.any():
            return self.model.noise
        typical = float(readings.b[readings.b > _TUNING.faint_shadow * readings.largest].median())
        return max(noise_level(readings), pixel_error(self.model.A, readings) * typical / readings.largest)

    def regression(self, factor: int) -> Regression:
        if factor not in self._regressions:
            self._regressions[factor] = Regression(self.model.scale(factor), self.readings, self.model.noise)
        return self._regressions[factor]

    def chi_square(self, residual: Tensor, factor: int) -> float:
        """Return the mean square of a residual in the readings' unit, over that of noise and square pixels."""
        scale, noise = self.model.scale(factor), self.fine_noise
        b, weights = scale.average(self.readings.b, self.readings.weights)
        misfit = Misfit(scale, b, edge_weights(b, weights, noise * factor**0.5, self.dims), noise)
        shadow = int((weights * b > _TUNING.faint_shadow * self.readings.largest * weights).sum())
        return float((residual * misfit.weigh(residual)).sum()) / max(shadow, 1) / (noise**2 * factor)


class Trial(ABC):
    """A hypothesis with its `descent`, which is yet to be completed after the start and after `go_on`."""

    evidence: Evidence
    descent: Descent

    @abstractmethod
    def go_on(self, leg: Leg) -> None:
        """Begin another leg, from the images that were found."""

    @abstractmethod
    def calibration(self) -> Calibration: ...

    @abstractmethod
    def shares(self) -> Tensor:
        """Return each material's share of each pixel: ``(materials, images, *grid)``."""

    @abstractmethod
    def residual(self) -> Tensor:
        """Return what the images leave of the readings, in their unit, once each material is made uniform."""


class CurveTrial(Trial):
    """Levels and one curve. Unless it is `curved`, its corrections stay zero. `given` levels keep their ratios.

    Trials' energies compare only if they share a `contrast`.
    """

    def __init__(
        self,
        evidence: Evidence,
        leg: Leg,
        x: Tensor,
        levels: Sequence[float],
        corrections: np.ndarray,
        contrast: float,
        given: tuple[float, ...] | None = None,
    ) -> None:
        self.evidence, self.corrections, self.contrast, self.given = evidence, corrections, contrast, given
        self.curved = bool(corrections.any())
        self._begin(leg, x, levels)

    def go_on(self, leg: Leg) -> None:
        self._begin(leg, self.descent.x, self.descent.levels)

    def calibration(self) -> Calibration:
        if not self.curved:
            return Calibration(self.descent.levels)
        fit = self._regression.calibration(self.descent.levels, self.corrections, self.given)
        return fit if abs(fit.shift) >= _TUNING.least_shift[self.evidence.dims - 2] else replace(fit, shift=0.0)

    def shares(self) -> Tensor:
        return shares(self.descent.x[0], self.descent.levels, self.evidence.dims)

    def residual(self) -> Tensor:
        x = flattened(self.descent.x[0], self.descent.levels, self.evidence.dims)
        return self._regression.measured_residual(self.corrections, x)

    def denser(self, start: Tensor, leg: Leg, factor: float) -> "CurveTrial":
        """Return a trial from `start` whose levels are higher by this factor, and are held while it finds shapes."""
        levels = [factor * level for level in self.descent.levels]
        trial = CurveTrial(self.evidence, leg, start, levels, self.corrections, factor * self.contrast)
        trial.descent.refit = None
        return trial

    def misfit(self) -> float:
        """Return the misfit of the images as they are, in the unit of the readings."""
        return float(self._regression.as_measured(self.corrections).energy(self.descent.x).sum())

    def energy(self) -> float:
        return float(self.descent.energy(self._regression.as_measured(self.corrections)))

    def energy_of_object(self) -> float:
        """Return the energy less the misfit of the rays beside the object, which no hypothesis lowers."""
        return max(self.energy() - float(self.descent.misfit_energy(self._regression.of_air())), 1e-30)

    def _begin(self, leg: Leg, x: Tensor, levels: Sequence[float]) -> None:
        self._regression = self.evidence.regression(leg.factor)
        misfit, leg = self._regression.misfit(self.corrections), replace(leg, most_edge_weight=_TUNING.most_edge_weight)
        refit = self._refit if self.curved or not self.given else None
        self.descent = Descent(misfit, self.evidence.prior, leg, x, levels, contrast=self.contrast, refit=refit)

    def _refit(self, descent: Descent) -> None:
        # Were the curve held while the shapes form, they would take up its error as false cracks and wide holes.
        curve = self.curved and (not descent.leg.refines or descent.done > _TUNING.curve_delay)
        # Nor may the image's own cupping stand in for the curve, once the shapes are known.
        x = flattened(descent.x[0], descent.levels, descent.dims) if descent.leg.refines else descent.x[0]
        levels, self.corrections = self._regression.fit(
            descent.misfit, x, descent.levels, self.corrections, ratios=not self.given, curve=curve
        )
        descent.relevel(levels)
        if not self.given:
            descent.levels = _with_top_attained(descent.x, levels)
        if curve:
            descent.misfit = self._regression.misfit(self.corrections)


class SpectrumTrial(Trial):
    """A spectrum, and a coat for each material. Levels that are `given` are only reported."""

    descent: CoatedDescent

    def __init__(
        self, evidence: Evidence, leg: Leg, coats: Tensor, levels: list[float], given: tuple[float, ...] | None = None
    ) -> None:
        self.evidence, self.given, self._levels, self._usual = evidence, given, levels, usual_spectrum(levels)
        self._begin(leg, coats, self._usual)

    def go_on(self, leg: Leg) -> None:
        self._begin(leg, self.descent.x, self.descent.misfit.spectrum)

    def calibration(self) -> Calibration:
        levels = [0.0]
        for level in self.descent.misfit.levels(self.descent.x[0]):
            levels.append(max(level, (1 + _TUNING.least_contrast) * levels[-1], 1e-30))
        return Calibration(self.given or tuple(levels), spectrum=self.descent.misfit.spectrum)

    def shares(self) -> Tensor:
        return all_shares(self.descent.x[0], self.evidence.dims)

    def residual(self) -> Tensor:
        misfit = self.descent.misfit
        return misfit.predict(flattened(self.descent.x[0], (0, 1), self.evidence.dims)) - misfit.b

    def _begin(self, leg: Leg, coats: Tensor, spectrum: Spectrum) -> None:
        evidence = self.evidence
        scale = evidence.model.scale(leg.factor)
        b, weights = scale.average(evidence.readings.b, evidence.readings.weights)
        misfit = SpectralMisfit(scale, b, weights, evidence.fine_noise, spectrum)
        self.descent = CoatedDescent(misfit, evidence.prior, leg, coats, self._levels, refit=self._refit)

    def _refit(self, descent: Descent) -> None:
        # Fitted to coats as they are, a material's attenuation would rise while its coat fades.
        coats = sharpened(descent.x[0], TUNING.spectrum.sharpening)
        descent.misfit = self.descent.misfit.refitted(coats, self._usual)


def _with_top_attained(x: Tensor, levels: Sequence[float]) -> tuple[float, ...]:
    """Lower the highest level to what its fullest pixels hold.

    Any level above the image's values fits as well as the true one. In a thin object, which the prior fades a little,
    each fit would raise it further.
    """
    filling = layers(x, levels[-2:])
    filling = filling[filling > _TUNING.least_filling]
    fullest = int(len(filling) * _TUNING.full_share) + 1
    if not len(filling) or (filling == 1).sum() >= fullest:
        return tuple(levels)
    return (*levels[:-1], levels[-2] + float(filling.topk(fullest).values.mean()) * (levels[-1] - levels[-2]))
