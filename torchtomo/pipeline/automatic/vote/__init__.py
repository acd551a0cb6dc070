"""The third stage: the chains vote on each pixel, and the result is checked against the readings."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..coats import as_image
from ..model import MeasurementModel
from ..tuning import TUNING
from .labels import tally


class Vote(NamedTuple):
    """The mean of the chains, each pixel's label, and the probability that it is wrong: ``(images, *grid)``."""

    image: Tensor
    labels: Tensor
    uncertainty: Tensor


def vote(chains: Tensor, model: MeasurementModel) -> Vote:
    """Return what the result of `search` agrees on."""
    if not chains.is_floating_point():  # the labels of an exact fit, which leaves no doubt
        image = torch.tensor(model.calibration.levels, dtype=torch.float32, device=chains.device)[chains[0]]
        return Vote(image, chains[0].to(torch.uint8), torch.zeros_like(image))
    votes = tally(chains, model.calibration, model.A.grid.ndim)
    tuning = TUNING.uncertainty
    if not model.calibration.is_discrete:
        tuning = replace(tuning, least_spread=tuning.grey_spread)
    image = chains.mean(0)
    if model.calibration.spectrum:
        image = as_image(chains, model.levels, model.A.grid.ndim).mean(0)
    return Vote(image, votes.labels, votes.uncertainty(tuning))
