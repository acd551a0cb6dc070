"""Write a run's traces, snapshots and settings for TensorBoard."""

import math
import os
import textwrap
import time
import uuid
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..arguments import as_tensor
from .callback import Callback, Step
from .reference import image_quality, scalars_with_reference

_TIME_SHARE = 0.015  # of a run, for its scalars and again for its snapshots
_ALWAYS_LOGGED = 300  # iterations
_LEAST_POINTS = 10  # of a curve, however quick the run
_SNAPSHOT_PIXELS = 512  # along a side


class TensorBoard(Callback):
    """Log to a folder that ``tensorboard --logdir`` can show.

    A scalar is tagged ``method/name``. If it has one value per slice or chain, that tag holds their mean, and
    ``method_spread/name_min`` and ``_max`` their range once they differ. Snapshots show the middle slice of a stack,
    or the three central sections of a volume, from black at the minimum to white at the maximum. Each run's settings
    are logged as text, and those of the first run as hparams too. A later run of the same method continues its curves.

    Parameters
    ----------
    logdir : path
        Created if it is missing. Give each experiment its own.
    reference : Tensor, optional
        The true image or volume. Adds the scalars "reference_error", the relative L2 distance from it, and "psnr",
        and with each snapshot "ssim".
    every : int, optional
        Iterations between logged scalars. By default a solver's first 300, and otherwise as many as fit in 1.5% of the
        run's time, but one in each tenth of the run at least. The first and last are always logged.
    snapshot_every : int, optional
        Iterations between snapshots. By default, as many as fit in 1.5% of the run's time, and the last.

    Examples
    --------
    >>> import tempfile, torchtomo as tt
    >>> A = tt.MatrixOperator(torch.eye(4), (2, 2), (4,))
    >>> with tempfile.TemporaryDirectory() as logdir:
    ...     x = tt.sirt(A, torch.ones(4), iterations=5, callbacks=[tt.TensorBoard(logdir)])
    """

    def __init__(
        self,
        logdir: str | os.PathLike[str],
        *,
        reference: Tensor | None = None,
        every: int | None = None,
        snapshot_every: int | None = None,
    ) -> None:
        for name, value in ("every", every), ("snapshot_every", snapshot_every):
            if value is not None and not value >= 1:
                raise ValueError(f"{name} must be at least 1 iteration, but it is {value}.")
        self.logdir = Path(logdir).expanduser()
        self._path = self.logdir / f"events.out.tfevents.{int(time.time())}.{uuid.uuid4().hex[:8]}"
        self._reference = None if reference is None else as_tensor(reference).detach()
        self._every, self._snapshot_every = every, snapshot_every
        self._earlier: Counter[str] = Counter()  # iterations of finished runs, by method
        self._scalars_due = self._snapshot_due = 0.0

    def start(self, method: str, total: int | None, settings: Mapping[str, object]) -> None:
        from torch.utils.tensorboard import summary

        self.logdir.mkdir(parents=True, exist_ok=True)
        # SummaryWriter would start a thread and a new file for each stage of a pipeline. Appending needs neither.
        self._file = self._path.open("ab")
        self._method = method
        # A chain's steps are short and many, and none of them matters on its own.
        self._always = 0 if "chains" in settings else _ALWAYS_LOGGED
        self._longest_gap = (total or math.inf) / _LEAST_POINTS
        self._step: Step | None = None
        self._scalars_at = self._snapshots_at = 0
        self._differing: set[str] = set()  # scalars whose values have not all been equal
        plain = {name: _plain(value) for name, value in {"method": method, **settings}.items()}
        if self._file.tell() == 0:
            self._write(0, file_version="brain.Event:2")
            # Without the experiment summary, TensorBoard takes its columns from all runs and not just from one.
            self._write(0, summary=summary.hparams(plain, {})[1])
        # Indented, Markdown shows the settings as they are.
        lines = "\n".join(f"{name} = {value}" for name, value in plain.items())
        self._write(0, summary=summary.text(f"{method}/settings", textwrap.indent(lines, "    ")))
        self._snapshot_due = max(self._snapshot_due, time.monotonic() + 0.25)

    def __call__(self, step: Step) -> None:
        self._step = step
        is_needed = step.iteration <= self._always or step.iteration - self._scalars_at >= self._longest_gap
        is_forced = not self._scalars_at or (self._every is None and is_needed)
        if is_forced or _is_due(step, self._scalars_at, self._every, self._scalars_due):
            self._write_scalars(step)
        if _is_due(step, self._snapshots_at, self._snapshot_every, self._snapshot_due):
            self._write_snapshots(step)

    def finish(self) -> None:
        step, self._step = self._step, None
        try:
            # A step becomes the last after we have seen it when another callback stops the run.
            if step and step.last and self._scalars_at != step.iteration:
                self._write_scalars(step)
            if step and step.last and self._snapshots_at != step.iteration:
                self._write_snapshots(step)
        finally:
            self._earlier[self._method] += step.iteration if step else 0
            self._file.close()
            del self._file

    def _write_scalars(self, step: Step) -> None:
        began = time.monotonic()
        self._write_figures(step, scalars_with_reference(step, self._reference))
        self._write_figures(step, image_quality("psnr", step, self._reference))
        self._scalars_at = step.iteration
        self._scalars_due = began + (time.monotonic() - began) / _TIME_SHARE

    def _write_figures(self, step: Step, scalars: Mapping[str, Tensor]) -> None:
        figures = {}
        for name, tensor in scalars.items():
            values = tensor.flatten().tolist()
            if values:
                figures[f"{self._method}/{name}"] = sum(values) / len(values)
            if len(set(values)) > 1 or name in self._differing:
                self._differing.add(name)
                figures[f"{self._method}_spread/{name}_min"] = min(values)
                figures[f"{self._method}_spread/{name}_max"] = max(values)
        if figures:
            self._write(step.iteration, summary={"value": [{"tag": k, "simple_value": v} for k, v in figures.items()]})

    def _write_snapshots(self, step: Step) -> None:
        from torch.utils.tensorboard import summary

        began = time.monotonic()
        for name, image in step.snapshots.items():
            if image.numel():
                picture = summary.image(f"{self._method}/{name}", _picture(image, step.dims), dataformats="HW")
                self._write(step.iteration, summary=picture)
        self._write_figures(step, image_quality("ssim", step, self._reference))  # which costs as much as a picture
        self._snapshots_at = step.iteration
        self._snapshot_due = began + (time.monotonic() - began) / _TIME_SHARE

    def _write(self, iteration: int, **content: Any) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        event = Event(wall_time=time.time(), step=self._earlier[self._method] + iteration, **content)
        RecordWriter(self._file).write(event.SerializeToString())
        self._file.flush()


