"""A scan in space as a job: one slab if it fits the budget, and otherwise as few as do."""

import bisect
import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from torch import Tensor

from ...geometry import Beam, Beam3D
from ...kernels.projection.models import MODELS
from ...monitoring import Callbacks
from ...operators import Projector
from ...scans import Scan
from ...scans.preprocessing.selection import coarsened, without_padding
from ...scans.readings import REPAIRED
from ...scans.scan import bytes_to_load
from .. import automatic
from ..chunks import Memory, budget_for, format_bytes, gaps
from ..estimates import estimate_options
from ..job import Job, Solved
from ..methods import Method
from ..plain import plain
from ..solutions import solve
from ..stores import Shared
from .choice import Layout
from .coarse import coarse_grid, refined, with_scaled_shift
from .extent import THIN_ENDS, find_extent
from .rays import row_at
from .slabs import Slab, Slabs, pick

_OF_FINE_READINGS = {"noise", "weight", "method", "blur"}  # the estimates that binning would change
_MOST_OVERLAP = 4  # times the work of one piece; a budget that costs more gets a warning, and the default grows
_AS_FANS = "Leave it out, or read the scan with beam='fan' (--beam fan), which solves each detector row as a slice."


@dataclass(frozen=True, kw_only=True)
class VolumeJob(Job):
    """`stack_beam` is the beam of a stack of parallel slices that the scan was made from."""

    slabs: Slabs
    stack_beam: Beam | Beam3D | None = None

    @classmethod
    def of(
        cls, scan: Scan, layout: Layout, model: str | None, method: Method, device: torch.device | None
    ) -> "VolumeJob":
        """Return the job, with the extent of the object if its method needs that."""
        assert isinstance(scan.beam, Beam3D)
        if model in set(MODELS) - {"joseph"}:
            raise ValueError(f"the {model} model has no 3D form. {_AS_FANS}")
        if flat := [name for name, value in method.given.items() if name != "reference" and _is_flat(value, layout)]:
            raise ValueError(f"{flat[0]} is made for one slice, but the scan is solved as a volume. {_AS_FANS}")
        shape, grid, thickness = layout
        # This refuses an unknown model and a source inside the grid, before the scan is read.
        used = Projector(scan.beam, replace(grid, shape=(1, *grid.shape[1:])), model).model
        is_direct = method.is_fbp or method.network is not None
        margin = THIN_ENDS if method.function is automatic.segment else 1.0
        scan, extent = (scan, None) if is_direct else (without_padding(scan), find_extent(scan, grid, margin))
        assert isinstance(scan.beam, Beam3D)
        return cls(scan, method, used, shape, grid, device, slabs=Slabs(scan.beam, grid, thickness, extent))

    @property
    def beam(self) -> Beam3D:
        return self.slabs.beam

    def chunks(self, memory: Memory, finished: Iterable[range] = ()) -> list[range]:
        budget = self._budget(memory)
        if "reference" in self.method.given:
            budget = budget_for(
                memory, self._bytes(self._whole), "with a reference the volume is one piece, which needs"
            )
        return [chunk for gap in gaps(self.n_slices, finished) for chunk in self._cut(gap, budget)]

    def is_affordable(self, memory: Memory) -> bool:
        """Say whether the budget holds slabs that are thick enough to be worth their overlap."""
        try:
            return self._overlap(self.chunks(memory)) <= 2
        except ValueError:
            return False

    def description(self) -> dict[str, Any]:
        return {"joined": True, "beam": self.stack_beam} if self.stack_beam is not None else super().description()

    @torch.no_grad()
    def calibrate(self, memory: Memory, callbacks: Callbacks = ()) -> Shared:
        """One slab calibrates itself. Several take what they can from the whole volume on a coarser grid."""
        chunks, method, shared = self.chunks(memory), self.method, Shared({})
        if len(chunks) == 1:
            return shared
        if (overlap := self._overlap(chunks)) > _MOST_OVERLAP:
            warnings.warn(
                f"the budget leaves {len(chunks)} thin slabs, which overlap so far that they take {overlap:.0f} times "
                f"the work of one piece. That would need memory= (--memory) {format_bytes(self._bytes(self._whole))}.",
                stacklevel=4,
            )
        if method.function is automatic.segment or method.lacks - _OF_FINE_READINGS:
            shared = self._solve_coarsely(self._budget(memory), callbacks)
        if (method := method.with_estimates(shared.estimates)).lacks:
            middle = next(chunk for chunk in chunks if self.n_slices // 2 in chunk)
            slab = self.slabs.around(middle)
            found = plain(estimate_options(method, *self._inputs(slab, self._load(slab.rows)), callbacks))
            shared.estimates.update({name: found[name] for name in _OF_FINE_READINGS & set(found)})
        return shared

    def sample(self, memory: Memory) -> tuple[Projector, Tensor, Tensor | None]:
        if len(self.chunks(memory)) == 1:
            return self._inputs(self._whole, self._load(self._whole.rows))
        return self._coarse_copy(self._budget(memory))[1:]

    def _rows(self, slices: range) -> range:
        return self.slabs.around(slices).rows

    def _solve(self, slices: range, callbacks: Callbacks) -> Solved:
        slab = self.slabs.around(slices)
        scan = self._load(slab.rows)
        start = self._start_of(slab, scan.sinogram)
        solution = self._solution(self._method_for(slab), self._projector(slab), scan, callbacks, start)
        kept = slice(round(float(slab.places[0])), round(float(slab.places[-1])) + 1)
        coverage = self._coverage(slices, kept, solution, slab.grid, scan)
        arrays = {
            name: pick(self._cropped(array[0], slab.grid), slab.places, blend=name == "image")
            for name, array in solution.arrays.items()
        }
        own = self._own_rows(slices, slab)
        sinogram, faults = scan._readings.map(lambda readings: readings[own])
        repaired = 0 if faults is None else int((faults == REPAIRED).sum())
        solution = replace(solution, arrays=arrays, views=solution.views[:, own])
        return Solved(solution, sinogram.norm().item() ** 2, repaired, slab.rows.start + own.start, coverage)

    def _method_for(self, slab: Slab) -> Method:
        """Return the method with its reference, if any, on the slab's grid. That may reach further than the result."""
        if (labels := self.method.given.get("reference")) is None:
            return self.method
        places, own = slab.places.to(torch.float64), labels.expand(self.n_slices, -1, -1)
        spacing = self.grid.spacing[0] / self.slabs.thickness
        nearest = ((torch.arange(slab.grid.shape[0], device="cpu") - places[0]) / spacing).round().long()
        placed = own[nearest.clamp(0, len(own) - 1)] * ((nearest >= 0) & (nearest < len(own)))[:, None, None]
        return self._with_reference(placed, slab.grid)

    def _inputs(self, slab: Slab, scan: Scan) -> tuple[Projector, Tensor, Tensor | None]:
        """Return what a method is called with: the slab is a batch of one volume."""
        return self._projector(slab), *self._inputs_of(scan)

    def _projector(self, slab: Slab) -> Projector:
        return Projector(self.beam.cropped(slice(slab.rows.start, slab.rows.stop)), slab.grid)

    def _own_rows(self, slices: range, slab: Slab) -> slice:
        """Return those of a slab's rows that count for it in the report, so that each counts for one slab only."""
        middle, spacing = self.grid.centre[2], self.grid.spacing[0]
        heights = (middle + (self.n_slices / 2 - edge) * spacing for edge in (slices.start, slices.stop))
        top, bottom = (max(0, row_at(self.slabs.beam, height) - slab.rows.start) for height in heights)
        ends = [top if slices.start else 0, bottom if slices.stop < self.n_slices else len(slab.rows)]
        return slice(min(ends), max(*ends, min(ends) + 1))

    def _start_of(self, slab: Slab, like: Tensor) -> Tensor | None:
        if self.start is None:
            return None
        coarse = torch.from_numpy(np.load(self.start)) if isinstance(self.start, Path) else self.start
        return refined(coarse, self._whole.grid, slab.grid)[None].to(self.device or like.device, like.dtype)

    def _coarse_copy(self, budget: int) -> tuple[int, Projector, Tensor, Tensor | None]:
        """Return the finest copy of the whole volume that fits the budget, after how many times as coarse it is."""
        whole, factor = self._whole, 2
        while factor < max(whole.grid.shape) and self._bytes(whole, factor) > budget:
            factor += 1
        scan = coarsened(self.scan, factor).load()
        assert isinstance(scan.beam, Beam3D)
        reached = range(whole.rows.start // factor, min(math.ceil(whole.rows.stop / factor), scan.n_slices))
        scan = scan.load(min(reached.start, reached.stop - 1), reached.stop)
        A = Projector(scan.beam, coarse_grid(whole.grid, factor))
        b, ignore = (None if part is None else part[None].to(self.device) for part in (scan.sinogram, scan.ignore))
        assert b is not None
        return factor, A, b, ignore

    def _solve_coarsely(self, budget: int, callbacks: Callbacks) -> Shared:
        factor, A, b, ignore = self._coarse_copy(budget)
        method, start = replace(self.method, given=with_scaled_shift(self.method.given, 1 / factor)), None
        if method.function is automatic.segment or "levels" in method.lacks:
            solution = solve(method, A, b, ignore, callbacks)
            found = solution.estimates
            start = solution.arrays["image"][0] if "start" in method.defaults else None
        else:
            found = estimate_options(method, A, b, ignore, callbacks)
        estimates = {name: value for name, value in plain(found).items() if name not in _OF_FINE_READINGS}
        return Shared(with_scaled_shift(estimates, factor), start)

    @property
    def _whole(self) -> Slab:
        return self.slabs.around(range(self.n_slices))

    def _bytes(self, slab: Slab, factor: int = 1) -> int:
        """Return about how much memory it takes to solve a slab, or a copy that is `factor` times as coarse."""
        voxels = math.prod(coarse_grid(slab.grid, factor).shape)
        rays = len(slab.rows) * self.scan.beam.n_views * self.scan.beam.n_bins // factor**2
        is_picked = self.grid.spacing[0] != self.slabs.thickness
        picked = is_picked * 12 * len(slab.places) * math.prod(self.shape[-2:])
        loading = bytes_to_load(self.scan, math.ceil(len(slab.rows) / factor**2))
        return max(loading, self.method.bytes_per_volume(voxels, rays) + picked // factor**3)

    def _budget(self, memory: Memory) -> int:
        # The outermost slices need the most rows, unless the detector ends there: so a few are tried.
        tried = {round(share / 16 * (self.n_slices - 1)) for share in range(17)}
        least = max(self._bytes(self.slabs.around(range(index, index + 1))) for index in tried)
        budget = budget_for(memory, least, "one slice, with all that its rays cross, needs")
        most = psutil.virtual_memory().total // 2
        while memory is None and budget < most and self._overlap(self._cut(range(self.n_slices), budget)) > 2:
            budget = min(2 * budget, most)
        return budget

    def _cut(self, slices: range, budget: int) -> list[range]:
        """Cut a run of slices into the thickest slabs that fit. Those far from the source's plane overlap most."""
        chunks = []
        while slices:
            fit = bisect.bisect(range(1, len(slices) + 1), budget, key=partial(self._bytes_of_first, slices))
            chunks.append(slices[: max(fit, 1)])
            slices = slices[max(fit, 1) :]
        return chunks

    def _bytes_of_first(self, slices: range, count: int) -> int:
        return self._bytes(self.slabs.around(slices[:count]))

    def _overlap(self, chunks: list[range]) -> float:
        """Return how many times the work of one piece the slabs take."""
        return sum(self.slabs.around(chunk).grid.shape[0] for chunk in chunks) / self._whole.grid.shape[0]


def _is_flat(option: Any, layout: Layout) -> bool:
    """Say whether an option is an image of one slice."""
    return getattr(option, "ndim", 0) > 1 and tuple(option.shape[-2:]) == layout.shape[-2:]
