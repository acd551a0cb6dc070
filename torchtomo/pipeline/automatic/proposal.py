"""Let a learned prior find the shapes, in the place of annealing. The finer scales then answer to the data alone."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ...operators import Projector
from .calibration import Calibration
from .differences import blur
from .evidence import Evidence
from .noise import noise_level
from .progress import Progress
from .regression import Regression
from .relaxation import Descent, typical_gap
from .scales import Scale, pyramid
from .settings import Settings

if TYPE_CHECKING:
    from ...learned.belief import Belief

Prior = str | os.PathLike[str] | Callable[..., Tensor]

ROUNDS = 24
CALIBRATION_ROUNDS = 24
_FIRST_FIT = 4  # round; before it there are no shapes to fit to
_STRAIGHT = 0.01  # of the readings: a curve that changes them by less is taken for a line
K = dict(heat=1.0, blur=2)


class Proposer:
    """A shape prior, as `torchtomo.learned.label_weights` takes it, for readings on the device of `like`."""

    def __init__(self, prior: Prior, like: Tensor) -> None:
        from ...learned.calling import resolve  # only here is the extra needed

        self._network = resolve(prior, "shapes", like)

    def recalibrate(
        self,
        A: Projector,
        evidence: Evidence,
        calibration: Calibration,
        given: Sequence[float] | None,
        settings: Settings,
        progress: Progress,
    ) -> Calibration:
        """Return the calibration fitted anew to the network's shapes. Wrong shapes bias it, most of all on short arcs."""
        scale, straight = pyramid(A, calibration.shift)[0], calibration.curve == (0.0, 1.0)
        regression, fitted = Regression(scale, evidence), calibration
        belief, descent = _start(scale, evidence, calibration, settings.noise, 1)
        for index in progress.watch(descent, range(CALIBRATION_ROUNDS)):
            descent.x = self._revise(belief, fitted.levels)[None]
            if index >= _FIRST_FIT:
                levels, sizes = list(fitted.levels), np.zeros(4)
                regression.fit(descent, levels, sizes, ratios=not given, curve=True)
                if sizes.any():
                    fitted = regression.calibration(levels, sizes, given)
                    belief.read(*_readings(scale, evidence, fitted, settings.noise), fitted.levels)
        b = evidence.b * (evidence.weights > 0)
        change = (fitted.linearise(b) - b) * (evidence.weights > 0)
        if fitted is calibration or (straight and change.norm() <= _STRAIGHT * b.norm()):
            return calibration
        return replace(fitted, shift=calibration.shift + fitted.shift)

    def propose(
        self, scale: Scale, evidence: Evidence, calibration: Calibration, settings: Settings, progress: Progress
    ) -> Tensor:
        """Return each chain's coarse images, (chains, slices, rows, cols), as `anneal` does."""
        belief, descent = _start(scale, evidence, calibration, settings.noise, settings.chains)
        for x in progress.watch(descent, self._chains(belief, calibration.levels, settings.chains, settings.seed)):
            descent.x = x
        return descent.x

    def energies(self, A: Projector, b: Tensor, ignore: Tensor | None, levels: Sequence[float]) -> Tensor:
        """Return label weights for `gibbs` on a grid of any size: (slices, levels, rows, cols)."""
        from ...learned.labels import energies

        used = torch.ones_like(b, dtype=torch.bool) if ignore is None else ~ignore.expand_as(b)
        b, scales = b.float().masked_fill(~used, 0), pyramid(A)
        evidence = Evidence.gather(A.beam, b, used, outline=True)
        belief, _ = _start(scales[0], evidence, Calibration(tuple(levels)), noise_level(b, used), 1)
        for _round in range(ROUNDS):
            self._revise(belief, levels)
        return energies(scales[-1].resample(belief.probabilities))

    def _chains(self, belief: "Belief", levels: Sequence[float], chains: int, seed: int) -> Iterator[Tensor]:
        """Yield the images after each round. Chains differ by a random bias on their log-odds, which dies down."""
        generator, shape = torch.Generator().manual_seed(seed), belief.probabilities.shape
        for index in range(ROUNDS):
            draws = torch.randn(chains, 1, *shape[1:], generator=generator).to(belief.probabilities)
            for _ in range(K["blur"]):
                draws = blur(draws)
            draws = draws * (K["heat"] * max(0, 1 - index / (0.8 * ROUNDS)) * 3.55 * K["blur"] ** 0.5)
            bias = draws.expand(-1, shape[0] // chains, -1, -1, -1).flatten(0, 1)
            yield self._revise(belief, levels, bias).unflatten(0, (chains, -1))

    def _revise(self, belief: "Belief", levels: Sequence[float], bias: Tensor | float = 0.0) -> Tensor:
        """Take one round, and return the mean images."""
        belief.revise(self._network(belief.features()), bias)
        gaps = belief.probabilities.new_tensor(levels).diff()
        return levels[0] + (belief.probabilities * gaps[:, None, None]).sum(1)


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
