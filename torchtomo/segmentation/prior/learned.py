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
from ..draws import Draws
from ..images import from_layers, layers, resample
from ..model.misfit import Misfit
from ..progress import Progress
from ..readings import WeightedReadings
from ..request import Network
from ..schedule import VOLUME_SEPARATION, Stage, refining
from .edges import Force, Prior
from .state import State

if TYPE_CHECKING:
    from ...learned.belief import Belief

# Rounds of the network, for a slice and for a volume: its answers have settled by then.
_NETWORK_ROUNDS = (24, 16)
# Chains of a volume that it proposes for, each at about the cost of a whole search. The others copy them.
_VOLUME_CHAINS = 2
# Edge weights for each contrast by which a voxel differs from the network's answer. On its own grid, 1 lets
# struts melt. On finer ones, 1 keeps the readings from placing the edges better than it could.
_PRIOR_WEIGHT = (8.0, 0.25)
# Steps in which a volume's proposed shapes are fitted to the readings, before they are judged.
_VOLUME_SETTLING = 30
# Of the energy of the shapes found without it, above which a volume's are dropped. Better ones had up to 1.35.
_VOLUME_MAX_ENERGY_RATIO = 1.6
# Of the object's voxels: if the readings change more of them in those steps, the shapes are dropped as well.
_MOST_OVERRULED = 0.25
# Views: with no more, the network alone stays undecided, where a descent settles on shapes that fit.
_FEW_VIEWS = 7
# Of the chains' mean, in each chain's start after a descent: where chains disagree, the network decides anew.
_POOLED = 0.5
# Log-odds: the random bias that makes chains differ, from a blank start and after a descent.
_BIAS_SIZES = (4.0, 2.0)
# Of the rounds, after which that bias is gone, so that the last rounds clean up.
_COOLING = 0.8


@dataclass(frozen=True)
class LearnedPrior(Prior):
    """The prior on edges, and a `network` as `torchtomo.learned.label_energies` takes it."""

    network: Callable[..., Tensor] = field(kw_only=True)
    is_shipped: bool = field(default=False, kw_only=True)

    def propose(self, x: Tensor, misfit: Misfit, levels: tuple[float, ...], draws: Draws, progress: Progress) -> Tensor:
        asked, dims = len(x), misfit.A.grid.ndim
        chains, rounds = asked if dims == 2 else min(asked, _VOLUME_CHAINS), _NETWORK_ROUNDS[dims - 2]
        belief, is_led = self._belief(misfit, levels, chains), misfit.A.beam.n_views <= _FEW_VIEWS
        if is_led:
            self._revise(belief)  # the network is also shown its first estimate, which is that from a blank start
            belief.adopt(_as_belief(x[:chains].lerp(x.mean(0), _POOLED), levels, dims), 1)
        for index in range(rounds):
            # Chains differ by a smooth random bias on their log-odds, which dies down.
            size = _BIAS_SIZES[is_led] * max(0, 1 - index / (_COOLING * rounds))
            bias = blur(blur(draws.independent(belief.probabilities.shape[1:])[:chains], dims), dims)
            self._revise(belief, size * bias.repeat_interleave(x.shape[1], 0))
            x = from_layers(belief.probabilities.transpose(0, 1), levels).unflatten(0, (chains, -1))
            progress.report((index + 1) / rounds, x, partial(misfit.relative_residual, x))
            if progress.stopped:
                break
        return x[torch.arange(asked, device="cpu") % chains]

    def following(self, proposed: Tensor, levels: tuple[float, ...], stage: Stage) -> tuple[Prior, Stage]:
        """In a volume, the prior on edges would melt the thin parts that the network has found, so it steers on."""
        if proposed.ndim == 4:
            return super().following(proposed, levels, stage)
        guided = GuidedPrior(self.smoothness, self.coupling, layers=layers(proposed.mean(0), levels))
        return guided, replace(refining(stage.factor, _VOLUME_SETTLING), separation=VOLUME_SEPARATION)

    def max_energy_ratio(self, dims: int, levels: tuple[float, ...]) -> float:
        """Thin parts of a volume cost much energy. The shipped network knows them only in parts of one material."""
        is_trusted = dims == 3 and (len(levels) == 2 or not self.is_shipped)
        return _VOLUME_MAX_ENERGY_RATIO if is_trusted else super().max_energy_ratio(dims, levels)

    def probabilities(self, misfit: Misfit, levels: Sequence[float], rounds: int | None = None) -> Tensor:
        """Return the probability of each layer by the network alone: (images, layers, *grid)."""
        belief = self._belief(misfit, levels, 1)
        for _ in range(rounds or _NETWORK_ROUNDS[misfit.A.grid.ndim - 2]):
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
        return bool((filled != (self.layers > 0.5)).sum() <= _MOST_OVERRULED * filled.sum())

    def forces(self, state: State) -> list[Force]:
        # Interpolation widens the edges, which are made a voxel wide again.
        sharpness = state.x.shape[-1] / self.layers.shape[-1]
        filled = resample(self.layers, state.misfit.A.image_shape).sub_(0.5).mul_(sharpness).add_(0.5).clamp_(0, 1)
        guide = from_layers(filled, state.levels)
        weight = _PRIOR_WEIGHT[sharpness > 1] / state.contrast
        return [*super().forces(state), lambda: (state.x - guide).mul_(weight)]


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
