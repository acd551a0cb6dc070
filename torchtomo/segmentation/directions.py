"""How well a scan's views cover the directions."""

import math

import numpy as np
import torch
from torch import Tensor

from ..geometry import Grid
from ..geometry.base import BaseBeam
from ..geometry.values import as_float

_SAME_DIRECTION = 1e-6  # radians
# Of a shift's squared size: if a move of the object mimics all but this, as on a short arc, it is not fitted.
_LEAST_AXIS_EVIDENCE = 0.1
# Directions of view per pixel of width, from which the data alone fix the image and FBP's streaks are faint.
_DENSE_VIEWS = 0.25
# Radians: a dense scan has no wider gap.
DENSE_GAP = math.radians(10)
# Radians: a gap between directions of view from which thin walls are lost to the prior, and not to the data.
_MISSING_WEDGE = math.radians(100)


def direction_gaps(beam: BaseBeam) -> Tensor:
    """Return the angles between neighbouring directions of view. Opposite views have the same direction."""
    directions = torch.remainder(beam.angles.detach().cpu().double(), math.pi).sort().values
    gaps = directions.diff(append=directions[:1] + math.pi)
    return gaps[gaps > _SAME_DIRECTION]


def covered_arc(beam: BaseBeam) -> float:
    """Return the shortest arc that holds all directions of view, in radians."""
    return math.pi - float(direction_gaps(beam).max())


def is_dense(beam: BaseBeam, grid: Grid) -> bool:
    """Say whether the views are so many and so even that they fix an image on the grid without a prior."""
    gaps, pixels = direction_gaps(beam), max(grid.shape[-2:])
    resolved = min(beam.n_bins, pixels, max(grid.extent[-2:]) * beam.magnification / as_float(beam.bin_size))
    directions = int((gaps > 100 * _SAME_DIRECTION).sum())
    return directions >= _DENSE_VIEWS * resolved and float(gaps.max()) <= DENSE_GAP


def shows_axis(beam: BaseBeam) -> bool:
    """Say whether the views can tell a shift of the detector from one of the object. Those of a short arc cannot."""
    angles = beam.angles.detach().cpu().double().numpy()
    moves = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    unexplained = 1 - moves @ np.linalg.lstsq(moves, np.ones_like(angles))[0]
    return beam.n_bins > 2 and bool(np.mean(unexplained**2) > _LEAST_AXIS_EVIDENCE)


def is_short_arc(beam: BaseBeam) -> bool:
    """Say whether so many directions are missing that the prior, and not the data, settles the shapes along them."""
    return bool(direction_gaps(beam).max() > _MISSING_WEDGE)
