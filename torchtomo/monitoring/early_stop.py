"""Stop a run that is good enough, has stalled or is out of time."""

import math
import time
from collections.abc import Mapping

import torch

from .callback import Callback, Step


class EarlyStop(Callback):
    """Stop when every slice or chain has reached a target or has stalled, or when time is up.

    Parameters
    ----------
    target : float, optional
        A value at or below this is good enough. For a solver's residual, use the relative noise level.
    tolerance : float
        A value makes progress when it falls by more than this fraction since its last progress.
    patience : int or None
        A value has stalled after this many steps without progress. None waits for ever.
    seconds : float, optional
        The time allowed to each run.
    scalar : str, optional
        The scalar to watch. By default the run's first, which for a solver is "residual".

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.MatrixOperator(torch.eye(2), (2,), (2,))
    >>> tt.sirt(A, torch.ones(2), relaxation=0.5, callbacks=[tt.EarlyStop(target=0.3)])
    tensor([0.7500, 0.7500])
    """

    def __init__(
        self,
        target: float | None = None,
        *,
        tolerance: float = 1e-3,
        patience: int | None = 10,
        seconds: float | None = None,
        scalar: str | None = None,
    ) -> None:
        if target is not None and math.isnan(target):
            raise ValueError("target is NaN; pass a number, or None for no target.")
        if not 0 <= tolerance < 1:
            raise ValueError(f"tolerance is a fraction in [0, 1), but it is {tolerance}.")
        if patience is not None and not patience >= 1:
            raise ValueError(f"patience must be at least 1 step, or None, but it is {patience}.")
        if seconds is not None and not seconds > 0:
            raise ValueError(f"seconds must be positive, or None, but it is {seconds}.")
        self._target = -math.inf if target is None else target
        self._patience = math.inf if patience is None else patience
        self._seconds = math.inf if seconds is None else seconds
        self._tolerance, self._scalar = tolerance, scalar

    def start(self, method: str, total: int | None, settings: Mapping[str, object]) -> None:
        self._deadline = time.monotonic() + self._seconds
        self._to_beat = torch.tensor(math.inf, device="cpu")
        self._waited = torch.tensor(0, device="cpu")

    def __call__(self, step: Step) -> bool:
        name = self._scalar or next(iter(step.scalars), None)
        if name not in step.scalars:
            raise ValueError(f"EarlyStop watches {name!r}, but this run reports {list(step.scalars)}.")
        value = step.scalars[name].cpu().double()
        progress = value < self._to_beat
        self._to_beat = torch.where(progress, value - self._tolerance * value.abs(), self._to_beat)
        self._waited = torch.where(progress, 0, self._waited + 1)
        done = (value <= self._target) | (self._waited >= self._patience)
        return bool(done.all()) or time.monotonic() >= self._deadline
