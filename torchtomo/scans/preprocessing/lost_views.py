"""Find the views in which the beam was lost, dimmed or blocked.

Neighbouring views of a sparse scan differ a lot, and those of a wide or hardening object even differ in their sum. So
each test asks for something that no object does, and for a margin far beyond the scatter of the other views.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..readings import REPAIRED, Readings
from .profiles import median_of_five

_LEAST_VIEWS, _LEAST_BINS = 4, 16
_STRIPS = 32  # across the detector; a view is judged by their means
_DIM, _DARK = math.log(1.25), math.log(10)  # a fifth of the beam is missing, or nine tenths
_CLOSE = math.radians(10)  # views this close together look alike
_LEAST_CLOSE_VIEWS = 16
_NARROWEST = 0.2  # of the detector; a narrower shadow may be that of a detail of the object
_WINDOW = 11  # views that show how much the scan usually changes from one to the next


class LostViews(NamedTuple):
    """For each view: whether it is of no use, and else by how much all its readings are too high."""

    is_lost: Tensor
    dimming: Tensor


def find_lost_views(sample: Readings, angles: np.ndarray) -> LostViews:
    """Judge the views of a sample (slices, views, bins) by each other. `angles` count from the start of the scan."""
    n_views, n_bins = sample.sinogram.shape[-2:]
    is_lost, dimming = np.zeros(n_views, bool), np.zeros(n_views)
    if n_views >= _LEAST_VIEWS and n_bins >= _LEAST_BINS:
        if sample.faults is not None:
            is_lost = _are_unreadable(sample.faults)
        judged = np.flatnonzero(~is_lost)
        judged = judged[angles[judged].argsort(kind="stable")]
        views = sample.sinogram.mean(0)
        found, _ = first = _judge(_strips(views, _STRIPS)[judged], angles[judged])
        if any(each.any() for each in first):
            # A failing pixel can sway the sums, and so can the median that removes it, where it removes a wire too.
            confirmed, dimming[judged] = _judge(_strips(median_of_five(views), _STRIPS)[judged], angles[judged])
            is_lost[judged] = found & confirmed
    return LostViews(torch.from_numpy(is_lost), torch.from_numpy(dimming))


def _strips(views: Tensor, count: int) -> np.ndarray:
    return torch.nn.functional.adaptive_avg_pool1d(views, min(count, views.shape[-1] // 2)).double().numpy()


def _are_unreadable(faults: Tensor) -> np.ndarray:
    """Without a beam, about half the counts are below the dark field, all over the detector."""
    shares = _strips((faults == REPAIRED).float().mean(0), 4)
    shares -= np.quantile(shares, 0.1, axis=0)
    return (shares.min(1) > 0.15) | (shares.mean(1) > 0.6)


def _judge(strips: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which views are lost and how much the others are dimmed, from (views, strips) in order of angle."""
    if len(strips) < _LEAST_VIEWS:
        return np.zeros(len(strips), bool), np.zeros(len(strips))
    gaps = np.diff(angles)
    is_close = (gaps <= min(_CLOSE, 3 * np.median(gaps)) + 1e-6) & (len(strips) >= _LEAST_CLOSE_VIEWS)
    is_dense = is_close.mean() > 0.5
    floor, mean = strips.min(1), strips.mean(1)  # the floor is air, if the view shows any

    # Only a lack of beam raises all readings of a view. A wide plate that turns to cover the air loses in the mean.
    rise = floor - np.quantile(floor, 0.2)
    is_raised = _are_stepped_up(floor, is_close, _DIM, share=0.2) & _are_stepped_up(mean, is_close, _DIM / 2, share=0.2)
    is_raised |= (_deviations(floor) > 30) & (rise > (_DARK if is_dense else _DIM))
    is_raised &= mean - np.quantile(mean, 0.2) > 0.2 * rise
    if is_raised.all():
        return ~is_raised, np.zeros(len(strips))
    rise = floor - np.interp(angles, angles[~is_raised], floor[~is_raised])
    shadow = strips - floor[:, None]
    height, mass = np.median(shadow.max(1)[~is_raised]), np.median(shadow.mean(1)[~is_raised])
    is_lost = is_raised & ((rise > _DARK) | (shadow.max(1) < height / 4))

    dimming = np.where(is_raised & ~is_lost, rise, 0)
    strips, lit = strips - dimming[:, None], np.flatnonzero(~is_lost)
    if len(lit) >= _LEAST_VIEWS:
        follows = is_close[lit[:-1]] & (np.diff(lit) == 1)
        is_lost[lit] = _are_covered(strips[lit], height, mass) | _are_blank(strips[lit], height, mass)
        is_lost[lit] |= _are_suddenly_covered(strips[lit], follows, height, mass)
    if is_dense and is_lost.any() and not is_lost.all():
        is_lost = _with_flanks(is_lost, strips.mean(1), mass)
    return is_lost, np.where(is_lost, 0, dimming)


