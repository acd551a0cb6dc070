"""Images in which any two materials can touch.

Each material after air has a *fraction*: a phase field from 0 to 1, which says how much it fills of what the denser
materials leave. So an edge between any two materials is one edge of one field. Fractions are
``(..., materials after air, *grid)``.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .images import layers, shares


def uncovered(fractions: Tensor, dims: int) -> Tensor:
    """Return how much of each pixel no denser fraction covers, for each fraction, with the fractions' axis first."""
    parts = [torch.ones_like(fractions.select(-dims - 1, 0))]
    for fraction in fractions.unbind(-dims - 1)[:0:-1]:
        parts.append(parts[-1] * (1 - fraction))
    return torch.stack(parts[::-1])


def visible(fractions: Tensor, dims: int) -> Tensor:
    """Return the share of each pixel that each material after air fills, with the materials' axis first.

    Examples
    --------
    >>> visible(torch.tensor([[1.0, 1.0, 0.0], [0.0, 0.25, 1.0]]), 1).tolist()
    [[1.0, 0.75, 0.0], [0.0, 0.25, 1.0]]
    """
    return uncovered(fractions, dims).mul_(fractions.movedim(-dims - 1, 0))


def all_shares(fractions: Tensor, dims: int) -> Tensor:
    """Return the share of air, followed by those that are `visible`."""
    parts = visible(fractions, dims)
    return torch.cat([1 - parts.sum(0, keepdim=True), parts])


def by_fractions(by_shares: Tensor, fractions: Tensor, free: Tensor, dims: int) -> Tensor:
    """Turn a gradient by the `visible` shares into one by the fractions. `free` is what is `uncovered`."""
    parts, beneath = [by_shares[0] * free[0]], by_shares[0] * fractions.select(-dims - 1, 0)
    for index in range(1, len(by_shares)):
        gain = by_shares[index] - beneath
        parts.append(gain * free[index])
        beneath = beneath.addcmul_(gain, fractions.select(-dims - 1, index))
    return torch.stack(parts, -dims - 1)


def as_fractions(x: Tensor, levels: Sequence[float], dims: int) -> Tensor:
    """Return the fractions of images in which each material lies on all the lighter ones."""
    return layers(x, levels).movedim(0, -dims - 1).contiguous()


def touching_fractions(x: Tensor, levels: Sequence[float], dims: int) -> Tensor:
    """Return the fractions of images with sharp edges, along which the materials between two others are left out."""
    parts = shares(x, levels, dims)
    return (parts / parts.cumsum(0).clamp_(min=1e-6))[1:].movedim(0, -dims - 1).contiguous()


def as_image(fractions: Tensor, levels: Sequence[float], dims: int) -> Tensor:
    """Return the attenuation of each pixel."""
    return levels[0] + torch.tensordot(fractions.new_tensor(levels[1:]) - levels[0], visible(fractions, dims), 1)
