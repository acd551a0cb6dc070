"""What is smooth in a view and no part of the model: a holder of foam, a missing flat field, uneven density.

It multiplies the intensities, and is interpolated between nodes. Its prior is as wide as the residuals show all over
the shadow, so a clean scan has none, and a single large defect does not bring one about.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

_NODES = 18  # along a detector's longer side
_CLOSEST = 8  # pixels between them
_LEAST_SPREAD = 0.004  # below which there is taken to be none


class Elimination(NamedTuple):
    """One view's background, solved for: its step is ``alone - response @ step`` for a step in all else."""

    alone: np.ndarray
    response: np.ndarray
    cross: np.ndarray  # its products with all else, (nodes, parameters)


class Background:
    """`values` are (views, rows of nodes, columns of nodes)."""

    def __init__(self, views: int, rows: int, bins: int) -> None:
        spacing = max(max(rows, bins) / _NODES, _CLOSEST)
        self._down, self._across = (_hats(size, spacing) for size in (rows, bins))
        self._basis = sparse.kron(sparse.csr_array(self._down), sparse.csr_array(self._across), "csr")
        self.values, self.spread = np.zeros((views, self._down.shape[1], self._across.shape[1]), np.float32), 0.0

    def images(self) -> np.ndarray:
        """Return the factor on each intensity."""
        return np.exp(self._down @ self.values @ self._across.T)

    def measure(self, residuals: np.ndarray, intensities: np.ndarray, weights: np.ndarray, shadow: np.ndarray) -> None:
        """Set the prior's `spread` from the residuals around each node in the shadow."""
        sums, precisions, cover = (
            self._down.T @ image @ self._across
            for image in (weights * intensities * residuals, weights * intensities**2, shadow & (weights > 0))
        )
        own = cover >= min(cover.max(), 0.2 * self._down.sum(0).max() ** 2)
        means = self.values[own] + sums[own] / precisions[own]
        variance = (np.quantile(abs(means), 0.8) / 1.28) ** 2 - np.median(1 / precisions[own])
        self.spread = float(np.sqrt(variance)) if variance > _LEAST_SPREAD**2 else 0.0

    def slopes(self, pixels: np.ndarray, intensities: np.ndarray) -> sparse.csr_array:
        """Return the slopes (nodes, pixels) of some pixels' weighted intensities."""
        return (sparse.diags_array(intensities) @ self._basis[pixels]).T

    def eliminated(self, view: int, slopes: sparse.csr_array, residuals: np.ndarray, cross: np.ndarray) -> Elimination:
        factor = linalg.cho_factor((slopes @ slopes.T).toarray() + np.eye(len(cross)) / self.spread**2)
        alone = linalg.cho_solve(factor, slopes @ residuals - self.values[view].ravel() / self.spread**2)
        return Elimination(alone, linalg.cho_solve(factor, cross), cross)

    def advance(self, eliminations: list[Elimination], step: np.ndarray) -> None:
        if not eliminations:
            self.values[:] = 0
        for values, one in zip(self.values, eliminations, strict=False):
            values += (one.alone - one.response @ step).clip(-0.5, 0.5).reshape(values.shape)


def _hats(size: int, spacing: float) -> np.ndarray:
    count = max(round(size / spacing), 1)
    return (1 - abs(np.linspace(0, count, size)[:, None] - np.arange(count + 1))).clip(0).astype(np.float32)
