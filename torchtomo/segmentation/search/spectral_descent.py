"""The descent of fractions."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...solvers.levels import extremes
from ..draws import Draws
from ..fractions import as_image
from ..images import resample
from ..model.misfit import Misfit
from ..model.spectral import SpectralMisfit
from ..prior import Prior
from ..schedule import MOST_EDGE_WEIGHT, Stage
from .descent import Descent

# Momentum at most: with more, a pin overshoots until it is gone.
_MOST_MOMENTUM = 0.95
# Of a pixel: a fraction grows from where it fills so much, and begins anew where the one below fills so much.
_SEED_SHARE = 0.4
_FULL_SHARE = 0.9


class SpectralDescent(Descent):
    """A descent in which each fraction is an image of two levels, 0 and 1. `attenuations` are the materials' levels.

    Spread thinly, a dense material imitates a light one at a fraction of the cost in edges. So a fraction may grow from
    where it fills half of a pixel, and may begin anew only on the material just below it. The densest never does.
    """

    misfit: SpectralMisfit

    def __init__(
        self,
        misfit: SpectralMisfit,
        prior: Prior,
        stage: Stage,
        start: Tensor,
        attenuations: Sequence[float],
        *,
        draws: Draws | None = None,
        chains: slice = slice(None),
        refit: Callable[[Descent], None] | None = None,
    ) -> None:
        start, self.attenuations = resample(start, misfit.A.image_shape), attenuations
        misfit = misfit.measure(start, _allowed(start, misfit.scale.grid.ndim))
        edges = Prior(prior.smoothness, prior.coupling)
        most = min(stage.most_edge_weight, MOST_EDGE_WEIGHT)
        stage = replace(stage, momentum=min(stage.momentum, _MOST_MOMENTUM), most_edge_weight=most)
        super().__init__(misfit, edges, stage, start, (0.0, 1.0), draws=draws, chains=chains, refit=refit)

    def images(self) -> Tensor:
        return as_image(self.x, self.attenuations, self.dims)

    def _step(self, gradient: Tensor) -> None:
        assert self.support is not None
        for index, curvature in enumerate(self.misfit.curvatures):
            fraction = copy.copy(self)
            fraction.x, fraction.ahead, fraction.support = (
                part[:, :, index] for part in (self.x, self.ahead, self.support)
            )
            fraction.lipschitz = curvature
            force = None if self._force is None else self._force[:, :, index]
            self.x[:, :, index], self.ahead[:, :, index] = self.prior.step(fraction, gradient[:, :, index], force)

    def _renew_force(self) -> None:
        self.support = _allowed(self.x, self.dims)
        if self.steps_taken > 1:
            self.misfit = self.misfit.measure(self.x, self.support)
        super()._renew_force()


def begin_descent(misfit: Misfit, *arguments: Any, **options: Any) -> Descent:
    """Return the kind of descent that suits a misfit."""
    if isinstance(misfit, SpectralMisfit):
        return SpectralDescent(misfit, *arguments, **options)
    return Descent(misfit, *arguments, **options)


def _allowed(fractions: Tensor, dims: int) -> Tensor:
    allowed = extremes((fractions > _SEED_SHARE).to(torch.uint8), dims)[1]
    allowed[:, :, 0] = 1
    allowed[:, :, 1:-1] |= fractions[:, :, :-2] > _FULL_SHARE
    return allowed.to(fractions.dtype)
