"""A spare level, for the part of an object that none of the materials asked for describes, such as an infill.

Without one, the search would imitate that part with clumps of the other materials, and misjudge their levels.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from ...metrics import otsu
from ...solvers.levels import extremes, nearest_label
from ..calibration import Calibration
from ..model import MeasurementModel
from ..prior import Prior
from ..progress import Progress
from ..readings import WeightedReadings
from ..schedule import Leg, grey_schedule
from ..search.chains import run_chains
from ..tuning import TUNING
from .trials import CurveTrial, Trial

_TUNING = TUNING.calibration


def needs_spare(trial: Trial, poorer: Trial) -> bool:
    """Say whether a curve with one more level is clearly better, and not only at the voxels that edges cut."""
    assert isinstance(trial, CurveTrial)
    assert isinstance(poorer, CurveTrial)
    richer, energy_ratio = trial.descent, trial.energy_of_object() / poorer.energy_of_object()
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


def with_grey_levels(
    model: MeasurementModel, prior: Prior, readings: WeightedReadings, legs: Sequence[Leg], progress: Progress
) -> Calibration:
    """Return the calibration of a model that is not discrete, with the means of Otsu's classes in its grey image."""
    x = run_chains(model, prior, readings, grey_schedule(legs), 0, progress)[0]
    coverage = model.scale(legs[-1].factor).A.column_sums().to(x)
    values = x[:, coverage > _TUNING.well_seen * coverage.max()]
    classes = torch.bucketize(values, otsu(values, len(model.levels)))
    levels = [float(values[classes == label].mean()) for label in range(2, len(model.levels))]
    if not np.all(np.diff([0, *levels]) > 0):
        return model.calibration
    # Otsu's lowest class after air also holds the blurred edges of the materials, which a median leaves out.
    spare = float(values[(values > _TUNING.faint * levels[0]) & (classes < 2)].nanmedian().nan_to_num(0))
    faintest, densest = (share * levels[0] for share in _TUNING.porous)
    return replace(model.calibration, levels=(0.0, *levels), spare=min(max(spare, faintest), densest))


def _spare_index(levels: tuple[float, ...]) -> int:
    """Return one of the two closest levels, which is neither air nor the densest."""
    return min(int(np.diff(levels).argmin()) + 1, len(levels) - 2)
