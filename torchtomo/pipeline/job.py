"""One reconstruction, as a value that any process can solve any part of."""

import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..devices import CPU
from ..geometry import Beam, Beam3D, Grid
from ..monitoring import Callbacks
from ..operators import Projector
from ..scans import Scan
from ..scans.preprocessing.selection import without_padding
from ..segmentation.directions import is_dense
from . import automatic
from .chunks import Memory
from .coverage import Coverage, may_be_unseen
from .grids import plane_of, stacked, window
from .methods import Method
from .plain import plain
from .sight import Shadows
from .solutions import Solution, padded_residual, solve
from .stores import Chunk, Shared
from .views import thinned_views

_UNKNOWN = 0.5  # the uncertainty of a voxel that no ray sees


class Solved(NamedTuple):
    """A chunk's solution, the squared norm of the readings that judged it, and how many of its own were repaired.

    The solution's views begin at the scan's row `first_row`. `coverage` has it as it was solved, before any cropping.
    """

    solution: Solution
    signal: float
    repaired: int
    first_row: int
    coverage: Coverage


@dataclass(frozen=True)
class Job(ABC):
    """A preprocessed scan, how to reconstruct it, and the `shape` of the result: a slice, or any number of them.

    The `grid` has three axes, whatever that shape. `first` is the number that the scan's first row has in the whole
    scan. `start` is that of `Shared`.
    """

    scan: Scan
    method: Method
    model: str
    shape: tuple[int, ...]
    grid: Grid
    device: torch.device | None = None
    first: int = 0
    start: Tensor | Path | None = None

    @property
    def n_slices(self) -> int:
        return self.grid.shape[0]

    @property
    def arrays(self) -> tuple[str, ...]:
        """The names of the arrays of its chunks."""
        has_unseen = self.method.materials and may_be_unseen(self.beam, self._placed(range(self.n_slices)))
        return (*self.method.arrays, "unseen") if has_unseen else self.method.arrays

    @property
    @abstractmethod
    def beam(self) -> Beam | Beam3D:
        """The beam of the whole scan, of which a worker may hold only some rows."""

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
        solution, signal, repaired, first_row, coverage = self._solve(slices, callbacks)
        arrays = solution.arrays
        # A segmentation, and any result of few views, is meant to do without some directions.
        needs_all = self.method.function is not automatic.segment and is_dense(self.beam, plane_of(self.grid))
        measured = without_padding(self.scan._with(beam=self.beam)).beam
        figures = {
            "residual": solution.residual,
            "signal": signal,
            "repaired": repaired,
            "estimates": solution.estimates,
            "settings": solution.settings,
            "warnings": [finding.sentence for finding in solution.findings],
            "verdicts": [finding.verdict for finding in solution.findings],
            "largest": coverage.shadows.largest,
            "cuts": coverage.cuts,
            "unmeasured": coverage.unmeasured(measured, but_for_the_arc=not needs_all),
        }
        if "unseen" in self.arrays:
            unseen = coverage.unseen(measured, self._placed(slices)).to(arrays["labels"].device)
            arrays = (
                {name: array.masked_fill(unseen > 0, 0) for name, array in arrays.items()} if unseen.any() else arrays
            )
            arrays, figures["unseen_pixels"] = arrays | {"unseen": unseen}, unseen.sum().item()
        if "labels" in arrays:
            figures["pixels"] = arrays["labels"].flatten().bincount(minlength=self.method.materials or 0).tolist()
        if "difference" in arrays:
            figures["different_pixels"] = arrays["difference"].sum().item()
        if "uncertainty" in arrays:
            figures["wrong_pixels"] = arrays["uncertainty"].sum().item()
            if figures.get("unseen_pixels"):
                arrays["uncertainty"].masked_fill_(arrays["unseen"] > 0, _UNKNOWN)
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
        prior = self.method.given.get("prior", self.method.network)
        if isinstance(prior, torch.nn.Module):
            weights = [plain(value) for value in prior.state_dict().values()]
            return hashlib.sha256(repr(weights).encode()).hexdigest()
        if not (isinstance(prior, str | os.PathLike) and (path := Path(prior).expanduser()).is_file()):
            return None
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def _load(self, rows: range) -> Scan:
        return self.scan.load(rows.start - self.first, rows.stop - self.first)

    def _placed(self, slices: range) -> Grid:
        """Return the grid of some slices of the result, with z as `sight` has it."""
        plane, count = plane_of(self.grid), len(slices)
        if self.beam.ndim == 2:
            return stacked(plane, count, 1.0, (1 - count) / 2)
        return stacked(plane, count, self.grid.spacing[0], float(self.grid.centres()[2][slices].mean()))

    def _coverage(self, slices: range, kept: slice, solution: Solution, solved: Grid, scan: Scan) -> Coverage:
        """Return the coverage of the `kept` slices of a solution, which was made from these loaded rows."""
        rows, scan, is_volume = self._rows(slices), without_padding(scan), self.n_slices > 1
        ends = is_volume and slices.start == 0, is_volume and slices.stop == self.n_slices
        n_rows = self.beam.n_rows if isinstance(self.beam, Beam3D) else self.n_slices
        edges = is_volume and rows.start == 0, is_volume and rows.stop == n_rows
        values = solution.arrays.get("labels", solution.arrays["image"]).reshape(solved.shape)
        return Coverage(
            values, solved, (kept, *window(self.grid, solved)), Shadows(scan.beam, scan.sinogram), ends, edges
        )

    def _solution(
        self, method: Method, A: Projector, scan: Scan, callbacks: Callbacks, start: Tensor | None = None
    ) -> Solution:
        """Solve some loaded rows. In space they are a batch of one volume."""
        solution = solve(method, A, *self._inputs_of(scan), callbacks, start)
        if method.is_fbp and scan.padding.any():
            return replace(solution, residual=padded_residual(method, scan, A.grid, self.device))
        return solution

    def _inputs_of(self, scan: Scan) -> tuple[Tensor, Tensor | None]:
        b, ignore = self._on_device(scan.sinogram, scan.ignore)
        return (b, ignore) if scan.beam.ndim == 2 else (b[None], None if ignore is None else ignore[None])

    def _on_device(self, b: Tensor, ignore: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Return the readings and the mask that the method is called with."""
        if self.scan.padding.any() and not self.method.is_fbp:  # padding serves FBP's filter, and is nothing to fit
            padding = self.scan.padding.to(b.device).expand_as(b)
            ignore = padding if ignore is None else ignore | padding
        b = b.detach().to(self.device)
        return b, None if ignore is None else ignore.to(b.device)

    def _with_reference(self, labels: Tensor, solved: Grid) -> Method:
        """Return the method with these labels as its reference, amid air that fills the slices of a wider grid."""
        wide = labels.new_zeros(*labels.shape[:-2], *solved.shape[-2:])
        self._cropped(wide, solved).copy_(labels)
        return replace(self.method, given=self.method.given | {"reference": wide})

    def _cropped(self, slices: Tensor, solved: Grid) -> Tensor:
        """Return slices without the margin that they were solved with."""
        return slices[..., *window(self.grid, solved)]


def ignored(scan: Scan) -> Tensor:
    """Return `Scan.ignore`, also where it is nowhere true."""
    ignore = scan.ignore
    return torch.zeros_like(scan.sinogram, dtype=torch.bool) if ignore is None else ignore
