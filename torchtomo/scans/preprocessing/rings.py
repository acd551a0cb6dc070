"""Remove the stripes of a sinogram, which become rings in its image."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..readings import repair
from .profiles import as_sinogram, contrast, symmetry_axes
from .stripes.dead import find_dead_stripes
from .stripes.sharp import find_sharp_stripes, sharp_offsets
from .stripes.steady import SECTORS, steady_stripes

_LEAST_BINS = 15


class Rings(NamedTuple):
    """A sinogram (slices, views, bins) without its stripes, and what was found in it."""

    sinogram: Tensor
    is_dead: Tensor  # (slices, 1, bins); these were filled in
    are_certain: bool


def remove_rings(sinogram: Tensor, *, axis: float | None = None) -> Tensor:
    """Remove dead, partial, wide and narrow stripes, and leave the object's details as they are.

    Bins that are stuck or flutter are filled in from their neighbours. Stripes with sharp borders, up to a quarter of
    the detector wide, are subtracted from the views that have them. Then each bin loses the offset that it keeps
    throughout the scan, as far as that stands out from the object. No view is smoothed.

    Parameters
    ----------
    sinogram : Tensor, (..., views, bins)
        Line integrals over at least half a turn, with the views in order of angle.
    axis : float, optional
        The bin of the rotation axis, by default the central one. Strong stripes that are symmetric about it belong to
        a round object on the axis, and are kept.

    Examples
    --------
    >>> b = torch.zeros(60, 64)
    >>> b[:, 20] = 0.1
    >>> b[:25, 40:46] = 0.2
    >>> remove_rings(b).abs().max() < 0.02
    tensor(True)
    """
    sinogram = as_sinogram(sinogram)
    return find_rings(sinogram.reshape(-1, *sinogram.shape[-2:]), axis).sinogram.reshape(sinogram.shape)


def find_rings(b: Tensor, axis: float | None) -> Rings:
    """Take the stripes out of (slices, views, bins), each slice on its own."""
    n_views, n_bins = b.shape[-2:]
    if n_views < SECTORS or n_bins < _LEAST_BINS:
        raise ValueError(
            f"removing rings needs at least {SECTORS} views of {_LEAST_BINS} bins, but there are {n_views} of "
            f"{n_bins}. With so few, a stripe cannot be told from the object."
        )
    scale, axes = contrast(b.detach()), symmetry_axes(b.detach(), axis)
    is_dead = find_dead_stripes(b.detach(), scale, axes)
    if is_dead.any():
        b = repair(b, is_dead)
    if sharp := find_sharp_stripes(b.detach(), scale, axes):
        offsets = torch.zeros_like(b)
        for index, start, stop in sharp:
            offsets[index, :, start:stop] += sharp_offsets(b[index], start, stop)[:, None]
        b = b - offsets
    stripes, is_certain = steady_stripes(b, scale, axes)
    return Rings(b - stripes, is_dead, bool(sharp or is_dead.any() or is_certain.any()))
