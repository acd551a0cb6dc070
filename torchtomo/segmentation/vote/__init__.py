"""The third stage: the chains vote on each pixel, and the result is checked against the readings."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..calibration import Calibration
from ..fractions import as_image
from ..model import MeasurementModel
from ..search import Found
from ..search.probes import Probes
from .labels import UNCERTAINTY, Tally, UncertaintyTuning, probes_dissent, tally

# The scale of the uncertainty's logistic where all chains agree: they share the reference's stepped edges.
_REFERENCE_SPREAD = 0.15
# Of that scale in a volume, for each bin of the detector's blur.
_BY_BLUR = 0.7


class Vote(NamedTuple):
    """The mean of the chains, each pixel's label, and the probability that it is wrong: ``(images, *grid)``."""

    image: Tensor
    labels: Tensor
    uncertainty: Tensor

    @classmethod
    def certain(cls, labels: Tensor, levels: tuple[float, ...]) -> "Vote":
        image = torch.tensor(levels, dtype=torch.float32, device=labels.device)[labels]
        return cls(image, labels.to(torch.uint8), torch.zeros_like(image))


def vote(found: Found, model: MeasurementModel, has_reference: bool = False) -> Vote:
    """Return what the chains agree on."""
    chains, calibration, dims = found.chains, model.calibration, model.A.grid.ndim
    votes = tally(chains, calibration, dims)
    tuning, least = UNCERTAINTY, _REFERENCE_SPREAD
    tuning = replace(tuning, least_spread=least, slice_spread=(least, 0.0)) if has_reference else tuning
    # Edges are less sure behind a blurred detector, and where they border on something porous.
    softness = math.hypot(1, _BY_BLUR * found.discreteness * model.blur, not calibration.is_discrete)
    tuning = replace(tuning, least_spread=softness * tuning.least_spread)
    uncertainty = doubt(votes, found.probes, calibration, dims, tuning, found.discreteness)
    image = as_image(chains, model.levels, dims) if calibration.spectrum else chains
    return Vote(image.mean(0), votes.labels, uncertainty)


def doubt(
    votes: Tally,
    probes: Probes | None,
    calibration: Calibration,
    dims: int,
    tuning: UncertaintyTuning,
    discreteness: float = 1.0,
) -> Tensor:
    """Return the probability that each label is wrong, by the chains and the probes."""
    if discreteness < 1:
        least, blurred = (
            grey + discreteness * (own - grey)
            for grey, own in zip(tuning.grey, (tuning.least_spread, tuning.blurred), strict=True)
        )
        tuning = replace(tuning, least_spread=least, blurred=blurred)
    elif dims == 2:
        fixed, per_pixel = tuning.slice_spread
        least = math.hypot(fixed, per_pixel * max(votes.labels.shape[-2:]))
        tuning = replace(tuning, least_spread=least, blurred=tuning.slice_blurred)
    uncertainty = votes.uncertainty(tuning)
    if probes is not None:
        dissent = probes_dissent(probes, votes.labels, calibration, dims, tuning).mul_(tuning.probed)
        uncertainty += dissent.mul_(1 - 2 * uncertainty)
    return uncertainty
