"""How the measurement model refits its own parameters: least squares, with the shapes in an image held."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from ...kernels.differences import blur, gradient
from ...solvers.levels import extremes
from ..calibration import MOST_ATTENUATION, Calibration, hidden_by_scatter
from ..directions import shows_axis
from ..images import layers
from ..readings import WeightedReadings
from .least_squares import bounded_least_squares
from .misfit import Misfit
from .scales import Scale

_MOST_SCATTER = 0.25  # of the stopped photons; more is no small correction
_SCATTER_LATITUDE = 1.25  # times what the air shows, since a real veil has another width
_LINE = Polynomial([0, 1])
# An offset, and two cubics that bend the low and the high readings, with the largest reading as the unit.
_TERMS = (Polynomial([1]), Polynomial([0, 0, 1 / 2, -1 / 6]), Polynomial([0, 0, 0, 1 / 6]))
# The growth of the curve's slope in each trial: an image can hide a wrong curve, and the fit then stays near it.
HARDENINGS = (0.1, 0.35, 0.7)
# Factor: the most that one fit changes a distance between levels, since the shapes have to follow.
_MOST_LEVEL_CHANGE = 1.25
# Of the highest level: two levels stay at least this far apart, so that each keeps a layer.
LEAST_LEVEL_GAP = 0.02
# Of the largest reading: how far the curve may lift the air above zero. More would pass for a faint material.
_MOST_LIFT = 0.005
# The curve's least slope: a flatter one would hide the readings' noise and not their hardening.
_LEAST_SLOPE = 0.2
# Of a term's own size: the ridge that keeps terms which the data cannot tell apart from cancelling each other.
_RIDGE = 1e-5


def typical_corrections(hardening: float) -> np.ndarray:
    """Return the corrections of a curve whose slope grows by about `hardening` from air to the largest reading."""
    return np.array([0, hardening, hardening, 0, 0])


class Regression:
    """The model ``readings + Σ corrections × terms = Σ contrasts × (path through each layer)`` on one scale.

    Three terms are polynomials in the readings, and one is what scatter hides. The last correction is the detector's
    shift in bins.
    """

    def __init__(self, scale: Scale, readings: WeightedReadings, noise: float) -> None:
        self._scale, self._noise, self._largest = scale, noise, readings.largest
        self._shadow = readings.b[readings.shadow].double()
        self._readings, self._weights = scale.average(readings.b, readings.weights)
        air = float(readings.b[readings.air].nanmedian().nan_to_num(0))
        # A curve that is flat near zero would be rid of the air's noise, and of a holder. So the fit sees level air.
        levelled = readings.b.where(readings.shadow, air)
        self._polynomials, terms, regressors, slopes = [], list[Tensor](), list[Tensor](), []
        for term in _TERMS:
            polynomial = self._largest * term(_LINE / self._largest)
            bend = self._as_calibration(polynomial)
            # No term may change the mean slope, or the fit would flatten the curve to be rid of the noise.
            mean_slope = float(bend.slope(self._shadow).mean())
            self._polynomials.append(polynomial - mean_slope * _LINE)
            for values, b in (terms, readings.b), (regressors, levelled):
                values.append(scale.average(bend.linearise(b) - mean_slope * b, readings.weights)[0])
            slopes.append(scale.average(bend.slope(readings.b), readings.weights)[0] - mean_slope)
        is_light = self._largest <= MOST_ATTENUATION
        hidden = is_light * hidden_by_scatter(readings.b, self._largest, scale.grid.ndim)  # which is also its own slope
        mean_slope = float(hidden[readings.shadow].mean())
        self._polynomials.append(-mean_slope * _LINE)
        for values, b in (terms, readings.b), (regressors, levelled), (slopes, torch.ones_like(hidden)):
            values.append(scale.average(hidden - mean_slope * b, readings.weights)[0])
        self._terms, self._regressors, self._term_slopes = map(torch.stack, (terms, regressors, slopes))
        self._fits_shift = shows_axis(scale.A.beam)
        self._is_air = scale.average(readings.shadow.float(), readings.weights)[0] == 0
        places = np.linspace(0, self._largest, 16)
        self._slopes = np.array([polynomial.deriv()(places) for polynomial in self._polynomials])
        self.opacity = (self._largest if is_light else 1.0) / self._largest

        # Hardening and scatter only ever hide attenuation, so neither bend is negative. The offset may lift the air to
        # zero and no further, or it would stand in for a faint material everywhere.
        most_scatter = min(max(_scatter_in_air(readings, hidden), 1e-12), _MOST_SCATTER)
        most_offset = max(-air / self._largest, 0) + _MOST_LIFT
        self._bounds = np.array([[-np.inf, 0, 0, 0, -np.inf], [most_offset, np.inf, np.inf, most_scatter, np.inf]])

    def misfit(self, corrections: np.ndarray, blur: float = 0.0, *, as_measured: bool = False) -> Misfit:
        """Return the misfit of the readings and the detector, so corrected.

        `as_measured` it is in the unit of the readings, where a curve gains nothing by flattening their noise.
        """
        b = self._readings + torch.tensordot(self._readings.new_tensor(corrections[:-1]), self._terms, 1)
        weights = self._weights / self._slope(corrections).square() if as_measured else self._weights
        misfit = Misfit(self._scale, b, weights, self._noise).blurred(blur, self.opacity)
        return misfit.through(self._scale.shifted(float(corrections[-1]))) if corrections[-1] else misfit

    def measured_residual(self, corrections: np.ndarray, blur: float, x: Tensor) -> Tensor:
        """Return the residual of images in the unit of the readings."""
        corrected = self.misfit(corrections, blur)
        return (corrected.predict(x) - corrected.b) / self._slope(corrections)

    def of_air(self) -> Misfit:
        """Return the misfit of the rays beside the object, which no curve changes."""
        return Misfit(self._scale, self._readings, self._weights * self._is_air, self._noise)

    def fit(
        self,
        misfit: Misfit,
        x: Tensor,
        levels: Sequence[float],
        corrections: np.ndarray,
        *,
        ratios: bool,
        curve: bool,
        scatter: bool = False,
    ) -> tuple[list[float], np.ndarray]:
        """Return better levels for the shapes in `x`, and better corrections if the `curve` is to be fitted.

        `misfit` is that of the present corrections. Unless their `ratios` are fitted, the levels only scale together.
        The `scatter` is fitted with the curve, or else is none.
        """
        paths = misfit.A(layers(x, levels)) * levels[-1] if ratios else misfit.A(x)[None]
        columns, target = [paths], misfit.b
        if misfit.detector:
            lines = misfit.A(x)
            target = target + lines - misfit.detected(lines)
        if curve:
            moves, slope = self._motion(misfit, x)
            columns = [paths, *moves, -self._regressors, slope[None]]
            target = target - torch.tensordot(target.new_tensor(corrections[:-1]), self._regressors, 1)
        stacked = torch.cat([*columns, target[None]])
        products = (stacked.flatten(1).double() @ misfit.weigh(stacked).flatten(1).double().T).cpu().numpy()
        bounds, ridge = np.repeat([[-np.inf], [np.inf]], len(products) - 1, axis=1), np.full(len(products) - 1, 1e-8)
        if curve:
            bounds[:, -len(corrections) :], ridge[-len(corrections) :] = self._bounds, _RIDGE
            bounds[1, -2] = bounds[1, -2] if scatter else 1e-12
        solution = bounded_least_squares(products[:-1, :-1], products[:-1, -1], ridge, bounds)

        *sizes, shift = solution[-len(corrections) :] if curve else corrections
        if curve and (1 + np.array(sizes) @ self._slopes).min() > _LEAST_SLOPE:
            reach = self._scale.averaging.bins
            corrections = np.array([*sizes, corrections[-1] + np.clip(shift, -reach, reach)])
        return _moved_levels(levels, solution[: len(paths)], ratios), corrections

    def calibration(
        self, levels: Sequence[float], corrections: np.ndarray, given: Sequence[float] | None
    ) -> Calibration:
        """Return the calibration of a fit, scaled to the levels `given`, or else so that readings keep their size."""
        terms = zip(corrections[:-1].tolist(), self._polynomials, strict=True)
        curve, b = sum((size * term for size, term in terms), _LINE), self._shadow
        gain = given[-1] / levels[-1] if given else float(b @ b / (b @ self._as_calibration(curve).linearise(b)))
        scaled = tuple(given or gain * np.array(levels))
        scatter, shift = corrections[-2:].tolist()
        return Calibration(
            scaled, tuple(gain * curve.coef.astype(float)), self._largest, shift, scatter=round(scatter, 6)
        )

    def _slope(self, corrections: np.ndarray) -> Tensor:
        return 1 + torch.tensordot(self._readings.new_tensor(corrections[:-1]), self._term_slopes, 1)

    def _motion(self, misfit: Misfit, x: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return how the projections change with a move of the object along each axis, and with the detector's shift.

        Over a half turn, moving the object mimics most of a shift. The fit has to know, or it would only creep.
        """
        if not self._fits_shift:
            return [], torch.zeros_like(self._readings)
        dims = self._scale.grid.ndim
        slope = torch.gradient(misfit.A(x), spacing=self._scale.averaging.bins, dim=-1)[0]
        return [misfit.A(gradient(blur(x, dims, (1, 2, 1)), dims)[-2:])], slope

    def _as_calibration(self, curve: Polynomial) -> Calibration:
        return Calibration((0, 1), (*curve.coef, 0), self._largest)


