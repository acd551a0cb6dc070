"""Take all chains through the stages of a schedule."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..draws import Draws
from ..model import MeasurementModel
from ..model.misfit import Misfit
from ..prior import Prior
from ..progress import Progress
from ..readings import WeightedReadings
from ..schedule import Schedule, Stage
from .descent import Descent, complete
from .seeds import first_fractions
from .spectral_descent import begin_descent

# Of the lowest energy: a chain that ends above this has wrong shapes, and is replaced.
_NEARLY_AS_LOW = 1.025
# Of the noise, added to each refining chain's readings: all of it would leave specks that do not cancel.
_PERTURBATION = 0.5
# Chains that share one pass over the projector's weights, as its kernels allow.
_BATCH_CHAINS = 4
# Pixels in such a batch: more would not stay in the cache.
_BATCH_PIXELS = 2**19
# Pixels of an image that keeps all threads busy, so that its chains run in turn and need less memory.
_LARGE_IMAGE = 2**22


def run_chains(
    model: MeasurementModel,
    prior: Prior,
    readings: WeightedReadings,
    schedule: Schedule,
    seed: int,
    progress: Progress,
    start: Tensor | None = None,
) -> Tensor:
    """Return each chain's images after the last stage, ``(chains, images, *grid)``. Edge pixels stay partly filled.

    Under a spectrum they are fractions, and so is `start`.
    """
    return deque(after_each_stage(model, prior, readings, schedule, seed, progress, start), 1).pop()


def after_each_stage(
    model: MeasurementModel,
    prior: Prior,
    readings: WeightedReadings,
    schedule: Schedule,
    seed: int,
    progress: Progress,
    start: Tensor | None = None,
) -> Iterator[Tensor]:
    """Yield what `run_chains` would return if each stage were the last."""
    dims = model.A.grid.ndim
    start = first_images(model, prior, readings, schedule.stages[0]) if start is None else start
    x = start.expand(schedule.chains, *start.shape)
    stretches = progress.split([stage.cost(dims) * len(x[: stage.most_chains]) for stage in schedule.stages])
    for number, (stage, stretch) in enumerate(zip(schedule.stages, stretches, strict=True)):
        chains = len(x := x[: stage.most_chains])
        misfit = model.misfit(readings, stage.factor, pooled=stage.pools_chains and chains > 2)
        x = _run_stage(misfit, prior, stage, x, model.levels, (seed, number), stretch)
        if not stage.refines and not progress.stopped:
            draws = Draws((seed, number, 1), range(chains), chains, x)
            if (proposed := prior.propose(x, misfit, model.levels, draws, Progress())) is not None:
                follower, settling = prior.following(proposed, model.levels, stage)
                settled = _run_stage(misfit, follower, settling, proposed, model.levels, (seed, number, 3), Progress())
                if follower.allows(settled, model.levels) and _is_accepted(
                    settled, x, misfit, prior, stage, model.levels
                ):
                    x, prior = settled, follower
        yield x


def first_images(model: MeasurementModel, prior: Prior, readings: WeightedReadings, stage: Stage) -> Tensor:
    """Return what a search starts from: air, the prior's own images or, under a spectrum, the first fractions."""
    if (own := prior.first_images(model.levels)) is not None:
        return own.to(readings.b)
    if model.calibration.spectrum:
        return first_fractions(model.scale(stage.factor), Prior(prior.smoothness), readings, model.noise, model.levels)[
            0
        ][0]
    return readings.b.new_full((len(readings), *[1] * model.A.grid.ndim), model.levels[0])


def _run_stage(
    misfit: Misfit,
    prior: Prior,
    stage: Stage,
    start: Tensor,
    levels: tuple[float, ...],
    key: tuple[int, ...],
    progress: Progress,
) -> Tensor:
    """Run one stage in all chains. After a finding stage, the chains of lowest energy take the places of the others.

    While refining, each chain's readings are disturbed by noise of their own, as its prior is. That makes the chains'
    minima spread as samples of the posterior would.
    """

    def begin(batch: range) -> Descent:
        chains, draws = slice(batch.start, batch.stop), Draws(key, batch, len(start), start)
        own = misfit.perturbed(lambda shape: _PERTURBATION * draws.paired(shape)) if stage.refines else misfit
        return begin_descent(own, prior, stage, start[chains], levels, draws=draws, chains=chains)

    x, energies = start.new_empty(*start.shape[: -len(misfit.A.image_shape)], *misfit.A.image_shape), []
    turns = _turns(x, misfit.ties_chains)
    for batches, stretch in zip(turns, progress.split([1] * len(turns)), strict=True):
        descents = [begin(batch) for batch in batches]
        complete(descents, stretch)
        for descent in descents:
            x[descent.chains] = descent.x
            energies += [] if stage.refines else [descent.energy(misfit)]
    return _keep_the_best(x, torch.cat(energies)) if energies else x


def _is_accepted(
    proposed: Tensor, found: Tensor, misfit: Misfit, prior: Prior, stage: Stage, levels: tuple[float, ...]
) -> bool:
    """Say whether proposed shapes have nearly as low an energy as those that were found."""
    ended = replace(stage, steps=1, delay=0.0)
    lowest = []
    for x in proposed, found:
        descent = begin_descent(misfit, prior, ended, x, levels)
        descent.steps_taken = ended.steps
        lowest.append(float(descent.energy().min()))
    return lowest[0] <= prior.max_energy_ratio(descent.dims, levels) * lowest[1]


def _turns(x: Tensor, tied: bool) -> list[list[range]]:
    """Split the chains into batches, and those into turns that run one after another.

    The number of threads plays no part in it, and so none in the result.
    """
    chains, pixels = len(x), math.prod(x.shape[1:])
    if tied or not x.is_cpu:
        return [[range(chains)]]
    size = min(max(_BATCH_PIXELS // pixels, 1), _BATCH_CHAINS)
    batches = [range(first, min(first + size, chains)) for first in range(0, chains, size)]
    return [[batch] for batch in batches] if pixels >= _LARGE_IMAGE else [batches]


def _keep_the_best(x: Tensor, energies: Tensor) -> Tensor:
    energies, order = energies.sort(stable=True)
    good = max(1, int((energies <= _NEARLY_AS_LOW * energies[0]).sum()))
    return x[order[torch.arange(len(x), device="cpu") % good]]
