"""The pose of a part, with no guess.

The part is a cloud of point masses, and the views are binned to match. Thousands of rotations are scored on the
coarsest level. The best that differ are refined by Gauss-Newton on finer and finer ones, joined by the turns under
which the part looks nearly the same, and fewer survive each level.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ..kernels.inspection.points import SPLINE_VARIANCE, cloud_with_slopes, clouds, peaks
from ..kernels.threads import run_tasks
from .solid import Solid
from .views import Shadow, Views

_CELLS = (7, 13, 26, 52)  # in the part's radius, on each level
_PITCH = 1.25  # of a level's pixels, in cells; finer ones would show the cells
_ROTATIONS = 3000  # no rotation is over 13° from the nearest
_STARTS = 30
_SURVIVORS = (10, 6, 4)  # after each level but the last
_HOPELESS = 2.5  # times the best misfit; the first level allows twice as much
_GOOD = 0.06  # a misfit after which no wider search is made
_TIE, _COARSE = 1.15, 0.035  # poses tie within this ratio of their squared misfits, and this misfit more
_MOST_VIEWS = 8
_SHIFTS = 3  # of the coarsest pixels, to each side: half the part's radius
_SMOOTH, _DISTRUST = 2.0, 0.9  # a wide search takes so much of its images' blur of so many pixels from them
_CONTRAST = 5.0  # by which each body of an assembly is tried as denser than the rest


class Placement(NamedTuple):
    """A `pose` from the solid's coordinates to the views', which may mirror, and may scale a little.

    The `misfit` is the RMS of what it leaves unexplained, over that of the readings.
    """

    pose: np.ndarray
    contrasts: np.ndarray
    misfit: float = math.inf

    @property
    def is_mirrored(self) -> bool:
        return bool(np.linalg.det(self.pose) < 0)


def find_poses(
    solid: Solid, views: Views, shadow: Shadow, contrasts: np.ndarray | None = None, usual: np.ndarray | None = None
) -> list[Placement]:
    """Return the best pose, and then those that differ from it and fit nearly as well.

    `contrasts` are the bodies' attenuations, if they are known. A `usual` pose wins a tie, as it is or refined.
    """
    cells = [solid.cell * max(round(solid.radius / count / solid.cell), 1) for count in _CELLS]
    count = solid.volumes.shape[1]
    guesses = [np.ones(count), *(1 + (_CONTRAST - 1) * np.eye(count)[: 3 * (count > 1)])]
    guesses = guesses if contrasts is None else [contrasts]
    found: list[Placement] = []
    for is_wide in False, True:
        levels = [_Level(solid, views, shadow, cell, index, is_wide) for index, cell in enumerate(cells[:2])]
        for hand in (1, -1)[: 1 + is_wide]:
            starts = [start for guess in guesses for start in levels[0].best_rotations(guess, hand)]
            found += _survivors(levels[0].refined(starts, 6), solid, _SURVIVORS[0], 2 * _HOPELESS)
        found = _survivors(levels[1].refined(found, 5), solid, _SURVIVORS[1], _HOPELESS)
        if found[0].misfit < _GOOD:
            break
    levels += [_Level(solid, views, shadow, cells[index], index, is_wide) for index in (2, 3)]
    turned = [found[0]._replace(pose=found[0].pose @ symmetry) for symmetry in solid.symmetries]
    turned = _survivors(levels[1].refined(turned, 1), solid, 2 * _SURVIVORS[0], 2 * _HOPELESS)
    found = _survivors(found + levels[1].refined(turned, 3), solid, 2 * _SURVIVORS[1], _HOPELESS)
    found = _survivors(levels[2].refined(found, 3), solid, _SURVIVORS[2], _HOPELESS)
    found = _survivors(levels[3].refined(found, 4), solid, _SURVIVORS[2], _HOPELESS)
    if usual is not None:
        kept = [Placement(usual, guesses[0], found[0].misfit)]
        if ties(*(one.misfit for one in levels[2].refined([*kept, found[0]], 1))):
            return kept
        for level in levels[1:]:
            kept = level.refined(kept, 4)
        return kept if ties(kept[0].misfit, found[0].misfit) else found
    return found


def ties(misfit: float, best: float) -> bool:
    """Say whether a misfit is so near the best that a coarse level cannot choose."""
    return bool(misfit**2 < _TIE * best**2 + _COARSE**2)


def moved(pose: np.ndarray, shift: np.ndarray, turn: np.ndarray, growth: float = 0.0) -> np.ndarray:
    """Return a pose that is shifted, and turned and grown about the point to which it takes the origin."""
    result = pose.copy()
    result[:3, :3] = math.exp(growth) * Rotation.from_rotvec(turn).as_matrix() @ pose[:3, :3]
    result[:3, 3] += shift
    return result


def _survivors(found: Sequence[Placement], solid: Solid, most: int, ratio: float) -> list[Placement]:
    """Return the best that differ. The best that does not mirror is always among them."""
    order = np.argsort([one.misfit for one in found], kind="stable")
    places = np.array([(one.pose[:3] / [1, 1, 1, solid.radius]).ravel() for one in found])
    kept = [found[k] for k in peaks(places, order, 0.07, most) if found[k].misfit <= ratio * found[order[0]].misfit]
    proper = [found[k] for k in order if not found[k].is_mirrored]
    return kept + proper[:1] if all(one.is_mirrored for one in kept) else kept


class _Level:
    """The cloud and the views at one resolution, on a square around the part.

    A level that `is_wide` trusts less of the views: neither their centres, nor what is smooth in them.
    """

    def __init__(self, solid: Solid, views: Views, shadow: Shadow, cell: float, index: int, is_wide: bool) -> None:
        self.points, self.volumes = solid.cloud(cell)
        self.radius, self.cell, self.may_grow, self.is_wide = solid.radius, cell, index > 1, is_wide
        chosen = np.unique(np.linspace(0, len(views.matrices) - 1, _MOST_VIEWS).round().astype(int))
        middle = np.average(self.points, 0, self.volumes.sum(1))
        reach = np.linalg.norm(self.points - middle, axis=1).max() * (1.4 if is_wide else 1.15) + 2 * cell
        self.size = 2 * math.ceil(reach / (_PITCH * cell)) + 3
        matrices, images = [], []
        for view in chosen:
            matrix, usable = views.matrices[view, :3].copy(), views.usable[view].astype(np.float32)
            b = (views.readings[view] - np.float32(shadow.air[view])) * usable
            means = []
            for axis in 0, 1:
                at = matrix[axis, 3]
                pitch = _PITCH * cell * np.linalg.norm(matrix[axis, :3] - at * matrix[2, :3])
                first = at - pitch * (self.size - 1) / 2
                matrix[axis] = (matrix[axis] - first * matrix[2]) / pitch
                # A cell's mass is gathered at one point, so its image is sharper than the spline alone would make it.
                width = math.sqrt(max(pitch**2 * (SPLINE_VARIANCE - 0.7 / 12 / _PITCH**2) - 0.5, 0.3))
                apart = (np.arange(b.shape[1 - axis]) - first - pitch * np.arange(self.size)[:, None]) / width
                means.append(np.exp(-(apart**2) / 2) * (abs(apart) < 4) / (width * math.sqrt(2 * math.pi)))
            across, down = (mean.astype(np.float32) for mean in means)
            linear = b / views.densities[view]
            images.append(down @ np.stack([usable, linear, linear * b, linear * b * b]) @ across.T)
            matrices.append(matrix)
        self.matrices, stacked = np.array(matrices), np.moveaxis(np.array(images), 1, -1)
        self.seen, powers = stacked[..., :1] > 0.7, stacked[..., 1:] / stacked[..., :1].clip(1e-6)
        plain, places = powers[..., :1], np.arange(self.size, dtype=np.float32)
        self._bell = np.exp(-(((places[:, None] - places) / _SMOOTH) ** 2) / 2).clip(1e-6) / np.float32(
            2.5066 * _SMOOTH
        )
        self._cover = self._blurred(self.seen.astype(np.float32)).clip(1e-3)
        # A wall that is edge-on would outweigh all else, and is where a cloud of points errs most.
        deepest = ndimage.maximum_filter(plain, (1, 3, 3, 1)).clip(0)
        self.weights = self.seen / (1 + deepest * abs(plain).sum() / np.square(plain).sum().clip(1e-30))
        terms = [powers[..., :2], ndimage.laplace(plain, axes=(1, 2)), powers[..., 2:], np.ones_like(plain)]
        columns = self._compared(np.concatenate(terms, -1)).astype(float)
        # The readings, and what hardening and blur may add. That is at right angles to them, so cannot cancel them.
        basis, factors = np.linalg.qr(columns[:, :4])
        self.readings = basis[:, 0] * np.sign(factors[0, 0])
        self.curves = np.column_stack([basis[:, 1 : 1 + index], columns[:, 4]])

    def _blurred(self, images: np.ndarray) -> np.ndarray:
        down = self._bell @ images.reshape(len(images), self.size, -1)
        return self._bell @ down.reshape(images.shape)

    def _compared(self, images: np.ndarray) -> np.ndarray:
        """Return (pixels, channels): what counts of images (views, size, size, channels)."""
        if self.is_wide:
            images = images - np.float32(_DISTRUST) * self._blurred(images * self.seen) / self._cover
        return (images * self.weights).reshape(-1, images.shape[-1])

    def best_rotations(self, contrasts: np.ndarray, hand: int) -> list[Placement]:
        """Correlate the views with all rotations about the centre of mass. If wide, also with all their shifts."""
        masses, turns, reach = self.volumes @ contrasts, _rotations() * hand, _SHIFTS * self.is_wide
        poses = np.tile(np.eye(4), (len(turns), 1, 1))
        poses[:, :3, :3], poses[:, :3, 3] = turns, -turns @ np.average(self.points, 0, masses)
        # A shift of the part shifts each view, so the views' own correlations, interpolated, add up to its.
        shifts = _PITCH * self.cell * (np.indices([2 * reach + 1] * 3).reshape(3, -1).T - reach)
        slopes = self.matrices[:, :2, :3] - self.matrices[:, :2, 3:] * self.matrices[:, 2:, :3]
        moves = (slopes @ shifts.T).clip(-reach - 2, reach + 2)
        steps = np.arange(-reach - 2, reach + 3) if reach else np.zeros(1, int)
        across, down = (1 - abs(moves[:, :, None] - steps[:, None])).clip(0).astype(np.float32).swapaxes(0, 1)
        shares = (down[:, :, None] * across[:, None]).reshape(-1, len(shifts))
        windows = [
            sliding_window_view(np.pad(image, [(0, 0), *[(steps[-1],) * 2] * 2]), image.shape[1:], (1, 2))
            .reshape(len(image), len(steps) ** 2, -1)
            .astype(np.float32)
            for image in (
                self.readings.reshape(self.weights.shape[:3]) * self.weights[..., 0],
                self.weights[..., 0] ** 2,
            )
        ]
        scores, pieces = np.empty(len(turns)), np.array_split(np.arange(len(turns)), 16)

        def score(piece: int) -> None:
            own = pieces[piece]
            images = clouds(self.points, masses, self.matrices, poses[own], self.size).transpose(1, 2, 3, 0).copy()
            if self.is_wide:
                images -= np.float32(_DISTRUST) * self._blurred(images)
            images = images.reshape(len(images), -1, len(own))
            products, squares = (
                (window @ images**power).reshape(-1, len(own)).T @ shares for power, window in enumerate(windows, 1)
            )
            matches = products / np.sqrt(squares.clip(1e-20))
            scores[own] = matches.max(1)
            poses[own, :3, 3] += shifts[matches.argmax(1)]

        run_tasks(score, len(pieces))
        best = peaks(turns.reshape(-1, 9), np.argsort(-scores), math.radians(30), _STARTS)
        return [Placement(pose, contrasts) for pose in poses[best]]

    def refined(self, starts: Sequence[Placement], steps: int) -> list[Placement]:
        """Take Gauss-Newton steps from each start. The misfit is what the last step expects to leave."""
        found = list(starts)

        def refine(index: int) -> None:
            for _ in range(steps):
                found[index], length = self._step(found[index])
                if length < 0.02:
                    break

        run_tasks(refine, len(found))
        return found

    def _step(self, start: Placement) -> tuple[Placement, float]:
        """Return the next placement, and about how many cells it moved."""
        masses = np.column_stack([self.volumes @ start.contrasts, self.volumes])
        images = cloud_with_slopes(self.points, masses, self.matrices, start.pose, self.size)
        images = self._compared(images)
        whole = images[:, 7:] @ start.contrasts
        level = max(whole @ self.readings, 1e-20) / max(whole @ whole, 1e-20)
        units = self.cell * np.array([1, 1, 1, *[1 / self.radius] * 3, self.may_grow / self.radius])
        columns = np.column_stack([images * (level * np.append(units, start.contrasts)), self.curves])
        left = self.readings - level * whole
        normal, right = columns.T @ columns, columns.T @ left
        # Damping by the misfit holds what the views cannot tell, such as the turn of a round part.
        solution = np.linalg.solve(normal + np.eye(len(normal)) * (1e-3 * left @ left + 1e-9), right)
        length = float(abs(solution[:7]).max())
        solution[:7] /= max(length / 1.5, 1)
        step, misfit = solution[:7] * units, float(np.linalg.norm(left - columns @ solution))
        contrasts = start.contrasts * (1 + solution[7 : 7 + len(start.contrasts)]).clip(0.3, 3)
        pose = moved(start.pose, step[:3], step[3:6], step[6])
        return Placement(pose, contrasts / contrasts.max(), misfit), length


@cache
def _rotations() -> np.ndarray:
    """Return evenly spread rotations: the super-Fibonacci spiral of Alexa (2022)."""
    s = np.arange(_ROTATIONS) + 0.5
    inner, outer = np.sqrt(s / _ROTATIONS), np.sqrt(1 - s / _ROTATIONS)
    a, b = 2 * np.pi * s / math.sqrt(2), 2 * np.pi * s / 1.533751168755204
    parts = [inner * np.sin(a), inner * np.cos(a), outer * np.sin(b), outer * np.cos(b)]
    return Rotation.from_quat(np.column_stack(parts)).as_matrix()
