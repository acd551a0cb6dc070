"""Sequential sampling: the pixel where two badly fitted rays cross."""

import numpy as np
import torch
from torch import Tensor

from ..kernels.samplers.metropolis import Rules
from .columns import take
from .problem import Problem
from .streams import high, low


def ray_lines(problem: Problem) -> Tensor:
    """Return ``(a, b, c)`` for each ray, where ``a * col + b * row = c`` is the line that best fits its weights.

    Taken from the matrix, the lines serve any beam and model. A ray that meets no pixel has zeros.
    """

    def fit() -> Tensor:
        matrix = abs(problem.columns.to_scipy(problem.data.shape[1]))
        y, x = np.divmod(np.arange(problem.lattice.size, dtype=float), problem.lattice.width)
        x, y = x - 1, y - 1
        sums = matrix @ np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], 1)
        met = sums[:, :1] > 0
        _, x, y, xx, xy, yy = (sums / np.where(met, sums[:, :1], 1)).T
        direction = np.arctan2(2 * (xy - x * y), xx - x * x - (yy - y * y)) / 2
        a, b = -np.sin(direction), np.cos(direction)
        return torch.from_numpy(np.stack([a, b, a * x + b * y], 1) * met).to(problem.device)

    return problem.columns.derived("lines", fit)


def crossings(residual: Tensor, rules: Rules, for_views: Tensor, for_rays: Tensor) -> Tensor:
    """Draw two views and a ray of each, and return the pixel where they cross, or 0 if that may not change.

    The random bits and the result are ``(chains, draws)``. A ray's chance within its view is its squared residual.
    """
    first = (high(for_views) * rules.views).long()
    second = (low(for_views) * (rules.views - 1)).long()
    views = torch.stack([first, second + (second >= first)], -1)
    cumulative = take(residual.view(len(residual), rules.views, -1), views).square().cumsum(-1)
    thresholds = torch.stack([high(for_rays), low(for_rays)], -1)[..., None] * cumulative[..., -1:]
    bins = (cumulative[..., :-1] <= thresholds).sum(-1)
    one, other = rules.lines[views * cumulative.shape[-1] + bins].unbind(-2)
    (a1, b1, c1), (a2, b2, c2) = one.unbind(-1), other.unbind(-1)
    determinant = a1 * b2 - a2 * b1
    col, row = (c1 * b2 - c2 * b1) / determinant + 0.5, (a1 * c2 - a2 * c1) / determinant + 0.5
    inside = (col >= 0) & (col < rules.cols) & (row >= 0) & (row < rules.rows)
    row, col = (place.where(inside, 0).long() & -rules.block for place in (row, col))
    pixel = (row + 1) * (rules.cols + 2) + col + 1
    return pixel * (inside & take(rules.movable, pixel))
