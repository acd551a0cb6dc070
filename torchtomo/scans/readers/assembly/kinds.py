"""Tell intensities from line integrals, and find the level of the open beam where there are no flats."""

import numpy as np

KINDS = ("intensity", "line-integrals")

_LARGEST_INTEGRAL = 20  # a transmission of 2e-9
_LARGEST_TRANSMISSION = 1.3


def guess_kind(sample: np.ndarray, *, may_be_dark_field: bool) -> str | None:
    """Return the kind of a sample (slices, views, bins), or None if it could be either.

    An object is darker than the air beside it in intensity, and higher in line integrals. So it is in the dark-field
    images of an electron microscope, which are linear in thickness but have any scale and background.
    """
    is_count = sample.dtype.kind in "iu"
    profile, edges = _profile(sample)
    low, high = np.quantile(profile, [0.02, 0.98])
    if not high > low:
        return None
    dim, bright = (np.sort(edges) - low) / (high - low)
    if dim < 0.2 and abs(edges.min()) < 0.05 * high:
        return "line-integrals"
    could_count = is_count or edges.max() > _LARGEST_INTEGRAL
    if bright > 0.8 and low > 0:
        if dim > 0.2 and (could_count or edges.max() < _LARGEST_TRANSMISSION):
            return "intensity"
        if abs(edges.max() - 1) < 0.05:
            return "intensity"
    # Counts that fall off towards both edges may only show the profile of the beam.
    if dim < 0.2 and bright < 0.8 and (may_be_dark_field or not could_count):
        return "line-integrals"
    return None


def open_beam_level(sample: np.ndarray) -> float:
    """Return the intensity of the open beam in a sample from which the darks are subtracted: 1 for transmissions."""
    profile, edges = _profile(sample)
    level = edges.max()
    if level < 0.9 * np.quantile(profile, 0.98):  # the object covers both edges
        level = np.quantile(sample[np.isfinite(sample)], 0.999)
    return 1.0 if 0 < level < _LARGEST_TRANSMISSION else float(level)


def _profile(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of each bin, and the level at the two edges of the detector."""
    good = np.isfinite(sample)
    counts = good.sum((0, 1))
    profile = np.where(good, sample, 0).sum((0, 1), dtype=float)[counts > 0] / counts[counts > 0]
    if not len(profile):
        return np.zeros(1), np.zeros(2)
    width = max(min(3, len(profile) // 8), len(profile) // 40, 1)
    return profile, np.array([np.median(profile[:width]), np.median(profile[-width:])])
