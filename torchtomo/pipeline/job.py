"""One reconstruction, as a value that any process can solve any part of."""

import hashlib
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..devices import CPU
from ..monitoring import Callbacks
from ..operators import Projector
from ..scans import Scan
from .chunks import Memory
from .methods import Method
from .plain import plain
from .solutions import Solution
from .stores import Chunk, Shared
from .views import thinned_views


class Solved(NamedTuple):
    """A chunk's solution, the squared norm of the readings that judged it, and how many of its own were repaired.

    The solution's views begin at the scan's row `first_row`.
    """

    solution: Solution
    signal: float
    repaired: int
    first_row: int


@dataclass(frozen=True)
class Job(ABC):
    """A preprocessed scan, how to reconstruct it, and the `shape` of the result: a slice, or any number of them.

    `first` is the number that the scan's first row has in the whole scan. `start` is that of `Shared`.
    """

    scan: Scan
    method: Method
    model: str
    shape: tuple[int, ...]
    pixel_size: float
    slice_spacing: float
    device: torch.device | None = None
    first: int = 0
    start: Tensor | Path | None = None

    @property
    def n_slices(self) -> int:
        return math.prod(self.shape[:-2])

    @abstractmethod
    def chunks(self, memory: Memory, finished: Iterable[range] = ()) -> list[range]:
        """Cut the slices that are not finished into chunks. The workers play no part, and so none in the result."""

    @abstractmethod
    def calibrate(self, memory: Memory, callbacks: Callbacks = ()) -> Shared:
        """Estimate what all chunks share."""

    @abstractmethod
    def sample(self, memory: Memory) -> tuple[Projector, Tensor, Tensor | None]:
        """Return a projector, readings and a mask that stand for the whole scan, and fit the budget."""

    @abstractmethod
    def _rows(self, slices: range) -> range:
        """Return the rows of the scan that some slices of the result need."""

    @abstractmethod
    def _solve(self, slices: range, callbacks: Callbacks) -> Solved: ...

    @property
    def home(self) -> torch.device:
        """The device of the data, and of a result in memory."""
        return self.device or (CPU if self.scan.files else self.scan.load(0, 1).sinogram.device)

    def description(self) -> dict[str, Any]:
        """Return the scan's beam as the user knows it, and anything else that a report says of this kind of job."""
        return {"beam": self.scan.beam}

    def sharing(self, shared: Shared) -> Self:
        """Return the job with what `calibrate` found."""
        return replace(self, method=self.method.with_estimates(shared.estimates), start=shared.start)

    @torch.no_grad()
    def solve(self, slices: range, callbacks: Callbacks = ()) -> Chunk:
        """Reconstruct some slices."""
        solution, signal, repaired, first_row = self._solve(slices, callbacks)
        arrays = solution.arrays
        figures = {
            "residual": solution.residual,
            "signal": signal,
            "repaired": repaired,
            "estimates": solution.estimates,
            "settings": solution.settings,
            "warnings": [finding.sentence for finding in solution.findings],
            "verdicts": [finding.verdict for finding in solution.findings],
        }
        if "labels" in arrays:
            figures["pixels"] = arrays["labels"].flatten().bincount(minlength=self.method.materials or 0).tolist()
        if "difference" in arrays:
            figures["different_pixels"] = arrays["difference"].sum().item()
        if "uncertainty" in arrays:
            figures["wrong_pixels"] = arrays["uncertainty"].sum().item()
        return Chunk(slices, arrays, plain(figures), thinned_views(solution.views, first_row, self.n_slices))

    def for_worker(self, slices: range) -> Self:
        """Return a job that can solve `slices` and is small to send: it has the names of files, or only those data."""
        if self.scan.files:
            return replace(self)
        rows = self._rows(slices)
        return replace(self, scan=self._load(rows), first=rows.start)

    def digest_of_scan(self) -> str:
        """Return a text that changes with the scan's files and with how they are read, or with its data in memory."""
        digest = hashlib.sha256()
        for path in self.scan.files:
            status = path.stat()
            digest.update(repr((path.name, status.st_size, status.st_mtime_ns)).encode())
        for index in [self.scan.n_slices // 2] if self.scan.files else range(self.scan.n_slices):
            scan = self.scan.load(index, index + 1)
            for tensor in scan.sinogram, ignored(scan):
                digest.update(tensor.detach().cpu().contiguous().view(torch.uint8).numpy().data)
        return digest.hexdigest()

    def digest_of_prior(self) -> str | None:
        """Return a text that changes with the prior's file or weights, if it has any. Training rewrites both."""
        prior = self.method.given.get("prior")
        if isinstance(prior, torch.nn.Module):
            weights = [plain(value) for value in prior.state_dict().values()]
            return hashlib.sha256(repr(weights).encode()).hexdigest()
        if not (isinstance(prior, str | os.PathLike) and (path := Path(prior).expanduser()).is_file()):
            return None
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def _load(self, rows: range) -> Scan:
        return self.scan.load(rows.start - self.first, rows.stop - self.first)

    def _on_device(self, b: Tensor, ignore: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Return the readings and the mask that the method is called with."""
        if self.scan.padding.any() and not self.method.is_fbp:  # padding serves FBP's filter, and is nothing to fit
            padding = self.scan.padding.to(b.device).expand_as(b)
            ignore = padding if ignore is None else ignore | padding
        b = b.detach().to(self.device)
        return b, None if ignore is None else ignore.to(b.device)

    def _with_reference(self, labels: Tensor, shape: tuple[int, ...]) -> Method:
        """Return the method with these labels as its reference, amid air that makes their slices as wide as `shape`."""
        wide = labels.new_zeros(*labels.shape[:-2], *shape[-2:])
        self._cropped(wide).copy_(labels)
        return replace(self.method, given=self.method.given | {"reference": wide})

    def _cropped(self, slices: Tensor) -> Tensor:
        """Return slices without the margin that they were solved with."""
        for axis in -2, -1:
            slices = slices.narrow(axis, (slices.shape[axis] - self.shape[axis]) // 2, self.shape[axis])
        return slices


def ignored(scan: Scan) -> Tensor:
    """Return `Scan.ignore`, also where it is nowhere true."""
    ignore = scan.ignore
    return torch.zeros_like(scan.sinogram, dtype=torch.bool) if ignore is None else ignore
