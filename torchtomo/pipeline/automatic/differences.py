"""Blurs and finite differences of images of shape (..., rows, cols)."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional


def blur(x: Tensor, taps: Sequence[float] = (1, 4, 6, 4, 1)) -> Tensor:
    """Return images smoothed along rows and columns, with their borders repeated."""
    reach, (rows, cols) = len(taps) // 2, x.shape[-2:]
    padded = functional.pad(x.reshape(-1, rows, cols), (reach,) * 4, mode="replicate")
    for axis, size in ((1, rows), (2, cols)):
        total = padded.narrow(axis, 0, size) * (taps[0] / sum(taps))
        for shift in range(1, len(taps)):
            total.add_(padded.narrow(axis, shift, size), alpha=taps[shift] / sum(taps))
        padded = total
    return padded.reshape(x.shape)


def slopes(x: Tensor) -> Tensor:
    """Return each pixel's differences from its neighbours below and to the right: (2, ..., rows, cols)."""
    return torch.stack([x.diff(dim=axis, append=x.narrow(axis, -1, 1)) for axis in (-2, -1)])


def divergence(flux: Tensor) -> Tensor:
    """Apply the negative adjoint of `slopes`, to a flux that does not cross the last row and column."""
    down, across = flux
    total = down + across
    total[..., 1:, :] -= down[..., :-1, :]
    total[..., 1:] -= across[..., :-1]
    return total
