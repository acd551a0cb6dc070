"""The two schedules of a descent: annealing finds the shapes, and refining places their edges on a finer grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from .forces import Force, between_slices
from .relaxation import Descent

RENEWAL = 10  # steps between two changes of the forces or of the calibration


@dataclass(frozen=True)
class Stage:
    """A number of steps over which the push grows evenly to `push`, after the share `wait` of them without any."""

    steps: int
    smoothing: float
    push: float
    wait: float
    momentum: float

    def run(
        self, descent: Descent, levels: list[float], forces: Sequence[Force] = (), coupling: float = 0.0
    ) -> Iterator[float]:
        """Descend, and yield the share of the steps that is done.

        The caller may change `levels` between steps.
        """
        slow = None
        for step in range(self.steps):
            done = (step + 1) / self.steps
            if forces and step % RENEWAL == 0:
                slow = self.smoothing * reduce(torch.add, (force(done) for force in forces))
            total = slow
            if coupling:
                total = coupling * self.smoothing * between_slices(descent) + (0 if slow is None else slow)
            push = self.push * max(0, done - self.wait) / (1 - self.wait)
            descent.step(levels, self.smoothing, push, self.momentum, total)
            yield done

    def energy(self, descent: Descent, levels: Sequence[float]) -> Tensor:
        """Return each chain's energy under the stage's last settings."""
        return descent.energy(levels, self.smoothing, self.push).sum(-1)


def annealing(descent: Descent, tension: float, steps: int) -> Stage:
    """Return the stage that finds the shapes.

    Little of the tension is used, since a strong prior settles on simple shapes before the data have had their say.
    The momentum is high enough to carry the image out of shallow minima.
    """
    smoothing = max(0.2 * descent.smoothing(tension), 2e-4)
    return Stage(steps, smoothing, push=4 * smoothing, wait=0.25, momentum=max(0.9, 1 - 8 / steps))


def refining(descent: Descent, tension: float, steps: int) -> Stage:
    """Return the stage that smooths the edges. Its push is weak, since a strong one would tie them to the pixels."""
    smoothing = max(descent.smoothing(tension), 1.5e-3)
    return Stage(steps, smoothing, push=smoothing, wait=0.0, momentum=0.92)


def refining_steps(iterations: int, index: int) -> int:
    """Return the length of a refining stage. Each costs four times as much a step as the last, and has less to do."""
    return max(iterations // (12 * 2**index), min(iterations, 50))
