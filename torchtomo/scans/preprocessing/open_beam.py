"""Make the air beside the object read zero."""

from typing import NamedTuple

import torch
from torch import Tensor

from .profiles import as_sinogram, contrast, median_of_five, noise

# As shares of the object's contrast.
_LARGEST_SLOPE, _LARGEST_DRIFT = 0.02, 0.1
_LEAST_LEVEL, _LEAST_DRIFT = 0.01, 0.003


def subtract_open_beam(sinogram: Tensor, air: slice | Tensor) -> Tensor:
    """Subtract from each view what it reads in the air, which is to divide its intensity by the open beam's.

    Parameters
    ----------
    sinogram : Tensor, (..., views, bins)
        Line integrals.
    air : slice, indices or bool Tensor of shape (bins,)
        The bins that the object never covers.

    Examples
    --------
    >>> subtract_open_beam(torch.tensor([[0.5, 0.5, 2.0], [0.25, 0.25, 1.0]]), air=slice(0, 2))
    tensor([[0.0000, 0.0000, 1.5000],
            [0.0000, 0.0000, 0.7500]])
    """
    sinogram = as_sinogram(sinogram)
    if not sinogram[..., air].numel():
        raise ValueError(f"air chooses none of the {sinogram.shape[-1]} bins. Name those that the object never covers.")
    return sinogram - sinogram[..., air].mean(-1, keepdim=True)


def ends(n_bins: int) -> list[slice]:
    """Return the bins at each end of the detector in which air is looked for."""
    width = max(1, min(4, n_bins // 4), n_bins // 20)
    return [slice(0, width), slice(n_bins - width, n_bins)]


def ends_in_air(sample: Tensor) -> list[slice]:
    """Return the `ends` that are level and as low as any bin, in most slices of a sample (slices, views, bins)."""
    smooth, scale = median_of_five(sample), contrast(sample).max()
    lowest = smooth.mean(1).amin(-1)
    found = []
    for end in ends(sample.shape[-1]):
        strip = smooth[..., end]
        half = max(1, strip.shape[-1] // 2)
        slope = strip[..., :half].mean(-1) - strip[..., -half:].mean(-1)
        level = strip.mean(-1)
        # An object may reach the edge in a few views only, so the worst of them decides.
        scatter = 5 * noise(sample[..., end]) / half**0.5 if strip.shape[-1] > 2 else 0.0
        is_air = slope.abs().amax(-1) <= _LARGEST_SLOPE * scale + scatter
        is_air &= slope.mean(-1).abs() <= _LARGEST_SLOPE * scale / 2
        is_air &= level.std(-1, correction=0) <= _LARGEST_DRIFT * scale
        is_air &= level.mean(-1) - lowest <= 2 * _LARGEST_SLOPE * scale
        if scale > 0 and 2 * is_air.sum() > len(sample):
            found.append(end)
    return found


class Background(NamedTuple):
    """What air reads: a level for each view, plus a tilt along the bins. `matters` is False if that is next to zero."""

    levels: Tensor
    tilt: Tensor
    matters: bool

    def subtract(self, sinogram: Tensor) -> Tensor:
        return sinogram - (self.levels[:, None] + self.tilt).to(sinogram)


def find_background(sample: Tensor, air: list[slice]) -> Background:
    """Measure the air at one end or both. A steady beam gets one level for all views, which adds no noise."""
    n_bins = sample.shape[-1]
    first, last = (sample[..., end].mean((1, 2)) for end in (air[0], air[-1]))
    tilt = (
        (last - first).quantile(0.5) * (torch.arange(n_bins, device="cpu") - (n_bins - 1) / 2) / max(air[-1].start, 1)
    )
    strips = torch.cat([sample[..., end] - tilt[end] for end in air], -1)
    sigma = noise(strips) if strips.shape[-1] > 2 else 0.0
    centre = strips.quantile(0.5, dim=-1, keepdim=True)
    levels = strips.clamp(centre - 3 * sigma, centre + 3 * sigma).mean(-1).quantile(0.5, dim=0)
    error, scale = sigma / strips.shape[-1] ** 0.5, contrast(sample).max().item()
    if levels.std(correction=0) > max(3 * error, _LEAST_DRIFT * scale):
        return Background(levels, tilt, True)
    mean = levels.mean().item()
    matters = abs(mean) > max(6 * error / len(levels) ** 0.5, _LEAST_LEVEL * scale)
    return Background(torch.full_like(levels, mean), tilt, matters)
