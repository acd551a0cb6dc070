"""Fit the detector's blur: by how much the readings are softer than the projections of sharp shapes."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...geometry import Beam3D, Grid
from ...operators import Projector
from ..calibration import opacity
from ..images import sharpened
from ..model import MeasurementModel
from ..model.misfit import Misfit
from ..prior import Prior
from ..progress import Progress
from ..readings import WeightedReadings
from ..schedule import Schedule, trial_schedule
from ..search.chains import run_chains
from ..search.descent import Descent, complete
from ..search.spectral_descent import begin_descent

# Bins, in a slice and in a volume: a sharp detector is fitted with up to this, for the errors of the shapes.
_LEAST_BLUR = 0.8, 0.5
_MOST_BLUR = 4.0  # bins; a scan that is softer should be binned
# Voxels of the band of a large volume that the blur is fitted on: one number needs no more.
_BAND_VOXELS = 2**21


def refitted_blur(misfit: Misfit, sharp: Tensor, blur: float, opacity: float) -> float:
    """Return the blur after one Gauss-Newton step with these images held, and with a free gain and bend."""
    if misfit.scale.averaging.bins > 1:  # joined bins hide it
        return blur
    lines, variance, step = misfit.blurred(0.0, opacity).predict(sharp), max(blur**2, 1 / 12), 0.1
    now, more = (misfit.blurred(value**0.5, opacity).detected(lines) for value in (variance, variance + step))
    columns = torch.stack([(more - now) / step, now, now.square(), misfit.b - now])
    products = (columns.flatten(1).double() @ misfit.weigh(columns).flatten(1).double().T).cpu()
    normal = products[:-1, :-1] + (1e-9 * products.diagonal()[:-1] + 1e-300).diag()
    variance += float(torch.linalg.solve(normal, products[:-1, -1])[0].nan_to_num(0))
    return min(max(variance, 0) ** 0.5, _MOST_BLUR)


def significant(blur: float, dims: int) -> float:
    """Return a fitted blur, or 0 if a sharp detector could have given it."""
    return round(blur, 3) if blur >= _LEAST_BLUR[dims - 2] else 0.0


def fit_blur(
    model: MeasurementModel, prior: Prior, readings: WeightedReadings, iterations: int, progress: Progress
) -> float:
    """Return the blur of a scan whose calibration is known."""
    if model.scale(1).averaging.bins > 1 or not readings.shadow.any():
        return 0.0
    model, readings = _band(model, readings)
    *stages, last = trial_schedule(model.A, iterations, len(model.levels)).stages
    finding, fitting = progress.split([1, 1])
    x = run_chains(model, prior, readings, Schedule(tuple(stages), 1), 0, finding)
    blur, exponent = 0.0, opacity(model.calibration, readings.largest)

    def refit(descent: Descent) -> None:
        nonlocal blur
        blur = refitted_blur(descent.misfit, sharpened(descent.x[0], descent.levels), blur, exponent)
        descent.misfit = descent.misfit.blurred(significant(blur, model.A.grid.ndim), exponent)

    complete([begin_descent(model.misfit(readings, 1), prior, last, x, model.levels, refit=refit)], fitting)
    return significant(blur, model.A.grid.ndim)


def _band(model: MeasurementModel, readings: WeightedReadings) -> tuple[MeasurementModel, WeightedReadings]:
    """Return the slices of a large volume about the row that shows most, with the rays that stay within them."""
    beam, grid = model.A.beam, model.A.grid
    if not isinstance(beam, Beam3D) or math.prod(grid.shape) <= _BAND_VOXELS:
        return model, readings
    row, half = int(readings.b.square().sum((0, 2, 3)).argmax()), _BAND_VOXELS // (2 * math.prod(grid.shape[1:])) + 8
    rows = slice(max(row - half, 0), row + half)
    A = Projector(beam.cropped(rows), grid)
    crossed = (A.T(readings.b.new_ones(A.data_shape)).flatten(1).sum(1) > 0).cpu()
    if not crossed.any():
        return model, readings
    heights = grid.centres()[2][crossed][[0, -1]]
    slices = round(float(heights[0] - heights[1]) / grid.spacing[0]) + 1
    band = Grid((slices, *grid.shape[1:]), grid.spacing, (*grid.centre[:2], float(heights.mean())))
    own = WeightedReadings(readings.b[:, rows].contiguous(), readings.weights[:, rows].contiguous())
    return replace(model, A=Projector(A.beam, band)), own
