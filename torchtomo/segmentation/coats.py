"""Images in which any two materials can touch.

Each material after air is a *coat*: a phase field from 0 to 1 that covers the coats of all lighter ones. So an edge
between any two materials is one edge of one coat. Coats are ``(..., materials after air, *grid)``.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .images import layers, shares


def uncovered(coats: Tensor, dims: int) -> Tensor:
    """Return how much of each pixel no denser coat covers, for each coat, with the coats' axis first."""
    parts = [torch.ones_like(coats.select(-dims - 1, 0))]
    for coat in coats.unbind(-dims - 1)[:0:-1]:
        parts.append(parts[-1] * (1 - coat))
    return torch.stack(parts[::-1])


def visible(coats: Tensor, dims: int) -> Tensor:
    """Return the share of each pixel that each material after air fills, with the materials' axis first.

    Examples
    --------
    >>> visible(torch.tensor([[1.0, 1.0, 0.0], [0.0, 0.25, 1.0]]), 1).tolist()
    [[1.0, 0.75, 0.0], [0.0, 0.25, 1.0]]
    """
    return uncovered(coats, dims).mul_(coats.movedim(-dims - 1, 0))


def all_shares(coats: Tensor, dims: int) -> Tensor:
    """Return the share of air, followed by those that are `visible`."""
    parts = visible(coats, dims)
    return torch.cat([1 - parts.sum(0, keepdim=True), parts])


def by_coats(by_shares: Tensor, coats: Tensor, free: Tensor, dims: int) -> Tensor:
    """Turn a gradient with respect to the `visible` shares into one for the coats. `free` is what is `uncovered`."""
    parts, beneath = [by_shares[0] * free[0]], by_shares[0] * coats.select(-dims - 1, 0)
    for index in range(1, len(by_shares)):
        gain = by_shares[index] - beneath
        parts.append(gain * free[index])
        beneath = beneath.addcmul_(gain, coats.select(-dims - 1, index))
    return torch.stack(parts, -dims - 1)


def as_coats(x: Tensor, levels: Sequence[float], dims: int) -> Tensor:
    """Return the coats of images in which each material lies on all the lighter ones."""
    return layers(x, levels).movedim(0, -dims - 1).contiguous()


def touching_coats(x: Tensor, levels: Sequence[float], dims: int) -> Tensor:
    """Return the coats of images with sharp edges, along which the materials between two others are left out."""
    parts = shares(x, levels, dims)
    return (parts / parts.cumsum(0).clamp_(min=1e-6))[1:].movedim(0, -dims - 1).contiguous()


def as_image(coats: Tensor, levels: Sequence[float], dims: int) -> Tensor:
    """Return the attenuation of each pixel."""
    return levels[0] + torch.tensordot(coats.new_tensor(levels[1:]) - levels[0], visible(coats, dims), 1)


def sharpened(coats: Tensor, factor: float) -> Tensor:
    """Return the coats with their contrast stretched about one half."""
    return ((coats - 0.5) * factor + 0.5).clamp_(0, 1)
