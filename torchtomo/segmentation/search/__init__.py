"""The second stage: search for the images of low energy, from coarse to fine, in several chains."""

from collections import deque
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from torch import Tensor

from ..fractions import touching_fractions
from ..model import MeasurementModel
from ..prior import Prior
from ..progress import Progress
from ..readings import WeightedReadings
from ..schedule import Schedule
from .chains import after_each_stage, first_images, run_chains
from .grey_images import grey_search
from .probes import Probes, run_probes


class Found(NamedTuple):
    """Each chain's images on the final grid, ``(chains, images, *grid)``, and the probes.

    Under a spectrum they are fractions. They are blends with a grey image, of this `discreteness`.
    """

    chains: Tensor
    probes: Probes | None = None
    discreteness: float = 1.0


def search(
    model: MeasurementModel,
    prior: Prior,
    readings: WeightedReadings,
    schedule: Schedule,
    seed: int,
    progress: Progress,
    start: Tensor | None = None,
    grey: Tensor | None = None,
) -> Found:
    """Return what the chains find. Images to `start` from take the place of all stages but the last.

    `grey` is the result of `grey_search`, if that is known.
    """
    share = schedule.discreteness
    if share == 1:
        return _discrete(model, prior, readings, schedule, seed, progress, start)
    smoothing, progress = progress.split([1, 3 * bool(share)])
    grey = grey_search(model, prior, readings, schedule.factors, smoothing) if grey is None else grey.to(readings.b)
    if not share:
        return Found(grey[None], discreteness=0.0)
    found = _discrete(model, prior, readings, replace(schedule, probe=None), seed, progress, start)
    return Found(found.chains.lerp_(grey, 1 - share), discreteness=share)


def _discrete(
    model: MeasurementModel,
    prior: Prior,
    readings: WeightedReadings,
    schedule: Schedule,
    seed: int,
    progress: Progress,
    start: Tensor | None,
) -> Found:
    dims, probe = model.A.grid.ndim, schedule.probe
    if start is not None:
        start = touching_fractions(start, model.levels, dims) if model.calibration.spectrum else start
        last = replace(schedule, stages=schedule.stages[-1:])
        return Found(run_chains(model, prior, readings, last, seed, progress, start))
    start = first_images(model, prior, readings, schedule.stages[0])
    costs = [sum(stage.cost(dims) for stage in schedule.stages), probe.cost(dims) / 2 if probe else 0]
    searching, probing = progress.split(costs)
    stages = after_each_stage(model, prior, readings, schedule, seed, searching, start)
    shapes = next(stages)
    chains = deque(chain([shapes], stages), 1).pop()
    return Found(chains, run_probes(model, prior, readings, probe, seed, probing, start, shapes) if probe else None)
