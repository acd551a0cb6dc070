"""Find how far apart two scans of a tall part were taken, from the details that they share."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from ..alignment.miniatures import spread_views
from ..geometry import Beam3D, Grid
from ..geometry.detector import with_detector
from ..geometry.values import as_float
from ..operators import Projector
from ..solvers import fbp
from .preprocessing.survey import read_views, stated_angles
from .scan import Scan

_PIXELS, _VIEWS = 48, 90  # across a miniature, which keeps every slice; and the views that it is made from
_BLUR = 1.0  # voxels
_LEAST_OVERLAP, _LEAST_RISE = 3, 0.1  # slices, and a share of a scan's height
_LEAST_LIKENESS, _LEAD = 0.5, 0.2  # of the best height, where 1 is the same; and its lead over any other


class Miniature(NamedTuple):
    """A coarse volume with slices so far apart, the z of its top one, and where all views see it."""

    values: np.ndarray
    is_seen: np.ndarray
    top: float
    spacing: float


def miniature(scan: Scan) -> Miniature:
    views, factor = spread_views(stated_angles(scan), _VIEWS), math.ceil(scan.beam.n_bins / _PIXELS / 1.5)
    b, beam = torch.from_numpy(read_views(scan, views, factors=(1, factor)).b).float(), scan.beam[views.tolist()]
    size = beam.n_bins * as_float(beam.bin_size) / beam.magnification / _PIXELS
    if not isinstance(beam, Beam3D):
        width = as_float(beam.bin_size)
        offset = as_float(beam.offset) - beam.n_bins % factor / 2 * width
        beam = with_detector(beam, n_bins=b.shape[-1], bin_size=factor * width, offset=offset)
        values = fbp(Projector(beam, Grid((_PIXELS, _PIXELS), size)), b).numpy()
        return Miniature(values, np.ones_like(values, bool), (len(b) - 1) / 2 * scan.slice_spacing, scan.slice_spacing)
    grid = Grid((len(b), _PIXELS, _PIXELS), (scan.slice_spacing, size, size), (0.0, 0.0, scan._middle))
    z = scan._middle - (np.arange(len(b)) - (len(b) - 1) / 2)[:, None, None] * scan.slice_spacing
    x = (np.arange(_PIXELS) - (_PIXELS - 1) / 2) * size
    is_seen = np.ones(grid.shape, bool)
    for matrix in beam.matrices()[:: math.ceil(len(views) / 12), 1:].numpy():
        row, depth = (one[0] * x - one[1] * x[:, None] + one[2] * z + one[3] for one in matrix)
        is_seen &= (row > 0) & (row < (len(b) - 1) * depth)
    values = fbp(Projector(beam.binned(factor, 1), grid), b).numpy()
    return Miniature(values, is_seen, float(z.max()), scan.slice_spacing)


def find_rise(one: Miniature, other: Miniature, number: int) -> float:
    """Return how much higher on the part the other was taken. `number` names the first in an error."""
    x = np.arange(_PIXELS) - (_PIXELS - 1) / 2
    masks, slopes, shifts = [], [], np.arange(1 - len(other.values), len(one.values))
    for part in one, other:
        # What is the same at every height says nothing, so their slopes along z are compared.
        is_inside = ndimage.minimum_filter(part.is_seen, (3, 1, 1)) & (np.hypot(x, x[:, None]) < _PIXELS / 2 - 1)
        masks.append(is_inside.astype(np.float32))
        slopes.append(ndimage.gaussian_filter(part.values, _BLUR, order=(1, 0, 0), mode="nearest") * is_inside)

    def products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        pairs = (a.reshape(len(a), -1) @ b.reshape(len(b), -1).T).astype(float)
        return np.array([pairs.trace(-shift) for shift in shifts])

    energy = products(slopes[0] ** 2, masks[1]) + products(masks[0], slopes[1] ** 2)
    is_enough = products(*masks) > _LEAST_OVERLAP * masks[0].sum((1, 2)).max() / 4
    is_enough &= abs(shifts) > _LEAST_RISE * len(one.values)  # unmoved, the scanner's own artefacts agree
    likeness = 2 * products(*slopes) / (energy + 1e-3 * energy.max() + 1e-30) * is_enough
    peaks = sorted(1 + np.flatnonzero(np.diff(np.sign(np.diff(likeness))) == -2), key=lambda peak: -likeness[peak])
    best, second = [*likeness[peaks[:2]], 0.0, 0.0][:2]
    is_peak = bool(peaks) and is_enough[peaks[0] - 1 : peaks[0] + 2].all()
    if not is_peak or best < _LEAST_LIKENESS or best - second < _LEAD:
        raise ValueError(
            f"scans {number} and {number + 1} share no details that fit at one height only, so they may not overlap. "
            "Give heights= (--heights): how high on the part each was taken."
        )
    before, _, after = likeness[peaks[0] - 1 : peaks[0] + 2]
    below = shifts[peaks[0]] + (after - before) / (2 * (2 * best - before - after))
    return float(one.top - other.top - below * one.spacing)
