"""All that a prior may know of a descent."""

from collections.abc import Sequence

from torch import Tensor

from ..draws import Draws
from ..images import resample, typical_contrast
from ..model.misfit import Misfit
from ..schedule import Stage

_NO_LIMIT = 1e5  # contrasts


class State:
    """The state of some chains on a stage. It starts from `start`, ``(chains, images, ...)`` on any grid.

    Without `draws` nothing is random. `contrast` is that of the levels unless it is given.

    Attributes
    ----------
    x, ahead : Tensor
        The images, and where momentum is about to carry them.
    chains : slice
        Which of a search's chains these are.
    """

    def __init__(
        self,
        misfit: Misfit,
        smoothness: float,
        support: Tensor | None,
        stage: Stage,
        start: Tensor,
        levels: Sequence[float],
        *,
        draws: Draws | None = None,
        chains: slice = slice(None),
        contrast: float | None = None,
    ) -> None:
        self.misfit, self.smoothness, self.stage, self.levels = misfit, smoothness, stage, tuple(levels)
        self.draws, self.chains = draws, chains
        self.dims, self.lipschitz = misfit.scale.grid.ndim, misfit.lipschitz
        self.contrast = contrast or (levels[-1] - levels[0] if stage.is_grey else typical_contrast(levels))
        if stage.is_grey:
            self.levels = (levels[0], _NO_LIMIT * self.contrast)

        self.x = resample(start, misfit.A.image_shape).contiguous()
        self.ahead, self.steps_taken = self.x.clone(), 0
        self.support = None if support is None else support.to(self.x)
        if stage.keeps_margin and self.support is None:
            self.support = self.x.new_zeros(self.x.shape[1:])
            self.support[..., 1:-1, 1:-1] = 1

    @property
    def edge_weight(self) -> float:
        """The prior's strength, in units where the misfit's curvature and the contrast are 1."""
        strength = self.stage.prior_share * self.smoothness * (self.misfit.noise / self.contrast) ** 2
        return min(max(strength / self.lipschitz, self.stage.least_edge_weight), self.stage.most_edge_weight)

    @property
    def done(self) -> float:
        """The share of the stage's steps that is taken."""
        return self.steps_taken / max(self.stage.steps, 1)

    @property
    def separation(self) -> float:
        """The present weight of the mixing energy."""
        return self.stage.separation_at(self.done)
