"""Least squares for a few unknowns within bounds, from the normal equations."""

import numpy as np


def bounded_least_squares(normal: np.ndarray, right: np.ndarray, ridge: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Solve ``normal @ unknowns = right`` as nearly as the `bounds`, of shape (2, unknowns), allow.

    `ridge` is relative to each unknown's own diagonal element. An unknown whose column is empty comes out as zero.

    Examples
    --------
    >>> normal, bounds = np.array([[2.0, 1.0], [1.0, 2.0]]), np.array([[-9.0, 0.0], [9.0, 9.0]])
    >>> bounded_least_squares(normal, np.array([3.0, 0.0]), np.zeros(2), bounds).round(6).tolist()
    [1.5, 0.0]
    """
    sizes = np.sqrt(np.where(normal.diagonal() > 0, normal.diagonal(), 1))
    values, vectors = np.linalg.eigh(normal / np.outer(sizes, sizes) + np.diag(ridge))
    roots = np.sqrt(values.clip(min=1e-9))
    target = vectors.T @ (right / sizes) / roots
    free = vectors @ (target / roots) / sizes
    if ((bounds[0] <= free) & (free <= bounds[1])).all():
        return free
    from scipy.optimize import lsq_linear  # which takes a while to import

    unit = np.linalg.norm(target) or 1.0
    return lsq_linear((vectors * roots).T, target / unit, tuple(bounds * sizes / unit), method="bvls").x * unit / sizes
