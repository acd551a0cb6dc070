"""Finite differences and blurs over the last `dims` axes of a tensor. The axes before those are a batch."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

_MOST_PADDED_AXES = 3  # that torch can pad by repeating the border


Sides = Sequence[float] | None
"""The distances between neighbours along each axis, or None if all are 1."""


def gradient(x: Tensor, dims: int, sides: Sides = None) -> Tensor:
    """Return the forward differences along each axis, ``(dims, *x.shape)``. They are zero across the last edge."""
    return torch.stack(_per_side([x.diff(dim=axis, append=x.narrow(axis, -1, 1)) for axis in range(-dims, 0)], sides))


def divergence(flux: Tensor, sides: Sides = None) -> Tensor:
    """Apply the negative adjoint of `gradient`: from ``(dims, *shape)`` to ``shape``."""
    first, *others = parts = _per_side(list(flux.unbind()), sides)
    total = sum(others, first) if others else first.clone()
    for axis, part in enumerate(parts, -len(parts)):
        inner = part.shape[axis] - 1
        total.narrow(axis, inner, 1).sub_(part.narrow(axis, inner, 1))  # nothing crosses the last edge
        total.narrow(axis, 1, inner).sub_(part.narrow(axis, 0, inner))
    return total


def blur(x: Tensor, dims: int, taps: Sequence[float] = (1, 4, 6, 4, 1)) -> Tensor:
    """Smooth along each axis by an odd number of `taps`, which are scaled to sum to one. The borders are repeated."""
    if dims > _MOST_PADDED_AXES:
        return blur(blur(x.movedim(-dims, -1), 1, taps).movedim(-1, -dims), dims - 1, taps)
    shares, shape = [tap / sum(taps) for tap in taps], x.shape[-dims:]
    padded = functional.pad(x.reshape(-1, *shape), (len(taps) // 2,) * (2 * dims), mode="replicate")
    for axis, size in enumerate(shape, 1):
        total = padded.narrow(axis, 0, size) * shares[0]
        for shift in range(1, len(taps)):
            total.add_(padded.narrow(axis, shift, size), alpha=shares[shift])
        padded = total
    return padded.reshape(x.shape)


def diffuse(
    x: Tensor, dims: int, width: float, share: Tensor | float = 1.0, limit: float = math.inf, sides: Sides = None
) -> Tensor:
    """Let neighbours exchange their values until a point has spread to a variance of ``share * width²`` pixels.

    `share` is at most 1. Neighbours exchange no more than if they differed by `limit`, which spares high edges.
    """
    widths = [width / side for side in sides or [1] * dims]
    passes, x = math.ceil(2 * max(widths) ** 2), x.clone()
    for _ in range(passes):
        for axis, own in enumerate(widths, -dims):
            flow = x.diff(dim=axis).clamp_(-limit, limit).mul_(share * own**2 / (2 * passes))
            x.narrow(axis, 0, flow.shape[axis]).add_(flow)
            x.narrow(axis, 1, flow.shape[axis]).sub_(flow)
    return x


def _per_side(parts: list[Tensor], sides: Sides) -> list[Tensor]:
    return parts if sides is None else [part / side for part, side in zip(parts, sides, strict=True)]
