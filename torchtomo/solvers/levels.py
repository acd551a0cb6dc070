"""Images of a few known levels: what the discrete solvers share."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .checks import as_tensor
from .problem import Problem

WIDEST_BLUR = 10.0  # pixels; the time that a blur takes grows with the square of its width


def check_levels(levels: Sequence[float] | Tensor, like: Tensor) -> Tensor:
    """Return two or more finite, rising levels, with the device and dtype of `like`."""
    try:
        values = as_tensor(levels, like).detach().contiguous()
    except (TypeError, ValueError):
        raise TypeError(f"levels must be a list of numbers, such as [0, 1], but it is {levels!r}.") from None
    if values.ndim != 1 or len(values) < 2 or not values.isfinite().all():
        raise ValueError(f"levels must list two or more finite values, air included, but it is {values.tolist()}.")
    if (values.diff() <= 0).any():
        listed = ", ".join(f"{value:g}" for value in values.tolist())
        raise ValueError(f"levels must be sorted in increasing order with no repeats, but they are [{listed}].")
    return values


def level_bounds(problem: Problem, levels: Tensor) -> tuple[float, float]:
    """Return the bounds of a grey image: the problem's own, narrowed to the span of the levels."""
    first, last = float(levels.min()), float(levels.max())
    if problem.low >= last or problem.high <= first:
        raise ValueError(
            f"the bounds ({problem.low:g}, {problem.high:g}) leave no room between the levels {first:g} and {last:g}."
        )
    return max(problem.low, first), min(problem.high, last)


def nearest_label(x: Tensor, levels: Tensor) -> Tensor:
    """Return the index of the level nearest to each pixel. Levels ``(*batch, k)`` go with pixels ``(*batch, n)``."""
    return torch.searchsorted(((levels[..., 1:] + levels[..., :-1]) / 2).contiguous(), x.contiguous())


def blur(x: Tensor, dims: int, width: float, share: Tensor | float = 1.0, limit: float = math.inf) -> Tensor:
    """Diffuse the last `dims` dimensions, to a variance of ``share * width²`` pixels. `share` is at most 1.

    Neighbours exchange no more than if they differed by `limit`, which spares high edges.
    """
    passes, x = math.ceil(2 * width**2), x.clone()
    for _ in range(passes):
        for axis in range(-dims, 0):
            flow = x.diff(dim=axis).clamp_(-limit, limit).mul_(share * width**2 / (2 * passes))
            x.narrow(axis, 0, flow.shape[axis]).add_(flow)
            x.narrow(axis, 1, flow.shape[axis]).sub_(flow)
    return x


def extremes(x: Tensor, dims: int, reach: int = 1) -> tuple[Tensor, Tensor]:
    """Return the least and the greatest value in the square of so many pixels around each, in the last `dims`."""
    low = high = x
    for axis in list(range(-dims, 0)) * reach:
        low = low.minimum(torch.minimum(*_neighbours(low, axis)))
        high = high.maximum(torch.maximum(*_neighbours(high, axis)))
    return low, high


def _neighbours(x: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Return each pixel's neighbours before and after it along an axis. At the border that is the pixel itself."""
    n = x.shape[axis]
    padded = torch.cat([x.narrow(axis, 0, 1), x, x.narrow(axis, -1, 1)], axis)
    return padded.narrow(axis, 0, n), padded.narrow(axis, 2, n)
