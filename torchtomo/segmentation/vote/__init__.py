"""The third stage: the chains vote on each pixel, and the result is checked against the readings."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..calibration import Calibration
from ..coats import as_image
from ..model import MeasurementModel
from ..search import Found
from ..search.probes import Probes
from ..tuning import TUNING, UncertaintyTuning
from .labels import Tally, probes_dissent, tally


class Vote(NamedTuple):
    """The mean of the chains, each pixel's label, and the probability that it is wrong: ``(images, *grid)``."""

    image: Tensor
    labels: Tensor
    uncertainty: Tensor


def vote(found: Found, model: MeasurementModel, has_reference: bool = False) -> Vote:
    """Return what the chains agree on."""
    chains, calibration, dims = found.chains, model.calibration, model.A.grid.ndim
    if found.is_exact:
        image = torch.tensor(calibration.attenuations, dtype=torch.float32, device=chains.device)[chains[0]]
        return Vote(image, chains[0].to(torch.uint8), torch.zeros_like(image))
    votes = tally(chains, calibration, dims)
    tuning, least = TUNING.uncertainty, TUNING.reference.least_spread
    tuning = replace(tuning, least_spread=least, slice_spread=(least, 0.0)) if has_reference else tuning
    uncertainty = doubt(votes, found.probes, calibration, dims, tuning)
    image = as_image(chains, model.levels, dims) if calibration.spectrum else chains
    return Vote(image.mean(0), votes.labels, uncertainty)


def doubt(
    votes: Tally, probes: Probes | None, calibration: Calibration, dims: int, tuning: UncertaintyTuning
) -> Tensor:
    """Return the probability that each label is wrong, by the chains and the probes."""
    if not calibration.is_discrete:
        tuning = replace(tuning, least_spread=tuning.grey_spread)
    elif dims == 2:
        fixed, per_pixel = tuning.slice_spread
        least = math.hypot(fixed, per_pixel * max(votes.labels.shape[-2:]))
        tuning = replace(tuning, least_spread=least, blurred=tuning.slice_blurred)
    uncertainty = votes.uncertainty(tuning)
    if probes is not None:
        dissent = probes_dissent(probes, votes.labels, calibration, dims, tuning).mul_(tuning.probed)
        uncertainty += dissent.mul_(1 - 2 * uncertainty)
    return uncertainty
