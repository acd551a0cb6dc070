"""Gradient steps with momentum down the misfit plus the prior, for some chains on one stage."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...kernels.differences import blur
from ...kernels.threads import run_alone, run_tasks
from ..images import from_layers, layers
from ..model.misfit import Misfit
from ..prior import Prior, State
from ..progress import Progress
from ..schedule import IMAGE_COST, Stage

# Steps between two renewals of the slow forces or of the calibration: they cost several steps, and change little.
_RENEWAL = 10
# Visits in a step of a lone descent: with fewer, its threads would gain little and wait long for a busy core.
_LEAST_SHARED_VISITS = 1e7
# Visits between two reports, about 50 ms: threads seldom wait for each other, and Ctrl-C is still quick.
_REPORT_VISITS = 1e8


class Descent(State):
    """A state that takes steps. `refit` is called between them, now and then, and may change its misfit and levels."""

    def __init__(
        self,
        misfit: Misfit,
        prior: Prior,
        stage: Stage,
        start: Tensor,
        levels: Sequence[float],
        *,
        refit: Callable[["Descent"], None] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(misfit, prior.smoothness, prior.support(misfit.scale), stage, start, levels, **options)
        self.prior, self.refit = prior, refit
        self._forces: list[Callable[[], Tensor]] | None = None
        self._force: Tensor | None = None

    @torch.no_grad()
    def advance(self, steps: int) -> None:
        """Take so many steps, or those that are left."""
        for _ in range(min(steps, self.stage.steps - self.steps_taken)):
            is_due = self.steps_taken % _RENEWAL == 0
            self.steps_taken += 1
            if is_due:
                self._renew_force()
            self._step(self.misfit.gradient(self.ahead))
            if self.refit and self.steps_taken % _RENEWAL == 0:
                self.refit(self)
        if self.steps_taken == self.stage.steps:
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
        if self.draws and self.stage.temperature:
            size = self.stage.temperature * math.sqrt(1 - self.done)
            terms.append(blur(self.draws.independent(self.x.shape[1:]), self.dims, (1, 2, 1)).mul_(size))
        self._force = sum(terms[1:], terms[0]).contiguous() if terms else None


def complete(descents: Sequence[Descent], progress: Progress) -> None:
    """Take descents of equal length to their ends, side by side on the CPU's threads.

    Threads meet only to report. Were they to share each small operation, they would mostly wait for each other, and
    for very long if another program had taken a core.
    """
    first = descents[0]
    visits = first.x.numel() * (first.misfit.A.beam.n_views + IMAGE_COST)
    while first.steps_taken < first.stage.steps:
        steps = 1 if progress.stopped else math.ceil(_REPORT_VISITS / visits)
        if len(descents) == 1 and first.x.is_cpu and visits < _LEAST_SHARED_VISITS:
            run_alone(partial(first.advance, steps))
        else:
            run_tasks(partial(_advance, descents, steps), len(descents), None if first.x.is_cpu else 1)
        if progress.stopped:
            return
        if progress.is_watched:
            progress.report(first.done, first.images(), partial(first.misfit.relative_residual, first.x))


def _advance(descents: Sequence[Descent], steps: int, index: int) -> None:
    descents[index].advance(steps)
