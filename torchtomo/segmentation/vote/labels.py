"""Turn the chains' images into a label for each pixel, and the probability that it is wrong."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.differences import blur
from ...solvers.levels import nearest_label
from ..calibration import Calibration
from ..fractions import all_shares
from ..images import resample, shares, shrink
from ..prior.edges import SPREAD_BLUR
from ..search.probes import Probes


@dataclass(frozen=True)
class UncertaintyTuning:
    """The probability of a wrong label. experiments/fit_uncertainty.py fits those of slices and probes."""

    # Of a label's lead, taken from its blurred copy: an edge that is out of place takes whole pixels with it.
    blurred: float = 0.75
    # That share in a slice, whose edges are placed a little better.
    slice_blurred: float = 0.65
    # Of the chains' spread, as the scale of the logistic.
    spread: float = 0.5
    # The scale of the logistic where all chains agree, in shares of a pixel.
    least_spread: float = 0.1
    # That scale in a slice has two parts: a constant, and one per pixel of its width, for what the geometry is off.
    slice_spread: tuple[float, float] = (0.062, 2.4e-4)
    # That scale, and that share, where the labels are cut from a grey image. Its edges are blurred already.
    grey: tuple[float, float] = (0.128, 0.0)
    # Of a pixel: a probe that moves less of it to other materials only places an edge a little differently.
    least_change: float = 0.6
    # Of the share of probes that give a pixel to another material: the chance that it is wrong. The fit gives 0.33
    # at nearly the same loss, but too little doubt is the worse fault.
    probed: float = 0.45
    # Of the energy of the shapes that were found: a probe with so much more counts for 1/e.
    probe_tolerance: float = 0.03
    # Probes that the shapes which were found count for, beside those that are as good as they.
    own_weight: float = 0.14


UNCERTAINTY = UncertaintyTuning()


class Tally(NamedTuple):
    """Each pixel's winning label, and how it won. A lead is the label's share of the pixel less that of all others."""

    labels: Tensor
    lead: Tensor
    blurred_lead: Tensor
    variance: Tensor  # of the lead between the chains, averaged over the pixels nearby

    def uncertainty(self, tuning: UncertaintyTuning = UNCERTAINTY) -> Tensor:
        """Return the probability that a label is wrong: a logistic function of its lead, divided by its spread."""
        lead = self.lead.lerp(self.blurred_lead, tuning.blurred).clamp(min=0)
        return torch.sigmoid(-lead * (tuning.spread**2 * self.variance + tuning.least_spread**2).rsqrt())


def tally(x: Tensor, calibration: Calibration, dims: int) -> Tally:
    """Count the votes of the chains, which are the first axis of `x`."""
    total, squares = x.new_zeros(2, len(calibration.levels), x.shape[1], *x.shape[-dims:])
    for chain in x:
        parts = label_shares(chain, calibration, dims)
        total += parts
        squares.addcmul_(parts, parts)
        del parts  # in a volume, each of these arrays counts
    mean = total.div_(len(x))
    share, labels = mean.max(0, keepdim=True)
    variance = 4 * (squares.gather(0, labels) - len(x) * share**2).clamp_(min=0)[0] / max(1, len(x) - 1)
    for part in mean:
        part.copy_(blur(part, dims))
    blurred = mean.gather(0, labels)[0]
    variance = blur(variance, dims, SPREAD_BLUR)
    return Tally(labels[0].to(torch.uint8), 2 * share[0] - 1, 2 * blurred - 1, variance)


def probes_dissent(
    probes: Probes, labels: Tensor, calibration: Calibration, dims: int, tuning: UncertaintyTuning
) -> Tensor:
    """Return the share of the probes that have other materials than the `labels` about each pixel.

    A probe counts for less the more its energy exceeds that of the shapes which were found.
    """
    coarse = probes.images.shape[-dims:]
    own = torch.stack([shrink((labels == label).to(probes.images), coarse) for label in range(len(calibration.levels))])
    changes = torch.stack([label_shares(x, calibration, dims).sub_(own).abs_().sum(0) / 2 for x in probes.images])
    weights = ((1 - probes.energies).clamp(max=0) / tuning.probe_tolerance).exp().nan_to_num(0)
    dissent = torch.tensordot(
        weights / (weights.sum() + tuning.own_weight), (changes > tuning.least_change).to(weights), 1
    )
    return resample(blur(dissent, dims), labels.shape[-dims:])


def label_shares(x: Tensor, calibration: Calibration, dims: int) -> Tensor:
    """Return each label's share of each pixel, from images or fractions. That of a spare level goes to the nearest."""
    parts = all_shares(x, dims) if calibration.spectrum else shares(x, calibration.attenuations, dims)
    if calibration.attenuations == calibration.levels:
        return parts
    labels = nearest_label(x.new_tensor(calibration.attenuations), x.new_tensor(calibration.levels))
    return x.new_zeros(len(calibration.levels), *parts.shape[1:]).index_add_(0, labels, parts)
