"""The part of a scan that an inspection uses."""

from typing import NamedTuple

import numpy as np

from ..arguments import as_float64
from ..geometry import Beam3D, ParallelBeam, VectorBeam3D
from ..geometry.values import as_float, on_cpu
from ..scans import Scan

MOST_VIEWS = 36


class Radiographs(NamedTuple):
    """Line integrals (views, rows, bins) on the CPU, and which of them are measurements."""

    beam: Beam3D
    readings: np.ndarray
    usable: np.ndarray


def radiographs_of(scan: Scan, most: int = MOST_VIEWS, is_known: bool = False) -> Radiographs:
    """Return up to so many evenly spaced views, with pixels that are about square.

    A stack of parallel slices is a beam in space, unless that beam was only assumed and `is_known` is False.
    """
    beam, sinogram, ignored = _in_space(scan, is_known), scan.sinogram.detach(), scan.ignore
    usable = np.ones(scan.shape, bool) if ignored is None else ~ignored.cpu().numpy()
    usable = (usable & ~scan.padding.numpy()).swapaxes(0, 1)
    chosen = np.flatnonzero(usable.any((1, 2)))
    if len(chosen) < 2:
        raise ValueError("finding a part's pose needs at least two views, but this scan has one.")
    chosen = chosen[np.unique(np.arange(most) * len(chosen) // most)]
    readings = np.ascontiguousarray(sinogram.cpu().numpy().swapaxes(0, 1)[chosen], np.float32)
    return _squared(Radiographs(beam[chosen.tolist()], readings, np.ascontiguousarray(usable[chosen])))


def _squared(views: Radiographs) -> Radiographs:
    """Join the intensities of pixels that are narrow or low, since the fit has one blur for both axes."""
    ratio = as_float(views.beam.bin_size) / as_float(views.beam.row_size)
    down, across = max(round(ratio), 1), max(round(1 / ratio), 1)
    if down == across:
        return views
    beam = views.beam.binned(across, down)
    intensities, usable = (
        images[:, : down * beam.n_rows, : across * beam.n_bins].reshape(-1, beam.n_rows, down, beam.n_bins, across)
        for images in (np.exp(-views.readings.clip(-10, 30)), views.usable)
    )
    return Radiographs(beam, -np.log(intensities.mean((2, 4))), usable.min((2, 4)))


def _in_space(scan: Scan, is_known: bool) -> Beam3D:
    beam = scan.beam
    if isinstance(beam, Beam3D):
        return beam
    if "beam" in scan.assumed and not is_known:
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
    vectors = as_float64(np.hstack([np.cross(across, [0, 0, 1]), *steps]))
    return VectorBeam3D(vectors, scan.shape[0], beam.n_bins, "parallel")
