"""Keep a run's figures in memory."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..arguments import as_tensor
from .callback import Callback, Step
from .reference import scalars_with_reference


@dataclass
class Record:
    """What `History` kept of one run. ``record[name]`` is a scalar's trace, ``(steps, ...)``."""

    method: str
    settings: dict[str, object]
    iterations: list[int] = field(default_factory=list)
    scalars: dict[str, list[Tensor]] = field(default_factory=dict, repr=False)
    images: list[Tensor] = field(default_factory=list, repr=False)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self.scalars:
            raise KeyError(f"{self.method} recorded no {name!r}; choose from {list(self.scalars)}.")
        return torch.stack(self.scalars[name])


class History(Callback):
    """Record the scalars of every step, and the images if asked, on the CPU.

    ``history[name]``, `iterations` and `images` describe the latest run. `runs` has the same for every run.

    Parameters
    ----------
    reference : Tensor, optional
        The true image or volume. Adds the scalar "reference_error", the relative L2 distance from it.
    images : bool
        Keep a copy of the image at every step.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A, history = tt.MatrixOperator(torch.eye(2), (2,), (2,)), tt.History()
    >>> x = tt.sirt(A, torch.ones(2), iterations=3, relaxation=0.5, callbacks=[history])
    >>> history["residual"]
    tensor([0.5000, 0.2500, 0.1250])
    """

    def __init__(self, *, reference: Tensor | None = None, images: bool = False) -> None:
        self.runs: list[Record] = []
        self._reference = None if reference is None else as_tensor(reference).detach()
        self._keep_images = images

    def start(self, method: str, total: int | None, settings: Mapping[str, object]) -> None:
        self.runs.append(Record(method, dict(settings)))

    def __call__(self, step: Step) -> None:
        record = self._latest
        record.iterations.append(step.iteration)
        for name, value in scalars_with_reference(step, self._reference).items():
            record.scalars.setdefault(name, []).append(value.to("cpu", copy=True))
        if self._keep_images:
            record.images.append(step.image.detach().to("cpu", copy=True))

    def __getitem__(self, name: str) -> Tensor:
        return self._latest[name]

    @property
    def iterations(self) -> list[int]:
        """The number of each recorded step."""
        return self._latest.iterations

    @property
    def images(self) -> list[Tensor]:
        """The image at each recorded step; empty without ``images=True``."""
        return self._latest.images

    @property
    def _latest(self) -> Record:
        if not self.runs:
            raise ValueError("this History has seen no run; pass it as callbacks=[history] first.")
        return self.runs[-1]
