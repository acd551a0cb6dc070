"""Small measures and filters along the detector, which several corrections share."""

import torch
from torch import Tensor

from ...arguments import as_tensor
from ...solvers.noise import MEDIAN_OF_NORMAL, median, roughness

MAD_TO_SIGMA = 1 / MEDIAN_OF_NORMAL
LEAST_BINS = 16  # of a detector whose readings are judged

_LARGEST_LEAN = 0.1  # of the detector


def neighbours(values: Tensor, reach: int) -> Tensor:
    """Return each bin with `reach` others on either side, in a new last dimension. The detector's ends reflect."""
    last = values.shape[-1] - 1
    index = last - (last - torch.arange(-reach, last + 1 + reach, device=values.device).abs()).abs()
    return values[..., index.clamp(0, last)].unfold(-1, 2 * reach + 1, 1)


def median_of_five(values: Tensor) -> Tensor:
    """Return the running median along the bins. It keeps edges and slopes, and drops what is two bins wide or less."""
    a, b, c, d, e = neighbours(values, 2).unbind(-1)
    # Of two pairs, the least and the greatest value cannot be the median. This is far faster than sorting.
    low, high = a.minimum(b).maximum(d.minimum(e)), a.maximum(b).minimum(d.maximum(e))
    return c.clamp(low.minimum(high), low.maximum(high))


def heights(values: Tensor) -> Tensor:
    """Return how far each of four or more bins stands out from the running median."""
    height = values - median_of_five(values)
    # Reflected at the detector's end, any slope looks like a spike. Only what the slope cannot explain counts there.
    # Twice the rise over the next two bins covers the rim of a disc, where the readings go as a square root.
    slope = 2 * (values[..., [1, -2]] - values[..., [3, -4]]).abs()
    height[..., [0, -1]] -= height[..., [0, -1]].clamp(-slope, slope)
    return height


def contrast(sinogram: Tensor) -> Tensor:
    """Return the range of each slice's readings, ``(..., 1, 1)``, whatever a few faulty ones read."""
    smooth = median_of_five(sinogram[..., :: max(1, sinogram.shape[-2] // 32), :])
    return median(smooth.amax(-1, True) - smooth.amin(-1, True), -2, keepdim=True)


def noise(values: Tensor) -> float:
    """Return the deviation of white noise on values that are mostly smooth along their last dimension."""
    return roughness(values).nanmedian().item()


def symmetry_axes(b: Tensor, axis: float | None) -> Tensor:
    """Return two bins about which a round object in (slices, views, bins) may be symmetric, as (slices, 2, 1).

    One is the rotation axis, by default the central bin. The other is each slice's own centre of mass, since an axis
    that leans carries a tube across the bins from row to row.
    """
    n_bins = b.shape[-1]
    profile = b[:, :: max(1, b.shape[1] // 32)].mean(1)
    smooth = median_of_five(profile)
    # This drops faulty pixels, but keeps most of a thin wall.
    mass = profile.minimum(neighbours(smooth, 2).amax(-1)).maximum(smooth) - smooth.amin(-1, keepdim=True)
    own = (mass * torch.arange(n_bins, device=b.device)).sum(-1) / mass.sum(-1)
    given = torch.full_like(own, (n_bins - 1) / 2 if axis is None else axis)
    return torch.stack([given, torch.where((own - given).abs() < _LARGEST_LEAN * n_bins, own, given)], 1)[..., None]


def mirrored(values: Tensor, axes: Tensor) -> Tensor:
    """Return (slices, 1, bins) mirrored about each of the `axes`, as (slices, axes, bins). Beyond the ends is zero."""
    n_bins = values.shape[-1]
    mirror = (2 * axes).round().long() - torch.arange(n_bins, device=values.device)
    return values.expand(mirror.shape).gather(-1, mirror.clamp(0, n_bins - 1)) * (mirror >= 0) * (mirror < n_bins)


def is_mirrored(marked: Tensor, axes: Tensor) -> Tensor:
    """Tell for each bin of (slices, 1, bins) whether one about as far on the other side of an axis is marked."""
    return mirrored(neighbours(marked, 1).any(-1), axes).any(1, keepdim=True)


def as_sinogram(sinogram: Tensor) -> Tensor:
    """Return finite line integrals of at least single precision."""
    sinogram = as_tensor(sinogram)
    if sinogram.ndim < 2 or 0 in sinogram.shape:
        raise ValueError(
            f"the sinogram must be (..., views, bins) and not empty, but has shape {tuple(sinogram.shape)}."
        )
    sinogram = sinogram.to(torch.promote_types(sinogram.dtype, torch.float32))
    if not sinogram.sum().isfinite():
        raise ValueError("the sinogram holds NaN or infinite readings. Fill them in with repair first.")
    return sinogram
