"""The field of view: the square column of space that a scan sees, from which its default grid is cut."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# An axis this near the detector's middle is a matter of adjustment, and changes no grid: so many bins, but within these
# shares of the detector's width. The first share also holds for the middle row.
_FEW_BINS, _SLACK = 5, (0.05, 0.2)
_SAME_LENGTH = 1.02  # a detector that is a degree or two askew sees less than this times its own width and height
_MOST_LEAN = math.radians(30)  # of a detector that counts as upright
_CLEARANCE = 0.95  # of the way to the source, for a grid's corners
_LESS_THAN_HALF_A_TURN = math.pi - 1e-3  # radians, with room for rounding

MOST_PIXELS = 2**40  # 4 TiB in float32
HARMLESS_PIXELS = 2**26  # a grid of no more is never refused
MOST_PIXELS_PER_BIN = 16  # along a side; more come from a slip of the unit


class FieldOfView(NamedTuple):
    """A column's centre (x, y) or (x, y, z), its width along both x and y, and its height.

    `middle` is the z that its centre would have, were that not left at 0 when it is close.
    """

    centre: tuple[float, ...]
    width: float
    height: float = 0.0
    middle: float = 0.0


def level_field(lines: Tensor, sweeps: Tensor, width: float, pitch: float) -> FieldOfView:
    """Return the square about the rotation axis that the views see, which is at least as wide as the detector.

    Parameters
    ----------
    lines : (views, rays, 3)
        Seen from above, the ray to the detector's middle and then those to its edges, with unit normals.
    sweeps : (views, 3)
        The lines through the sources that the grid must not reach.
    width, pitch
        Those of the detector and of a bin, at the axis.
    """
    slack = min(max(_FEW_BINS * pitch, _SLACK[0] * width), _SLACK[1] * width)
    normals, axis = lines[:, 0, :2], lines.new_zeros(2)
    is_steady = _span(lines[:, 0, 2]) <= 2 * slack
    if not is_steady:
        # About its axis, the middle ray keeps its distance.
        terms = torch.cat([normals, torch.ones_like(normals[:, :1])], 1)
        found = torch.linalg.lstsq(terms, lines[:, 0, 2:], rcond=1e-3, driver="gelsd").solution[:2, 0]
        if is_steady := _span(lines[:, 0, 2] - normals @ found) <= slack:
            axis = found
    distances = lines[..., 2] - lines[..., :2] @ axis
    seen = float((distances.amax(1) - distances.amin(1)).mean())
    seen = seen if seen > _SAME_LENGTH * width else width
    offset = float(distances[:, 0].abs().max())
    if offset > slack and (not is_steady or _passes_half_a_turn(normals)):
        seen = max(seen + 2 * offset, 2 * float(distances.abs().max()))
    room = (sweeps[:, 2] - sweeps[:, :2] @ axis).abs() / sweeps[:, :2].abs().sum(1)
    return FieldOfView(tuple(axis.tolist()), max(width, min(seen, 2 * _CLEARANCE * float(room.min()))))


def is_upright(normals: Tensor) -> bool:
    """Say whether detectors with these normals (views, 3) all stand upright, give or take a lean."""
    return bool((normals[:, 2].abs() <= math.sin(_MOST_LEAN) * normals.norm(dim=1) + 1e-9).all())


def upright_field(maps: Tensor, count: int, level: FieldOfView, height: float) -> FieldOfView:
    """Return a `level` field with the heights at which the views see its axis. `height` is the detector's there.

    `maps` (views, 2, 4) take a point to ``(row * w, w)``, where the detector has `count` rows one above the other.
    """
    rows = maps.new_tensor([(count - 1) / 2, -0.5, count - 0.5])[:, None]
    planes = maps[:, :1] - rows * maps[:, 1:]
    z = -(planes @ maps.new_tensor([*level.centre, 0, 1])) / planes[..., 2]
    plain, middle = height + _span(z[:, 0]), float(z.max() + z.min()) / 2
    seen = _span(z) if _span(z) > _SAME_LENGTH * plain else plain
    return FieldOfView((*level.centre, middle if abs(middle) > _SLACK[0] * height else 0.0), level.width, seen, middle)


def overhead_field(
    points: Tensor, rays: Tensor, normals: Tensor, matrices: Tensor, shape: tuple[int, int]
) -> FieldOfView:
    """Return what views from above or below see of a part at the origin, as in tomosynthesis and laminography.

    It holds each view's picture there, and reaches up and down as far as all views see, but neither beyond the detector
    nor further than it is wide. `points` and `rays` (views, 5, 3) are the detector's middle and the middles of its
    edges, and the rays through them. `shape` is its rows and bins.
    """
    focus = points.new_zeros(3) if (matrices[:, 2, 3] > 0).all() else points[:, 0].mean(0)
    pictures = (points + rays * ((focus - points) @ normals[..., None]) / (rays @ normals[..., None])).flatten(0, 1)
    middle = pictures.mean(0)
    radius = float((pictures - middle)[:, :2].norm(dim=1).max())
    if (middle - focus)[:2].norm() <= 2 * _SLACK[0] * radius:
        middle[:2] = focus[:2]
        radius = float((pictures - middle)[:, :2].norm(dim=1).max())

    # Each of these is positive at a point (x, y, z, 1) that its view sees. A detector through the part is imaginary.
    (bins, rows, depths), start = matrices.unbind(1), torch.cat([middle, middle.new_ones(1)])
    before_detector = start.new_tensor([0, 0, 0, 1]) - depths
    edges = [bins + depths / 2, (shape[1] - 0.5) * depths - bins, rows + depths / 2, (shape[0] - 0.5) * depths - rows]
    bounds = torch.cat([*edges, before_detector])
    bounds = bounds[bounds @ start > 1e-9]
    steps = -(bounds @ start) / bounds[:, 2]
    up, down = (float(torch.where(side > 0, side, math.inf).min().clamp(max=2 * radius)) for side in (steps, -steps))
    top = max(float(middle[2]) + up, float(pictures[:, 2].max()))
    bottom = min(float(middle[2]) - down, float(pictures[:, 2].min()))

    start[2] = (top + bottom) / 2
    halves = start.new_tensor([radius, radius, (top - bottom) / 2])
    share = min(1.0, _CLEARANCE * float(((depths @ start).abs() / (depths[:, :3].abs() @ halves)).min()))
    return FieldOfView(tuple(start[:3].tolist()), 2 * radius * share, (top - bottom) * share, float(start[2]))


def count_pixels(shape: tuple[float, ...], data_shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a grid's shape in whole pixels, unless it is out of all proportion to the readings."""
    *rows, n_views, n_bins = data_shape
    longest = MOST_PIXELS_PER_BIN * max([*rows, n_bins])
    limits = [longest + n_views * count for count in rows] + [longest] * 2  # a helix may stack its views
    total = math.prod(max(1.0, side) for side in shape)
    is_too_long = any(side > limit for side, limit in zip(shape, limits, strict=True))
    if total > MOST_PIXELS or (total > HARMLESS_PIXELS and is_too_long):
        sides = " × ".join(f"{max(1.0, side):.4g}" for side in shape)
        raise ValueError(
            f"the grid would have {sides} pixels, which is out of all proportion to {n_views} views of "
            f"{' × '.join(map(str, [*rows, n_bins]))} readings. Check the pixel size, the distances, the offsets and "
            "a helix's rise, and that all are in one unit."
        )
    return tuple(max(1, math.ceil(side * (1 - 1e-9))) for side in shape)


def _passes_half_a_turn(directions: Tensor) -> bool:
    angles = directions[:, 1].atan2(directions[:, 0]).sort().values
    return bool(angles.diff(append=angles[:1] + math.tau).max() < _LESS_THAN_HALF_A_TURN)


def _span(values: Tensor) -> float:
    return float(values.max() - values.min())
