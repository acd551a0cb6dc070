"""Tell intensities from line integrals, and find the level of the open beam where there are no flats."""

import numpy as np

from ..preprocessing.shadows import lit_lines
from ..readings import as_slice

_LARGEST_INTEGRAL = 20  # a transmission of 2e-9
_LARGEST_TRANSMISSION = 1.3
_LEVEL = 0.3  # the share by which the beam may dim within a few bins of a blade, where a tube's wall falls by half
_STEADY = 0.05  # the share by which air may vary from view to view and from row to row
_VIEWS = 32  # that show how bright a slice is
_LIT = 0.95  # the share of the brightest slice's intensity below which another may lie behind a blade


def guess_kind(sample: np.ndarray, *, may_be_dark_field: bool) -> str | None:
    """Return the kind of a sample (slices, views, bins), or None if it could be either.

    An object is darker than the air beside it in intensity, and higher in line integrals. So it is in the dark-field
    images of an electron microscope, which are linear in thickness but have any scale and background.
    """
    if len(bins := _lit_bins(sample)) < sample.shape[-1] and _is_beam(_lit_slices(sample), bins):
        return "intensity"
    return _kind_by_edges(sample, may_be_dark_field)


def _kind_by_edges(sample: np.ndarray, may_be_dark_field: bool) -> str | None:
    is_count = sample.dtype.kind in "iu"
    profile, edges = _profile(sample)
    low, high = np.quantile(profile, [0.02, 0.98])
    if not high > low:
        return None
    dim, bright = (np.sort(edges) - low) / (high - low)
    could_count = is_count or edges.max() > _LARGEST_INTEGRAL
    # The object may always cover one end, as in a half fan. Counts fade away behind it, while line integrals fall to
    # zero at its outline.
    fades = (_lit_slices(sample) > 0).mean() > 0.99 or (
        sample.min() >= 0 and np.count_nonzero((0.002 * high < profile) & (profile < 0.05 * high)) > 2
    )
    is_open = fades and bright > 0.8 and _is_steady(sample[..., :: -1 if edges.argmax() else 1])
    if is_open and not may_be_dark_field and (could_count or abs(edges.max() - 1) < 0.05):
        return "intensity"
    if dim < 0.2 and abs(edges.min()) < 0.05 * high:
        return "line-integrals"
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
    sample = _lit_slices(sample[..., as_slice(_lit_bins(sample))])
    profile, edges = _profile(sample)
    level = edges.max()
    if level < 0.9 * np.quantile(profile, 0.98):  # the object covers both edges
        level = np.quantile(sample[np.isfinite(sample)], 0.999)
    return 1.0 if 0 < level < _LARGEST_TRANSMISSION else float(level)


def _lit_bins(sample: np.ndarray) -> range:
    """Return the bins that no collimator shades, if the sample is counts."""
    with np.errstate(all="ignore"):
        return lit_lines(-np.log(sample.astype(np.float32)))


def _lit_slices(sample: np.ndarray) -> np.ndarray:
    brightest = np.quantile(np.nan_to_num(sample[:, :: -(-sample.shape[1] // _VIEWS)], posinf=0), 0.98, axis=(1, 2))
    return sample[brightest >= min(_LIT * brightest.max(), brightest.max())]


def _is_beam(sample: np.ndarray, bins: range) -> bool:
    """Tell the beam in these bins from line integrals that rise as steeply: it is brightest and level by a blade."""
    profile, edges = _profile(lit := sample[..., as_slice(bins)])
    low, high = np.quantile(profile, [0.02, 0.98])
    if not (lit.dtype.kind in "iu" or high > _LARGEST_INTEGRAL or abs(edges.max() - 1) < _STEADY):
        return False
    ends = [profile[:3]] * (bins.start > 0) + [profile[-3:]] * (bins.stop < sample.shape[-1])
    is_beside = any(end.max() - low > 0.6 * (high - low) > 0 and np.ptp(end) < _LEVEL * end.max() for end in ends)
    return is_beside or _kind_by_edges(lit, False) == "intensity"


def _is_steady(sample: np.ndarray) -> bool:
    """Tell whether the first bins read about the same in most views and slices."""
    first = np.nan_to_num(_lit_slices(sample)[..., : _edge_width(sample.shape[-1])].astype(float)).mean(-1)
    low, high = np.quantile(first, [0.25, 0.75])
    return bool(high - low < _STEADY * high)


def _edge_width(n_bins: int) -> int:
    return max(min(3, n_bins // 8), n_bins // 40, 1)


def _profile(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of each bin, and the level at the two edges of the detector."""
    good = np.isfinite(sample)
    counts = good.sum((0, 1))
    profile = np.where(good, sample, 0).sum((0, 1), dtype=float)[counts > 0] / counts[counts > 0]
    if not len(profile):
        return np.zeros(1), np.zeros(2)
    width = _edge_width(len(profile))
    return profile, np.array([np.median(profile[:width]), np.median(profile[-width:])])
