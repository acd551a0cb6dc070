"""Least squares for the levels, the beam-hardening curve and the axis, with the shapes in an image held."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.polynomial import Polynomial
from scipy.optimize import lsq_linear

from ...geometry import Beam
from .calibration import Calibration
from .differences import blur, slopes
from .evidence import Evidence
from .noise import in_shadow, largest_reading
from .relaxation import Descent, layers
from .scales import Scale

# An offset, and two cubics that bend the low and the high readings, with the largest reading as the unit. Hardening
# and scatter only ever hide attenuation, so neither bend may be negative.
_SHAPES = (Polynomial([1]), Polynomial([0, 0, 1 / 2, -1 / 6]), Polynomial([0, 0, 0, 1 / 6]))
_LEAST_SIZES = (-np.inf, 0, 0, -np.inf)
_RIDGE = 1e-5  # keeps terms that the data cannot tell apart from cancelling each other
_LEAST_GAP = 0.02  # of the highest level
_LEAST_SLOPE = 0.2
_MOST_OFFSET = 0.005  # of the largest reading
_LINE = Polynomial([0, 1])


class Regression:
    """The model ``readings + Σ sizes × terms = Σ gaps × (path through each layer)`` on one scale.

    The terms are polynomials in the readings. One more size, the last, is the detector's shift in bins.
    """

    def __init__(self, scale: Scale, evidence: Evidence) -> None:
        self._largest = largest_reading(evidence.b, evidence.weights > 0)
        self._shadow = evidence.b[in_shadow(evidence.b, evidence.weights > 0)].double()
        # The offset may lift the air to zero and no further, or it would stand in for a thin material everywhere.
        beside = evidence.b[(evidence.weights > 0) & ~in_shadow(evidence.b, evidence.weights > 0)]
        air = float(beside.median()) if len(beside) else 0.0
        self._most_offset = max(-air / self._largest, 0) + _MOST_OFFSET
        self._readings = scale.average(evidence.b, evidence.weights)[0]
        self._polynomials, terms = [], []
        for shape in _SHAPES:
            polynomial = self._largest * shape(_LINE / self._largest)
            bend = Calibration((0, 1), (*polynomial.coef, 0), self._largest)
            # No term may change the mean slope, or the fit would flatten the curve to be rid of the noise.
            mean_slope = float(bend.slope(self._shadow).mean())
            self._polynomials.append(polynomial - mean_slope * _LINE)
            terms.append(scale.average(bend.linearise(evidence.b), evidence.weights)[0] - mean_slope * self._readings)
        self._terms, self._scale, self._shifts = torch.stack(terms), scale, _shows_axis(scale.A.beam)

    def apply(self, descent: Descent, sizes: np.ndarray) -> None:
        """Give a descent the readings and the detector that `sizes` correct."""
        misfit = descent.misfit
        misfit.b = self._readings + torch.tensordot(self._readings.new_tensor(sizes[:-1]), self._terms, 1)
        misfit.A = self._scale.shifted(float(sizes[-1])) if sizes[-1] else self._scale.A

    def fit(self, descent: Descent, levels: list[float], sizes: np.ndarray, *, ratios: bool, curve: bool) -> None:
        """Change `levels`, and `sizes` if `curve`, in place. Without `ratios` the levels only scale together."""
        misfit, x = descent.misfit, descent.x[0]
        paths = misfit.A(layers(x, levels)) * levels[-1] if ratios else misfit.A(x)[None]
        layered, tilt = len(paths), torch.zeros_like(self._readings)
        if curve and self._shifts:
            tilt = torch.gradient(misfit.A(x), spacing=self._scale.bins, dim=-1)[0]
            # Over a half turn, moving the object mimics most of a shift. The fit has to know, or it would only creep.
            paths = torch.cat([paths, misfit.A(slopes(blur(x, (1, 2, 1))))])
        columns = torch.cat(
            [paths, -self._terms, tilt[None], self._readings[None]] if curve else [paths, misfit.b[None]]
        )
        products = (columns.flatten(1).double() @ misfit.weigh(columns).flatten(1).double().T).cpu().numpy()
        normal, n = products[:-1, :-1], len(paths)
        least = np.array([*[-np.inf] * n, *_LEAST_SIZES][: len(normal)])
        most = np.where(np.arange(len(normal)) == n, self._most_offset, np.inf)
        ridge = np.where(np.arange(len(normal)) < n, 1e-8, _RIDGE)
        solution = _least_squares(normal, products[:-1, -1], ridge, np.stack([least, most]))

        old, gaps = list(levels), np.diff(levels)
        if ratios:
            gaps = np.clip(solution[:layered] * levels[-1], 0.8 * gaps, 1.25 * gaps)
            levels[1:] = np.cumsum(gaps.clip(min=_LEAST_GAP * gaps.sum())).tolist()
        else:
            levels[:] = (np.clip(solution[0], 0.8, 1.25) * np.array(levels)).tolist()
        descent.relevel(old, levels)
        if ratios:
            # Any level above the image's values fits as well as the true one, and each fit would raise it further.
            shares = layers(descent.x[0], levels[-2:]).flatten()
            shares = shares[shares > 0.25].sort(descending=True).values
            fullest = float(shares[: len(shares) // 3 + 1].mean().nan_to_num(1))
            levels[-1] -= (1 - fullest) * (levels[-1] - levels[-2])
        if curve and self._curve(solution[n:]).deriv()(np.linspace(0, self._largest, 16)).min() > _LEAST_SLOPE:
            sizes[:] = *solution[n:-1], sizes[-1] + np.clip(solution[-1], -self._scale.bins, self._scale.bins)
            self.apply(descent, sizes)

    def calibration(self, levels: Sequence[float], sizes: np.ndarray, given: Sequence[float] | None) -> Calibration:
        """Return the calibration of a fit, scaled to the levels `given`, or else so that readings keep their size."""
        curve, b = self._curve(sizes).coef.astype(float), self._shadow
        if given:
            gain = given[-1] / levels[-1]
        else:
            gain = float(b @ b / (b @ Calibration((0, 1), (*curve, 0), self._largest).linearise(b)))
        scaled = tuple(given or gain * np.array(levels))
        return Calibration(scaled, tuple(gain * curve), self._largest, float(sizes[-1]))

    def _curve(self, sizes: np.ndarray) -> Polynomial:
        return sum((size * term for size, term in zip(sizes[:-1].tolist(), self._polynomials, strict=True)), _LINE)


def hardening(strength: float) -> np.ndarray:
    """Return the sizes of a typical curve whose slope grows by about `strength` from air to the largest reading."""
    return np.array([0, strength, strength, 0])


def _least_squares(normal: np.ndarray, right: np.ndarray, ridge: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Solve normal equations within bounds. An unknown whose column is empty comes out as zero."""
    sizes = np.sqrt(np.where(normal.diagonal() > 0, normal.diagonal(), 1))
    values, vectors = np.linalg.eigh(normal / np.outer(sizes, sizes) + np.diag(ridge))
    roots = np.sqrt(values.clip(min=1e-9))
    target = vectors.T @ (right / sizes) / roots
    unit = np.linalg.norm(target) or 1.0
    scaled = lsq_linear((vectors * roots).T, target / unit, tuple(bounds * sizes / unit), method="bvls").x
    return scaled * unit / sizes


def _shows_axis(beam: Beam) -> bool:
    """Say whether the views can tell a shift of the detector from one of the object. Those of a short arc cannot."""
    angles = beam.angles.detach().cpu().double().numpy()
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    unexplained = 1 - directions @ np.linalg.lstsq(directions, np.ones_like(angles))[0]
    return beam.n_bins > 2 and bool(np.mean(unexplained**2) > 0.1)
