"""Judge by a sample of a scan's slices whether a correction is called for, and add it to the scan if so.

Each function takes the scan, the sample (slices, views, bins), and whether the user insists on the correction.
"""

import math
from functools import partial

import torch
from torch import Tensor

from ...geometry import Beam, Beam3D, ConeBeam, FanBeam, ParallelBeam
from ...geometry.values import as_float
from ..detector import Circular, axis_of, with_axis, with_detector
from ..readings import Mapped, Readings
from ..scan import Scan
from .axis import LEAST_BINS, estimate_axis, require_axis
from .open_beam import Background, ends, ends_in_air, find_background
from .outliers import find_dead, find_outliers
from .padding import covered_share, pad_edges
from .rings import remove_rings, ring_strength
from .views import from_start

# With fewer views, or over a shorter arc, a detail of the object cannot be told from a fault of the detector.
_MANY_VIEWS, _WIDE_ARC = 48, math.radians(150)
_LEAST_SHIFT = 0.25  # bins


def correct_open_beam(scan: Scan, sample: Tensor, insist: bool) -> Scan:
    air = ends_in_air(sample) if scan.beam.n_bins >= LEAST_BINS else []
    if not air and not insist:
        return scan
    air = air or ends(scan.beam.n_bins)
    background = find_background(sample, air)
    if not background.matters and not insist:
        return scan
    levels, tilt, _ = background
    step = {"step": "open beam", "bins": [[end.start, end.stop] for end in air], "level": _short(levels.mean())}
    step |= {"drift": _short(levels.max() - levels.min()), "tilt": _short(tilt[-1] - tilt[0])}
    return scan._after(step, partial(_subtract, background))


def correct_axis(scan: Scan, sample: Tensor, insist: bool) -> Scan:
    beam = scan.beam
    if insist:
        axis = require_axis(sample, beam)
    elif not isinstance(beam, ParallelBeam | FanBeam) or beam.requires_grad:
        return scan
    elif (estimate := estimate_axis(sample, beam)) is None:
        note = "the detector's centre, since the readings do not show it; axis= (--axis) gives it"
        return scan._with(assumed=scan.assumed | {"axis": note})
    else:
        axis = estimate
    shift = axis.bin - axis_of(beam)
    if not insist and abs(shift) <= max(_LEAST_SHIFT if axis.method == "opposite rays" else 1, 4 * axis.error):
        note = f"the detector's centre; the readings put it {abs(shift):.2f} ± {axis.error:.2f} bins from there"
        return scan._with(assumed=scan.assumed | {"axis": note})
    step = {"step": "axis", "bin": round(axis.bin, 2), "error": _short(axis.error), "method": axis.method}
    return scan._after(step, beam=with_axis(beam, round(axis.bin, 2)))


def correct_outliers(scan: Scan, sample: Tensor, insist: bool) -> Scan:
    if not insist and not _is_dense(scan.beam):
        return scan
    function = partial(_without_outliers, _order(scan.beam), axis_of(scan.beam))
    faults = function(Readings(sample)).faults
    if faults is None and not insist:
        if scan.n_slices == len(sample):
            return scan
        # A camera may have too few dead pixels for any to lie in the sample.
        note = f"none in {len(sample)} slices; the others are checked as they are read, and a warning counts any"
        source = Mapped(scan._source, partial(_without_dead, axis_of(scan.beam)))
        return scan._with(_source=source, assumed=scan.assumed | {"dead pixels": note})
    share = 0.0 if faults is None else _short(faults.count_nonzero() / faults.numel())
    return scan._after({"step": "dead and hot pixels", "share": share}, function)


def correct_rings(scan: Scan, sample: Tensor, insist: bool) -> Scan:
    if not insist and not _is_dense(scan.beam):
        return scan
    order, axis = _order(scan.beam), axis_of(scan.beam)
    strength, is_certain = ring_strength(sample[:, order], axis)
    if not is_certain and not insist:
        return scan
    return scan._after({"step": "rings", "strength": _short(strength)}, partial(_without_rings, order, axis))


def correct_truncation(scan: Scan, sample: Tensor, insist: bool) -> Scan:
    beam, n_bins = scan.beam, scan.beam.n_bins
    if not insist and (n_bins < LEAST_BINS or not isinstance(beam, Circular)):
        return scan
    shares = [1.0, 1.0] if insist else covered_share(sample)
    off_centre = axis_of(beam) - (n_bins - 1) / 2
    if _arc(beam) > 1.75 * math.pi and abs(off_centre) > n_bins / 20:
        # What the short side of the detector misses, the long side sees half a turn later.
        short = int(off_centre > 0)
        if shares[short] > 0.5 and not insist:
            size = round(n_bins + 2 * abs(off_centre))
            scan = _warn(scan, f"the axis lies to one side, so the scan shows more than the default grid: size {size}.")
        shares[short] = 0.0
    if not insist and not _is_dense(beam):
        if min(shares) < 1:
            return scan
        return _warn(scan, "the object seems wider than the detector. Use a grid that holds it, or pad=True (--pad).")
    before, after = (_room(beam) if share > 0.5 else 0 for share in shares)
    if not before + after:
        return scan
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
    return is_plain and beam.n_views >= _MANY_VIEWS and beam.n_bins >= 2 * LEAST_BINS and _arc(beam) >= _WIDE_ARC


def _arc(beam: Beam | Beam3D) -> float:
    """Return the part of a turn that lies outside the widest gap between views."""
    angles = (beam.angles.detach() % math.tau).sort().values
    return math.tau - angles.diff(append=angles[:1] + math.tau).max().item()


def _order(beam: Beam | Beam3D) -> Tensor:
    return torch.from_numpy(from_start(beam.angles.detach().cpu().double().numpy()).argsort(kind="stable"))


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
    sinogram = remove_rings(readings.sinogram[:, order], axis=axis)[:, order.argsort()]
    return readings._replace(sinogram=sinogram.to(readings.sinogram.dtype))


def _padded(before: int, after: int, readings: Readings) -> Readings:
    faults = None if readings.faults is None else torch.nn.functional.pad(readings.faults, (before, after))
    return Readings(pad_edges(readings.sinogram, before, after).to(readings.sinogram.dtype), faults)
