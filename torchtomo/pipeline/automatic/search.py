"""Search for an image from coarse to fine, in several chains that each see their own noise."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .calibration import Calibration
from .evidence import Evidence
from .forces import Force, heat, rim_force, unshrink, wobble
from .progress import Progress
from .relaxation import Descent, typical_gap
from .scales import Scale
from .settings import Settings
from .stages import annealing, refining, refining_steps

_NEARLY_AS_LOW = 1.025
_NOISE_SHARE, _WOBBLE_SHARE = 0.5, 0.3

Guide = Callable[[Descent], Force]  # makes a learned prior's force for a descent


def anneal(
    scale: Scale,
    evidence: Evidence,
    calibration: Calibration,
    settings: Settings,
    progress: Progress,
    guides: Sequence[Guide] = (),
) -> Tensor:
    """Return each chain's coarse images, (chains, slices, rows, cols).

    Chains that end nearly as low in energy as the best one take the places of the others.
    """
    levels, generators = list(calibration.levels), _generators(settings, 0)
    room, rim = evidence.room(scale), evidence.rim(scale)
    start = room.new_full((settings.chains, *room.shape), levels[0])
    descent = Descent(evidence.misfit(scale, calibration), start, room, typical_gap(levels))
    stage = annealing(descent, settings.tension, settings.iterations)
    forces = [heat(descent, generators), rim_force(descent, rim, levels), *(guide(descent) for guide in guides)]
    progress.run(descent, stage.run(descent, levels, forces, settings.coupling * scale.factor))
    energies, order = stage.energy(descent, levels).sort(stable=True)
    good = max(1, int((energies <= _NEARLY_AS_LOW * energies[0]).sum()))
    return descent.x[order[torch.arange(settings.chains) % good]]


def refine(
    scales: Sequence[Scale],
    evidence: Evidence,
    calibration: Calibration,
    settings: Settings,
    progress: Progress,
    x: Tensor,
    guides: Sequence[Guide] = (),
) -> Tensor:
    """Carry the chains' images through `scales`. Pixels along the edges stay partly filled.

    Each chain's readings and prior are disturbed by their own noise, which makes the chains' minima spread as samples
    of the posterior would. Only a share of that noise is used, since all of it would make specks that do not cancel.
    """
    levels, generators = list(calibration.levels), _generators(settings, 1)
    sizes = _NOISE_SHARE * settings.noise * torch.where(evidence.weights > 0, evidence.weights.rsqrt(), 0)
    jitter = sizes * _balanced(sizes, generators)
    for index, scale in enumerate(scales):
        misfit = evidence.misfit(scale, calibration)
        misfit.b = misfit.b + scale.average(jitter, evidence.weights)[0]
        descent = Descent(misfit, scale.resample(x), evidence.room(scale), typical_gap(levels))
        draws = _balanced(descent.room.expand(2, -1, -1, -1), generators).movedim(1, 0)
        stage = refining(descent, settings.tension, refining_steps(settings.iterations, index))
        forces = [unshrink(descent), wobble(_WOBBLE_SHARE * draws, settings.smoothness)]
        forces += [guide(descent) for guide in guides]
        progress.run(descent, stage.run(descent, levels, forces, settings.coupling * scale.factor))
        x = descent.x
    return x


def refinement_steps(scales: Sequence[Scale], iterations: int) -> int:
    """Return how many steps `refine` takes on all but the first of `scales`."""
    return sum(refining_steps(iterations, index) for index in range(len(scales) - 1))


def _generators(settings: Settings, stage: int) -> list[torch.Generator]:
    seeds = np.random.SeedSequence([settings.seed, stage]).generate_state(settings.chains, np.uint64)
    return [torch.Generator().manual_seed(int(seed)) for seed in seeds]


def _balanced(like: Tensor, generators: Sequence[torch.Generator]) -> Tensor:
    """Return normal deviates for each chain. Pairs of chains have opposite ones, so that their mean is unbiased."""
    draws = [torch.randn(like.shape, generator=generator) for generator in generators[1::2]]
    lone = [torch.zeros(like.shape)] * (len(generators) % 2)
    return torch.stack([*draws, *(-draw for draw in draws), *lone]).to(like)
