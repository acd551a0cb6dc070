"""Judge by a sample of a scan's slices whether a correction is called for, and add it to the scan if so.

Each function takes the scan, the readings of the sample (slices, views, bins), and whether the user insists on it.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...alignment.miniatures import swept_arc
from ...geometry import Beam, Beam3D, ConeBeam, FanBeam
from ...geometry.detector import Circular, axis_of, with_detector
from ...geometry.values import as_float
from ..readings import Mapped, Readings
from ..scan import Scan
from .interior import is_interior
from .lost_views import find_lost_views
from .open_beam import Background, ends, ends_in_air, find_background
from .outliers import find_dead, find_outliers
from .padding import covered_share, pad_edges
from .profiles import LEAST_BINS, as_sinogram
from .rings import find_rings
from .selection import leave_out_views, view_numbers
from .view_selection import from_start

# With fewer views, or over a shorter arc, a detail of the object cannot be told from a fault of the detector.
_MANY_VIEWS, _WIDE_ARC = 48, math.radians(150)
_HIGHEST_AIR = math.log(2)  # flats are seldom twice as bright as the scan
_MOST_PADDING = 8  # detectors
_MOST_LISTED = 12  # ranges of views in a warning


def correct_lost_views(scan: Scan, readings: Readings, force: bool) -> Scan:
    is_lost, dimming = find_lost_views(readings, _turned(scan.beam))
    n_views, lost, dimmed = scan.beam.n_views, _list_views(scan, is_lost), _list_views(scan, dimming > 0)
    if dimmed:
        step = {"step": "dim views", "views": view_numbers(scan)[dimming > 0].tolist(), "most": _short(dimming.max())}
        scan = scan._after(step, partial(_subtract, Background(dimming, torch.zeros(1, device="cpu"), True)))
        scan = _warn(scan, f"the beam was up to {-dimming.max().neg().expm1():.0%} dimmer in {dimmed}: corrected.")
    if not lost:
        return scan
    return _warn(
        leave_out_views(scan, is_lost),
        f"{int(is_lost.sum())} of {n_views} views left out, since the beam was lost or blocked or the object was away: "
        f"{lost}. lost_views=False (--no-lost-views) keeps them.",
    )


def correct_open_beam(scan: Scan, readings: Readings, force: bool) -> Scan:
    sample = readings.sinogram
    air = ends_in_air(sample) if scan.beam.n_bins >= LEAST_BINS else []
    if not force and (not air or is_interior(sample)):
        return scan
    air = air or ends(scan.beam.n_bins)
    background = find_background(sample, air)
    if not background.matters and not force:
        return scan
    levels, tilt, _ = background
    step = {"step": "open beam", "bins": [[end.start, end.stop] for end in air], "level": _short(levels.mean())}
    step |= {"drift": _short(levels.max() - levels.min()), "tilt": _short(tilt[-1] - tilt[0])}
    if levels.mean() > _HIGHEST_AIR and not force:
        scan = _warn(
            scan,
            f"the detector's ends get only {levels.mean().neg().exp():.0%} of the open beam, and were taken for air. "
            "If the object is wider than the detector, give open_beam=False (--no-open-beam).",
        )
    return scan._after(step, partial(_subtract, background))


def correct_outliers(scan: Scan, readings: Readings, force: bool) -> Scan:
    if not force and not _is_dense(scan.beam):
        return scan
    sample = readings.sinogram
    function = partial(_without_outliers, _order(scan.beam), axis_of(scan.beam))
    faults = function(Readings(sample)).faults
    if faults is None and not force:
        if scan.n_slices == len(sample):
            return scan
        # A camera may have too few dead pixels for any to lie in the sample.
        note = f"none in {len(sample)} slices; the others are checked as they are read, and a warning counts any"
        source = Mapped(scan._source, partial(_without_dead, axis_of(scan.beam)))
        return scan._with(_source=source, assumed=scan.assumed | {"dead pixels": note})
    share = 0.0 if faults is None else _short(faults.count_nonzero() / faults.numel())
    return scan._after({"step": "dead and hot pixels", "share": share}, function)


def correct_rings(scan: Scan, readings: Readings, force: bool) -> Scan:
    if not force and not _is_dense(scan.beam):
        return scan
    order, axis = _order(scan.beam), axis_of(scan.beam)
    sample = readings.sinogram[:, order]
    rings = find_rings(sample, axis)
    if not rings.are_certain and not force:
        return scan
    step = {"step": "rings", "strength": _short((sample - rings.sinogram).square().mean().sqrt())}
    return scan._after(step, partial(_without_rings, order, axis))


def correct_truncation(scan: Scan, readings: Readings, force: bool) -> Scan:
    beam, n_bins = scan.beam, scan.beam.n_bins
    if not force and (n_bins < LEAST_BINS or not isinstance(beam, Circular)):
        return scan
    # Level ends rule out an object that merely fills its grid, so this holds for few views too.
    is_inside = not force and is_interior(readings.sinogram) and bool(ends_in_air(readings.sinogram))
    shares = [1.0, 1.0] if force or is_inside else covered_share(readings.sinogram)
    off_centre = axis_of(beam) - (n_bins - 1) / 2
    if swept_arc(_turned(beam)) > 1.75 * math.pi and abs(off_centre) > n_bins / 20:
        # What the short side of the detector misses, the long side sees half a turn later.
        shares[int(off_centre > 0)] = 0.0
    if not force and not is_inside and not _is_dense(beam) and beam.ndim == 2:  # a volume is widened as it needs
        if min(shares) < 1:
            return scan
        return scan._doubted(
            "doubtful", "the object seems wider than the detector. Use a grid that holds it, or pad=True (--pad)."
        )
    before, after = (_room(beam) if share > 0.5 else 0 for share in shares)
    if before and after and not force:
        scan = scan._doubted(
            "doubtful",
            "the object is wider than the detector, so the views were padded. A scan of its interior shows the "
            "details, but leaves their level uncertain.",
        )
    return add_padding(scan, before, after)


def add_padding(scan: Scan, before: int, after: int) -> Scan:
    if not before + after:
        return scan
    beam, n_bins = scan.beam, scan.beam.n_bins
    if max(before, after) > _MOST_PADDING * n_bins:
        raise ValueError(f"pad= (--pad-bins) may add at most {_MOST_PADDING * n_bins} bins at an end of this detector.")
    offset = as_float(getattr(beam, "offset", 0.0)) + (after - before) / 2 * as_float(beam.bin_size)
    return scan._after(
        {"step": "padding", "before": before, "after": after},
        partial(_padded, before, after),
        beam=with_detector(beam, n_bins=n_bins + before + after, offset=offset),
        _margins=(before, after),
    )


def _room(beam: Beam | Beam3D) -> int:
    """Return how many bins to add at one end: a quarter of the detector, but not so many that a fan passes ±45°."""
    room = beam.n_bins // 4
    if isinstance(beam, FanBeam | ConeBeam):
        edge = beam.n_bins / 2 + abs(as_float(beam.offset)) / as_float(beam.bin_size)
        room = min(room, max(0, int(math.pi / 4 * as_float(beam.source_to_detector) / as_float(beam.bin_size) - edge)))
    return room


def _is_dense(beam: Beam | Beam3D) -> bool:
    is_plain = isinstance(beam, Circular)
    return (
        is_plain
        and beam.n_views >= _MANY_VIEWS
        and beam.n_bins >= 2 * LEAST_BINS
        and swept_arc(_turned(beam)) >= _WIDE_ARC
    )


def _turned(beam: Beam | Beam3D) -> np.ndarray:
    return from_start(beam.angles.detach().cpu().double().numpy())


def _order(beam: Beam | Beam3D) -> Tensor:
    return torch.from_numpy(_turned(beam).argsort(kind="stable"))


def _list_views(scan: Scan, marked: Tensor) -> str:
    """Return a text such as "views 3, 70 to 73 (counted from 0)", or an empty one."""
    if not marked.any():
        return ""
    indices, numbers = marked.nonzero().flatten().numpy(), view_numbers(scan).numpy()
    runs = [numbers[run] for run in np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)]
    words = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:_MOST_LISTED]]
    more = ", and more that the report lists" if len(runs) > _MOST_LISTED else ""
    return f"view{'s' * (len(indices) > 1)} {', '.join(words)} (counted from 0{more})"


def _warn(scan: Scan, sentence: str) -> Scan:
    return scan._with(warnings=(*scan.warnings, sentence))


def _short(value: float | Tensor) -> float:
    return float(f"{float(value):.3g}")


def _subtract(background: Background, readings: Readings) -> Readings:
    return readings._replace(sinogram=background.subtract(readings.sinogram))


def _without_outliers(order: Tensor, axis: float, readings: Readings) -> Readings:
    return readings.without(find_outliers(readings.sinogram[:, order], axis=axis)[:, order.argsort()])


def _without_dead(axis: float, readings: Readings) -> Readings:
    is_dead = find_dead(readings.sinogram, axis)
    return readings.without(is_dead.expand_as(readings.sinogram)) if is_dead.any() else readings


def _without_rings(order: Tensor, axis: float, readings: Readings) -> Readings:
    sinogram, is_dead, _ = find_rings(as_sinogram(readings.sinogram[:, order]), axis)
    readings = readings._replace(sinogram=sinogram[:, order.argsort()].to(readings.sinogram.dtype))
    return readings.without(is_dead.expand_as(sinogram))


def _padded(before: int, after: int, readings: Readings) -> Readings:
    faults = None if readings.faults is None else torch.nn.functional.pad(readings.faults, (before, after))
    return Readings(pad_edges(readings.sinogram, before, after).to(readings.sinogram.dtype), faults)
