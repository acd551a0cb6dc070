"""The lines of the rays, for the moves that follow or cross them."""

import itertools

import numpy as np
import torch
from torch import Tensor

from .inputs import Inputs


def ray_lines(inputs: Inputs) -> Tensor:
    """Return the line that best fits each ray's weights, in pixels. Taken from the matrix, it serves any beam.

    In a plane it is ``(a, b, c)``, where ``a * col + b * row = c``. In a volume it is a point and a unit direction,
    each as (slice, row, col). The line of a ray that meets no pixel crosses no other.
    """

    def fit() -> Tensor:
        met, centres, spreads = _moments(inputs)
        if inputs.lattice.ndim == 3:
            lines = np.where(met[:, None], np.hstack([centres, np.linalg.eigh(spreads)[1][..., -1]]), np.nan)
        else:
            direction = np.arctan2(2 * spreads[:, 0, 1], spreads[:, 1, 1] - spreads[:, 0, 0]) / 2
            a, b = -np.sin(direction), np.cos(direction)
            lines = np.stack([a, b, a * centres[:, 1] + b * centres[:, 0]], 1) * met[:, None]
        return torch.from_numpy(lines).to(inputs.device)

    return inputs.columns.derived("lines", fit)


def ray_directions(inputs: Inputs) -> Tensor:
    """Return each ray's step of one pixel along the axis that it follows most closely, as (slice, row, col)."""
    lines = ray_lines(inputs)
    steps = lines[:, 3:] if lines.shape[1] == 6 else torch.stack([0 * lines[:, 0], -lines[:, 0], lines[:, 1]], 1)
    return (steps / steps.abs().amax(1, keepdim=True)).nan_to_num(0)


def _moments(inputs: Inputs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return which rays meet a pixel, and the mean and the covariance of the pixels' places under their weights."""
    lattice, matrix = inputs.lattice, inputs.matrix if inputs.volume else abs(inputs.matrix)
    places = np.ix_(*(np.arange(n) - 1.0 for n in lattice.framed))

    def project(image: np.ndarray | float) -> np.ndarray:
        return matrix @ np.broadcast_to(image, lattice.framed).ravel()

    total = project(1.0)
    met, total = total > 0, np.where(total > 0, total, 1)
    centres = np.stack([project(place) / total for place in places], 1)
    spreads = np.empty((len(met), lattice.ndim, lattice.ndim))
    for i, j in itertools.combinations_with_replacement(range(lattice.ndim), 2):
        spreads[:, i, j] = spreads[:, j, i] = project(places[i] * places[j]) / total - centres[:, i] * centres[:, j]
    return met, centres, spreads
