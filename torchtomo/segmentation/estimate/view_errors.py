"""Each view's own shift and error of angle, fitted to the shapes.

Preprocessing finds the errors that no object could explain. An object of a few materials shows far smaller ones.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import block_diag, null_space
from torch import Tensor

from ...alignment.parameters import unseen_errors
from ...geometry.pencils import moved_views
from ...operators import Projector
from ..calibration import Calibration
from ..directions import shows_axis
from ..images import flattened
from ..model.misfit import Misfit
from ..progress import Progress
from ..schedule import refining
from ..search.descent import Descent, complete
from ..search.spectral_descent import begin_descent
from .hypotheses import Trial

# Views: with fewer, moving a view explains any wrong shape.
_LEAST_VIEWS = 5
# Of the misfit: what the errors have to explain with the shapes held, for a fit to be tried.
_LEAST_EXPLAINED = 0.08
# Steps in which the errors are fitted.
_STEPS = 200
# Factor on each correction, since the shapes have taken up a part of the errors.
_OVER_RELAXATION = 1.5
# Bins and radians: the usual size of an error, which holds those that the shapes do not show.
_USUAL_ERRORS = (1.0, math.radians(1))
# Of the misfit without them, which the errors have to get below.
_CLEARLY_BETTER = 0.8


class _Errors:
    """The shifts in the scan's bins and the angles in radians, ``(2, views)``, and how they are refitted."""

    def __init__(self, misfit: Misfit, fits_axis: bool) -> None:
        self._A, self._bins = misfit.A, misfit.scale.averaging.bins
        angles = self._A.beam.angles.detach().cpu().double().numpy()
        shifts, turns = (null_space(unseen_errors(angles, kind).T, 1e-6) for kind in ("shifts", "angles"))
        axis = np.ones((len(angles), int(fits_axis)))
        self._patterns = block_diag(_USUAL_ERRORS[0] * np.hstack([shifts, axis]), _USUAL_ERRORS[1] * turns)
        self._sizes = np.zeros(self._patterns.shape[1])

    @property
    def values(self) -> np.ndarray:
        return (self._patterns @ self._sizes).reshape(2, -1)

    def correction(self, descent: Descent) -> tuple[np.ndarray, float]:
        """Return the change that fits best with the shapes held, and the share of the misfit that it explains."""
        misfit, x = descent.misfit, flattened(descent.x[0], descent.levels, descent.dims)
        # Steps of half a pixel, at the detector and at the grid's edge, see past the pixels' own corners.
        steps = np.diag([self._bins / 2, 1 / max(self._A.image_shape[-2:])])[..., None]
        slopes = [
            (self._predict(misfit, x, step) - self._predict(misfit, x, -step)) / (2 * step.sum()) for step in steps
        ]
        columns = torch.stack([*slopes, misfit.b - misfit.predict(x)]).flatten(1, -3)
        weighed = misfit.weigh(columns.view(3, *misfit.b.shape)).flatten(1, -3)
        products = torch.einsum("aivb,civb->acv", columns.double(), weighed.double()).cpu().numpy()
        normal = (
            self._patterns.T @ np.block([[np.diag(products[a, c]) for c in (0, 1)] for a in (0, 1)]) @ self._patterns
        )
        right, total = self._patterns.T @ products[:2, 2].ravel(), products[2, 2].sum() + 1e-300
        stiffness = total / self._A.beam.n_views / 10
        change = np.linalg.solve(normal + stiffness * np.eye(len(normal)), right - stiffness * self._sizes)
        return change, float((2 * right - normal @ change) @ change / total)

    def refit(self, descent: Descent) -> None:
        self._sizes = self._sizes + _OVER_RELAXATION * self.correction(descent)[0]
        descent.misfit = descent.misfit.through(self._projector(self.values))

    def _predict(self, misfit: Misfit, x: Tensor, step: np.ndarray) -> Tensor:
        return misfit.through(self._projector(self.values + step)).predict(x)

    def _projector(self, errors: np.ndarray) -> Projector:
        shifts, turns = torch.from_numpy(errors)
        return Projector(moved_views(self._A.beam, shifts / self._bins, turns), self._A.grid, self._A.model)


def view_errors(trial: Trial, progress: Progress) -> Calibration | None:
    """Return a trial's calibration with the errors of the views, if its images clearly fit better with them."""
    start, beam = trial.descent, trial.evidence.model.A.beam
    scale = start.misfit.scale
    # Views that were joined or left out have no shapes of their own to go by, and are many enough to average out.
    if scale.A.beam.n_views != beam.n_views or beam.n_views < _LEAST_VIEWS:
        return None
    errors = _Errors(start.misfit, fits_axis=shows_axis(beam))
    explained = errors.correction(start)[1]
    misfit = trial.evidence.chi_square(trial.residual(), start.stage.factor)
    if explained < _LEAST_EXPLAINED and (misfit < trial.evidence.poor_fit or start.dims == 3):
        return None
    stage, levels = refining(start.stage.factor, _STEPS), getattr(start, "attenuations", start.levels)
    held, free = (
        begin_descent(start.misfit, start.prior, stage, start.x, levels, refit=fit) for fit in (None, errors.refit)
    )
    complete([held, free], progress)
    before, after = (float(one.misfit_energy(one.misfit)) for one in (held, free))
    if after > _CLEARLY_BETTER * before or free.energy() > held.energy():
        return None
    (shifts, angles), calibration = errors.values.round(5).tolist(), trial.calibration()
    return replace(
        calibration, view_shifts=tuple(shift + calibration.shift for shift in shifts), view_angles=tuple(angles)
    )
