"""Tell the inside of a wide, even object from air that reads too high."""

import numpy as np
import torch
from torch import Tensor

from ...solvers.noise import median
from .profiles import contrast, heights, median_of_five, noise

_LEAST_LEVEL = 0.05  # of the contrast; less matter than that may as well be air
_WIDEST = 30  # detectors; an object that is wider still looks flat
_SIGMAS = 3.5
_LEAST_BINS = 24


def is_interior(sample: Tensor) -> bool:
    """Tell whether both ends of the detector lie inside the object, in a sample (slices, views, bins).

    A beam that is dimmer than in the flats raises the air, but leaves it level. The path through a rod of radius R
    lengthens towards its middle, by a share ``u / (R² - u²)`` for each bin at the distance u, and ever more slowly.
    That sets it apart from the glow around an object, which steepens towards it.
    """
    n_bins = sample.shape[-1]
    if n_bins < _LEAST_BINS:
        return False
    ends = median(torch.stack([sample[..., :3], sample[..., -3:]]), -1)
    levels = ends.quantile(0.1, dim=-1).amin(0)
    if not (is_raised := levels > _LEAST_LEVEL * contrast(sample).max()).any():
        return False
    profile, level = sample.mean(1)[is_raised].mean(0), levels[is_raised].mean().item()
    # With both ends in one profile, a tilt of the beam or an object beside the axis cancels.
    inwards = (profile + profile.flip(0))[: n_bins // 4] / 2
    sigma, smooth = max(noise(inwards), 1e-6 * level), median_of_five(inwards)
    cleaned = torch.where(heights(inwards).abs() > 4 * sigma, smooth, inwards).double().numpy()
    # The further in the test reaches, the more it sees, until it meets the object's details.
    for width in {max(2, n_bins // parts) for parts in (48, 32, 24, 16, 12)}:
        strip, bins = cleaned[: 3 * width], np.arange(3 * width)
        first, second = np.diff(strip.reshape(3, width).mean(1))
        error, least = sigma * (2 / width) ** 0.5, width * level * 2 / n_bins / _WIDEST**2
        is_smooth = np.std(strip - np.polyval(np.polyfit(bins, strip, 2), bins)) < 2 * sigma + 0.01 * first
        if is_smooth and first > max(_SIGMAS * error, least) and first / 3 < second < 1.1 * first + 2 * error:
            return True
    return False
