"""Extend the views of an object that is wider than the detector."""

import math

import torch
from torch import Tensor

from ...solvers.noise import median
from .profiles import as_sinogram, median_of_five, noise

_LEAST_READING = 0.1  # of the view's highest


def pad_edges(sinogram: Tensor, before: int, after: int) -> Tensor:
    """Add bins that fall smoothly from each edge's reading to zero, so that FBP's filter meets no step there.

    Parameters
    ----------
    sinogram : Tensor, (..., views, bins)
    before, after : int
        How many bins to add at each end.

    Examples
    --------
    >>> pad_edges(torch.tensor([[2.0, 3.0, 4.0]]), 1, 2).round(decimals=3)
    tensor([[1., 2., 3., 4., 3., 1.]])
    """
    if min(before, after) < 0:
        raise ValueError(f"before and after count bins to add, but are {before} and {after}.")
    sinogram = as_sinogram(sinogram)
    left, right = (
        (torch.arange(1, count + 1, device="cpu").to(sinogram) * (math.pi / 2 / (count + 1))).cos().square()
        for count in (before, after)
    )
    return torch.cat([sinogram[..., :1] * left.flip(0), sinogram, sinogram[..., -1:] * right], -1)


def covered_share(sample: Tensor) -> list[float]:
    """Return for each end of the detector the share of views in which the object covers it, in the worst slice."""
    smooth = median_of_five(sample)
    least = max(_LEAST_READING * median(smooth.amax(-1), -1).max().item(), 3 * noise(sample))
    return (smooth[..., [0, -1]] > least).double().mean(1).amax(0).tolist()
