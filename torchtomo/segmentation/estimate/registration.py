"""Find where a reference part lies in a scan, and calibrate the scan on its known shapes."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...kernels.differences import Sides, blur
from ..calibration import Calibration
from ..difference import Reference
from ..images import from_layers, shrink, typical_contrast
from ..model import MeasurementModel
from ..model.regression import HARDENINGS, typical_corrections
from ..model.scales import Scale
from ..progress import Progress
from ..readings import WeightedReadings
from ..schedule import Stage
from ..search.descent import complete
from .hypotheses import CurveTrial, Evidence

_NONE = np.zeros(0)
# Pixels across the first grid of the fit: its blur is as wide as the moves that are found.
_COARSEST = 16
# Pixels of its last grid at most: six numbers need no more.
_MOST_PIXELS = 2**20
# Rounds on each grid at most, and of the calibration.
_ROUNDS = 12
# Radians, and half widths of the grid: a usual move.
_USUAL_MOVE = 0.1
# Readings whose errors count as independent against that, on the first grids and on the last.
_INDEPENDENT = (30.0, 1000.0)
# Half pixels: the longest step of a round, and one that ends the fit.
_LONGEST_STEP = 3.0
_SETTLED = 0.02
# Of the readings: a reference that leaves more unexplained, beyond the noise, would mislead the calibration.
_MOST_UNEXPLAINED = 0.08


def moved(layers: Tensor, move: np.ndarray, factor: float = 1.0, sides: Sides = None) -> Tensor:
    """Return ``(layers, *grid)`` turned about the centre and shifted, on a grid `factor` times as coarse as the move's.

    A move is the shift along x, y and perhaps z in pixels, and then the turn about z or about all three in radians.
    `sides` are those of a pixel, which are not turned.
    """
    dims, numbers = layers.ndim - 1, torch.from_numpy(move)
    x, y, z = (0.0, 0.0, move[2]) if dims == 2 else move[3:]
    turn = torch.linalg.matrix_exp(numbers.new_tensor([[0, -z, y], [z, 0, -x], [-y, x, 0]]))[:dims, :dims]
    if sides is not None:
        stretch = numbers.new_tensor(sides[::-1])
        turn = turn * stretch[:, None] / stretch
    # Sampling counts from -1 to 1 along each axis, with rows and slices against y and z.
    halves = numbers.new_tensor(layers.shape[:0:-1]) / 2 * numbers.new_tensor([1, -1, -1][:dims])
    back = torch.cat([turn.T * halves, -(turn.T @ numbers[:dims] / factor)[:, None]], 1) / halves[:, None]
    places = functional.affine_grid(back[None].to(layers), [1, *layers.shape], align_corners=False)
    return functional.grid_sample(layers[None], places, align_corners=False)[0]


def place_reference(model: MeasurementModel, readings: WeightedReadings, labels: Tensor, count: int) -> Reference:
    """Return a reference of so many materials, moved to where it explains each image's readings best."""
    dims, shape = model.A.grid.ndim, model.A.image_shape
    layers = torch.stack([labels.to(readings.b.device) > label for label in range(count - 1)]).float()
    halvings = max(int(math.log2(max(shape) / _COARSEST)), 0)
    factors = [2**power for power in range(halvings, -1, -1)]
    factors = [factor for factor in factors if math.prod(shape) / factor**dims <= _MOST_PIXELS] or factors[:1]
    moves = [np.zeros(3 * dims - 3) for _ in range(len(readings))]
    for scale in map(model.scale, factors):
        coarse = blur(shrink(layers, scale.grid.shape), dims, (1, 2, 1))
        independent = _INDEPENDENT[scale is model.scale(factors[-1])]
        moves = [_fit_move(scale, readings[[index]], coarse, move, independent) for index, move in enumerate(moves)]
    told = [
        {"pixels": move[:dims].round(2).tolist(), "degrees": np.degrees(move[dims:]).round(2).tolist()}
        for move in moves
    ]
    layers = torch.stack([moved(layers, move, 1.0, model.A._sides()) for move in moves], 1)
    return Reference(layers, tuple(told), _fits(model, readings, layers))


