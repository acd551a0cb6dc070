"""Let a learned prior find the shapes on the coarsest scale, and hold them while the finer ones place the edges.

The calibration is never fitted to the network's shapes: it answers too high a level with more holes, which raise the
level further.
"""

import os
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn import functional

from ...operators import Projector
from .calibration import Calibration
from .differences import blur
from .evidence import Evidence
from .forces import Force
from .noise import noise_level
from .progress import Progress
from .relaxation import Descent, layers, typical_gap
from .scales import Scale, pyramid
from .search import anneal, refine
from .settings import Settings

if TYPE_CHECKING:
    from ...learned.belief import Belief

Prior = str | os.PathLike[str] | Callable[..., Tensor]

# All chosen on simulated scans.
ROUNDS = 24
_FEW_VIEWS = 7
_CONSULT = 4  # renewals of the forces for each round of the network
_ADOPTED = 0.7  # of an annealed image, in each of those rounds
_POOLED = 0.5  # of the chains' mean, in each chain's start after annealing
_HEAT, _HEAT_AFTER_ANNEALING = 4.0, 2.0
_HOLD = 0.5  # the network's force while refining; it is 1 while annealing


class Proposer:
    """A shape prior, as `torchtomo.learned.label_energies` takes it, for readings on the device of `like`."""

    def __init__(self, prior: Prior, like: Tensor) -> None:
        from ...learned.calling import resolve  # only here is the extra needed

        self._network = resolve(prior, "shapes", like)

    def search(
        self,
        scales: Sequence[Scale],
        evidence: Evidence,
        calibration: Calibration,
        settings: Settings,
        progress: Progress,
    ) -> Tensor:
        """Return each chain's images on the finest scale, (chains, slices, rows, cols)."""
        problem, levels, chains = (evidence, calibration, settings, progress), calibration.levels, settings.chains
        belief, shown = _start(scales[0], evidence, calibration, settings.noise, chains)
        heat = _HEAT
        if _needs_annealing(scales[0]):
            x = anneal(scales[0], *problem, [partial(self._guide, belief, levels)])
            belief.adopt(_layers(x.lerp(x.mean(0), _POOLED), levels), 1)
            heat = _HEAT_AFTER_ANNEALING
        generator, shape = torch.Generator().manual_seed(settings.seed), belief.probabilities.shape
        for index in progress.watch(shown, range(ROUNDS)):
            # Chains differ by a smooth random bias on their log-odds, which dies down.
            draws = blur(blur(torch.randn(chains, *shape[1:], generator=generator).to(shown.x)))
            bias = draws.repeat_interleave(len(evidence.b), 0) * heat * max(0, 1 - index / (0.8 * ROUNDS))
            shown.x = self._revise(belief, levels, bias).unflatten(0, (chains, -1))

        def hold(descent: Descent) -> Force:
            probabilities = functional.interpolate(belief.probabilities, descent.x.shape[-2:], mode="bicubic")
            return lambda _: _HOLD * _towards(probabilities, descent.x, levels)

        return refine(scales[1:], *problem, shown.x, [hold])

    def steps(self, scale: Scale, iterations: int) -> int:
        """Return how many steps `search` takes on the coarsest scale."""
        return ROUNDS + (iterations if _needs_annealing(scale) else 0)

    def energies(self, A: Projector, b: Tensor, ignore: Tensor | None, levels: Sequence[float]) -> Tensor:
        """Return `label_energies` for `gibbs` on a grid of any size: (slices, levels, rows, cols)."""
        from ...learned.labels import energies

        used = torch.ones_like(b, dtype=torch.bool) if ignore is None else ~ignore.expand_as(b)
        b, scales = b.float().masked_fill(~used, 0), pyramid(A)
        evidence = Evidence.gather(A.beam, b, used, outline=True)
        belief, _ = _start(scales[0], evidence, Calibration(tuple(levels)), noise_level(b, used), 1)
        for _round in range(ROUNDS):
            self._revise(belief, levels)
        return energies(scales[-1].resample(belief.probabilities))

    def _guide(self, belief: "Belief", levels: Sequence[float], descent: Descent) -> Force:
        """Return the force of probabilities that the network renews from the descent's images."""
        calls = count()

        def force(_: float) -> Tensor:
            if next(calls) % _CONSULT == 0:
                if belief.age > 1:
                    belief.adopt(_layers(descent.x, levels), _ADOPTED)
                self._revise(belief, levels)
            return _towards(belief.probabilities, descent.x, levels)

        return force

    def _revise(self, belief: "Belief", levels: Sequence[float], bias: Tensor | float = 0.0) -> Tensor:
        """Take one round, and return the mean images."""
        belief.revise(self._network(belief.features()), bias)
        gaps = belief.probabilities.new_tensor(levels).diff()
        return levels[0] + (belief.probabilities * gaps[:, None, None]).sum(1)


def _needs_annealing(scale: Scale) -> bool:
    """With very few views the network alone stays undecided, where annealing settles on shapes that fit."""
    return scale.A.beam.n_views <= _FEW_VIEWS


def _layers(x: Tensor, levels: Sequence[float]) -> Tensor:
    """Return images (chains, slices, rows, cols) as a belief's probabilities, with soft edges."""
    return blur(layers(x.flatten(0, 1), levels)).transpose(0, 1)


def _towards(probabilities: Tensor, x: Tensor, levels: Sequence[float]) -> Tensor:
    """Return a force of at most 1 on each pixel, towards the likelier end of the gap that it lies in."""
    gap = torch.bucketize(x.contiguous(), x.new_tensor(levels[1:-1])).flatten(0, 1)[:, None]
    return 1 - 2 * probabilities.gather(1, gap).view_as(x)


def _start(
    scale: Scale, evidence: Evidence, calibration: Calibration, noise: float, chains: int
) -> tuple["Belief", Descent]:
    """Return the belief about all chains' slices, and a descent in which to show their images to others."""
    from ...learned.belief import Belief

    levels, room = calibration.levels, evidence.room(scale)
    b, noises, outline = (one.repeat(chains, 1, 1) for one in (*_readings(scale, evidence, calibration, noise), room))
    descent = Descent(
        evidence.misfit(scale, calibration), room.new_zeros(chains, *room.shape), room, typical_gap(levels)
    )
    return Belief(scale.A, b, noises, levels, outline), descent


def _readings(scale: Scale, evidence: Evidence, calibration: Calibration, noise: float) -> tuple[Tensor, Tensor]:
    b, weights = scale.average(calibration.linearise(evidence.b), evidence.weights)
    return b, torch.where(weights > 0, noise * weights.rsqrt(), torch.inf)
