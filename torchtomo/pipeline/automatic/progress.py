"""Show the many descents of a segmentation to the callbacks as one run."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from ...monitoring.callback import Monitor, Step
from .relaxation import Descent
from .scales import Scale

T = TypeVar("T")


class Progress:
    """Counts steps, and keeps the best guess at each slice for the callbacks to look at.

    Attributes
    ----------
    slices : list of int
        The slices that are being worked on.
    stopped : bool
        Whether a callback asked to stop. The stages that are left then take one step each.
    """

    def __init__(self, monitor: Monitor, finest: Scale, b: Tensor) -> None:
        self._monitor, self._finest, self._batch = monitor, finest, b.shape[:-2]
        self.image = b.new_zeros(self._batch.numel(), *finest.A.image_shape, dtype=torch.float32)
        self.slices: list[int] = []
        self.stopped, self._count = False, 0

    def watch(self, descent: Descent, steps: Iterable[T]) -> Iterator[T]:
        """Pass on the steps of a descent, and report each."""
        for step in steps:
            yield step
            self._count += 1
            if self._monitor and not self.stopped:
                report = Step(self._count, image=lambda: self._show(descent), scalars=lambda: _scalars(descent))
                self.stopped = self._monitor.report(report)
            if self.stopped:
                return

    def run(self, descent: Descent, steps: Iterable[object]) -> None:
        """Take all the steps of a descent, and report each."""
        for _ in self.watch(descent, steps):
            pass

    def finish(self, residual: float, uncertainty: Tensor) -> None:
        """Report the result."""
        image = self.image.reshape(uncertainty.shape)
        scalars, snapshots = {"residual": residual}, {"image": image, "uncertainty": uncertainty}
        step = Step(self._count + 1, True, image=lambda: image, scalars=lambda: scalars, snapshots=lambda: snapshots)
        self._monitor.report(step)

    def _show(self, descent: Descent) -> Tensor:
        self.image[self.slices] = self._finest.resample(descent.x.mean(0)[: len(self.slices)])
        return self.image.reshape(*self._batch, *self.image.shape[1:])


def _scalars(descent: Descent) -> dict[str, Tensor]:
    return {"residual": descent.misfit.relative_residual(descent.x)}
