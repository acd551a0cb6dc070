"""Gradient steps with momentum down the misfit plus the prior, for some chains on one leg."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ...kernels.differences import blur
from ...kernels.threads import run_alone, run_tasks
from ..images import from_layers, layers, resample, typical_contrast
from ..model.misfit import Misfit
from ..prior import Prior
from ..progress import Progress
from ..schedule import Leg
from ..tuning import TUNING
from .draws import Draws

_TUNING = TUNING.search
_NO_LIMIT = 1e5  # contrasts


class Descent:
    """The state of some chains on a leg. It starts from `start`, ``(chains, images, ...)`` on any grid.

    Without `draws` nothing is random. `refit` is called between steps, now and then, and may change the `misfit` and
    the levels. `contrast` is that of the levels unless it is given.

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
        prior: Prior,
        leg: Leg,
        start: Tensor,
        levels: Sequence[float],
        *,
        draws: Draws | None = None,
        chains: slice = slice(None),
        contrast: float | None = None,
        refit: Callable[["Descent"], None] | None = None,
    ) -> None:
        self.misfit, self.prior, self.leg, self.levels = misfit, prior, leg, tuple(levels)
        self.draws, self.chains, self.refit = draws, chains, refit
        self.dims, self.lipschitz = misfit.scale.grid.ndim, misfit.lipschitz
        self.contrast = contrast or (levels[-1] - levels[0] if leg.is_grey else typical_contrast(levels))
        if leg.is_grey:
            self.levels = (levels[0], _NO_LIMIT * self.contrast)

        self.x = resample(start, misfit.A.image_shape).contiguous()
        self.ahead, self.steps_taken = self.x.clone(), 0
        support = prior.support(misfit.scale)
        self.support = None if support is None else support.to(self.x)
        if leg.keeps_margin and self.support is None:
            self.support = self.x.new_zeros(self.x.shape[1:])
            self.support[..., 1:-1, 1:-1] = 1
        self._forces: list[Callable[[], Tensor]] | None = None
        self._force: Tensor | None = None

    @property
    def edge_weight(self) -> float:
        """The prior's strength, in units where the misfit's curvature and the contrast are 1."""
        strength = self.leg.prior_share * self.prior.smoothness * (self.misfit.noise / self.contrast) ** 2
        return min(max(strength / self.lipschitz, self.leg.least_edge_weight), self.leg.most_edge_weight)

    @property
    def done(self) -> float:
        """The share of the leg's steps that is taken."""
        return self.steps_taken / max(self.leg.steps, 1)

    @property
    def separation(self) -> float:
        """The present weight of the mixing energy."""
        return self.leg.separation_at(self.done)

    @torch.no_grad()
    def advance(self, steps: int) -> None:
        """Take so many steps, or those that are left."""
        for _ in range(min(steps, self.leg.steps - self.steps_taken)):
            is_due = self.steps_taken % _TUNING.renewal == 0
            self.steps_taken += 1
            if is_due:
                self._renew_force()
            self._step(self.misfit.gradient(self.ahead))
            if self.refit and self.steps_taken % _TUNING.renewal == 0:
                self.refit(self)
        if self.steps_taken == self.leg.steps:
            # The forces refer to this descent, and that cycle would keep its images until Python collects garbage.
            self._forces = self._force = None

    def images(self) -> Tensor:
        """Return each chain's attenuations."""
        return self.x

    def energy(self, misfit: Misfit | None = None) -> Tensor:
        """Return each chain's misfit, or another one, plus its prior, in the units of `edge_weight`."""
        return self.misfit_energy(misfit or self.misfit) + self.edge_weight * self.prior.energy(self)

    def misfit_energy(self, misfit: Misfit) -> Tensor:
        """Return each chain's `misfit` in those units."""
        return misfit.energy(self.x).sum(1) / (self.lipschitz * self.contrast**2)

    def relevel(self, levels: Sequence[float]) -> None:
        """Give the materials new levels, and keep their shapes and the speed of the descent."""
        x = from_layers(layers(self.x, self.levels), levels)
        self.x, self.ahead, self.levels = x, self.ahead.add_(x).sub_(self.x), tuple(levels)

    def _step(self, gradient: Tensor) -> None:
        self.x, self.ahead = self.prior.step(self, gradient, self._force)

    def _renew_force(self) -> None:
        if self._forces is None:
            self._forces = self.prior.forces(self)
        terms = [force() for force in self._forces]
        if self.draws and self.leg.temperature:
            size = self.leg.temperature * math.sqrt(1 - self.done)
            terms.append(blur(self.draws.independent(self.x.shape[1:]), self.dims, (1, 2, 1)).mul_(size))
        self._force = sum(terms[1:], terms[0]).contiguous() if terms else None


def complete(descents: Sequence[Descent], progress: Progress) -> None:
    """Take descents of equal length to their ends, side by side on the CPU's threads.

    Threads meet only to report. Were they to share each small operation, they would mostly wait for each other, and
    for very long if another program had taken a core.
    """
    first = descents[0]
    visits = first.x.numel() * (first.misfit.A.beam.n_views + TUNING.schedule.image_cost)
    while first.steps_taken < first.leg.steps:
        steps = 1 if progress.stopped else math.ceil(_TUNING.report_visits / visits)
        if len(descents) == 1 and first.x.is_cpu and visits < _TUNING.least_shared_visits:
            run_alone(partial(first.advance, steps))
        else:
            run_tasks(partial(_advance, descents, steps), len(descents), None if first.x.is_cpu else 1)
        if progress.stopped:
            return
        if progress.is_watched:
            progress.report(first.done, first.images(), partial(first.misfit.relative_residual, first.x))


def _advance(descents: Sequence[Descent], steps: int, index: int) -> None:
    descents[index].advance(steps)