def _fits(model: MeasurementModel, readings: WeightedReadings, layers: Tensor) -> bool:
    """Say whether the layers explain the readings, with rising levels and any offset and bend."""
    scale = model.scale(1)
    (b, weights), paths = scale.average(readings.b, readings.weights), scale.A(layers)
    contrasts = _solve(paths, b[None], weights)
    lines = torch.tensordot(paths.new_tensor(contrasts), paths, 1)[None]
    columns = torch.cat([paths, lines.square(), torch.ones_like(lines)])
    left = b - torch.tensordot(b.new_tensor(_solve(columns, b[None], weights)), columns, 1)
    allowed = _MOST_UNEXPLAINED**2 * (weights * b.square()).sum() + model.noise**2 * (weights > 0).sum()
    return bool((contrasts > 0).all() and (weights * left.square()).sum() < allowed)


def _fit_move(
    scale: Scale, readings: WeightedReadings, layers: Tensor, move: np.ndarray, independent: float
) -> np.ndarray:
    """Take Gauss-Newton steps, in which the levels, an offset and a bend of the readings are free."""
    b, weights = scale.average(readings.b, readings.weights)
    dims, sides = scale.grid.ndim, scale.A._sides()
    # Each moves the object's rim by about half a pixel of this scale.
    steps = np.array([scale.factor / 2] * dims + [1 / max(scale.grid.shape)] * (len(move) - dims))
    usual = _USUAL_MOVE * np.array([max(scale.grid.shape) * scale.factor / 2] * dims + [1] * (len(move) - dims))
    for _ in range(_ROUNDS):
        paths = scale.A(moved(layers, move, scale.factor, sides))
        contrasts = paths.new_tensor(_solve(paths, b, weights))
        image = torch.tensordot(contrasts, layers, 1)[None]
        ahead, behind = (
            scale.A(torch.cat([moved(image, move + sign * step, scale.factor, sides) for step in np.diag(steps)]))
            for sign in (1, -1)
        )
        lines = torch.tensordot(contrasts, paths, 1)[None]
        columns = torch.cat([(ahead - behind) / 2, paths, lines.square(), torch.ones_like(lines)])
        # A part that is nearly symmetric would turn freely on a coarse grid, so small moves are preferred.
        stiffness = float((weights * (b - lines).square()).sum()) / independent * (steps / usual) ** 2
        change = _solve(columns, b, weights, stiffness, -move / steps)
        change = change[: len(move)] / max(abs(change[: len(move)]).max() / _LONGEST_STEP, 1)
        move = move + change * steps
        if abs(change).max() < _SETTLED:
            break
    return move


def _solve(
    columns: Tensor, b: Tensor, weights: Tensor, stiffness: np.ndarray = _NONE, rest: np.ndarray = _NONE
) -> np.ndarray:
    """Return the factors on the columns that fit `b` best. The first are drawn to `rest` with this `stiffness`."""
    stacked = torch.cat([columns, b]).flatten(1).double()
    products = ((stacked * weights.flatten()) @ stacked.T).cpu().numpy()
    normal, right = products[:-1, :-1], products[:-1, -1]
    ridge = 1e-6 * normal.diagonal() + 1e-7 * products[-1, -1] + 1e-30
    ridge[: len(rest)] += stiffness
    right[: len(rest)] += stiffness * rest
    return np.linalg.solve(normal + np.diag(ridge), right)


def calibrate_on(
    evidence: Evidence, layers: Tensor, given: tuple[float, ...] | None, stage: Stage, progress: Progress
) -> tuple[Calibration, float]:
    """Return the calibration and the blur from a trial that starts at the reference, and may come to differ from it."""
    scale, readings = evidence.model.scale(1), evidence.readings
    b, weights = scale.average(readings.b, readings.weights)
    levels = [0.0, *np.cumsum(_solve(scale.A(layers), b[None], weights)).tolist()]
    levels = [level * levels[-1] / given[-1] for level in given] if given else levels
    start, stage = typical_corrections(HARDENINGS[0]), replace(stage, steps=2 * stage.steps)
    trial = CurveTrial(
        evidence, stage, from_layers(layers, levels)[None], levels, start, typical_contrast(levels), given
    )
    complete([trial.descent], progress)
    return replace(trial.calibration(), shift=0.0), trial.found_blur  # the move was fitted without a shift of the axis
