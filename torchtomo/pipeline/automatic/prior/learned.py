"""A network's idea of shapes, as a prior: it proposes them on the coarsest grid, and holds them while edges are placed.

The calibration is never fitted to the network's shapes: it answers too high a level with more holes, which raise the
level further.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn import functional

from ....solvers.differences import blur
from ..images import from_layers, layers
from ..model.misfit import Misfit
from ..progress import Progress
from ..schedule import Leg
from ..tuning import TUNING
from .edges import Force, Prior

if TYPE_CHECKING:
    from ....learned.belief import Belief
    from ..search.descent import Descent
    from ..search.draws import Draws

_TUNING = TUNING.learned


@dataclass(frozen=True)
class LearnedPrior(Prior):
    """The prior on edges, and a `network` as `torchtomo.learned.label_energies` takes it.

    `proposed` is what the network has proposed: the probability of each layer, (chains, images, layers, rows, cols).
    """

    network: Callable[..., Tensor] = field(kw_only=True)
    proposed: Tensor | None = field(default=None, kw_only=True)

    def forces(self, descent: "Descent") -> list[Force]:
        own = self._guide(descent) if self.proposed is None else self._hold(descent, self.proposed)
        return [*super().forces(descent), own]

    def propose(
        self, x: Tensor, misfit: Misfit, leg: Leg, levels: tuple[float, ...], draws: "Draws", progress: Progress
    ) -> tuple[Tensor, Prior]:
        belief, chains = self._belief(misfit, levels, len(x)), len(x)
        if leg.steps:
            self._revise(belief)  # the network is also shown its first estimate, which is that from a blank start
            belief.adopt(_as_belief(x.lerp(x.mean(0), _TUNING.pooled), levels), 1)
        for index in range(_TUNING.rounds):
            # Chains differ by a smooth random bias on their log-odds, which dies down.
            size = _TUNING.temperature[bool(leg.steps)] * max(0, 1 - index / (_TUNING.cooling * _TUNING.rounds))
            bias = blur(blur(draws.independent(belief.probabilities.shape[1:]), 2), 2)
            self._revise(belief, size * bias.repeat_interleave(x.shape[1], 0))
            x = from_layers(belief.probabilities.transpose(0, 1), levels).unflatten(0, (chains, -1))
            progress.report((index + 1) / _TUNING.rounds, x, partial(misfit.relative_residual, x))
            if progress.stopped:
                break
        return x, replace(self, proposed=belief.probabilities.unflatten(0, (chains, -1)))

    def probabilities(self, misfit: Misfit, levels: Sequence[float]) -> Tensor:
        """Return the probability of each layer by the network alone: (images, layers, rows, cols)."""
        belief = self._belief(misfit, levels, 1)
        for _ in range(_TUNING.rounds):
            self._revise(belief)
        return belief.probabilities

    def _guide(self, descent: "Descent") -> Force:
        """Return the force of probabilities that the network renews from the descent's images."""
        belief, renewals = self._belief(descent.misfit, descent.levels, len(descent.x)), count()

        def force() -> Tensor:
            if next(renewals) % _TUNING.renewals_per_round == 0:
                if belief.age > 1:
                    belief.adopt(_as_belief(descent.x, descent.levels), _TUNING.adopted)
                self._revise(belief)
            return _towards(belief.probabilities, descent.x, descent.levels)

        return force

    def _hold(self, descent: "Descent", proposed: Tensor) -> Force:
        """Return the force that keeps the descent's images near the shapes that were proposed for its chains."""
        own = functional.interpolate(proposed[descent.chains].flatten(0, 1), descent.x.shape[-2:], mode="bicubic")
        return lambda: _TUNING.hold * _towards(own, descent.x, descent.levels)

    def _belief(self, misfit: Misfit, levels: Sequence[float], chains: int) -> "Belief":
        """Return a blank belief about each chain's images."""
        from ....learned.belief import Belief

        noise = torch.where(misfit.weights > 0, misfit.noise * misfit.weights.rsqrt(), torch.inf)
        support = self.support(misfit.scale)
        support = torch.ones(len(noise), *misfit.A.image_shape) if support is None else support
        b, noise, support = (values.repeat(chains, 1, 1) for values in (misfit.b, noise, support))
        return Belief(misfit.A, b, noise, levels, support.to(b))

    def _revise(self, belief: "Belief", bias: Tensor | float = 0.0) -> None:
        belief.revise(self.network(belief.features()), bias)


def _as_belief(x: Tensor, levels: Sequence[float]) -> Tensor:
    """Return images (chains, images, rows, cols) as a belief's probabilities, with soft edges."""
    return blur(layers(x.flatten(0, 1), levels), 2).transpose(0, 1)


def _towards(probabilities: Tensor, x: Tensor, levels: Sequence[float]) -> Tensor:
    """Return a force of at most 1 on each pixel, towards the likelier of the two levels that it lies between."""
    layer = torch.bucketize(x.contiguous(), x.new_tensor(levels[1:-1])).flatten(0, 1)[:, None]
    return 1 - 2 * probabilities.gather(1, layer).view_as(x)
