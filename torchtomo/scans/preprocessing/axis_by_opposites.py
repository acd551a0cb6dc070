"""Find the rotation axis as the point about which rays mirror those that run the other way."""

import math

import numpy as np
from scipy import fft, ndimage

from ...geometry import FanBeam, ParallelBeam
from ..detector import ray_angles

_TURN = 2 * math.pi
_FINEST_STEP, _WIDEST_STEP = math.radians(0.5), math.radians(15.1)
_MOST_PAIRS = 48
_LARGEST_MISMATCH = 0.2  # unrelated readings give 1


def axis_by_opposites(b: np.ndarray, angles: np.ndarray, beam: ParallelBeam | FanBeam) -> tuple[float, float] | None:
    """Return the axis and its standard error, from line integrals (slices, views, bins).

    The readings are resampled to pairs of parallel views half a turn apart. The two ends of a half turn make one such
    pair, once each is extrapolated to the middle of the gap between them.
    """
    b, angles = _thinned(b, angles)
    n_bins = b.shape[-1]
    if len(angles) < 8 or (step := float(np.median(np.diff(angles)))) > _WIDEST_STEP:
        return None
    # Blurred by about as much as they move in one step, the views change linearly from one to the next.
    blur = max(1.0, n_bins * step / 4)
    b = ndimage.gaussian_filter1d(b, blur, mode="nearest")
    gap = (angles[-1] + angles[0] + math.pi) / 2 - math.pi
    directions = gap + step * np.arange(-round(math.pi / 2 / step), round(math.pi / step))

    axis, bins = (n_bins - 1) / 2, np.arange(n_bins, dtype=float)
    for _ in range(3 if isinstance(beam, FanBeam) else 1):
        # A fan's rays depend a little on the axis, and mirror each other in angle.
        rays = ray_angles(beam, axis) if isinstance(beam, FanBeam) else np.zeros(n_bins)
        places = np.interp(np.linspace(rays[0], rays[-1], n_bins), rays, bins) if rays.any() else bins
        sides = [directions[:, None] + half + np.interp(places, bins, rays) for half in (0, math.pi)]
        known = [_is_measured(side, angles, step) for side in sides]
        useful = np.flatnonzero((known[0] & known[1][:, ::-1]).any(1))
        if not len(useful):
            return None
        useful = useful[:: math.ceil(len(useful) / _MOST_PAIRS)]
        masks = [mask[useful] for mask in known]
        for mask in masks:
            mask[:, : round(blur)] = mask[:, n_bins - round(blur) :] = False
        views = [_resample(b, angles, side[useful], places) for side in sides]
        is_full_turn = angles[-1] - angles[0] > 1.5 * math.pi
        found = _best_mirror(views, masks, 0.04 if is_full_turn else 0.3, blur)
        if found is None:
            return None
        axis, error = float(np.interp(found[0], bins, places)), found[1]
    return axis, error


def _thinned(b: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort the views from the end of their widest gap, and average those that are very close, to lower the noise."""
    order = np.argsort(angles % _TURN)
    turned = angles[order] % _TURN
    first = (np.diff(turned, append=turned[0] + _TURN).argmax() + 1) % len(order)
    order, turned = np.roll(order, -first), np.concatenate([turned[first:], turned[:first] + _TURN])
    starts = [0]
    for index, angle in enumerate(turned):
        if angle - turned[starts[-1]] > 0.99 * _FINEST_STEP:
            starts.append(index)
    counts = np.diff(starts, append=len(order))
    return np.add.reduceat(b[:, order], starts, 1) / counts[:, None], np.add.reduceat(turned, starts) / counts


def _between(wanted: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the view before each wanted angle, and the share of the way to the next. The ends extrapolate."""
    start = (angles[0] + angles[-1]) / 2 - math.pi
    wanted = (wanted - start) % _TURN + start
    before = (np.searchsorted(angles, wanted) - 1).clip(0, len(angles) - 2)
    return before, (wanted - angles[before]) / np.diff(angles)[before]


def _is_measured(wanted: np.ndarray, angles: np.ndarray, step: float) -> np.ndarray:
    before, share = _between(wanted, angles)
    return np.minimum(abs(share), abs(share - 1)) * np.diff(angles)[before] < 0.8 * step


def _resample(b: np.ndarray, angles: np.ndarray, wanted: np.ndarray, places: np.ndarray) -> np.ndarray:
    before, share = _between(wanted, angles)
    left = places.astype(int).clip(0, b.shape[-1] - 2)
    first, second = (
        b[:, view, left] * (left + 1 - places) + b[:, view, left + 1] * (places - left) for view in (before, before + 1)
    )
    return first + share * (second - first)


def _best_mirror(
    views: list[np.ndarray], masks: list[np.ndarray], least_overlap: float, blur: float
) -> tuple[float, float] | None:
    """Return the centre about which two sets of views (slices, pairs, bins) mirror each other best, and its error."""
    n_slices, _, n_bins = views[0].shape
    size = fft.next_fast_len(2 * n_bins, real=True)
    level = views[0].mean((1, 2), keepdims=True)
    p, q = (
        [fft.rfft(mask * (view - level) ** n, size) for n in range(3)] for view, mask in zip(views, masks, strict=True)
    )

    def total(m: int, n: int) -> np.ndarray:
        """Sum ``p[j]**m * q[k - j]**n`` over the overlap, for each slice and each centre k / 2."""
        return fft.irfft((p[m] * q[n]).sum(1), size)[:, : 2 * n_bins - 1]

    count = total(0, 0)[0].clip(min=1)
    squares, sums = total(2, 0) + total(0, 2), (total(1, 0), total(0, 1))
    # A difference in level between the two sides is the beam's drift, and says nothing of the axis.
    misfit = (squares - 2 * total(1, 1) - (sums[0] - sums[1]) ** 2 / count).sum(0).clip(min=0) / count
    variance = (squares - (sums[0] ** 2 + sums[1] ** 2) / count).sum(0) / count
    # Air matches air at any centre, so the misfit counts relative to what there is to see.
    floor = 1e-4 * variance.max() + 1e-12 * np.square(level).sum() + 1e-300
    mismatch = np.where(count >= max(least_overlap * count.max(), 8), (misfit + floor) / (variance + floor), np.inf)
    best = int(mismatch.argmin())
    if mismatch[best] > _LARGEST_MISMATCH or np.isfinite(mismatch[best - 1 : best + 2]).sum() < 3:
        return None
    low, middle, high = mismatch[best - 1 : best + 2]
    curvature = low - 2 * middle + high
    if curvature <= 0:
        return None
    independent = max(1.0, count[best] * math.sqrt(n_slices) / (4 * blur))
    error = math.sqrt(2 * misfit[best] / (variance[best] + floor) / curvature / independent) / 2
    return (best + (low - high) / (2 * curvature)) / 2, error
