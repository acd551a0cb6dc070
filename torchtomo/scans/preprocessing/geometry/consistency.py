"""How far views are from being those of any one object, and which errors of the geometry would explain that.

Blurred along the detector, the views of any object are those of a coarse lattice of point masses. So least squares
tests them, with no knowledge of the object. For a parallel beam these are Helgason's and Ludwig's moment conditions.
"""

import math
from collections.abc import Set
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ....geometry import FanBeam, ParallelBeam
from ....geometry.values import as_float
from ...detector import axis_of

ERRORS = ("shifts", "angles", "levels", "gains")  # that each view can have
GOOD, POOR = 0.002, 0.06  # misfits: nothing can halve the first, and the second is no fit
SHAKEN = 0.008  # a misfit from which it is worth reading more of a scan to find the cause

_BLUR = 1 / 24  # of the detector's width
_SPACING = 1.15  # blurs between the masses, and between the samples of a view: coarser ones would alias
_RIDGE = 1e-5  # of the mean curvature, which keeps what the views hardly see from explaining everything
_ACCURACY = 1e-3  # of the readings: the lattice is no better, so a smaller misfit says nothing
_BEYOND = 1.5  # detectors: how wide an object is taken to be if the views cut it off
_LEAST_FREEDOM = 8  # degrees: with fewer a misfit may be small by chance
_USUAL_ANGLE = math.radians(1)  # an error of this size is as likely as a misfit of the noise's
_FINE_ENOUGH = 192  # bins
_STEPS = 8


class Fit(NamedTuple):
    """The `misfit` for each degree of freedom, as a share of the readings, and the `ERRORS` of each view.

    Its detector lies `shifts` bins further right than the beam says, its angle is larger by `angles`, its air reads
    `levels`, and its readings are too small by the share `gains`. `factor` is that of a further term, and
    `factor_error` its standard error.
    """

    misfit: float
    shifts: np.ndarray
    angles: np.ndarray
    levels: np.ndarray
    gains: np.ndarray
    factor: float
    factor_error: float


def unseen_errors(angles: np.ndarray, kind: str) -> np.ndarray:
    """Return as columns the errors of one kind that no views can show: they only move, turn or shear the object.

    A shift or a level that all views share is counted among them, since it is no error of single views.
    """
    phases = angles * {"shifts": 1, "angles": 2, "levels": 0, "gains": 0}[kind]
    return np.stack([np.ones_like(angles), np.cos(phases), np.sin(phases)], 1)