def _scatter_in_air(readings: WeightedReadings, hidden: Tensor) -> float:
    """Return the most scatter that the air allows, which a veil makes brighter near the object than far from it.

    Behind the object a veil looks like hardening.
    """
    is_near = extremes(readings.shadow.to(torch.uint8), 1, 3)[1]
    is_near = extremes(is_near.movedim(-3, -1), 1, 3)[1].movedim(-1, -3) if is_near.ndim == 4 else is_near
    veil, b = (values[readings.used & (is_near == 0)].double() for values in (hidden, readings.b))
    veil -= veil.mean()
    return _SCATTER_LATITUDE * float((-(veil @ b) / (veil @ veil)).nan_to_num(0, 0, 0))


def _moved_levels(levels: Sequence[float], solution: np.ndarray, ratios: bool) -> list[float]:
    """Move the levels towards a solution, which is each contrast over the highest level, or else one factor for all."""
    most = _MOST_LEVEL_CHANGE
    if not ratios:
        return (np.clip(solution[0], 1 / most, most) * np.array(levels)).tolist()
    contrasts = np.diff(levels)
    contrasts = np.clip(solution * levels[-1], contrasts / most, contrasts * most)
    return [levels[0], *np.cumsum(contrasts.clip(min=LEAST_LEVEL_GAP * contrasts.sum())).tolist()]
