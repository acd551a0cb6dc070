"""Trials: hypotheses about a scan, each of which is refitted while a descent finds the images that go with it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from ..calibration import Calibration
from ..directions import is_short_arc
from ..features import dense_inclusion
from ..fractions import all_shares
from ..images import flattened, layers, shares, sharpened
from ..model import MeasurementModel
from ..model.misfit import Misfit
from ..model.regression import LEAST_LEVEL_GAP, Regression
from ..model.spectral import SpectralMisfit, edge_weights, usual_spectrum
from ..prior import Prior
from ..readings import WeightedReadings
from ..schedule import MOST_EDGE_WEIGHT, Stage
from ..search.descent import Descent
from ..search.spectral_descent import SpectralDescent
from ..spectrum import Spectrum
from .blur import refitted_blur, significant
from .noise import noise_level, pixel_error

# Of a refining stage: the curve is held until the image has adapted to the finer grid.
_CURVE_DELAY = 0.2
# Bins, in an image and in a volume: few views of a volume mistake a holder or a slight wobble for a smaller shift.
_LEAST_SHIFT = (0.0, 0.5)
# Of the largest reading: a ray above this passes through the object, even if metal in it sets that reading.
_FAINT_SHADOW = 0.02
# Of the densest material's pixels: so many are taken to be full, as they are in a wall two pixels thick.
_FULL_SHARE = 1 / 3
# Of a pixel: one that holds less of the densest material is a speck or a halo, and not counted as its pixel.
_LEAST_FILLING = 0.25
# Mean square of a residual over the noise: above it a spectrum is tried, and above 4 times it two more materials.
# The second is for a volume, whose coarse grid leaves more, and whose trials cost most of its time.
_POOR_FIT = (1.5, 5.0)
# Factor on the fractions' contrast for a fit: more would tie the edges to the pixels.
_SPECTRAL_SHARPENING = 1.3


@dataclass(frozen=True)
class Evidence:
    """What all trials are fitted to. Unless the noise `is_given`, each kind of trial has its own estimate."""

    model: MeasurementModel
    prior: Prior
    readings: WeightedReadings
    noise_is_given: bool = False
    fits_blur: bool = True
    _regressions: dict[int, Regression] = field(default_factory=dict, init=False, repr=False)

    @property
    def dims(self) -> int:
        return self.model.A.grid.ndim

    @property
    def poor_fit(self) -> float:
        """The `chi_square` above which other models are worth a trial."""
        return _POOR_FIT[self.dims - 2]

    @cached_property
    def fine_noise(self) -> float:
        """The noise with the pixel error of a typical ray's material, and not that of the densest."""
        if self.noise_is_given:
            return self.model.noise
        readings = self.readings
        if not readings.shadow.any():
            return self.model.noise
        typical = float(readings.b[readings.b > _FAINT_SHADOW * readings.largest].median())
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
        shadow = int((weights * b > _FAINT_SHADOW * self.readings.largest * weights).sum())
        return float((residual * misfit.weigh(residual)).sum()) / max(shadow, 1) / (noise**2 * factor)


