"""Turn the chains' images into one probability for each label."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...solvers.levels import nearest_label
from .differences import blur

# The model of `vote`, fitted by its likelihood on twelve simulated and measured scans.
_BLURRED = 0.75
_SPREAD = 0.5
_LEAST_SPREAD = 0.1
_WIDE = (1, 4, 8, 13, 15, 13, 8, 4, 1)


def vote(x: Tensor, levels: Sequence[float]) -> tuple[Tensor, Tensor]:
    """Return each pixel's label and the probability that it is wrong, from images of shape (chains, rows, cols).

    The log-odds that a label is right are its lead over all others, divided by how much that lead varies between the
    chains nearby. The lead is blurred, since an edge that is out of place takes whole pixels with it.
    """
    parts = shares(x, levels)
    mean = parts.mean(1)
    labels = mean.max(0, keepdim=True).indices
    lead = 2 * mean.lerp(blur(mean), _BLURRED).gather(0, labels)[0] - 1
    leads = 2 * parts.gather(0, labels[:, None].expand(1, *x.shape))[0]
    variance = (leads - leads.mean(0)).square().sum(0) / max(1, len(x) - 1)
    spread = (_SPREAD**2 * blur(variance, _WIDE) + _LEAST_SPREAD**2).sqrt()
    return labels[0].to(torch.uint8), torch.sigmoid(-lead.clamp(min=0) / spread)


def shares(x: Tensor, levels: Sequence[float]) -> Tensor:
    """Return the share of each material in each pixel: (materials, ..., rows, cols).

    A pixel on the edge between two materials can have the value of a third. So it is split between the nearest
    levels, below and above, of the materials that fill some block of pixels nearby.
    """
    if len(levels) == 2:
        upper = ((x - levels[0]) / (levels[1] - levels[0])).clamp(0, 1)
        return torch.stack([1 - upper, upper])
    values = x.new_tensor(levels).reshape(-1, *[1] * x.ndim)
    present = torch.ones(len(levels), *x.shape, dtype=torch.bool, device=x.device)
    nearest = nearest_label(x, values.flatten())
    for label in range(1, len(levels) - 1):
        on_an_edge = _near(nearest < label, 2) & _near(nearest > label, 2)
        present[label] = ~on_an_edge | _near(_solid(nearest == label), 1)
    low = torch.where(present & (values <= x), values, values[0]).amax(0)
    high = torch.where(present & (values > x), values, values[-1]).amin(0)
    upper = torch.where(high > low, (x - low) / (high - low), 1).clamp(0, 1)
    return (values == low) * (1 - upper) + (values == high) * upper


def _near(mask: Tensor, reach: int) -> Tensor:
    return blur(mask.float(), [1] * (2 * reach + 1)) > 0


def _solid(mask: Tensor) -> Tensor:
    """Return the pixels that belong to a block of 3 × 3 in the mask."""
    return _near(~_near(~mask, 1), 1)
