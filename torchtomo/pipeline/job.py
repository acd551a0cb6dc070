"""One reconstruction, as a value that any process can solve any part of."""

import hashlib
import math
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..geometry import FanBeam, Grid
from ..geometry.values import as_float
from ..monitoring import Callbacks
from ..operators import Projector
from ..scans import Scan
from ..scans.scan import bytes_per_slice, margin
from .automatic.readings import choose_sample, signal
from .chunks import slices_that_fit
from .estimates import estimate_options
from .methods import Method
from .plain import plain
from .solutions import solve
from .stores import Chunk

_HALO = 3  # slices on each side of a coupled chunk that are solved with it and then dropped
# Larger chunks would be no faster, and a killed run would lose more. Projectors share each weight among a chunk's
# slices, while chains gain nothing from company.
_LONGEST, _LONGEST_WITH_CHAINS = 16, 4
_SURVEYED_CHUNKS = 16


@dataclass(frozen=True)
class Job:
    """A preprocessed scan, and how to reconstruct it. `first` is the number of its first slice in the whole stack.

    The `projector` covers the `grid`, and a margin around it where the object is wider than the detector.
    """

    scan: Scan
    grid: Grid
    projector: Projector
    method: Method
    device: torch.device | None = None
    first: int = 0

    @classmethod
    def of(cls, scan: Scan, grid: Grid, model: str | None, method: Method, device: torch.device | None) -> "Job":
        """Return the job, with the one projector that all its parts use."""
        extra = 0 if method.is_fbp else _margin(scan, grid)
        wider = Grid(tuple(length + 2 * extra for length in grid.shape), grid.pixel_size)
        return cls(scan, grid, Projector(scan.beam, wider, model), method, device)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.scan.shape[:-2], *self.grid.shape)

    def chunk_size(self, memory: int | float | str | None) -> int:
        """Return how many slices to solve at a time. The workers play no part in it, and so none in the result."""
        pixels = math.prod(self.projector.image_shape)
        each = bytes_per_slice(self.scan) + self.method.bytes_per_slice(pixels, math.prod(self.scan.beam.shape))
        fit = slices_that_fit(memory, each, least=min(1 + 2 * self._halo, self.scan.n_slices))
        size = fit if fit >= self.scan.n_slices else fit - 2 * self._halo
        return min(size, _LONGEST_WITH_CHAINS if self.method.has_chains and not self._halo else _LONGEST)

    def calibrate(self, size: int, callbacks: Callbacks = ()) -> dict[str, Any]:
        """Estimate what all slices share from a few of them, with at most `size` in memory."""
        sample = [self.scan.load(index, index + 1) for index in self._sample(size)]
        b = torch.cat([scan.sinogram for scan in sample])
        ignore = torch.cat([_ignored(scan) for scan in sample])
        inputs = self._inputs(b, ignore if ignore.any() else None)
        with torch.no_grad():
            if "levels" in self.method.lacks:  # a grey-valued method's can only be read from its image
                return plain(solve(self.method, *inputs, callbacks).estimates)
            return plain(estimate_options(self.method, *inputs, callbacks))

    def solve(self, slices: range, callbacks: Callbacks = ()) -> Chunk:
        """Reconstruct some slices."""
        wide = self._with_halo(slices)
        scan = self.scan.load(wide.start - self.first, wide.stop - self.first)
        with torch.no_grad():
            solution = solve(self.method, *self._inputs(scan.sinogram, scan.ignore), callbacks)
        kept = slice(slices.start - wide.start, slices.stop - wide.start)
        extra = (self.projector.image_shape[-1] - self.grid.shape[-1]) // 2
        rows, cols = (slice(extra, extra + length) for length in self.grid.shape)
        arrays = {name: array[kept, rows, cols] for name, array in solution.arrays.items()}
        own = scan.load(kept.start, kept.stop)
        figures = {
            "residual": solution.residual,
            "signal": own.sinogram.norm().item() ** 2,
            "repaired": own.repaired,
            "estimates": solution.estimates,
            "settings": solution.settings,
            "warnings": list(solution.warnings),
        }
        if "labels" in arrays:
            figures["pixels"] = arrays["labels"].flatten().bincount(minlength=self.method.materials or 0).tolist()
        if "uncertainty" in arrays:
            figures["wrong_pixels"] = arrays["uncertainty"].sum().item()
        return Chunk(slices, arrays, plain(figures))

    def for_worker(self, slices: range) -> "Job":
        """Return a job that can solve `slices` and is small to send: it has the names of files, or only those data."""
        if self.scan.files:
            return replace(self)
        wide = self._with_halo(slices)
        return replace(self, scan=self.scan.load(wide.start, wide.stop), first=wide.start)

    def digest_of_scan(self) -> str:
        """Return a text that changes with the scan's files and with how they are read, or with its data in memory."""
        digest = hashlib.sha256()
        for path in self.scan.files:
            status = path.stat()
            digest.update(repr((path.name, status.st_size, status.st_mtime_ns)).encode())
        for index in [self.scan.n_slices // 2] if self.scan.files else range(self.scan.n_slices):
            scan = self.scan.load(index, index + 1)
            for tensor in scan.sinogram, _ignored(scan):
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

    @property
    def _halo(self) -> int:
        return _HALO if self.method.given.get("coupling") else 0

    def _inputs(self, b: Tensor, ignore: Tensor | None) -> tuple[Projector, Tensor, Tensor | None]:
        """Return what a method is called with."""
        if self.scan.padding.any() and not self.method.is_fbp:  # padding serves FBP's filter, and is nothing to fit
            padding = self.scan.padding.to(b.device).expand_as(b)
            ignore = padding if ignore is None else ignore | padding
        b = b.detach().to(self.device)
        return self.projector, b, None if ignore is None else ignore.to(b.device)

    def _with_halo(self, slices: range) -> range:
        end = self.first + self.scan.n_slices
        return range(max(slices.start - self._halo, self.first), min(slices.stop + self._halo, end))

    def _sample(self, size: int) -> list[int]:
        """Survey the stack with at most `size` slices in memory, and choose those to estimate on."""
        n_slices = self.scan.n_slices
        # The stretches do not depend on `size`, so that another memory budget gives the same calibration.
        spacing = max(_LONGEST, math.ceil(n_slices / _SURVEYED_CHUNKS))
        signals = torch.zeros(n_slices, dtype=torch.float64)
        for first in range(0, n_slices, spacing):
            end = min(first + _LONGEST, n_slices)
            for start in range(first, end, size):
                b = self.scan.load(start, min(start + size, end)).sinogram
                signals[start : start + len(b)] = signal(b)
        return choose_sample(signals, size)


def _margin(scan: Scan, grid: Grid) -> int:
    """Return the pixels to add on each side: a method that fits the data needs all of the object that rays cross."""
    if not scan.padding.any():
        return 0
    seen = scan.default_grid()
    width = (seen.shape[0] + 2 * margin(scan)) * seen.pixel_size / grid.pixel_size
    extra = round((width - min(grid.shape)) / 2)
    if isinstance(scan.beam, FanBeam):  # whose source has to clear the corners
        widest = math.sqrt(2) * as_float(scan.beam.source_to_origin) / grid.pixel_size
        extra = min(extra, math.ceil((widest - max(grid.shape)) / 2) - 1)
    return max(0, extra)


def _ignored(scan: Scan) -> Tensor:
    ignore = scan.ignore
    return torch.zeros_like(scan.sinogram, dtype=torch.bool) if ignore is None else ignore
