"""How far each pixel may be trusted: by its noise, and by how well the model explains its surroundings."""

from typing import NamedTuple

import numpy as np

from ..kernels.inspection.images import correlate
from .views import gaussian_taps, spread

_LEAST_NOISE = 1e-3  # of the open beam; the model itself is no better
_LEAST_EDGE_ERROR = 0.01  # pixels
_SMALL = 1.4  # pixels²: the variance of the image of a small pore
_WINDOW = 8.0  # pixels; a pore's own image is a small part of it, and so hardly hides itself
_CHANCE = 0.4  # how far pure noise takes the mean square in a window above one
_TAILS = 1.0  # the highest of a million Laplace variates is about twice that of as many normal ones
_SPIKE = 8.0  # standard deviations
_BRIGHTNESS_STEPS = 6


class Weights(NamedTuple):
    """Reciprocal variances: of the `noise` alone, with that of the `edges`, and with all local misfit in `total`."""

    noise: np.ndarray
    edges: np.ndarray
    total: np.ndarray
    clutter: float  # by which a score overstates the evidence; 1 where the model leaves only noise


def weigh(residuals: np.ndarray, intensities: np.ndarray, usable: np.ndarray, shadow: np.ndarray) -> Weights:
    """Measure the weights on the residuals, all (views, rows, bins). `shadow` is where the part is."""
    noise = _noise_variances(residuals, intensities, usable & shadow)
    slopes = np.square(np.gradient(intensities, axis=(1, 2))).sum(0)
    # An outline is never quite where the model has it, which errs in proportion to the slope.
    steep = (slopes > np.quantile(slopes[shadow][::7], 0.85)) & usable
    excess = (np.square(residuals[steep]) / 1.64 - noise[steep]) / slopes[steep]  # 80% of squares are below 1.64
    error = max(float(np.quantile(excess, 0.8)) if len(excess) else 0, _LEAST_EDGE_ERROR**2)
    edges = usable / (noise + error * slopes)
    edges[_spikes(residuals * np.sqrt(edges))] = 0
    # What matters to a search for pores is the misfit at their size, where errors that are smooth add up.
    taps = gaussian_taps(_SMALL)
    scores = smoothed(residuals * np.sqrt(edges), taps / np.linalg.norm(taps))
    excess = (spread(np.square(scores), _WINDOW) - _CHANCE).clip(1)
    # What a model leaves unexplained has heavy tails, and so higher peaks than noise of the same variance.
    clutter = 1 + _TAILS * (1 - 1 / float(np.median(excess[shadow & usable][::5])))
    return Weights((edges > 0) / noise, edges, edges / excess, clutter)


def _spikes(scores: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the pixels that stand out alone or in a line, as dead ones do. The detector blurs all that is real."""
    views, rows, bins = np.nonzero(abs(scores) > _SPIKE)
    around = [
        scores[views, (rows + i).clip(0, scores.shape[1] - 1), (bins + j).clip(0, scores.shape[2] - 1)]
        for i, j in ((0, -1), (0, 1), (-1, 0), (1, 0))
    ]
    shares = (around / scores[views, rows, bins]).reshape(2, 2, -1)
    is_alone = abs(shares).max(1).min(0) < 0.12
    return views[is_alone], rows[is_alone], bins[is_alone]


def smoothed(images: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Filter each of (views, rows, bins) along both axes."""
    return np.stack([correlate(image[..., None], taps, 1)[..., 0] for image in images])


def _noise_variances(residuals: np.ndarray, intensities: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return a power of the intensity that fits the roughness of the residuals, whatever their smooth part is."""
    corners = [np.s_[:, i : i + used.shape[1] - 1 : 2, j : j + used.shape[2] - 1 : 2] for i in (0, 1) for j in (0, 1)]
    whole = np.logical_and.reduce([used[corner] for corner in corners])
    a, b, c, d = (residuals[corner][whole] for corner in corners)
    levels = intensities[corners[0]][whole].clip(_LEAST_NOISE)
    if len(levels) < 10 * _BRIGHTNESS_STEPS:
        raise ValueError("the part covers too few of the radiographs' pixels. Check the model's unit and the geometry.")
    groups = np.array_split(np.argsort(levels), _BRIGHTNESS_STEPS)
    x = np.log([np.median(levels[group]) for group in groups])
    y = np.log([np.median(np.square(a - b - c + d)[group]) / 4 / 0.455 + 1e-12 for group in groups])
    # Photons alone give a power of one, and electronics and uneven gains take it towards zero and two.
    power = np.clip((np.cov(x, y)[0, 1] + 0.01) / (np.var(x, ddof=1) + 0.01), 0, 2)
    variances = np.float32(np.exp(np.median(y - power * x))) * intensities.clip(_LEAST_NOISE) ** np.float32(power)
    return variances.clip(_LEAST_NOISE**2)
