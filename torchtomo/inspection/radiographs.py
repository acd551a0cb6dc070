"""The part of a scan that an inspection uses."""

from typing import NamedTuple

import numpy as np

from ..geometry import Beam3D, ParallelBeam, VectorBeam3D
from ..geometry.values import as_float, on_cpu
from ..kernels.dispatch import note_detour
from ..scans import Scan

MOST_VIEWS = 36


class Radiographs(NamedTuple):
    """Line integrals (views, rows, bins) on the CPU, and which of them are measurements."""

    beam: Beam3D
    readings: np.ndarray
    usable: np.ndarray


def radiographs_of(scan: Scan, most: int = MOST_VIEWS) -> Radiographs:
    """Return up to so many evenly spaced views. A stack of parallel slices is a beam in space."""
    beam, sinogram, ignored = _in_space(scan), scan.sinogram.detach(), scan.ignore
    if not sinogram.is_cpu:
        note_detour(sinogram.device, "the fit of a model", "it has no kernel there")
    usable = np.ones(scan.shape, bool) if ignored is None else ~ignored.cpu().numpy()
    usable = (usable & ~scan.padding.numpy()).swapaxes(0, 1)
    chosen = np.flatnonzero(usable.any((1, 2)))
    if len(chosen) < 2:
        raise ValueError("finding a part's pose needs at least two views, but this scan has one.")
    chosen = chosen[np.unique(np.arange(most) * len(chosen) // most)]
    readings = np.ascontiguousarray(sinogram.cpu().numpy().swapaxes(0, 1)[chosen], np.float32)
    return Radiographs(beam[chosen.tolist()], readings, np.ascontiguousarray(usable[chosen]))


def _in_space(scan: Scan) -> Beam3D:
    beam = scan.beam
    if isinstance(beam, Beam3D):
        return beam
    if "beam" in scan.assumed:
        raise ValueError(
            "a model can only be compared with radiographs whose geometry is known, but nothing states this scan's. "
            'Give --source-to-origin, --source-to-detector and --bin-size, or beam="parallel" (--beam parallel).'
        )
    if not isinstance(beam, ParallelBeam) or len(scan.shape) != 3 or scan.shape[0] == 1:
        raise ValueError(
            f"a model needs radiographs of a beam in space, such as a ConeBeam, but this scan has shape {scan.shape} "
            f'and a {type(beam).__name__}. Read all its rows, and a point source with beam="cone" (--beam cone).'
        )
    angles = on_cpu(beam.angles).detach().numpy()
    across = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    steps = as_float(beam.offset) * across, as_float(beam.bin_size) * across, 0 * across - [0, 0, scan.slice_spacing]
    return VectorBeam3D(np.hstack([np.cross(across, [0, 0, 1]), *steps]), scan.shape[0], beam.n_bins, "parallel")
