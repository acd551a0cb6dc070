"""The descent of coats."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...solvers.levels import extremes
from ..coats import as_image
from ..images import resample
from ..model.misfit import Misfit
from ..model.spectral import SpectralMisfit
from ..prior import Prior
from ..schedule import Leg
from ..tuning import TUNING
from .descent import Descent
from .draws import Draws

_TUNING = TUNING.spectrum


class CoatedDescent(Descent):
    """A descent in which each coat is an image of two levels, 0 and 1. `attenuations` are the materials' levels.

    Spread thinly, a dense material imitates a light one at a fraction of the cost in edges. So a coat may grow from
    where it fills half of a pixel, and may begin anew only on the material just below it. The densest never does.
    """

    misfit: SpectralMisfit

    def __init__(
        self,
        misfit: SpectralMisfit,
        prior: Prior,
        leg: Leg,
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
        most = min(leg.most_edge_weight, TUNING.calibration.most_edge_weight)
        leg = replace(leg, momentum=min(leg.momentum, _TUNING.most_momentum), most_edge_weight=most)
        super().__init__(misfit, edges, leg, start, (0.0, 1.0), draws=draws, chains=chains, refit=refit)

    def images(self) -> Tensor:
        return as_image(self.x, self.attenuations, self.dims)

    def _step(self, gradient: Tensor) -> None:
        assert self.support is not None
        for index, curvature in enumerate(self.misfit.curvatures):
            coat = copy.copy(self)
            coat.x, coat.ahead, coat.support = (part[:, :, index] for part in (self.x, self.ahead, self.support))
            coat.lipschitz = curvature
            force = None if self._force is None else self._force[:, :, index]
            self.x[:, :, index], self.ahead[:, :, index] = self.prior.step(coat, gradient[:, :, index], force)

    def _renew_force(self) -> None:
        self.support = _allowed(self.x, self.dims)
        if self.steps_taken > 1:
            self.misfit = self.misfit.measure(self.x, self.support)
        super()._renew_force()


def begin_descent(misfit: Misfit, *arguments: Any, **options: Any) -> Descent:
    """Return the kind of descent that suits a misfit."""
    if isinstance(misfit, SpectralMisfit):
        return CoatedDescent(misfit, *arguments, **options)
    return Descent(misfit, *arguments, **options)


def _allowed(coats: Tensor, dims: int) -> Tensor:
    allowed = extremes((coats > _TUNING.seed).to(torch.uint8), dims)[1]
    allowed[:, :, 0] = 1
    allowed[:, :, 1:-1] |= coats[:, :, :-2] > _TUNING.full
    return allowed.to(coats.dtype)
