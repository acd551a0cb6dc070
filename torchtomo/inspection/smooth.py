"""The slopes of the radiographs by all that is smooth: the modes of the shape, the physics, and each view's own errors.

An error of a view's geometry looks like a rigid move of the part in that view alone, so it needs no slopes of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..kernels.inspection.images import correlate
from ..kernels.inspection.points import SPLINE_VARIANCE, footprint
from ..kernels.threads import run_tasks
from .physics import Response
from .rendering import Picture
from .shape import RIGID, Shape
from .views import gaussian_taps

_CURVATURE = np.array([-1, 16, -30, 16, -1]) / 12  # a second derivative, to fourth order
_AIR_STEP = 4  # pixels between those outside the shadow that are used; they tell only the gain and the scatter


class Slopes(NamedTuple):
    """For one view: its `pixels` that are used, and there the slopes by the modes, the physics and the gain."""

    pixels: np.ndarray
    values: np.ndarray


def point_taps(response: Response, variance: float = SPLINE_VARIANCE) -> np.ndarray:
    """Return the blur that gives the detector's and a pixel's own to a point that was spread by this variance."""
    return gaussian_taps(response.blur_variance + 1 / 12 - variance)


def mode_slopes(
    shape: Shape, points: np.ndarray, matrices: np.ndarray, picture: Picture, response: Response
) -> list[Slopes]:
    """Return each view's slopes by the modes, with room for the others. `points` are the displaced patches."""
    slopes: dict[int, Slopes] = {}
    taps, count = point_taps(response), len(shape.fields)

    def differentiate(view: int) -> None:
        gains = picture.gains[view]
        top, left, box = footprint(points, shape.mode_volumes, shape.patches.bodies, matrices[view], gains, taps)
        used, own = np.zeros(gains.shape[1:], bool), np.s_[top : top + box.shape[0], left : left + box.shape[1]]
        used[own] = box[..., -1] != 0
        is_in_box = used.copy()
        used = ndimage.maximum_filter(used, 7)
        used[::_AIR_STEP, ::_AIR_STEP] = True
        inner, outer = np.flatnonzero(is_in_box), np.flatnonzero(used & ~is_in_box)
        values = np.zeros((len(inner) + len(outer), count + len(response.values) + 1), np.float32)
        values[: len(inner), :count] = box[is_in_box[own]]
        slopes[view] = Slopes(np.concatenate([inner, outer]), values)

    run_tasks(differentiate, len(matrices))
    return [slopes[view] for view in range(len(matrices))]


def set_physical_slopes(slopes: Slopes, view: int, picture: Picture, response: Response) -> None:
    """Fill in a view's slopes by the physics and the gain, which change faster than those by the modes."""
    spectral = np.moveaxis(response.spectral_slopes(picture.paths[view]), 0, -1)
    spectral = correlate(np.ascontiguousarray(spectral), gaussian_taps(response.blur_variance), 1)
    stopped = picture.veils[0, view]
    by_blur = np.add(*(ndimage.correlate1d(stopped, _CURVATURE, axis) for axis in (0, 1))) / -2
    images = [by_blur, *picture.veils[:, view], picture.intensities[view]]
    slopes.values[:, -len(response.values) - 1 :] = np.column_stack(
        [spectral.reshape(-1, spectral.shape[2])[slopes.pixels], *(image.ravel()[slopes.pixels] for image in images)]
    )


def view_moves(matrices: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the rigid move (views, 6, errors) of a part at the origin that each error amounts to, and their groups.

    The errors are the axis's shift and roll, and each view's two shifts and its angle. Units are those of the modes.
    """
    count, slopes = len(matrices), matrices[:, :2, :3] - matrices[:, :2, 3:] * matrices[:, 2:3, :3]
    shifts, rays = np.linalg.pinv(slopes), np.cross(slopes[:, 0], slopes[:, 1])
    moves, each = np.zeros((count, RIGID, 2 + 3 * count)), np.arange(count)
    # An even shift of a cone's image is a turn about the source.
    shifts = np.concatenate([shifts, radius * np.cross(matrices[:, 2, :3, None], shifts, axis=1)], 1)
    moves[:, :, 0], moves[:, 3:, 1] = shifts[..., 0], rays / np.linalg.norm(rays, axis=1, keepdims=True)
    moves[each, :, 2 + each], moves[each, :, 2 + count + each] = shifts[..., 0], shifts[..., 1]
    moves[each, 5, 2 + 2 * count + each] = 1
    return moves, np.repeat(["axis", "roll", "shifts", "angles"], [1, 1, 2 * count, count])
