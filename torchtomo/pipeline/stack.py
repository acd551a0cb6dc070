"""A stack of sinograms, each of which gives one slice."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..geometry import Beam, Beam3D
from ..monitoring import Callbacks
from ..operators import Projector
from ..scans import Scan
from ..scans.scan import bytes_per_slice
from ..segmentation.readings import SAMPLED_SLICES, choose_sample, signal
from .chunks import Memory, missing_chunks, slices_that_fit
from .estimates import estimate_options
from .grids import padded_grid, plane_of, stacked
from .job import Job, Solved, ignored
from .methods import Method
from .plain import plain
from .solutions import solve
from .stores import Shared
from .volume.choice import Layout

_HALO = 3  # slices on each side of a coupled chunk that are solved with it and then dropped
# Larger chunks would be no faster, and a killed run would lose more. Projectors share each weight among a chunk's
# slices, while chains gain nothing from company.
_LONGEST, _LONGEST_WITH_CHAINS = 16, 4
_SURVEYED_CHUNKS = 16


@dataclass(frozen=True, kw_only=True)
class StackJob(Job):
    """The `projector` covers the `grid`, and a margin around it where the object is wider than the detector."""

    projector: Projector

    @classmethod
    def of(
        cls, scan: Scan, layout: Layout, model: str | None, method: Method, device: torch.device | None
    ) -> "StackJob":
        """Return the job, with the one projector that all its parts use."""
        wider = plane_of(layout.grid) if method.is_fbp else padded_grid(scan, plane_of(layout.grid))
        projector = Projector(scan.beam, wider, model)
        job = cls(scan, method, projector.model, layout.shape, layout.grid, device, projector=projector)
        labels = method.given.get("reference")
        return job if labels is None else replace(job, method=job._with_reference(labels, wider))

    @property
    def beam(self) -> Beam | Beam3D:
        return self.scan.beam

    def chunks(self, memory: Memory, finished: Iterable[range] = ()) -> list[range]:
        return missing_chunks(self.n_slices, self._chunk_size(memory), finished)

    def calibrate(self, memory: Memory, callbacks: Callbacks = ()) -> Shared:
        size = self._chunk_size(memory)
        # A stack no larger than the sample is one chunk, which calibrates itself.
        if not self.method.lacks or self.n_slices <= min(size, SAMPLED_SLICES):
            return Shared({})
        inputs = self.sample(memory)
        with torch.no_grad():
            if "levels" in self.method.lacks:  # a grey-valued method's can only be read from its image
                return Shared(plain(solve(self.method, *inputs, callbacks).estimates))
            return Shared(plain(estimate_options(self.method, *inputs, callbacks)))

    def sample(self, memory: Memory) -> tuple[Projector, Tensor, Tensor | None]:
        sample = [self.scan.load(index, index + 1) for index in self._sample(self._chunk_size(memory))]
        b = torch.cat([scan.sinogram for scan in sample])
        ignore = torch.cat([ignored(scan) for scan in sample])
        return self.projector, *self._on_device(b, ignore if ignore.any() else None)

    def _rows(self, slices: range) -> range:
        return range(max(slices.start - self._halo, 0), min(slices.stop + self._halo, self.n_slices))

    def _solve(self, slices: range, callbacks: Callbacks) -> Solved:
        wide = self._rows(slices)
        scan = self._load(wide)
        solution = self._solution(self.method, self.projector, scan, callbacks)
        kept = slice(slices.start - wide.start, slices.stop - wide.start)
        solved = stacked(self.projector.grid, len(wide), 1.0, (1 - len(wide)) / 2)
        coverage = self._coverage(slices, kept, solution, solved, scan)
        arrays = {name: self._cropped(array[kept], solved) for name, array in solution.arrays.items()}
        own = scan.load(kept.start, kept.stop)
        solution = replace(solution, arrays=arrays, views=solution.views[:, kept])
        return Solved(solution, own.sinogram.norm().item() ** 2, own.repaired, slices.start, coverage)

    @property
    def _halo(self) -> int:
        return _HALO if self.method.given.get("coupling") else 0

    def _chunk_size(self, memory: Memory) -> int:
        pixels = math.prod(self.projector.image_shape)
        each = bytes_per_slice(self.scan) + self.method.bytes_per_slice(pixels, math.prod(self.scan.beam.shape))
        fit = slices_that_fit(memory, each, least=min(1 + 2 * self._halo, self.n_slices))
        size = fit if fit >= self.n_slices else fit - 2 * self._halo
        return min(size, _LONGEST_WITH_CHAINS if self.method.has_chains and not self._halo else _LONGEST)

    def _sample(self, size: int) -> list[int]:
        """Survey the stack with at most `size` slices in memory, and choose those to estimate on."""
        n_slices = self.scan.n_slices
        # The stretches do not depend on `size`, so that another memory budget gives the same calibration.
        spacing = max(_LONGEST, math.ceil(n_slices / _SURVEYED_CHUNKS))
        signals = torch.zeros(n_slices, dtype=torch.float64, device="cpu")
        for first in range(0, n_slices, spacing):
            end = min(first + _LONGEST, n_slices)
            for start in range(first, end, size):
                b = self.scan.load(start, min(start + size, end)).sinogram
                signals[start : start + len(b)] = signal(b)
        return choose_sample(signals, size)
