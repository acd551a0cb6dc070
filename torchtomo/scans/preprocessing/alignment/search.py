"""Search for a cone's pose from coarse to fine, by opposite rays where the scan has them and else by reprojection."""

import math
from collections.abc import Sequence, Set
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ....geometry import ConeBeam
from ....geometry.values import as_float
from ...scan import Scan
from ..views import from_start
from .miniature import Band, Pose, read_bands
from .newton import Misfits, minimise
from .opposites import Opposites, has_opposites
from .reprojection import Reprojection

LEAST_ROWS, LEAST_VIEWS = 12, 4  # for reprojection
SIGMAS = 3  # standard errors that a change has to exceed

_MOST_BINS, _COARSE_BINS, _MOST_VIEWS = 400, 64, 360  # for opposite rays
_MOST_READINGS, _BANDS = 2**27, 5  # of a larger scan, only so many bands of rows are read
_LARGEST_MISMATCH = 0.6
_REPROJECTED_BINS, _REPROJECTED_VIEWS = 44, 20
# In the logarithm of the misfit: a smaller gain never counts, and a larger one even if the parts of the data differ.
_LEAST_GAIN, _CLEAR_GAIN = 0.02, 0.1


class Judge(Protocol):
    pixel: float

    def misfits_near(self, near: Pose) -> Misfits: ...

    def scores(self, pose: Pose) -> np.ndarray: ...


class Alignment(NamedTuple):
    """A pose with the standard errors of "right" and "roll"."""

    pose: Pose
    errors: dict[str, float]
    shows_rotation: bool
    method: str


def find_alignment(scan: Scan, beam: ConeBeam, wanted: Set[str]) -> Alignment | None:
    """Return the change of "axis", "roll" and "rotation" that the readings call for, or None if they cannot tell."""
    if has_opposites(beam) and (found := _by_opposites(scan, beam, wanted)):
        return found
    if beam.n_rows < LEAST_ROWS or beam.n_views < LEAST_VIEWS:
        return None
    band = whole_band(scan, beam)
    coarse, fine = Reprojection(band.binned(2)), Reprojection(band)
    starts = [Pose(is_reversed=is_reversed) for is_reversed in _senses(wanted)]
    return _refined([coarse, fine], starts, beam, wanted, 0.5, 0.15 * fine.pixel, "reprojection")


def is_row_mirrored(scan: Scan, beam: ConeBeam) -> bool:
    """Tell whether the central row clearly lies as far to the other side of the detector's middle."""
    factor = _reprojection_factor(beam)
    if beam.n_rows < LEAST_ROWS or abs(as_float(beam.row_offset)) < factor * as_float(beam.row_size):
        return False
    judge = Reprojection(whole_band(scan, beam))
    return _is_better(judge.scores(Pose(up=-2 * as_float(beam.row_offset))), judge.scores(Pose()))


def whole_band(scan: Scan, beam: ConeBeam) -> Band:
    """Return all rows of a few views, coarse enough to be reconstructed many times."""
    return read_bands(scan, _spread(beam, _REPROJECTED_VIEWS), [range(beam.n_rows)], _reprojection_factor(beam))[0]


def _by_opposites(scan: Scan, beam: ConeBeam, wanted: Set[str]) -> Alignment | None:
    factor, views = math.ceil(beam.n_bins / _MOST_BINS), _spread(beam, _MOST_VIEWS)
    bands = read_bands(scan, views, _bands(beam.n_rows, _MOST_READINGS // (len(views) * beam.n_bins), factor), factor)
    coarsest = math.ceil(bands[0].beam.n_bins / _COARSE_BINS)
    factors = sorted({coarsest, math.ceil(coarsest / 2), 1}, reverse=True)
    judges = [Opposites([band.binned(factor) for band in bands]) for factor in factors]
    starts = [Pose(is_reversed=is_reversed) for is_reversed in _senses(wanted)]
    if "axis" in wanted:
        starts = [judges[0].start(pose) for pose in starts]
    found = _refined(judges, starts, beam, wanted, 0.25, 0.1 * judges[-1].pixel, "opposite rays")
    return found if judges[0].mismatch(found.pose) < _LARGEST_MISMATCH else None


def _refined(
    judges: Sequence[Judge],
    starts: list[Pose],
    beam: ConeBeam,
    wanted: Set[str],
    step: float,
    least: float,
    method: str,
) -> Alignment:
    """Fit each start with the first judge, let the second choose, and refine with all but the first.

    `least` is the smallest shift that is believed, however well the parts of the data agree on it.
    """

    def units(judge: Judge) -> dict[str, float]:
        """Steps that move the detector, or its edge, by `step` of the judge's pixels."""
        both = {"right": ("axis", step * judge.pixel), "roll": ("roll", step * judge.pixel / _half_size(beam))}
        return {name: unit for name, (wish, unit) in both.items() if wish in wanted}

    coarse, finer = judges[0], judges[1:] or judges
    poses = [minimise(coarse.misfits_near, pose, units(coarse), 6).pose for pose in starts]
    pose, shows_rotation = poses[0], False
    if len(poses) > 1:
        given, other = map(finer[0].scores, poses)
        shows_rotation = _is_better(given, other) or _is_better(other, given)
        pose = poses[_is_better(other, given)]
    for judge in finer:
        pose, errors = minimise(judge.misfits_near, pose, units(judge), 3)
    floors = {"right": least, "roll": 1.5 * least / _half_size(beam)}
    errors = {name: math.hypot(error, floors[name] / SIGMAS) for name, error in errors.items()}
    return Alignment(pose, errors, shows_rotation, method)


def _half_size(beam: ConeBeam) -> float:
    return max(beam.n_rows * as_float(beam.row_size), beam.n_bins * as_float(beam.bin_size)) / 2


def _is_better(scores: np.ndarray, than: np.ndarray) -> bool:
    """Tell whether the parts of the data agree that one choice fits better."""
    gains = than - scores
    return bool(gains.mean() > np.clip(3 * gains.std(ddof=1) / math.sqrt(len(gains)), _LEAST_GAIN, _CLEAR_GAIN))


def _senses(wanted: Set[str]) -> list[bool]:
    return [False, True] if "rotation" in wanted else [False]


def _reprojection_factor(beam: ConeBeam) -> int:
    return math.ceil((beam.n_bins**2 * max(beam.n_rows, beam.n_bins / 2)) ** (1 / 3) / _REPROJECTED_BINS)


def _spread(beam: ConeBeam, most: int) -> Tensor:
    """Return the indices of at most so many views, from the start of the scan to its end."""
    order = from_start(beam.angles.cpu().double().numpy()).argsort(kind="stable")
    places = np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int)
    return torch.from_numpy(np.sort(order[places]))


def _bands(n_rows: int, most: int, factor: int) -> list[range]:
    if n_rows <= max(most, 4 * _BANDS * factor):
        return [range(n_rows)]
    height = max(most // _BANDS, 4 * factor)
    return [range(start, start + height) for start in np.linspace(0.15, 0.85, _BANDS).dot(n_rows - height).astype(int)]
