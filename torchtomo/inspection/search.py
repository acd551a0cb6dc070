"""Where a new feature might explain some of the residuals. Scores are in standard deviations."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..kernels.inspection.images import correlate
from ..kernels.inspection.points import LINEAR_VARIANCE, collect, match, peaks
from ..kernels.threads import run_tasks, thread_count
from .features import Bump, Seed
from .noise import smoothed
from .shape import Shape
from .views import gaussian_taps

# Each size of blob that is looked for: its diameter, the step of its lattice, and how many steps that reaches outside.
_BLOBS = ((2.2, 1, 0), (4.5, 2, 2), (9.0, 4, 2), (18.0, 8, 2))
DIAMETERS = [diameter for diameter, _, _ in _BLOBS]
_PROMISING = 4.0
_MOST_SEEDS = 48  # of each size, at a time
_MOST_BUMPS = 120  # at a time, over the width in pixels
_PROBES = 32  # images of noise; the spread of their scores is good to an eighth


class Candidate(NamedTuple):
    """A feature, and the spread that scores of its kind have all over the part, which noise alone would make one."""

    feature: Bump | Seed
    null: float


class Scene(NamedTuple):
    """What a search needs of a fit. `points` are the displaced patches, and `blur` the variance of a point's image."""

    shape: Shape
    points: np.ndarray
    matrices: np.ndarray
    gains: np.ndarray
    blur: float


def ball_maps(gains: np.ndarray, residuals: np.ndarray, weights: np.ndarray, variance: float) -> np.ndarray:
    """Return what `match` needs for a unit of volume whose image is a Gaussian of this variance."""
    responses = smoothed(gains * weights * residuals, gaussian_taps(variance - LINEAR_VARIANCE))
    variances = smoothed(np.square(gains) * weights, gaussian_taps(variance / 2)) / np.float32(4 * math.pi * variance)
    return np.stack([responses, variances], -1)


def matched(points: np.ndarray, matrices: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """Return `match`'s response and variance at each point, (2, points)."""
    pieces = np.array_split(points, thread_count())
    results: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    run_tasks(lambda k: results.update({k: match(pieces[k], matrices, maps)}), len(pieces))
    return np.concatenate([results[k] for k in range(len(pieces))], 1)


def find_seeds(scene: Scene, residuals: np.ndarray, weights: np.ndarray) -> tuple[list[Candidate], list[float]]:
    """Match a ball of each size to the residuals, all over the part and around it. Also return each size's null."""
    solid, found, nulls = scene.shape.solid, [], [1.0] * len(_BLOBS)
    for size, (diameter, step, margin) in enumerate(_BLOBS):
        stride, between = max(round(step / solid.cell), 1), max(round(solid.cell / step), 1)
        offsets = (
            solid.cell * (np.array(list(itertools.product(range(between), repeat=3))) - (between - 1) / 2) / between
        )
        for body, lattice in enumerate(scene.shape.places(stride, margin)):
            if not len(lattice):
                continue
            maps = ball_maps(scene.gains[:, body], residuals, weights, scene.blur + diameter**2 / 20)
            places, scores, null = [], [], 1.0
            for offset in offsets.astype(np.float32):
                responses, variances = matched(lattice + offset, scene.matrices, maps)
                score = responses / np.sqrt(variances.clip(1e-20))
                null = _null(score)
                high = np.flatnonzero(abs(score) > _PROMISING * null)
                places.append(lattice[high] + offset)
                scores.append(score[high])
            points, score = np.concatenate(places).astype(float), np.concatenate(scores)
            is_inside = solid.label_at(points) > 0
            order = np.argsort(-abs(score))
            order = order[(is_inside | (score > 0))[order]]  # nothing can be missing from the air
            for k in peaks(points, order, diameter + 1.5, _MOST_SEEDS * 2 // (1 + step)):
                found.append(Candidate(Seed(points[k], diameter / 2, body, np.sign(score[k]), is_inside[k]), null))
            nulls[size] = max(nulls[size], null)
    return found, nulls


def bump_responses(scene: Scene, images: Iterable[np.ndarray], channels: int) -> list[np.ndarray]:
    """Return the products (nodes, channels) of each kind of bump's images with each view's (rows, bins, channels)."""
    sums, taps = np.zeros((len(scene.points), channels), np.float32), gaussian_taps(scene.blur - LINEAR_VARIANCE)
    for matrix, gains, image in zip(scene.matrices, scene.gains, images, strict=True):
        collect(sums, scene.points, scene.shape.patches.bodies, matrix, gains, correlate(image, taps, 1))
    return [kind.volumes @ (kind.pooling @ sums) for kind in scene.shape.bump_kinds]


def bump_sensitivities(scene: Scene, weights: np.ndarray) -> list[np.ndarray]:
    """Return the score that a bump of unit height would have at each node: the spread of its response to noise."""
    rows, bins = weights.shape[1:]
    noise = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (rows + len(weights), bins, _PROBES))
    images = (noise[view : view + rows] * np.sqrt(own)[..., None] for view, own in enumerate(weights))
    return [np.sqrt(np.square(responses).mean(1)).clip(1e-6) for responses in bump_responses(scene, images, _PROBES)]


def find_bumps(
    scene: Scene, residuals: np.ndarray, weights: np.ndarray, sensitivities: list[np.ndarray]
) -> tuple[list[Candidate], list[float]]:
    """Match each kind of bump to the residuals, all over the surface. Also return each kind's null."""
    found, nulls, shape = [], [], scene.shape
    responses = bump_responses(scene, (residuals * weights)[..., None], 1)
    for kind, response, sensitivity in zip(shape.bump_kinds, responses, sensitivities, strict=True):
        scores = abs(response[:, 0]) / sensitivity
        nulls.append(_null(scores))
        order = np.argsort(-scores)[: (scores > _PROMISING * nulls[-1]).sum()]
        places = np.column_stack([kind.nodes.points, kind.width * kind.nodes.normals * (not kind.through)])
        for node in peaks(places, order, 1.1 * kind.width, round(_MOST_BUMPS / kind.width)):
            found.append(Candidate(Bump.on(shape, kind.nodes, node, kind.width, kind.through), nulls[-1]))
    return found, nulls


def _null(scores: np.ndarray) -> float:
    return max(1.0, float(np.median(abs(scores[:: len(scores) // 20000 + 1]))) / 0.6745)
