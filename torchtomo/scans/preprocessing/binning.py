"""Merge neighbouring bins."""

from torch import Tensor

from ...arguments import check_count
from .profiles import as_sinogram


def merge_bins(sinogram: Tensor, binning: int) -> Tensor:
    """Return the mean of every `binning` bins of a sinogram ``(..., views, bins)``. Those left over are dropped.

    Examples
    --------
    >>> import torch
    >>> merge_bins(torch.tensor([[1.0, 3.0, 5.0, 7.0, 9.0]]), 2)
    tensor([[2., 6.]])
    """
    return in_groups(as_sinogram(sinogram), binning, -1).mean(-1)


def in_groups(values: Tensor, size: int, dim: int) -> Tensor:
    """Return whole groups along a dimension, with their members in a new last one."""
    if check_count("binning", size) > values.shape[dim]:
        raise ValueError(f"binning= (--binning) is {size}, but there are only {values.shape[dim]} to merge.")
    return values.unfold(dim, size, size)
