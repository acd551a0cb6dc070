"""Sequential sampling: the pixel where two badly fitted rays cross."""

import itertools

import numpy as np
import torch
from torch import Tensor

from ..kernels.samplers.metropolis import Rules
from ..kernels.samplers.moves import System
from .inputs import Inputs
from .moves import pixel_at, take
from .streams import high, low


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


def crossings(system: System, residual: Tensor, rules: Rules, for_views: Tensor, for_rays: Tensor) -> Tensor:
    """Draw two views and a ray of each, and return the pixel where they cross, or 0 if that may not change.

    The random bits and the result are ``(chains, draws)``. A ray's chance within its view is its squared residual.
    """
    first = (high(for_views) * len(rules.rays)).long()
    second = (low(for_views) * (len(rules.rays) - 1)).long()
    rays = rules.rays[torch.stack([first, second + (second >= first)], -1)].long()
    cumulative = take(residual, rays).square().cumsum(-1)
    thresholds = torch.stack([high(for_rays), low(for_rays)], -1)[..., None] * cumulative[..., -1:]
    drawn = rays.gather(-1, (cumulative[..., :-1] <= thresholds).sum(-1, keepdim=True))[..., 0]
    z, y, x = (place + 0.5 for place in _meeting_point(*rules.lines[drawn].unbind(-2)))
    z, y, x = (place.nan_to_num(-1).clamp(-1, 2**31).floor().long() for place in (z, y, x))
    corner = pixel_at(system, z & -rules.block, y & -rules.block, x & -rules.block) * (pixel_at(system, z, y, x) > 0)
    return corner * take(rules.movable, corner)


def _meeting_point(one: Tensor, other: Tensor) -> tuple[Tensor, ...]:
    """Return the slice, row and column where two lines cross. In a volume it is `one`'s point nearest to `other`."""
    if one.shape[-1] == 3:
        (a1, b1, c1), (a2, b2, c2) = one.unbind(-1), other.unbind(-1)
        determinant = a1 * b2 - a2 * b1
        return torch.zeros_like(a1), (a1 * c2 - a2 * c1) / determinant, (c1 * b2 - c2 * b1) / determinant
    (p, d), (q, e) = one.split(3, -1), other.split(3, -1)
    cosine = (d * e).sum(-1)
    t = (((q - p) * d).sum(-1) - cosine * ((q - p) * e).sum(-1)) / (1 - cosine * cosine)
    return (p + t[..., None] * d).unbind(-1)
