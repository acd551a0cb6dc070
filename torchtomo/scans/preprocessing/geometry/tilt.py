"""The tilt of a stack's rotation axis: the turn of the views in their plane with which its slices agree best."""

import math
from dataclasses import replace

import numpy as np
import torch

from ....geometry import Beam
from ....geometry.values import as_float
from ...detector import axis_of, with_axis
from ...readings import Readings
from ...scan import Scan, spread
from .consistency import GOOD, SHAKEN, Fit
from .plane import Plane
from .warp import Warped

_LEAST_SLICES = 8
_LEAST_SHIFT = 0.3  # bins or rows, at the detector's far end
_SIGMAS = 2.5
_CLEARLY = 0.8  # of the misfit as it was, which a tilt has to get below
_MOST_TILT = math.radians(15)
_STARTS = np.radians([-9, -6, -3, 3, 6, 9])
_ROUNDS = 6


def correct_tilt(scan: Scan, readings: Readings, insist: bool) -> Scan:
    """Turn the views of a stack upright, if its axis clearly leans. A cone's roll is found with its axis."""
    beam, n_slices = scan.beam, scan.n_slices
    if not isinstance(beam, Beam) or len(scan.shape) != 3 or n_slices < _LEAST_SLICES:
        return scan
    plane = Plane.of(scan, readings.sinogram)
    if plane is None or not plane.shows_axis:
        return scan
    views, rows = plane.few_views(), spread(n_slices, math.prod(beam.shape))
    few, aspect = plane.of_views(views), scan.slice_spacing * beam.magnification / as_float(beam.bin_size)
    if not GOOD < (before := few.fit("shifts").misfit) < math.inf:
        return scan
    still = torch.zeros(beam.n_views, device="cpu")
    warped = Warped(scan._source, n_slices, beam.n_bins, still, still, 0.0, axis_of(beam), aspect)

    def fit(b: np.ndarray) -> Fit:
        """Fit the lean that is left, by how a turn would change the sample."""
        side = 1 if rows[-1] + 1 < n_slices else -1
        beside = (warped if warped.lean else scan._source).read(range(rows.start + side, rows.stop + side, rows.step))
        by_row = side * (_in_views(beside, views) - b)
        along, across = np.array(rows) + side / 2 - (n_slices - 1) / 2, np.arange(beam.n_bins) - warped.axis
        between = b + side * by_row / 2
        turning = along[:, None, None] * np.gradient(between, axis=-1) - across * by_row / aspect**2
        return few.lattice.fit(between, {"axis", "shifts"}, turning)

    found, least, gain = fit(few.b), _LEAST_SHIFT / max(n_slices, beam.n_bins / aspect**2) * 2, 1.0
    if abs(found.factor) < max(least / 4, _SIGMAS * found.factor_error):
        # A large tilt moves details further than they are wide, where the change of the sample points nowhere.
        if before < SHAKEN and not insist:
            return scan
        samples = {lean: _in_views(replace(warped, lean=lean).read(rows), views) for lean in aspect * np.tan(_STARTS)}
        misfits = {lean: few.lattice.fit(b, {"axis", "shifts"}).misfit for lean, b in samples.items()}
        if misfits[lean := min(misfits, key=misfits.__getitem__)] > _CLEARLY * before:
            return scan
        warped = replace(warped, lean=float(lean))
        found = fit(samples[lean])
    for _ in range(_ROUNDS):
        warped, last = replace(warped, lean=warped.lean + gain * found.factor), found
        if abs(math.atan(warped.lean / aspect)) > _MOST_TILT:
            return scan
        found = fit(b := _in_views(warped.read(rows), views))
        # Noise and fine detail make each estimate too small, and the misfit then hardly falls.
        creeps = found.factor / last.factor > 0.5 and found.misfit > _CLEARLY * last.misfit
        gain = 2 * gain if creeps else 1.0
        if abs(gain * found.factor) < least / 4:
            break
    if abs(warped.lean) < least or replace(few, b=b).fit("shifts").misfit > _CLEARLY * before:
        return scan
    axis = round(min(max(warped.axis - float(found.shifts.mean()), 0), beam.n_bins - 1), 2)
    step = {"step": "tilt", "degrees": round(math.degrees(math.atan(warped.lean / aspect)), 3), "axis": axis}
    return scan._with(_bytes_read=warped.bytes_read(scan))._after(step, _source=warped, beam=with_axis(beam, axis))


def _in_views(readings: Readings, views: np.ndarray) -> np.ndarray:
    return readings.sinogram[:, views].detach().cpu().double().numpy()