def _is_due(step: Step, previous: int, every: int | None, deadline: float) -> bool:
    """Say whether to log: by the iterations since the `previous` entry if `every` is set, and else by the clock."""
    return step.last or (time.monotonic() >= deadline if every is None else step.iteration // every > previous // every)


def _plain(value: object) -> bool | int | float | str:
    """Return a setting as one of the types that hparams can hold."""
    if hasattr(value, "shape") and hasattr(value, "tolist"):
        tensor = as_tensor(value)
        value = tensor.tolist() if tensor.numel() <= 16 else f"array of shape {tuple(tensor.shape)}"
    return value if isinstance(value, bool | int | float) else str(getattr(value, "__name__", value))[:200]


def _picture(image: Tensor, dims: int) -> Tensor:
    """Return the batch's middle image, scaled to [0, 1] and no larger than a screen needs.

    A volume gives its sections across z, y and x, side by side.
    """
    image = torch.atleast_2d(image.detach())
    while image.ndim > (3 if dims == 3 else 2):
        image = image[len(image) // 2]
    stride = -(-max(image.shape) // _SNAPSHOT_PIXELS)
    if image.ndim == 3:
        image = central_sections(image, stride=stride)
    else:
        image = image[::stride, ::stride].float().nan_to_num(0, 0, 0)
    image = image.cpu() - float(image.min())
    return image / image.max() if image.any() else image


def central_sections(volume: Tensor, background: float | None = None, stride: int = 1) -> Tensor:
    """Return a volume's sections across z, y and x, side by side. The background is by default their least value."""
    sections = [volume.select(axis, n // 2)[::stride, ::stride] for axis, n in enumerate(volume.shape)]
    sections = [section.float().nan_to_num(0, 0, 0) for section in sections]
    background = min(float(section.min()) for section in sections) if background is None else background
    height = max(map(len, sections))
    return torch.cat([pad(section, (0, 0, 0, height - len(section)), value=background) for section in sections], 1)
