"""The second stage: search for the images of low energy, from coarse to fine, in several chains."""

from collections import deque
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from torch import Tensor

from ...devices import CPU
from ..coats import touching_coats
from ..model import MeasurementModel
from ..prior import Prior
from ..progress import Progress
from ..readings import WeightedReadings
from ..schedule import Schedule
from .chains import after_each_leg, first_images, run_chains
from .exact import exact_labels, is_noise_free
from .probes import Probes, run_probes


class Found(NamedTuple):
    """Each chain's images on the final grid, ``(chains, images, *grid)``, and the probes.

    Under a spectrum they are coats. If one image of the levels fits noise-free readings, it `is_exact`, and given as
    its labels.
    """

    chains: Tensor
    probes: Probes | None = None
    is_exact: bool = False


def search(
    model: MeasurementModel,
    prior: Prior,
    readings: WeightedReadings,
    schedule: Schedule,
    seed: int,
    progress: Progress,
    start: Tensor | None = None,
) -> Found:
    """Return what the chains find. Images to `start` from take the place of all legs but the last."""
    dims, probe = model.A.grid.ndim, schedule.probe
    if start is not None:
        start = touching_coats(start, model.levels, dims) if model.calibration.spectrum else start
        last = replace(schedule, legs=schedule.legs[-1:])
        return Found(run_chains(model, prior, readings, last, seed, progress, start))
    # An exact fit proves itself, so it is sought even if the calibration took wrong shapes for hardening.
    if not model.calibration.spectrum and is_noise_free(as_read := model.as_read(), readings):
        # It goes pixel by pixel in two chains, which is work for a CPU.
        trying, progress = progress.split([1, 1])
        if (labels := exact_labels(as_read, prior, readings.to(CPU), schedule, seed, trying)) is not None:
            return Found(labels[None].to(readings.b.device), is_exact=True)
    start = first_images(model, prior, readings, schedule.legs[0])
    costs = [sum(leg.cost(dims) for leg in schedule.legs), probe.cost(dims) / 2 if probe else 0]
    searching, probing = progress.split(costs)
    legs = after_each_leg(model, prior, readings, schedule, seed, searching, start)
    shapes = next(legs)
    chains = deque(chain([shapes], legs), 1).pop()
    return Found(chains, run_probes(model, prior, readings, probe, seed, probing, start, shapes) if probe else None)
