"""Look for an image that fits noise-free data exactly, pixel by pixel."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from torch import Tensor

from ...samplers import gibbs
from ...solvers.levels import nearest_label
from .calibration import Calibration
from .evidence import Evidence
from .noise import in_shadow, roughness
from .progress import Progress
from .scales import Scale
from .search import anneal, refine
from .settings import Settings
from .smoothness import USUAL

_EXACT = 0.02  # of what one pixel adds to a ray
_QUIET_SHARE = 0.15  # of the rays beside the object; thin parts of it darken others
_LEAST_VIEWS = 3  # two fit many images exactly
_CHAINS = 2
_ROUNDS = (1, 2, 4)  # sweeps of each round, in units of the annealing's steps
_MOST_VISITS = 4 * 10**7  # pixels times sweeps, for one such unit
_HOPELESS = 0.45  # a misfit, in the unit of _EXACT, that no further round mends


def is_noise_free(finest: Scale, evidence: Evidence, calibration: Calibration) -> bool:
    """Say whether one slice's readings could be the exact projections of an image."""
    as_read = calibration == Calibration(calibration.levels) and finest.A.data_shape == evidence.b.shape[1:]
    if not as_read or finest.A.beam.n_views < _LEAST_VIEWS:
        return False
    b, used = evidence.b, evidence.weights > 0
    beside = roughness(b, used, lag=1)[used & ~in_shadow(b, used)]
    return bool((beside < 0.1 * _EXACT * _pixel(finest, calibration)).float().mean() > _QUIET_SHARE)


def exact_images(
    scales: Sequence[Scale],
    evidence: Evidence,
    slices: Sequence[int],
    calibration: Calibration,
    settings: Settings,
    progress: Progress,
) -> dict[int, Tensor]:
    """Return, by slice, the labels of those `slices` whose readings an image of the levels alone reproduces."""
    found = {}
    for index in slices:
        progress.slices = [index]
        labels = _exact_image(scales, evidence[[index]], calibration, settings, progress)
        if labels is not None:
            found[index] = labels
    return found


def _pixel(finest: Scale, calibration: Calibration) -> float:
    """Return the least that a change of one pixel adds to a ray through it."""
    return min(high - low for low, high in pairwise(calibration.levels)) * finest.A.grid.pixel_size


def _exact_image(
    scales: Sequence[Scale], evidence: Evidence, calibration: Calibration, settings: Settings, progress: Progress
) -> Tensor | None:
    """Come close by the relaxed search, and place the last pixels by Gibbs sampling, cooled again and again."""
    A, levels = scales[-1].A, calibration.levels
    b, used, values = evidence.b[0], evidence.weights[0] > 0, evidence.b.new_tensor(levels)
    pixel = _pixel(scales[-1], calibration)
    settings = replace(settings, noise=0, smoothness=USUAL, chains=min(settings.chains, _CHAINS), coupling=0)
    problem = replace(evidence, weights=used[None].to(b)), calibration, settings
    x = anneal(scales[0], *problem, progress)
    if scales[0] is not scales[-1]:
        x = refine(scales[1:], *problem, progress, x)
    images = values[nearest_label(x[:, 0], values)]
    sweeps = min(settings.iterations, _MOST_VISITS // images[0].numel() + 1)
    for attempt, length in enumerate((*_ROUNDS, 0)):
        misfits = ((A(images) - b) * used).square().sum((1, 2)).div(used.sum()).sqrt() / pixel
        if len(fitting := images[misfits < _EXACT]):
            # Two images that both fit show that the data do not decide, and the usual search says where.
            return nearest_label(fitting[0], values) if (fitting == fitting[0]).all() else None
        if not length or progress.stopped or (attempt and misfits.min() > _HOPELESS):
            break
        cooled = gibbs(
            A,
            b,
            levels=levels,
            noise=(0.9 * pixel, 0.25 * pixel),
            smoothness=1.0,
            iterations=length * sweeps,
            x0=images,
            ignore=~used,
            interior=0.05,
            chains=settings.chains,
            seed=(settings.seed + attempt) % 2**63,
        )
        if cooled.interrupted:
            raise KeyboardInterrupt
        images = cooled.images
    return None