class Trial(ABC):
    """A hypothesis with its `descent`, which is yet to be completed after the start and after `go_on`."""

    evidence: Evidence
    descent: Descent
    blur: float

    @property
    def found_blur(self) -> float:
        return significant(self.blur, self.evidence.dims) if self.evidence.fits_blur else self.blur

    @abstractmethod
    def go_on(self, stage: Stage) -> None:
        """Begin another stage, from the images that were found."""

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
        stage: Stage,
        x: Tensor,
        levels: Sequence[float],
        corrections: np.ndarray,
        contrast: float,
        given: tuple[float, ...] | None = None,
    ) -> None:
        self.evidence, self.corrections, self.contrast, self.given = evidence, corrections, contrast, given
        self.curved, self.blur = bool(corrections.any()), evidence.model.blur
        self._begin(stage, x, levels)

    def go_on(self, stage: Stage) -> None:
        self._begin(stage, self.descent.x, self.descent.levels)

    def calibration(self) -> Calibration:
        if not self.curved:
            return Calibration(self.given or self.descent.levels)
        fit = self._regression.calibration(self.descent.levels, self.corrections, self.given)
        return fit if abs(fit.shift) >= _LEAST_SHIFT[self.evidence.dims - 2] else replace(fit, shift=0.0)

    def shares(self) -> Tensor:
        return shares(self.descent.x[0], self.descent.levels, self.evidence.dims)

    def residual(self) -> Tensor:
        x = flattened(self.descent.x[0], self.descent.levels, self.evidence.dims)
        return self._regression.measured_residual(self.corrections, self.found_blur, x)

    def denser(self, start: Tensor, stage: Stage, factor: float) -> "CurveTrial":
        """Return a trial from `start` whose levels are higher by this factor, and are held while it finds shapes."""
        levels = [factor * level for level in self.descent.levels]
        trial = CurveTrial(self.evidence, stage, start, levels, self.corrections, factor * self.contrast)
        trial.descent.refit = None
        return trial

    def with_inclusion(self, stage: Stage) -> "CurveTrial | None":
        """Return a trial on another stage with a further level, if the residual shows a dense spot."""
        x, levels = self.descent.x, self.descent.levels
        if (level := dense_inclusion(self.descent.misfit, x[0], levels[-1])) is None:
            return None
        trial = copy.copy(self)
        trial._begin(stage, x, (*levels, level))
        return trial

    def misfit(self) -> float:
        """Return the misfit of the images as they are, in the unit of the readings."""
        return float(
            self._regression.misfit(self.corrections, self.found_blur, as_measured=True).energy(self.descent.x).sum()
        )

    def energy(self) -> float:
        return float(self.descent.energy(self._regression.misfit(self.corrections, self.found_blur, as_measured=True)))

    def energy_of_object(self) -> float:
        """Return the energy less the misfit of the rays beside the object, which no hypothesis lowers."""
        return max(self.energy() - float(self.descent.misfit_energy(self._regression.of_air())), 1e-30)

    def _begin(self, stage: Stage, x: Tensor, levels: Sequence[float]) -> None:
        self._regression = self.evidence.regression(stage.factor)
        misfit, stage = (
            self._regression.misfit(self.corrections, self.found_blur),
            replace(stage, most_edge_weight=MOST_EDGE_WEIGHT),
        )
        self.descent = Descent(misfit, self.evidence.prior, stage, x, levels, contrast=self.contrast, refit=self._refit)

    def _refit(self, descent: Descent) -> None:
        # Were the curve held while the shapes form, they would take up its error as false cracks and wide holes.
        curve = self.curved and (not descent.stage.refines or descent.done > _CURVE_DELAY)
        x, dims = descent.x[0], descent.dims
        if descent.stage.refines:
            sharp = sharpened(x, descent.levels)
            if self.evidence.fits_blur:
                self.blur = refitted_blur(descent.misfit, sharp, self.blur, self._regression.opacity)
            # Nor may the image's own cupping or soft edges stand in for the physics, once the shapes are known.
            x = (
                sharp
                if (dims == 3 and len(descent.levels) == 2) or self.found_blur
                else flattened(x, descent.levels, dims)
            )
        if self.curved or not self.given:
            # Shapes that are still open would bend to suit a veil.
            scatter = descent.stage.refines and not is_short_arc(descent.misfit.A.beam)
            levels, self.corrections = self._regression.fit(
                descent.misfit, x, descent.levels, self.corrections, ratios=not self.given, curve=curve, scatter=scatter
            )
            descent.relevel(levels)
            descent.levels = descent.levels if self.given else _with_top_attained(descent.x, levels)
        if curve or descent.stage.refines:
            descent.misfit = self._regression.misfit(self.corrections, self.found_blur)


class SpectrumTrial(Trial):
    """A spectrum, and a fraction for each material. Levels that are `given` are only reported."""

    descent: SpectralDescent

    def __init__(
        self,
        evidence: Evidence,
        stage: Stage,
        fractions: Tensor,
        levels: list[float],
        given: tuple[float, ...] | None = None,
    ) -> None:
        self.evidence, self.given, self._levels, self._usual = evidence, given, levels, usual_spectrum(levels)
        self.blur = evidence.model.blur
        self._begin(stage, fractions, self._usual)

    def go_on(self, stage: Stage) -> None:
        self._begin(stage, self.descent.x, self.descent.misfit.spectrum)

    def calibration(self) -> Calibration:
        levels = [0.0]
        for level in self.descent.misfit.levels(self.descent.x[0]):
            levels.append(max(level, (1 + LEAST_LEVEL_GAP) * levels[-1], 1e-30))
        return Calibration(self.given or tuple(levels), spectrum=self.descent.misfit.spectrum)

    def shares(self) -> Tensor:
        return all_shares(self.descent.x[0], self.evidence.dims)

    def residual(self) -> Tensor:
        misfit = self.descent.misfit
        return misfit.predict(flattened(self.descent.x[0], (0, 1), self.evidence.dims)) - misfit.b

    def _begin(self, stage: Stage, fractions: Tensor, spectrum: Spectrum) -> None:
        evidence = self.evidence
        scale = evidence.model.scale(stage.factor)
        b, weights = scale.average(evidence.readings.b, evidence.readings.weights)
        misfit = SpectralMisfit(scale, b, weights, evidence.fine_noise, spectrum).blurred(self.blur, 1.0)
        self.descent = SpectralDescent(misfit, evidence.prior, stage, fractions, self._levels, refit=self._refit)

    def _refit(self, descent: Descent) -> None:
        # Fitted to fractions as they are, a material's attenuation would rise while its fraction fades.
        fractions = sharpened(descent.x[0], (0.0, 1.0), _SPECTRAL_SHARPENING)
        descent.misfit = self.descent.misfit.refitted(fractions, self._usual)


def _with_top_attained(x: Tensor, levels: Sequence[float]) -> tuple[float, ...]:
    """Lower the highest level to what its fullest pixels hold.

    Any level above the image's values fits as well as the true one. In a thin object, which the prior fades a little,
    each fit would raise it further.
    """
    filling = layers(x, levels[-2:])
    filling = filling[filling > _LEAST_FILLING]
    fullest = int(len(filling) * _FULL_SHARE) + 1
    if not len(filling) or (filling == 1).sum() >= fullest:
        return tuple(levels)
    return (*levels[:-1], levels[-2] + float(filling.topk(fullest).values.mean()) * (levels[-1] - levels[-2]))
