"""A network's idea of shapes, as a prior: it proposes them on the coarsest grid, and the search judges them.

The calibration is never fitted to the network's shapes: it answers too high a level with more holes, which raise the
level further.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...kernels.differences import blur
from ...operators import Projector
from ..images import from_layers, layers, resample
from ..model.misfit import Misfit
from ..progress import Progress
from ..readings import WeightedReadings
from ..request import Network
from ..schedule import Leg, refining
from ..tuning import TUNING
from .edges import Force, Prior

if TYPE_CHECKING:
    from ...learned.belief import Belief
    from ..search.descent import Descent
    from ..search.draws import Draws

_TUNING = TUNING.learned


@dataclass(frozen=True)
class LearnedPrior(Prior):
    """The prior on edges, and a `network` as `torchtomo.learned.label_energies` takes it."""

    network: Callable[..., Tensor] = field(kw_only=True)
    is_shipped: bool = field(default=False, kw_only=True)

    def propose(
        self, x: Tensor, misfit: Misfit, levels: tuple[float, ...], draws: "Draws", progress: Progress
    ) -> Tensor:
        asked, dims = len(x), misfit.A.grid.ndim
        chains, rounds = asked if dims == 2 else min(asked, _TUNING.volume_chains), _TUNING.rounds[dims - 2]
        belief, is_led = self._belief(misfit, levels, chains), misfit.A.beam.n_views <= _TUNING.few_views
        if is_led:
            self._revise(belief)  # the network is also shown its first estimate, which is that from a blank start
            belief.adopt(_as_belief(x[:chains].lerp(x.mean(0), _TUNING.pooled), levels, dims), 1)
        for index in range(rounds):
            # Chains differ by a smooth random bias on their log-odds, which dies down.
            size = _TUNING.temperature[is_led] * max(0, 1 - index / (_TUNING.cooling * rounds))
            bias = blur(blur(draws.independent(belief.probabilities.shape[1:])[:chains], dims), dims)
            self._revise(belief, size * bias.repeat_interleave(x.shape[1], 0))
            x = from_layers(belief.probabilities.transpose(0, 1), levels).unflatten(0, (chains, -1))
            progress.report((index + 1) / rounds, x, partial(misfit.relative_residual, x))
            if progress.stopped:
                break
        return x[torch.arange(asked, device="cpu") % chains]

    def following(self, proposed: Tensor, levels: tuple[float, ...], leg: Leg) -> tuple[Prior, Leg]:
        """In a volume, the prior on edges would melt the thin parts that the network has found, so it steers on."""
        if proposed.ndim == 4:
            return super().following(proposed, levels, leg)
        guided = GuidedPrior(self.smoothness, self.coupling, layers=layers(proposed.mean(0), levels))
        return guided, replace(
            refining(leg.factor, _TUNING.volume_settling), separation=TUNING.schedule.volume_separation
        )

    def believed(self, dims: int, levels: tuple[float, ...]) -> float:
        """Thin parts of a volume cost much energy. The shipped network knows them only in parts of one material."""
        is_trusted = dims == 3 and (len(levels) == 2 or not self.is_shipped)
        return _TUNING.volume_believed if is_trusted else super().believed(dims, levels)

    def probabilities(self, misfit: Misfit, levels: Sequence[float], rounds: int | None = None) -> Tensor:
        """Return the probability of each layer by the network alone: (images, layers, *grid)."""
        belief = self._belief(misfit, levels, 1)
        for _ in range(rounds or _TUNING.rounds[misfit.A.grid.ndim - 2]):
            self._revise(belief)
        return belief.probabilities

    def _belief(self, misfit: Misfit, levels: Sequence[float], chains: int) -> "Belief":
        """Return a blank belief about each chain's images."""
        from ...learned.belief import Belief

        noise = torch.where(misfit.weights > 0, misfit.noise * misfit.weights.rsqrt(), torch.inf)
        support = self.support(misfit.scale)
        support = torch.ones(len(noise), *misfit.A.image_shape, device="cpu") if support is None else support
        b, noise, support = (torch.cat([values] * chains) for values in (misfit.b, noise, support))
        return Belief(misfit.A, b, noise, levels, support.to(b))

    def _revise(self, belief: "Belief", bias: Tensor | float = 0.0) -> None:
        belief.revise(self.network(belief.features()), bias)


@dataclass(frozen=True)
class GuidedPrior(Prior):
    """The prior on edges, with a pull towards a network's probabilities: `layers`, on a grid of any size."""

    layers: Tensor = field(kw_only=True)

    def allows(self, settled: Tensor, levels: tuple[float, ...]) -> bool:
        filled = layers(settled.mean(0), levels) > 0.5
        return bool((filled != (self.layers > 0.5)).sum() <= _TUNING.most_overruled * filled.sum())

    def forces(self, descent: "Descent") -> list[Force]:
        # Interpolation widens the edges, which are made a voxel wide again.
        sharpness = descent.x.shape[-1] / self.layers.shape[-1]
        filled = resample(self.layers, descent.misfit.A.image_shape).sub_(0.5).mul_(sharpness).add_(0.5).clamp_(0, 1)
        guide = from_layers(filled, descent.levels)
        pull = _TUNING.pull[sharpness > 1] / descent.contrast
        return [*super().forces(descent), lambda: (descent.x - guide).mul_(pull)]


def _as_belief(x: Tensor, levels: Sequence[float], dims: int) -> Tensor:
    """Return images (chains, images, *grid) as a belief's probabilities, with soft edges."""
    return blur(layers(x.flatten(0, 1), levels), dims).transpose(0, 1)


def with_network(edges: Prior, network: Network, A: Projector, readings: WeightedReadings) -> LearnedPrior:
    """Return the prior on edges together with a learned one, on the device of the readings."""
    from ...learned.calling import resolve

    loaded = resolve(network, "shapes", readings.b, A.grid.ndim)
    return LearnedPrior(
        edges.smoothness, edges.coupling, edges.outlines, network=loaded, is_shipped=network == "learned"
    )
