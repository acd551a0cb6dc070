"""Images of a few known levels: what the discrete methods share."""

import torch
from torch import Tensor

from ..arguments import as_tensor
from .problem import Problem

MOST_LEVELS = 255  # so that a label is a byte, with one value to spare
WIDEST_BLUR = 10.0  # pixels; the time that a blur takes grows with the square of its width


def check_levels(levels: object, like: Tensor | None = None) -> Tensor:
    """Return finite, rising levels in a tensor of their own: like `like`, or else in float64 on the CPU."""
    try:
        values = (
            as_tensor(levels, torch.empty(0, dtype=torch.float64, device="cpu") if like is None else like)
            .detach()
            .clone()
        )
    except (TypeError, ValueError):
        raise TypeError(f"levels must be a list of numbers, such as [0, 1], but it is {levels!r}.") from None
    if not (values.ndim == 1 and 2 <= len(values) <= MOST_LEVELS and values.isfinite().all()):
        problem = f"2 to {MOST_LEVELS} finite attenuations, air included"
    elif (values.diff() <= 0).any():
        problem = "in ascending order with no repeats"
    else:
        return values
    listed = ", ".join(f"{value:g}" for value in values.flatten()[:9].tolist()) + ", ..." * (values.numel() > 9)
    raise ValueError(f"levels must be {problem}, but they are [{listed}].")


def level_bounds(problem: Problem, levels: Tensor) -> tuple[float, float]:
    """Return the bounds of a grey image: the problem's own, narrowed to the span of the levels."""
    first, last = float(levels.min()), float(levels.max())
    if problem.low >= last or problem.high <= first:
        raise ValueError(
            f"the bounds ({problem.low:g}, {problem.high:g}) leave nothing between the levels {first:g} and {last:g}."
        )
    return max(problem.low, first), min(problem.high, last)


def nearest_label(x: Tensor, levels: Tensor) -> Tensor:
    """Return the index of the level nearest to each pixel. Levels ``(*batch, k)`` go with pixels ``(*batch, n)``."""
    return torch.searchsorted(((levels[..., 1:] + levels[..., :-1]) / 2).contiguous(), x.contiguous())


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