def _are_covered(strips: np.ndarray, height: float, mass: float) -> np.ndarray:
    """Tell in which views something darker than the object reaches in from an end of the detector."""
    mean = strips.mean(1)
    is_dark = strips - np.median(strips, 0) > max(_DARK / 2, 1.25 * height)
    is_wide = is_dark[:, [0, -1]].any(1) & (is_dark.mean(1) > _NARROWEST)
    return is_wide & (_deviations(mean) > 10) & (mean - np.median(mean) > mass / 4)


def _are_suddenly_covered(strips: np.ndarray, is_close: np.ndarray, height: float, mass: float) -> np.ndarray:
    """Tell which views lie between a sudden darkening of a wide part of the detector and its end."""
    least, changes = max(0.15 * mass, 0.05 * height), np.diff(strips, axis=0)
    is_wide = (changes * np.sign(changes.mean(1, keepdims=True)) > least).mean(1) > _NARROWEST
    return _are_stepped_up(strips.mean(1), is_close & is_wide, least, share=0.5)


def _are_blank(strips: np.ndarray, height: float, mass: float) -> np.ndarray:
    """Tell which views lack an object that covers the detector's centre in most, and so cannot have turned away."""
    mean, air = strips.mean(1), np.median(strips.min(1))
    covers_centre = np.median(strips[:, strips.shape[1] // 2]) - air > height / 5
    return covers_centre & (mean - air < mass / 10) & (np.ptp(strips, axis=1) < height / 4) & (_deviations(mean) < -10)


def _with_flanks(is_lost: np.ndarray, mean: np.ndarray, mass: float) -> np.ndarray:
    """Add the views on either side of lost ones into which a shadow still reaches."""
    sound = mean[~is_lost]
    is_high = mean - np.median(sound) > max(8 * _scatter(sound), 0.03 * mass)
    return ndimage.binary_propagation(is_lost, mask=is_lost | is_high)


def _are_stepped_up(values: np.ndarray, is_close: np.ndarray, least: float, share: float) -> np.ndarray:
    """Tell which values lie a sudden step above the level that the lowest `share` of them reach."""
    steps = np.diff(values)
    usual = np.maximum(ndimage.percentile_filter(abs(steps), 25, _WINDOW), np.quantile(abs(steps), 0.25))
    level = np.cumsum(np.r_[0, np.where(is_close & (abs(steps) > np.maximum(25 * usual, least / 2)), steps, 0)])
    level -= np.quantile(level, share, method="lower")
    # A step up may have been undone gradually.
    return (level > least) & (values - np.quantile(values, share) > least)


def _scatter(values: np.ndarray) -> float:
    return float(np.median(abs(values - np.median(values))))


def _deviations(values: np.ndarray) -> np.ndarray:
    """Return each value's distance from the median, in units of the median distance."""
    return (values - np.median(values)) / max(_scatter(values), 1e-12)
