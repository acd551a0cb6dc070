"""Move each view back to where it belongs, once the faults that stay in their pixels are gone."""

import math
from functools import partial

import numpy as np
import torch

from ...alignment.view_errors import MANY_VIEWS, errors_in_plane, find_lifts
from ...geometry.detector import axis_of, with_axis, with_detector
from ..readings import Mapped, Readings
from ..scan import Scan
from .profiles import LEAST_BINS
from .survey import plane_of, read_views, stated_geometry
from .warp import Warped

_LEAST_SHIFT = 0.25  # bins or rows, RMS: resampling would cost more sharpness than it gains
_LEAST_DRIFT = 0.5  # bins, RMS: hardening and a holder mimic a smaller shift that changes slowly


def set_upright(scan: Scan, readings: Readings, force: bool) -> Scan:
    """Turn the views of a stack whose axis was found to lean. A cone has its roll in its beam."""
    if not scan._roll or (stated := stated_geometry(scan)) is None:
        return scan
    still, lean = torch.zeros(scan.beam.n_views, device="cpu"), -stated.aspect * math.tan(scan._roll)
    warped = Warped(scan._source, scan.n_slices, stated.n_bins, still, still, lean, stated.axis, stated.aspect)
    step = {"step": "tilt", "degrees": round(-math.degrees(scan._roll), 3), "axis": round(stated.axis, 2)}
    return scan._with(_bytes_read=warped.bytes_read(scan), _roll=0.0)._after(step, _source=warped)


def align_rows(scan: Scan, readings: Readings, force: bool) -> Scan:
    """Move each view up or down. That takes a pass over the whole scan, so a few views were tested first."""
    if not scan._has_lifts or (stated := stated_geometry(scan)) is None:
        return scan
    down = torch.from_numpy(find_lifts(read_views(scan, np.arange(scan.beam.n_views)), stated))
    if down.std() < _LEAST_SHIFT:
        return scan
    source = Warped(scan._source, scan.n_slices, stated.n_bins, torch.zeros_like(down), down)
    step = {"step": "vertical shifts", "rows": float(f"{down.std():.3g}")}
    return scan._with(_bytes_read=source.bytes_read(scan))._after(step, _source=source)


def align_views(scan: Scan, readings: Readings, force: bool) -> Scan:
    """Undo each view's own brightness, error of angle and shift along the detector."""
    if scan.beam.n_bins < 2 * LEAST_BINS or (stated := stated_geometry(scan)) is None:
        return scan
    plane = plane_of(scan, readings.sinogram, stated)
    if plane is None or plane.is_blank or not (plane.is_whole or force):
        return scan
    errors, source, beam, figures = errors_in_plane(plane, stated, force), scan._source, scan.beam, {}
    if "levels" in errors:
        source = Mapped(source, partial(_subtract, torch.from_numpy(errors["levels"])))
        figures["levels"] = errors["levels"].std()
    if "angles" in errors:
        beam = with_detector(beam, angles=beam.angles + torch.from_numpy(errors["angles"]).to(beam.angles))
        figures["degrees"] = math.degrees(errors["angles"].std())
    if "shifts" in errors and (force or _are_worth_undoing(errors["shifts"][plane.angles.argsort()])):
        mean = float(errors["shifts"].mean())
        beam = with_axis(beam, round(min(max(axis_of(beam) - mean, 0), beam.n_bins - 1), 2))
        right = torch.from_numpy(errors["shifts"] - mean)
        source = Warped(source, scan.n_slices, beam.n_bins, right, torch.zeros_like(right))
        figures["bins"] = errors["shifts"].std()
    step = {"step": "view errors"} | {name: float(f"{size:.3g}") for name, size in figures.items()}
    return scan._after(step, _source=source, beam=beam) if figures else scan


def _are_worth_undoing(shifts: np.ndarray) -> bool:
    jitter = np.diff(shifts).std() / math.sqrt(2)
    return bool(shifts.std() > _LEAST_DRIFT or (len(shifts) >= MANY_VIEWS and jitter > _LEAST_SHIFT))


def _subtract(levels: torch.Tensor, readings: Readings) -> Readings:
    return readings._replace(sinogram=readings.sinogram - levels[:, None].to(readings.sinogram))
