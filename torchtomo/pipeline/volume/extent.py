"""How far an object reaches, by its shadows. A method that fits the readings needs all of it that their rays cross."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...geometry import Beam3D, Grid
from ...geometry.beam3d import corners
from ...geometry.values import as_float
from ...operators import Projector
from ...scans import Scan
from ...scans.preprocessing.selection import coarsened
from ...scans.preprocessing.view_selection import keep_views
from ...solvers.mlem import mlem
from .rays import Column

_PIXELS, _VIEWS, _POINTS = 48, 24, 64  # across the detector, in all, and along each axis of the space that is searched
_SHADOW = 0.06  # of the largest reading
_WIDEST = 1.5  # fields of view; few rays pass further out, and so cannot place what lies there
_ITERATIONS, _EXPLAINED = 60, 0.96  # of the rough volume, and the share of the readings that a narrowed hull keeps
THIN_ENDS = 1.12  # a margin for a plate or a lug, whose end would else pass for a dense inclusion at the grid's face
_STEEP = math.radians(10)  # from the level; the hull of a flat part is then a sixth as high as it is wide
_CLEARANCE = 0.98  # of the source's distance, for the corners of a grid


class Extent(NamedTuple):
    """Bounds on an object: on its distances from the planes x = 0 and y = 0 and from the z axis, and on its z."""

    x: float = 0.0
    y: float = 0.0
    radius: float = 0.0
    bottom: float = math.inf
    top: float = -math.inf


def find_extent(scan: Scan, grid: Grid, margin: float = 1.0) -> Extent:
    """Return the extent of the points that no view shows to be air.

    Steep rays, as in tomosynthesis and laminography, leave the height of an object open. It is then that of the grid.
    An object that leaves the view sideways is taken to reach `margin` times as far as most of it does.
    """
    small = keep_views(scan, min(_VIEWS, scan.beam.n_views))
    small = coarsened(small, math.ceil(math.sqrt(scan.n_slices * scan.beam.n_bins) / _PIXELS)).load()
    beam, b = small.beam, small.sinogram.detach().to("cpu", torch.float32).transpose(0, 1)
    assert isinstance(beam, Beam3D)
    b = (b - _SHADOW * b.quantile(0.99).clamp(min=0)).clamp(min=0)
    shadows = torch.nn.functional.max_pool2d(b, 3, 1, 1) > 0
    # Past an edge of the detector there is only air, unless the object leaves there in some view.
    touched = [bool(edge.any()) for edge in (shadows[:, 0], shadows[:, -1], shadows[..., 0], shadows[..., -1])]
    heights = corners(grid)[[0, 1], 2].tolist() if _is_steep(beam) else None
    points = _search_space(beam, heights)
    is_seen = torch.zeros(len(points), dtype=torch.bool, device="cpu")
    for matrix, shadow in zip(beam.matrices().detach(), shadows, strict=True):
        is_air, is_inside = _look_up(points @ matrix.T, shadow, touched)
        points, is_seen = points[~is_air], (is_seen | is_inside)[~is_air]
    if not is_seen.any():
        return Extent()
    x, y, z, _ = points[is_seen].unbind(1)
    hull = Extent(*map(float, (x.abs().max(), y.abs().max(), x.hypot(y).max(), *(heights or z.aminmax()))))
    return _narrowed(hull, beam, b.transpose(0, 1), margin) if any(touched[2:]) else hull


def _narrowed(hull: Extent, beam: Beam3D, b: Tensor, margin: float) -> Extent:
    """Return the part of a hull that a rough volume fills. Shadows that leave the detector sideways bound nothing."""
    size = as_float(beam.bin_size) / beam.magnification
    lengths = (hull.top - hull.bottom, 2 * hull.y, 2 * hull.x)
    grid = Grid(tuple(max(1, int(length / size)) for length in lengths), size, (0, 0, (hull.top + hull.bottom) / 2))
    A = Projector(beam, grid)
    explained = mlem(A, b, iterations=_ITERATIONS) * A.column_sums()
    x, y, _ = grid.centres()

    def reach(places: Tensor, parts: Tensor) -> float:
        distances, order = places.abs().sort()
        within = parts[order].cumsum(0)
        return margin * float(distances[int((within < _EXPLAINED * within[-1]).sum())]) + size

    wide, deep = min(reach(x, explained.sum((0, 1))), hull.x), min(reach(y, explained.sum((0, 2))), hull.y)
    return hull._replace(x=wide, y=deep, radius=min(hull.radius, math.hypot(wide, deep)))


def _is_steep(beam: Beam3D) -> bool:
    """Say whether some view has no ray that is nearly level."""
    first, centre, bin_step, row_step = beam.poses().detach().unbind(1)
    across, down = bin_step * beam.n_bins / 2, row_step * beam.n_rows / 2
    to_corners = torch.stack([centre + a * across + b * down - first for a in (-1, 1) for b in (-1, 1)])
    rays = to_corners if beam.kind == "cone" else first[None]
    lowest, highest = torch.nn.functional.normalize(rays, dim=-1)[..., 2].aminmax(dim=0)
    return bool((torch.maximum(lowest, -highest) > math.sin(_STEEP)).any())


def _search_space(beam: Beam3D, heights: list[float] | None) -> Tensor:
    """Return points ``(x, y, z, 1)`` that fill the largest column in which matter is looked for."""
    axis = beam.matrices().detach()[..., 3]
    off_centre = float((axis[:, 0] / axis[:, 2] - (beam.n_bins - 1) / 2).abs().median())
    radius = _WIDEST * (beam.n_bins / 2 + off_centre) * as_float(beam.bin_size) / beam.magnification
    poses = beam.poses().detach()
    if beam.kind == "cone":
        above = poses[:, 0, 2] - poses[:, 0, 2].clamp(*heights or (-math.inf, math.inf))
        radius = min(radius, _CLEARANCE * float(poses[:, 0, :2].norm(dim=1).hypot(above).min()) / math.sqrt(2))
    bottom, top = heights or _heights_in_view(beam, radius)
    across = torch.linspace(-radius, radius, _POINTS, dtype=torch.float64, device="cpu")
    up = torch.linspace(bottom, top, _POINTS, dtype=torch.float64, device="cpu")
    points = torch.cartesian_prod(across, across, up, torch.ones(1, dtype=torch.float64, device="cpu"))
    return points[points[:, :2].norm(dim=1) <= radius]


def _heights_in_view(beam: Beam3D, radius: float) -> tuple[float, float]:
    """Return how low and how high the rays come within a radius of the axis, but no further than that from it."""
    column = Column.of(beam, Grid((1, 1), 2 * radius), radius)
    bottom, top = column.span(range(beam.n_rows))
    on_axis = Column.of(beam, Grid((1, 1), 2 * radius), 0.0).span(range(beam.n_rows))
    return max(bottom, on_axis[0] - radius), min(top, on_axis[1] + radius)


def _look_up(places: Tensor, shadow: Tensor, touched: list[bool]) -> tuple[Tensor, Tensor]:
    """Return which points a view shows to be air and which it sees at all, from their homogeneous places in it."""
    bins, rows = (places[:, :2] / places[:, 2:]).nan_to_num(0).clamp(-1, max(shadow.shape)).round().long().unbind(1)
    n_rows, n_bins = shadow.shape
    beyond = torch.stack([rows < 0, rows >= n_rows, bins < 0, bins >= n_bins])
    is_inside = ~beyond.any(0)
    in_shadow = shadow[rows.clamp(0, n_rows - 1), bins.clamp(0, n_bins - 1)]
    return (is_inside & ~in_shadow) | beyond[~torch.tensor(touched, device="cpu")].any(0), is_inside
