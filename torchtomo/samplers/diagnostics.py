"""Whether chains have mixed: the rank-normalised split R-hat and the bulk effective sample size.

Both follow Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and localization: an
improved R-hat for assessing convergence of MCMC" (Bayesian Analysis, 2021). ArviZ, which the tests
hold them to, loops over the quantities in Python. Here all pixels are computed at once.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special
import torch
from torch import Tensor

LEAST_DRAWS = 4  # of a chain, so that each of its halves has a variance
MOST_ENERGY_R_HAT = 1.05
MOST_PIXEL_R_HAT = 1.1  # looser, because the largest of many pixels' values has more chances to be high
_PIECE = 2**20  # values worked on at a time


class Diagnostics(NamedTuple):
    """R-hat and the effective sample size, each in the shape of one draw."""

    r_hat: Tensor
    ess: Tensor


def diagnose(draws: Tensor) -> Diagnostics:
    """Return the diagnostics of each quantity in ``(chains, draws, ...)``, in float64.

    One that never changes has an R-hat of NaN, and all its draws count. With too few draws both figures are NaN.
    """
    (chains, count), shape = draws.shape[:2], draws.shape[2:]
    values = draws.reshape(chains, count, math.prod(shape)).cpu().numpy()
    r_hat, ess = np.full((2, values.shape[2]), math.nan)
    if count >= LEAST_DRAWS:
        half = count // 2
        ess[:] = 2 * half * chains
        varying = np.flatnonzero(values.max((0, 1)) > values.min((0, 1)))
        step = max(1, _PIECE // (chains * count))
        for first in range(0, len(varying), step):
            some = varying[first : first + step]
            series = values[..., some].transpose(2, 0, 1).astype(float)
            halves = np.concatenate([series[..., :half], series[..., -half:]], 1)
            # Folded about the median, chains that differ only in their spread differ in their mean.
            bulk, folded = (
                _normal_scores(halves),
                _normal_scores(abs(halves - np.median(halves, (1, 2), keepdims=True))),
            )
            with np.errstate(divide="ignore", invalid="ignore"):
                r_hat[some] = np.fmax(_r_hat(bulk), _r_hat(folded))
                ess[some] = np.nan_to_num(_ess(bulk), nan=2 * half * chains)
    return Diagnostics(*(torch.from_numpy(figure).view(shape).to(draws.device) for figure in (r_hat, ess)))


def _normal_scores(series: np.ndarray) -> np.ndarray:
    """Replace each quantity's values, ``(quantities, chains, draws)``, by the normal quantiles of their ranks."""
    from scipy.stats import rankdata  # slow to import

    ranks = rankdata(series.reshape(len(series), -1), axis=1)
    return scipy.special.ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(series.shape)


def _variances(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean variance within chains, and the estimate of the whole distribution's variance."""
    count, within = series.shape[2], (series - series[..., :1]).var(2, ddof=1).mean(1)  # exactly 0 for constant chains
    return within, within * (count - 1) / count + series.mean(2).var(1, ddof=1)


def _r_hat(series: np.ndarray) -> np.ndarray:
    within, pooled = _variances(series)
    return np.sqrt(pooled / within)


def _ess(series: np.ndarray) -> np.ndarray:
    """Return the number of draws over their autocorrelation time, which is summed by Geyer's monotone sequence."""
    _, chains, count = series.shape
    within, pooled = _variances(series)
    size = scipy.fft.next_fast_len(2 * count, real=True)
    spectrum = abs(scipy.fft.rfft(series - series.mean(2, keepdims=True), size)) ** 2
    covariances = scipy.fft.irfft(spectrum.mean(1), size)[:, :count] / count
    correlations = 1 - (within[:, None] - covariances) / pooled[:, None]
    correlations[:, 0] = 1
    last = max(0, (count - 3) // 2)
    evens = correlations[:, : 2 * last + 1 : 2]
    pairs = evens + correlations[:, 1 : 2 * last + 2 : 2]
    # The sum ends before the first pair of lags that is not positive, and takes of that pair only the even lag.
    counted = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    total, end = (np.minimum.accumulate(pairs[:, :-1], axis=1) * counted).sum(1), counted.sum(1, keepdims=True)
    even, pair = np.take_along_axis(evens, end, 1)[:, 0], np.take_along_axis(pairs, end, 1)[:, 0]
    time = 2 * total - 1 + even * ((even > 0) | (pair >= 0))
    return chains * count / np.maximum(time, 1 / math.log10(chains * count))
