"""Read the noise of a scan from the differences between neighbouring bins."""

import math

import torch
from torch import Tensor

_MEDIAN_OF_NORMAL = 0.6745
_BANDS = 6
_LEAST_IN_A_BAND = 50


def roughness(b: Tensor, used: Tensor, lag: int = 2) -> Tensor:
    """Return, like `b`, a figure whose median estimates the noise's standard deviation, or NaN where there is none.

    Fourth differences take no notice of smooth profiles, and the median takes none of edges. They are taken
    between bins `lag` apart, since a scintillator's blur makes direct neighbours agree better than the noise warrants.
    """
    sizes = torch.full_like(b, math.nan)
    reach = 2 * lag
    if b.shape[-1] > 2 * reach:
        windows = b.masked_fill(~used, math.nan).unfold(-1, 2 * reach + 1, 1)[..., ::lag]
        differences = windows @ b.new_tensor([1, -4, 6, -4, 1])
        sizes[..., reach:-reach] = differences.abs() / (_MEDIAN_OF_NORMAL * math.sqrt(70))
    return sizes


def in_shadow(b: Tensor, used: Tensor) -> Tensor:
    """Return which rays clearly pass through the object."""
    return used & (b > 0.1 * max(largest_reading(b, used), 0))


def largest_reading(b: Tensor, used: Tensor) -> float:
    """Return the largest reading, but for a few outliers."""
    readings = b[used]
    if not len(readings):
        return 0.0
    # A wire's shadow may be all the outliers that there are.
    return max(float(readings.kthvalue(math.ceil(0.998 * len(readings))).values), float(readings.max()) / 4)


def noise_level(b: Tensor, used: Tensor) -> float:
    """Return the standard deviation of a typical reading through the object."""
    shadow = in_shadow(b, used)
    if not shadow.any():
        return float(roughness(b, used).nanmedian().nan_to_num(0))
    through = float(roughness(b, used)[shadow].nanmedian().nan_to_num(0))
    # Where the air is only a few bins wide, it can be compared with the same bins of the next views alone.
    air = used & ~shadow
    along, across = roughness(b, air), roughness(b.mT, air.mT, lag=1)
    beside = float((along if along.isfinite().sum() >= _LEAST_IN_A_BAND else across).nanmedian().nan_to_num(0))
    # Fine structure looks like noise. The air has none, and counting statistics say how much noisier the shadow is.
    typical = float(b[shadow].median())
    most = 1.2 * beside * math.exp(min(typical, 10) / 2)
    if most > through / 10:
        return min(through, most)
    # Air that is much quieter still has been clipped or simulated, or the shadows are so narrow that they are all edge.
    is_narrow = roughness(b, shadow).isfinite().sum() < 0.75 * shadow.sum()
    return min(through, max(most, 0.02 * typical)) if is_narrow else through


def pixel_error(b: Tensor, used: Tensor, bins_per_pixel: float) -> float:
    """Return about how far readings stray from any image's projections because pixels are square: half a pixel."""
    widest = int(in_shadow(b, used).sum(-1).max())
    return 0.5 * bins_per_pixel * largest_reading(b, used) / widest if widest else 0.0


def ray_weights(b: Tensor, used: Tensor) -> Tensor:
    """Return the trust in each ray: 1, or less for readings so high that few photons are left and noise grows."""
    sizes = roughness(b, used)
    chosen = in_shadow(b, used) & sizes.isfinite()
    if chosen.sum() < _BANDS * _LEAST_IN_A_BAND:
        return used.to(b.dtype)
    readings, order = b[chosen].sort()
    # The lowest band is left out: it lies at the object's edge, where the profile is anything but smooth.
    centres = torch.stack([band.median() for band in readings.tensor_split(_BANDS)[1:]])
    noises = torch.stack([band.median() for band in sizes[chosen][order].tensor_split(_BANDS)[1:]])
    if not noises.all() or centres[0] == centres[-1]:
        return used.to(b.dtype)
    # Counting noise grows as exp(b / 2). The rate is fitted, since other noise does not, and b may be scaled.
    offsets = centres - centres.mean()
    rate = ((offsets * noises.log()).sum() / offsets.square().sum()).clamp(0, 0.6)
    return used * (-2 * rate * (b.clamp(max=readings[-1]) - readings.median()).clamp(min=0)).exp()
