"""Probes: chains that are pushed towards other shapes, to see whether the data would allow those as well."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..directions import covered_arc
from ..draws import Draws
from ..model import MeasurementModel
from ..model.misfit import Misfit
from ..prior import Prior
from ..prior.edges import USUAL_SMOOTHNESS
from ..prior.phase_field import total_variation
from ..progress import Progress
from ..readings import WeightedReadings
from ..schedule import Stage
from .descent import complete
from .spectral_descent import begin_descent

# Factor on the levels of half the probes: on a short arc, estimated levels may be so much too low.
_PROBED_LEVEL = 1.15
# Radians, 29°: on a shorter arc, a probe's higher energy says ever less against it.
_RANKING_ARC = 0.5
# Edge weights: the probes' random force on such an arc, where a result lies further from the truth.
_WIDE_BIAS = 0.8


class Probes(NamedTuple):
    """Their images on the coarsest grid, and the energy of each over that of the shapes which the search has found."""

    images: Tensor
    energies: Tensor


def run_probes(
    model: MeasurementModel,
    prior: Prior,
    readings: WeightedReadings,
    stage: Stage,
    seed: int,
    progress: Progress,
    start: Tensor,
    found: Tensor,
) -> Probes:
    """Run the probes from `start`, with only the prior on edges, and compare them with the images that were `found`.

    Half of them have higher levels, which a curve would allow as well: too low a level fills in what the views leave
    open. A round outline fixes the level, except on the shortest arcs.
    """
    edges, misfit = Prior(prior.smoothness, prior.coupling, prior.outlines), model.misfit(readings, stage.factor)
    count, arc = stage.most_chains or 2, covered_arc(model.A.beam)
    is_free = not model.calibration.spectrum and (arc < _RANKING_ARC or not any(prior.outlines))
    stage = replace(stage, bias=_WIDE_BIAS) if arc < _RANKING_ARC else stage
    factors, descents = [1.0, _PROBED_LEVEL if is_free else 1.0][: count // 2], []
    for pair, factor in enumerate(factors):
        draws = Draws((seed, 0, 2), range(2 * pair, 2 * pair + 2), count, start)
        levels = [factor * level for level in model.levels]
        descents.append(begin_descent(misfit, edges, stage, start.expand(2, *start.shape), levels, draws=draws))
    complete(descents, progress)
    energies = torch.cat([_energy(misfit, descent.x, descent.contrast) for descent in descents])
    images = torch.cat([descent.x / factor for descent, factor in zip(descents, factors, strict=True)])
    excess = energies / _energy(misfit, found, descents[0].contrast).min().clamp(min=1e-30) - 1
    # On the shortest arcs the prior alone ranks the shapes, and the true ones are seldom those of the shortest edges.
    return Probes(images, 1 + excess * min(arc / _RANKING_ARC, 1) ** 2)


def _energy(misfit: Misfit, x: Tensor, contrast: float) -> Tensor:
    """Return each chain's energy at the usual strength of the prior, in which an edge costs the same at any level."""
    lengths = total_variation(x, misfit.scale.grid.ndim).flatten(1).sum(1) / contrast
    return misfit.energy(x).sum(1) / max(misfit.noise**2, 1e-30) + USUAL_SMOOTHNESS * lengths
