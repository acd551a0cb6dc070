"""The third stage: the chains vote on each pixel, and the result is checked against the readings."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..coats import as_image
from ..model import MeasurementModel
from ..search import Found
from ..tuning import TUNING
from .labels import probes_dissent, tally


class Vote(NamedTuple):
    """The mean of the chains, each pixel's label, and the probability that it is wrong: ``(images, *grid)``."""

    image: Tensor
    labels: Tensor
    uncertainty: Tensor


def vote(found: Found, model: MeasurementModel, has_network: bool = False) -> Vote:
    """Return what the chains agree on."""
    chains, calibration, dims = found.chains, model.calibration, model.A.grid.ndim
    if found.is_exact:
        image = torch.tensor(calibration.attenuations, dtype=torch.float32, device=chains.device)[chains[0]]
        return Vote(image, chains[0].to(torch.uint8), torch.zeros_like(image))
    votes, tuning = tally(chains, calibration, dims), TUNING.uncertainty
    if not calibration.is_discrete:
        tuning = replace(tuning, least_spread=tuning.grey_spread)
    elif dims == 2:
        fixed, per_pixel = tuning.slice_spread
        tuning = replace(tuning, least_spread=math.hypot(fixed, per_pixel * max(model.A.grid.shape)))
    uncertainty = votes.uncertainty(tuning)
    if found.probes is not None:
        dissent = probes_dissent(found.probes, votes.labels, calibration, dims).mul_(tuning.probed[has_network])
        uncertainty += dissent.mul_(1 - 2 * uncertainty)
    image = as_image(chains, model.levels, dims) if calibration.spectrum else chains
    return Vote(image.mean(0), votes.labels, uncertainty)
