"""Find the rotation axis as the point about which the centre of mass swings."""

import numpy as np

from ...geometry import FanBeam, ParallelBeam
from ..detector import ray_angles

_LEAST_VIEWS = 5
_LARGEST_ERROR = 0.01  # of the detector's width
_LEAST_SCATTER = 0.0015  # of its width too: a few residuals may be small by chance


def axis_by_mass(b: np.ndarray, angles: np.ndarray, beam: ParallelBeam | FanBeam) -> tuple[float, float] | None:
    """Return the axis and its standard error, from line integrals (slices, views, bins) in which air reads zero.

    In a parallel beam the centre of mass follows ``axis + x cos a + y sin a``. In a fan the mean direction of the rays
    does, with higher harmonics that fall off as powers of the object's radius over the source's distance.
    """
    views, n_bins = b.sum(0), b.shape[-1]
    distinct = len(np.unique((angles % (2 * np.pi)).round(4)))
    if distinct < _LEAST_VIEWS or not (views.sum(-1) > 0).all():
        return None
    axis, harmonics = (n_bins - 1) / 2, 2 if isinstance(beam, FanBeam) else 1
    phases = angles[:, None] * np.arange(1, harmonics + 1)
    terms = np.column_stack([np.ones_like(angles), np.cos(phases), np.sin(phases)])
    if distinct <= terms.shape[1]:
        return None
    inverse = np.linalg.pinv(terms)
    for _ in range(3):
        if isinstance(beam, FanBeam):
            rays = ray_angles(beam, axis)
            centres = np.angle(views @ (np.exp(1j * rays) * np.gradient(rays))) / np.gradient(rays).max()
        else:
            centres = views @ (np.arange(n_bins) - axis) / views.sum(-1)
        fit = inverse @ centres
        axis += float(fit[0])
        if not 0 < axis < n_bins - 1:
            return None
    scatter = np.sqrt(np.square(centres - terms @ fit).sum() / (len(angles) - terms.shape[1]))
    # What the model lacks, beam hardening above all, changes smoothly with the angle and does not average out.
    error = max(scatter, _LEAST_SCATTER * n_bins) * np.linalg.norm(inverse[0]) * np.sqrt(max(1, len(angles) / 8))
    return (axis, float(error)) if error < _LARGEST_ERROR * n_bins else None
