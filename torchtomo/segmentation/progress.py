"""Show the many descents of a segmentation to the callbacks as one run."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate, pairwise

from torch import Tensor

from ..monitoring.callback import Callbacks, Monitor, Step
from .images import resample

REPORTS = 200  # of a whole run, whatever its length


@dataclass
class _Run:
    """The callbacks, and the best guess at each image for them to look at."""

    monitor: Monitor
    shape: tuple[int, ...]
    dims: int
    guess: Tensor | None = None
    latest: tuple[Callable[[], Tensor], Callable[[], dict[str, Tensor]]] | None = None  # its image and scalars
    reported: int = 0
    stopped: bool = False

    def show(self, images: Sequence[int], x: Tensor) -> Tensor:
        image_shape = self.shape[-self.dims :]
        if self.guess is None:
            self.guess = x.new_zeros(self.shape).view(-1, *image_shape)
        self.guess[list(images)] = resample(x.mean(0)[: len(images)], image_shape)
        return self.guess.view(self.shape)


@dataclass(frozen=True)
class Progress:
    """A stretch of a run, from `start` to `end` of its work, that is spent on some of its `images`.

    Each stage splits its stretch among its parts, so that none has to know how many steps the others take.
    ``Progress()`` reports to nobody.
    """

    run: _Run | None = None
    start: float = 0.0
    end: float = 1.0
    images: Sequence[int] = (0,)

    @property
    def stopped(self) -> bool:
        """Whether a callback asked to stop. The stages that are left then take one step each."""
        return self.run is not None and self.run.stopped

    @property
    def is_watched(self) -> bool:
        return self.run is not None and bool(self.run.monitor)

    def split(self, costs: Sequence[float]) -> list["Progress"]:
        """Return consecutive stretches whose lengths are as the `costs`."""
        unit = (self.end - self.start) / (sum(costs) or 1)
        marks = (self.start + unit * cost for cost in accumulate(costs, initial=0))
        return [replace(self, start=start, end=end) for start, end in pairwise(marks)]

    def on(self, images: Sequence[int]) -> "Progress":
        """Return this stretch, spent on other images of the run."""
        return replace(self, images=images)

    def report(self, done: float, x: Tensor, residual: Callable[[], Tensor]) -> None:
        """Say that the share `done` of this stretch has led to `x`, of shape (chains, images, ...) on any grid."""
        if (run := self.run) is None or not run.monitor:
            return
        run.latest = image, scalars = cache(lambda: run.show(self.images, x)), cache(lambda: {"residual": residual()})
        due = int(REPORTS * (self.start + done * (self.end - self.start)))
        while run.reported < min(due, REPORTS - 1) and not run.stopped:
            run.reported += 1
            run.stopped = run.monitor.report(Step(run.reported, image=image, scalars=scalars))

    def finish(self, image: Tensor, uncertainty: Tensor, residual: float) -> None:
        """Report the result."""
        if run := self.run:
            scalars, snapshots = {"residual": residual}, {"image": image, "uncertainty": uncertainty}
            run.monitor.report(
                Step(run.reported + 1, True, image=lambda: image, scalars=lambda: scalars, snapshots=lambda: snapshots)
            )

    def finish_estimating(self) -> None:
        """End a run that has no result, by showing its last images once more."""
        if (run := self.run) and run.latest:
            run.monitor.report(Step(run.reported + 1, True, image=run.latest[0], scalars=run.latest[1]))


@contextmanager
def watch(
    callbacks: Callbacks, shape: tuple[int, ...], dims: int, settings: Mapping[str, object]
) -> Iterator[Progress]:
    """Start the callbacks, and yield the whole of a run whose result has this `shape`, with `dims` axes an image."""
    with Monitor(callbacks, "auto", REPORTS, settings) as monitor:
        yield Progress(_Run(monitor, shape, dims))
