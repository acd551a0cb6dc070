"""The second stage: search for the images of low energy, from coarse to fine, in several chains."""

from dataclasses import replace

from torch import Tensor

from ..model import MeasurementModel
from ..prior import Prior
from ..progress import Progress
from ..readings import WeightedReadings
from ..schedule import Schedule
from .chains import run_chains
from .exact import exact_labels, is_noise_free


def search(
    model: MeasurementModel,
    prior: Prior,
    readings: WeightedReadings,
    schedule: Schedule,
    seed: int,
    progress: Progress,
    start: Tensor | None = None,
) -> Tensor:
    """Return each chain's images on the final grid, ``(chains, images, *grid)``.

    If noise-free readings are fitted exactly by one image of the levels alone, that is returned as integer labels.
    Images to `start` from take the place of all legs but the last.
    """
    if start is not None:
        return run_chains(model, prior, readings, replace(schedule, legs=schedule.legs[-1:]), seed, progress, start)
    # An exact fit proves itself, so it is sought even if the calibration took wrong shapes for hardening.
    if not model.calibration.spectrum and is_noise_free(as_read := model.as_read(), readings):
        trying, progress = progress.split([1, 1])
        if (labels := exact_labels(as_read, prior, readings, schedule, seed, trying)) is not None:
            return labels[None]
    return run_chains(model, prior, readings, schedule, seed, progress)