class Lattice:
    """The blurred views that objects can cast in a beam. They are `whole` if the object ends within the detector."""

    def __init__(self, beam: ParallelBeam | FanBeam, whole: bool) -> None:
        self.beam, self.blur = beam, max(_BLUR * beam.n_bins, 1.0)
        self._angles = beam.angles.detach().cpu().double().numpy()
        # Beyond a whole view there is air, which is what rules out most objects.
        step, inset = _SPACING * self.blur, (-4 if whole else 3.5) * self.blur
        self._samples = np.linspace(inset, beam.n_bins - 1 - inset, round((beam.n_bins - 2 * inset) / step) + 1)
        reach = (beam.n_bins / 2 + abs(axis_of(beam) - (beam.n_bins - 1) / 2)) * (1 if whole else _BEYOND)
        self._distance = math.inf  # of the source, in bins at the axis
        if isinstance(beam, FanBeam):
            self._distance = as_float(beam.source_to_detector) / as_float(beam.bin_size)
            reach, step = min(reach, 0.7 * self._distance), step * max(1 - reach / self._distance / 2, 0.7)
        axis = step * np.arange(-(count := math.ceil(reach / step) + 1), count + 1)
        points = (axis + 1j * axis[:, None]).ravel()
        self._points = points[abs(points) <= min(reach + 1.5 * step, 0.9 * self._distance)]
        self._views = self._cast(self._angles)  # (views, samples, points)
        flat = self._views.reshape(-1, len(self._points))
        normal = flat.T @ flat
        self._root = linalg.cholesky(normal + _RIDGE * normal.diagonal().mean() * np.eye(len(normal)), lower=True)
        self._basis = linalg.solve_triangular(self._root, flat.T, lower=True).T.reshape(self._views.shape)
        self._freedom = len(flat) - float(np.square(self._basis).sum())

    def fit(self, b: np.ndarray, free: Set[str] = frozenset(), term: np.ndarray | None = None) -> Fit:
        """Fit line integrals (slices, views, bins) with a hardening curve, and with the `ERRORS` or "axis" in `free`.

        A multiple of `term` is added to them too.
        """
        views, merged = self.beam.n_views, max(b.shape[-1] // _FINE_ENOUGH, 1)
        b, term = (
            part[..., : b.shape[-1] // merged * merged].reshape(*b.shape[:-1], -1, merged).mean(-1)
            for part in (b, np.zeros_like(b) if term is None else term)
        )
        places = (np.arange(b.shape[-1]) + 0.5) * merged - 0.5
        # The bend is orthogonal to the readings, or it would be rid of the misfit by flattening them.
        bend = b * abs(b) / (abs(b).max() or 1.0)
        bend -= b * (bend * b).sum() / (np.square(b).sum() or 1)
        shared = np.ones((views, 1))
        shifts, *others = (
            linalg.null_space(unseen_errors(self._angles, kind).T, 1e-6) if kind in free else shared[:, :0]
            for kind in ERRORS
        )
        mixing = linalg.block_diag(np.hstack([shifts, shared[:, : "axis" in free]]), *others, shared, shared)
        is_angle, freedom = mixing[views : 2 * views].any(0), len(b) * self._freedom - mixing.shape[1]
        unknowns, turning = np.zeros(mixing.shape[1]), None
        for _ in range(_STEPS):
            moved, turned, level, gain, strength, factor = (mixing @ unknowns).reshape(-1, views, 1)
            offsets = (places + moved[:, None] - self._samples[:, None]) / self.blur
            windows = np.exp(-np.minimum(offsets**2 / 2, 50))
            lines = b - level + gain * b + strength * bend + factor * term
            y, slopes = _sampled(windows, lines), _sampled(windows * offsets, lines) / -self.blur
            if turning is None:
                turning = self._turning(y) if "angles" in free else np.zeros_like(y)
            terms = np.stack(
                [slopes, -turning, *(_sampled(windows, part) for part in (-np.ones_like(b), b, bend, term))]
            )
            normal, right, misfit = self._normal_equations(terms, y - turned * turning)
            normal, right = mixing.T @ normal @ mixing, mixing.T @ right
            ridge, variance = 1e-9 * normal.diagonal() + (normal.diagonal() <= 0), misfit / max(freedom, 1)
            for _ in range(3 if "angles" in free else 1):  # the less noise is left, the larger the angles may be
                prior = is_angle * max(variance, 0) / _USUAL_ANGLE**2
                inverse = np.linalg.inv(normal + np.diag(ridge + prior))
                change = -inverse @ (right + prior * unknowns)
                variance = (misfit + (2 * right + normal @ change) @ change) / max(freedom, 1)
            most = abs(mixing[:views] @ change).max() / self.blur
            unknowns += change / max(most, 1)
            if most < 0.1:
                break
        else:
            variance = misfit / max(freedom, 1)
        size = float(np.square(y).mean()) or 1.0
        variance = max(variance, _ACCURACY**2 * size) if freedom >= _LEAST_FREEDOM else math.inf
        moved, turned, level, gain, *_ = (mixing @ unknowns).reshape(-1, views)
        error = math.sqrt(max(inverse[-1, -1], 1e-300) * variance)
        return Fit(math.sqrt(variance / size), moved, turned, level, gain, float(unknowns[-1]), error)

    def _cast(self, angles: np.ndarray) -> np.ndarray:
        """Return what each mass adds to each sample of the views at these angles."""
        places = self._points * np.exp(-1j * angles[:, None])
        nearness = 1 / (1 + places.imag / self._distance)
        shadows = places.real * nearness
        obliquity = np.hypot(1, shadows / self._distance)
        if getattr(self.beam, "detector", "flat") == "arc":
            shadows, obliquity = self._distance * np.arctan(shadows / self._distance), 1 / obliquity
        offsets = (shadows[:, None] + axis_of(self.beam) - self._samples[:, None]) / self.blur
        return np.exp(-np.minimum(offsets**2 / 2, 50)) * (nearness * obliquity)[:, None]

    def _turning(self, y: np.ndarray) -> np.ndarray:
        """Return how the blurred views change with their angles, by the masses that fit them."""
        masses = linalg.solve_triangular(self._root.T, np.einsum("vjp,svj->ps", self._basis, y))
        return np.moveaxis((self._cast(self._angles + 1e-4) - self._views) @ masses, -1, 0) / 1e-4

    def _normal_equations(self, terms: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return those for a factor on each view of each term (terms, slices, views, samples), and the misfit of `y`.

        Only what no masses can explain counts.
        """
        count, _, views, _ = terms.shape
        basis = self._basis.reshape(-1, self._basis.shape[-1])
        residual = y - (y.reshape(len(y), -1) @ basis @ basis.T).reshape(y.shape)
        own = np.einsum("asvj,bsvj->avb", terms, terms)[..., None] * np.eye(views)[:, None]
        explained = (terms.transpose(2, 0, 1, 3) @ self._basis[:, None]).swapaxes(0, 1).reshape(count * views, -1)
        normal = own.reshape(count * views, -1) - explained @ explained.T
        return normal, np.einsum("asvj,svj->av", terms, residual).ravel(), float((residual * y).sum())


def _sampled(windows: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (windows @ b.transpose(1, 2, 0)).transpose(2, 0, 1)
