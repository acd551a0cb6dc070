"""Show a run's progress in a terminal or a notebook."""

import time
from collections.abc import Mapping

from tqdm.auto import tqdm

from .callback import Callback, Step

_REFRESH_SECONDS = 0.5


class ProgressBar(Callback):
    """Draw a bar on standard error, with the mean of the run's first scalar.

    Parameters
    ----------
    leave : bool
        Keep the bar on screen after the run.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.MatrixOperator(torch.eye(2), (2,), (2,))
    >>> x = tt.sirt(A, torch.ones(2), callbacks=[tt.ProgressBar()])
    """

    def __init__(self, *, leave: bool = True) -> None:
        self._leave = leave

    def start(self, method: str, total: int | None, settings: Mapping[str, object]) -> None:
        self._bar = tqdm(desc=method, total=total, leave=self._leave, dynamic_ncols=True, mininterval=_REFRESH_SECONDS)
        self._due = 0.0

    def __call__(self, step: Step) -> None:
        # A scalar may cost a projection or a wait for the GPU, so it is read no faster than a person can.
        if step.last or time.monotonic() >= self._due:
            first = list(step.scalars.items())[:1]
            self._bar.set_postfix({name: value.cpu().double().mean().item() for name, value in first}, refresh=False)
            self._due = time.monotonic() + _REFRESH_SECONDS
        self._bar.update(step.iteration - self._bar.n)

    def finish(self) -> None:
        self._bar.close()
        del self._bar
