"""Minimise a misfit over a few parts of a pose, and tell how far its minimum can be trusted."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .miniature import Pose

Misfits = Callable[[Pose], np.ndarray]  # one for each of several separate parts of the data

_LONGEST_STEP = 3.0  # in units
_SETTLED = 0.3


class Fit(NamedTuple):
    """A pose, and the standard error of each of its parts that was fitted: infinite where there is no minimum."""

    pose: Pose
    errors: dict[str, float]


def minimise(misfits_near: Callable[[Pose], Misfits], pose: Pose, units: dict[str, float], iterations: int) -> Fit:
    """Minimise the sum of the misfits by Newton's method, over the parts of the pose that `units` names.

    The derivatives are differences over one unit, which see past the noise. The errors come from how much the parts
    of the data disagree.
    """
    errors = np.full(len(units), np.inf)
    for _ in range(iterations if units else 0):
        gradients, curvature = _derivatives(misfits_near(pose), pose, units)
        if np.linalg.eigvalsh(curvature)[0] <= 0:
            pose, errors = _moved(pose, units, -np.sign(gradients.sum(1))), np.full(len(units), np.inf)
            continue
        steps = -np.linalg.solve(curvature, gradients)
        step = steps.sum(1)
        pose = _moved(pose, units, step / max(1, np.abs(step).max() / _LONGEST_STEP))
        # A last step that is still long counts too, so that a search that did not arrive is not believed.
        errors = np.hypot(steps.std(1, ddof=1) * np.sqrt(steps.shape[1]), (np.abs(step) - 1).clip(min=0))
        if np.abs(step).max() < _SETTLED:
            break
    return Fit(pose, {name: float(error * unit) for (name, unit), error in zip(units.items(), errors, strict=True)})


def _moved(pose: Pose, units: dict[str, float], steps: np.ndarray) -> Pose:
    changes = zip(units.items(), steps.tolist(), strict=True)
    return pose._replace(**{name: getattr(pose, name) + step * unit for (name, unit), step in changes})


def _derivatives(misfits: Misfits, pose: Pose, units: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
    """Return each part's gradient, ``(units, parts)``, and the curvature of their sum."""
    axes, centre = np.eye(len(units)), misfits(pose).sum()
    above, below = (np.array([misfits(_moved(pose, units, sign * axis)) for axis in axes]) for sign in (1, -1))
    curvature = np.diag((above + below).sum(1) - 2 * centre)
    for i, j in combinations(range(len(units)), 2):
        both = misfits(_moved(pose, units, axes[i] + axes[j])).sum()
        curvature[i, j] = curvature[j, i] = both - above[i].sum() - above[j].sum() + centre
    return (above - below) / 2, curvature
