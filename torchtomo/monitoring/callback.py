"""What a run shows its callbacks, and how it calls them."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from functools import cached_property
from typing import Self

from torch import Tensor

from ..arguments import as_tensor


class Step:
    """The state of a run after one iteration.

    The run passes functions, so that nothing is computed unless a callback reads it. Read what you need during the
    call and clone what you keep: the run may reuse its memory.

    Attributes
    ----------
    iteration : int
        Counted from 1.
    last : bool
        Whether the run ends here.
    dims : int
        How many of the last axes make one image: 3 for a volume. The axes before those are a batch.

    Examples
    --------
    >>> import torch
    >>> step = Step(3, image=lambda: torch.ones(2, 2), scalars=lambda: {"residual": 0.5})
    >>> step.scalars, list(step.snapshots)
    ({'residual': tensor(0.5000)}, ['image'])
    """

    def __init__(
        self,
        iteration: int,
        last: bool = False,
        *,
        image: Callable[[], Tensor],
        scalars: Callable[[], Mapping[str, Tensor | float]] = dict,
        snapshots: Callable[[], Mapping[str, Tensor]] | None = None,
        dims: int = 2,
    ) -> None:
        self.iteration, self.last, self.dims = iteration, last, dims
        self._image, self._scalars, self._snapshots = image, scalars, snapshots

    @cached_property
    def image(self) -> Tensor:
        """The current estimate, ``(..., rows, cols)`` or ``(..., slices, rows, cols)``."""
        return self._image()

    @cached_property
    def scalars(self) -> dict[str, Tensor]:
        """Figures by name, each one value or one per slice or chain. The first says how well the data are fitted."""
        return {name: as_tensor(value).detach() for name, value in self._scalars().items()}

    @cached_property
    def snapshots(self) -> dict[str, Tensor]:
        """Images worth looking at, by name. Unless the run has others, that is `image`."""
        return {"image": self.image} if self._snapshots is None else dict(self._snapshots())


class Callback:
    """The base of callbacks that keep state. One object may serve several runs, one after another.

    Examples
    --------
    >>> class Checkpoint(Callback):
    ...     def start(self, method, total, settings):
    ...         self.path = f"{method}.pt"
    ...
    ...     def __call__(self, step):
    ...         if step.iteration % 50 == 0 or step.last:
    ...             torch.save(step.image, self.path)
    """

    def start(self, method: str, total: int | None, settings: Mapping[str, object]) -> None:
        """Prepare for a run of `method` that takes at most `total` iterations (None if that is not known)."""

    def __call__(self, step: Step) -> bool | None:
        """Look at a step. Return True to stop the run."""
        return None

    def finish(self) -> None:
        """Clean up after a run, however it ended."""


Callbacks = Iterable[Callable[[Step], object]] | Callable[[Step], object] | None


def as_callbacks(callbacks: Callbacks) -> list[Callable[[Step], object]]:
    """Return one callback, several or none as a list."""
    listed = list(callbacks) if isinstance(callbacks, Iterable) else [callbacks] if callbacks else []
    for callback in listed:
        if isinstance(callback, type) or not callable(callback):
            raise TypeError(
                f"callbacks must be objects such as ProgressBar() or functions of a Step, but one is {callback!r}."
            )
    return listed


class Monitor:
    """The context in which a loop reports to its callbacks. It is false if there are none.

    Parameters
    ----------
    callbacks
        `Callback` objects or plain functions of a `Step`.
    method, total, settings
        Passed on to `Callback.start`.

    Examples
    --------
    >>> with Monitor([lambda step: step.iteration == 2], "mine", 10, {}) as monitor:
    ...     [monitor.report(Step(i, image=lambda: torch.zeros(2, 2))) for i in (1, 2)]
    [False, True]
    """

    def __init__(self, callbacks: Callbacks, method: str, total: int | None, settings: Mapping[str, object]) -> None:
        self._callbacks = as_callbacks(callbacks)
        self._run = method, total, settings

    def __bool__(self) -> bool:
        return bool(self._callbacks)

    def __enter__(self) -> Self:
        with ExitStack() as started:
            for callback in self._callbacks:
                if isinstance(callback, Callback):
                    callback.start(*self._run)
                    started.callback(callback.finish)
            self._started = started.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._started.close()

    def report(self, step: Step) -> bool:
        """Show `step` to every callback, and return whether one of them asked to stop."""
        answers = [callback(step) for callback in self._callbacks]
        stop = any(_is_true(answer) for answer in answers)
        step.last |= stop
        return stop


def _is_true(answer: object) -> bool:
    # A comparison of tensors counts, but not whatever else a one-line lambda happens to return.
    if str(getattr(answer, "dtype", "")) in ("bool", "torch.bool"):
        return bool(as_tensor(answer).all())
    return answer is True
