"""A network's idea of shapes, as a prior: it proposes them on the coarsest grid, and the search judges them.

The calibration is never fitted to the network's shapes: it answers too high a level with more holes, which raise the
level further.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ....solvers.differences import blur
from ..images import from_layers, layers
from ..model.misfit import Misfit
from ..progress import Progress
from ..tuning import TUNING
from .edges import Prior

if TYPE_CHECKING:
    from ....learned.belief import Belief
    from ..search.draws import Draws

_TUNING = TUNING.learned


@dataclass(frozen=True)
class LearnedPrior(Prior):
    """The prior on edges, and a `network` as `torchtomo.learned.label_energies` takes it."""

    network: Callable[..., Tensor] = field(kw_only=True)

    def propose(
        self, x: Tensor, misfit: Misfit, levels: tuple[float, ...], draws: "Draws", progress: Progress
    ) -> Tensor:
        belief, chains = self._belief(misfit, levels, len(x)), len(x)
        is_led = misfit.A.beam.n_views <= _TUNING.few_views
        if is_led:
            self._revise(belief)  # the network is also shown its first estimate, which is that from a blank start
            belief.adopt(_as_belief(x.lerp(x.mean(0), _TUNING.pooled), levels), 1)
        for index in range(_TUNING.rounds):
            # Chains differ by a smooth random bias on their log-odds, which dies down.
            size = _TUNING.temperature[is_led] * max(0, 1 - index / (_TUNING.cooling * _TUNING.rounds))
            bias = blur(blur(draws.independent(belief.probabilities.shape[1:]), 2), 2)
            self._revise(belief, size * bias.repeat_interleave(x.shape[1], 0))
            x = from_layers(belief.probabilities.transpose(0, 1), levels).unflatten(0, (chains, -1))
            progress.report((index + 1) / _TUNING.rounds, x, partial(misfit.relative_residual, x))
            if progress.stopped:
                break
        return x

    def probabilities(self, misfit: Misfit, levels: Sequence[float]) -> Tensor:
        """Return the probability of each layer by the network alone: (images, layers, rows, cols)."""
        belief = self._belief(misfit, levels, 1)
        for _ in range(_TUNING.rounds):
            self._revise(belief)
        return belief.probabilities

    def _belief(self, misfit: Misfit, levels: Sequence[float], chains: int) -> "Belief":
        """Return a blank belief about each chain's images."""
        from ....learned.belief import Belief

        noise = torch.where(misfit.weights > 0, misfit.noise * misfit.weights.rsqrt(), torch.inf)
        support = self.support(misfit.scale)
        support = torch.ones(len(noise), *misfit.A.image_shape, device="cpu") if support is None else support
        b, noise, support = (values.repeat(chains, 1, 1) for values in (misfit.b, noise, support))
        return Belief(misfit.A, b, noise, levels, support.to(b))

    def _revise(self, belief: "Belief", bias: Tensor | float = 0.0) -> None:
        belief.revise(self.network(belief.features()), bias)


def _as_belief(x: Tensor, levels: Sequence[float]) -> Tensor:
    """Return images (chains, images, rows, cols) as a belief's probabilities, with soft edges."""
    return blur(layers(x.flatten(0, 1), levels), 2).transpose(0, 1)
