"""Decide whether a stack of parallel slices is segmented as one volume, with a prior on its surfaces."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from ...geometry import Grid, ParallelBeam, VectorBeam3D
from ...geometry.values import as_float
from ...scans import Scan
from ...scans.scan import spread
from ...segmentation.directions import direction_gaps, is_dense
from .. import automatic
from ..chunks import Memory
from ..grids import plane_of
from ..methods import Method
from .choice import Layout
from .job import VolumeJob

_LEAST_SLICES = 16  # fewer have little to tell each other
_MOST_UNEVEN = 3  # the widest gap between views over the usual one; on a shorter arc a slice's round outline helps more
_FAR = 4  # slices
_EXACT_AIR = 0.05  # of the readings: with so many exact zeros and given levels, slices may be recovered exactly


def joined_stack(
    scan: Scan,
    layout: Layout,
    method: Method,
    device: torch.device | None,
    memory: Memory,
    unfinished: Sequence[Mapping[str, Any]],
) -> VolumeJob | None:
    """Return the job of a stack as a volume, or None if it is better solved slice by slice, or was begun so."""
    if scan.beam.ndim == 2 and "reference" in method.given:
        if method.given["reference"].ndim == 2:
            return None
        if type(scan.beam) is not ParallelBeam:
            raise ValueError("a reference of several slices needs a cone or a parallel beam. Give that of one slice.")
        return replace(VolumeJob.of(_in_space(scan), layout, None, method, device), stack_beam=scan.beam)
    if not _suits_a_volume(scan, plane_of(layout.grid), method) or any(not plan.get("joined") for plan in unfinished):
        return None
    if not _is_one_object(scan, "levels" in method.given):
        return None
    job = replace(VolumeJob.of(_in_space(scan), layout, None, method, device), stack_beam=scan.beam)
    return job if unfinished or job.is_affordable(memory) else None


def _suits_a_volume(scan: Scan, grid: Grid, method: Method) -> bool:
    given = {name for name, value in method.given.items() if value is not False}
    if method.function is not automatic.segment or {"coupling", "prior", "start"} & given:
        return False
    if type(scan.beam) is not ParallelBeam or len(scan.shape) != 3 or scan.n_slices < _LEAST_SLICES:
        return False
    gaps = direction_gaps(scan.beam)
    has_cubes = all(math.isclose(scan.slice_spacing, size, rel_tol=0.01) for size in grid.spacing)
    return has_cubes and bool(gaps.max() < _MOST_UNEVEN * gaps.median()) and not is_dense(scan.beam, grid)


def _is_one_object(scan: Scan, knows_levels: bool) -> bool:
    """Say whether the slices cut one object, and are no batch of unrelated or exactly projected images."""
    firsts = spread(scan.n_slices - _FAR, (_FAR + 1) * math.prod(scan.beam.shape), most=7)
    b = torch.stack([scan.load(first, first + _FAR + 1).sinogram.detach() for first in firsts])
    if knows_levels and (b == 0).float().mean() > _EXACT_AIR:
        return False
    step = b.diff(dim=1)
    near, far, along = (part.square().flatten(1).mean(1) for part in (step, b[:, -1] - b[:, 0], step.diff(dim=-1)))
    # Unrelated images differ as much from their neighbours as from any other. So does noise, but that is rough.
    return bool(((2 * near > far) & (near > along)).float().mean() < 0.5)


def _in_space(scan: Scan) -> Scan:
    beam = scan.beam
    assert isinstance(beam, ParallelBeam)
    angles = beam.angles.detach().cpu().double()
    cos, sin, zero = angles.cos(), angles.sin(), torch.zeros_like(angles)
    rays, right = torch.stack([sin, -cos, zero], 1), torch.stack([cos, sin, zero], 1)
    down = torch.stack([zero, zero, zero - scan.slice_spacing], 1)
    vectors = torch.cat([rays, as_float(beam.offset) * right, as_float(beam.bin_size) * right, down], 1)
    return scan._with(beam=VectorBeam3D(vectors, scan.n_slices, beam.n_bins, "parallel"), _volume=(scan.n_slices,))
