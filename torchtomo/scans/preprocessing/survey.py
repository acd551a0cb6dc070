"""Read the small copies of a scan that its geometry is fitted to."""

import math

import numpy as np
import torch
from torch import Tensor

from ...alignment.hypotheses import FEW_VIEWS, Survey
from ...alignment.miniatures import Views, spread_views
from ...alignment.opposites import Opposites
from ...alignment.parameters import Geometry
from ...geometry import ConeBeam
from ...geometry.detector import Circular
from ...geometry.values import as_float
from ..scan import Scan, bytes_per_slice, spread
from .profiles import LEAST_BINS, median_of_five
from .selection import with_views

LEAST_ROWS = 8  # of a scan that is judged in space

_LEAST_VIEWS = 4
_SPIKE, _ZINGER = 0.25, 2.0  # of the readings' range: by which a faulty bin stands out in most views, or in one
_SMALL, _FINE = 128, 400  # pixels along each side of a view: of the few, and of those for opposite rays
_MANY_VIEWS = (720, 240)  # for opposite rays: in a plane, and in space
_MOST_READINGS, _BANDS = 2**26, 5  # of a larger scan, only so many bands of rows are read
_PIECE = 2**28  # bytes


def stated_geometry(scan: Scan) -> Geometry | None:
    """Return the geometry of a scan that has one to fit: a fixed detector that turns about one axis."""
    beam = scan.beam
    if not isinstance(beam, Circular) or beam.requires_grad or as_float(getattr(beam, "rise", 0.0)):
        return None
    is_enough = beam.n_bins >= LEAST_BINS and beam.n_views >= _LEAST_VIEWS
    return Geometry.of(beam, scan.n_slices, scan.slice_spacing) if is_enough else None


def stated_angles(scan: Scan) -> np.ndarray:
    """Return the angles, without the jumps of a stage that counts within one turn."""
    angles = scan.beam.angles.detach().cpu().double().numpy()
    steps = np.diff(unwrapped := np.unwrap(angles))
    return unwrapped if abs(steps).max(initial=0) < math.pi / 3 and len(set(np.sign(steps)) - {0}) == 1 else angles


def plane_of(scan: Scan, sample: Tensor, stated: Geometry) -> Views | None:
    """Return all views of a `sample` of the slices, or of a cone's rows at the source's height, if it has them."""
    rows = np.array(spread(scan.n_slices, scan.beam.n_views * scan.beam.n_bins), float)
    if isinstance(scan.beam, ConeBeam):
        if not len(level := np.flatnonzero(stated.is_level(np.arange(stated.n_rows), 1.0))):
            return None
        sample = scan._source.read(range(level[0], level[-1] + 1)).sinogram.mean(0, keepdim=True)
        rows = np.array([stated.row])
    return Views(_without_spikes(sample), rows, np.arange(stated.n_bins, dtype=float), stated_angles(scan), _step(scan))


def survey_in_plane(plane: Views) -> Survey:
    few, many = (plane.chosen(spread_views(plane.angles, most)) for most in (FEW_VIEWS, _MANY_VIEWS[0]))
    return Survey(few, many, False)


def survey_in_space(scan: Scan, stated: Geometry, with_opposites: bool = True) -> Survey:
    angles, n_rows = stated_angles(scan), stated.n_rows
    few, many = (spread_views(angles, most) for most in (FEW_VIEWS, _MANY_VIEWS[1]))
    small = read_views(scan, few)
    if not (with_opposites and Opposites.suits(angles[many])):
        return Survey(small, None, True)
    factor = math.ceil(stated.n_bins / _FINE)
    height = max(_MOST_READINGS // (len(many) * stated.n_bins * _BANDS), 16 * factor)
    starts = np.linspace(0.15, 0.85, _BANDS).dot(n_rows - height).astype(int)
    bands = [range(start, start + height) for start in starts] if 1.5 * _BANDS * height < n_rows else None
    return Survey(small, read_views(scan, many, bands, (factor, factor)), True)


def read_views(
    scan: Scan, views: np.ndarray, bands: list[range] | None = None, factors: tuple[int, int] | None = None
) -> Views:
    """Read some views of some runs of rows, with so many rows and bins merged. By default all rows, made small."""
    rows, bins = factors or (math.ceil(scan.n_slices / _SMALL), math.ceil(scan.beam.n_bins / _SMALL))
    places, angles = np.arange(scan.beam.n_bins, dtype=float), stated_angles(scan)[views]
    step, scan = _step(scan), scan if len(views) == scan.beam.n_views else with_views(scan, torch.from_numpy(views), {})
    size, parts = rows * math.ceil(_PIECE / rows / bytes_per_slice(scan)), []
    for band in bands or [range(scan.n_slices)]:
        band = band[: max(len(band) // rows, 1) * rows]
        for piece in (band[first : first + size] for first in range(0, len(band), size)):
            b = scan._source.read(piece).sinogram.detach().to("cpu", torch.float32).numpy()
            parts.append(Views(b, np.array(piece, float), places, angles, step).binned(rows, bins))
    b = _without_spikes(torch.from_numpy(np.concatenate([part.b for part in parts])))
    return Views(b, np.concatenate([part.rows for part in parts]), parts[0].bins, angles, step)


def _step(scan: Scan) -> float:
    return float(np.median(np.diff(np.sort(stated_angles(scan)))))


def _without_spikes(b: Tensor) -> np.ndarray:
    """Faulty pixels would sway every cost. Unlike a thin wall, they stay in their bin or are out of all proportion."""
    smooth = median_of_five(b := b.detach().to("cpu", torch.float32))
    heights = (b - smooth).abs() / (smooth.max() - smooth.min())
    is_faulty = ((heights > _SPIKE).float().mean(1, keepdim=True) > 0.5) | (heights > _ZINGER)
    return torch.where(is_faulty, smooth, b).double().numpy()
