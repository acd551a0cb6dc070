"""A spare level, for the part of a volume that none of the materials asked for describes, such as an infill.

Without one, the search would imitate that part with clumps of the other materials, and misjudge their levels.
"""

from dataclasses import replace

import numpy as np
import torch

from ....solvers.levels import extremes, nearest_label
from ..calibration import Calibration
from ..search.descent import Descent
from ..tuning import TUNING

_TUNING = TUNING.calibration


def needs_spare(richer: Descent, energy_ratio: float) -> bool:
    """Say whether a descent with one more level is clearly better, and not only at the voxels that edges cut."""
    labels = nearest_label(richer.x, richer.x.new_tensor(richer.levels)).to(torch.uint8)
    lightest, densest = extremes(labels, richer.dims)
    spare = _spare_index(richer.levels)
    interior = int(((lightest == spare) & (densest == spare)).sum())
    return energy_ratio < _TUNING.spare_better and interior > _TUNING.least_spare_interior * int((labels > 0).sum())


def with_spare(calibration: Calibration) -> Calibration:
    """Return the calibration with one of its levels as the spare."""
    levels = list(calibration.levels)
    spare = levels.pop(_spare_index(calibration.levels))
    return replace(calibration, levels=tuple(levels), spare=spare)


def _spare_index(levels: tuple[float, ...]) -> int:
    """Return one of the two closest levels, which is neither air nor the densest."""
    return min(int(np.diff(levels).argmin()) + 1, len(levels) - 2)
