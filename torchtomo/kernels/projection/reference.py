"""The weights of every model in plain torch: the definition that the compiled kernels are tested against.

Rays come as a pencil of shape (views, 2, 3) in pixel units (see `to_pixel_units`) and their coordinates in it, of shape
(bins, 3): each beam's one edge, its centre and its other edge. The walk is described in
`torchtomo.kernels.projection.models`. The weights are those of square pixels, and `stretch` makes up for other ones.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...geometry import Grid
from . import models
from .rays import Rays


def to_pixel_units(pencil: Tensor, grid: Grid) -> Tensor:
    """Rewrite lines (..., 3) for coordinates that count columns and rows from the middle of the grid."""
    (height, width), (x, y) = grid.spacing, grid.centre
    return pencil @ pencil.new_tensor([[1, 0, -x / width], [0, -height / width, -y / width], [0, 0, 1 / width]])


def central_lines(pencil: Tensor, coordinates: Tensor) -> Tensor:
    """Return the line through the centre of each bin: (views, bins, 3)."""
    return pencil[:, :1] + coordinates[:, 1:2] * pencil[:, 1:]


def stretch(lines: Tensor, grid: Grid) -> Tensor:
    """Return how much longer lines (..., 3) are than if the pixels were as high as they are wide."""
    (height, width), normals = grid.spacing, lines[..., :2]
    return (normals * normals.new_tensor([height / width, 1])).norm(dim=-1) / normals.norm(dim=-1)


def walk(lines: Tensor, by_rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return where lines (..., 3) cross the middle of the image, counted from its centre, and their slopes."""
    a, b, c = lines.unbind(-1)
    across, along = torch.where(by_rows, a, b), torch.where(by_rows, b, a)
    return c / across, -along / across


def walks_by_rows(lines: Tensor) -> Tensor:
    """Tell which lines follow the columns more closely than the rows, and so are walked row by row."""
    return lines[..., 0].abs() >= lines[..., 1].abs()


class Placed(NamedTuple):
    """Rays, ready to be walked. The first axis of each tensor counts them, and lengths are in pixels."""

    by_rows: Tensor
    starts: Tensor  # from the image's edge: (rays, 1) for thin rays, (rays, 2) for the edges of strips
    slopes: Tensor
    scale: Tensor  # the weight of a whole step, or for a strip that of a unit of area over width
    widths: Tensor | None  # of strips: at the image's centre, and the change across the walk and along it (rays, 3)


def place(chosen: Tensor, rays: Rays) -> Placed:
    """Return the walks of some rays, given by flat index."""
    (rows, cols), model, n_bins = rays.grid.shape, rays.model, len(rays.detector)
    base, sweep = rays.lines[chosen // n_bins].unbind(1)
    u = rays.detector[chosen % n_bins]
    centre = base + u[:, 1:2] * sweep
    by_rows = walks_by_rows(centre)
    lines = base[:, None] + u[:, ::2, None] * sweep[:, None] if model == models.STRIP else centre[:, None]
    starts, slopes = walk(lines, by_rows[:, None])
    starts = starts + torch.where(by_rows, cols, rows).double()[:, None] / 2
    starts = torch.where((starts - starts.round()).abs() < models.SNAP, starts.round(), starts)
    slopes = torch.where(slopes.abs() < models.SNAP, 0, slopes)
    if model == models.COUNT:
        # A ray along an edge counts the pixels on one side of it.
        return Placed(by_rows, starts + (slopes == 0) * models.GRAZE, slopes, torch.ones_like(u[:, 1]), None)
    scale = rays.width * stretch(centre, rays.grid)
    if model != models.STRIP:
        return Placed(by_rows, starts, slopes, scale * (1 + slopes[:, 0] ** 2).sqrt(), None)
    # A beam's width is constant if the rays are parallel, and grows with the depth in a fan.
    depth = torch.where(by_rows[:, None], sweep[:, [2, 0, 1]], sweep[:, [2, 1, 0]]) * sweep.new_tensor([-1, 1, 1])
    return Placed(by_rows, starts, slopes, scale, depth * ((u[:, 2] - u[:, 0]) / centre[:, :2].norm(dim=1))[:, None])


def weights(chosen: Tensor, rays: Rays) -> tuple[Tensor, Tensor, Tensor]:
    """Return the weights of some rays, given by flat index, as (position in ``chosen``, flat pixel, weight)."""
    (rows, cols), placed = rays.grid.shape, place(chosen, rays)

    # From here on the axes are (ray, step, pixel near the ray).
    by_rows, starts, slopes = placed.by_rows[:, None, None], placed.starts[:, None], placed.slopes[:, None]
    n_steps, n_across = torch.where(by_rows, rows, cols), torch.where(by_rows, cols, rows)
    step = torch.arange(max(rows, cols), device="cpu")[:, None]
    t = step + 0.5 - n_steps.double() / 2
    if placed.widths is None:
        pixel, share = _ray_shares(starts, slopes, t, rays.model)
    else:
        pixel, area = _strip_areas(starts + t * slopes, slopes, n_across)
        width, by_across, by_along = placed.widths.T[..., None, None]
        share = area / (width + by_across * (pixel + 0.5 - n_across.double() / 2) + by_along * t).abs()

    kept = (share.abs() > models.NEGLIGIBLE) & (pixel >= 0) & (pixel < n_across) & (step < n_steps)
    flat = torch.where(by_rows, step * cols + pixel.long(), pixel.long() * cols + step)
    return kept.nonzero()[:, 0], flat[kept], (share * placed.scale[:, None, None])[kept]


def _ray_shares(start: Tensor, slope: Tensor, t: Tensor, model: int) -> tuple[Tensor, Tensor]:
    """Return the two pixels beside the edge nearest to a thin ray, and their shares of the step."""
    edge = (start + t * slope).round()
    past_edge = (start - edge) + t * slope
    pixel = torch.cat([edge - 1, edge], dim=-1)
    if model in (models.JOSEPH_BY_START, models.JOSEPH_BY_SLOPE):
        change = t if model == models.JOSEPH_BY_SLOPE else torch.ones_like(t)
        return pixel, torch.cat([-change, change], dim=-1)

    # Within a step the line sweeps |slope| across. Linear interpolation is the same with a sweep of one pixel.
    sweep = 1 if model == models.JOSEPH else slope.abs().clamp(min=models.SNAP)
    second = (0.5 + past_edge / sweep).clamp(0, 1)
    shares = torch.cat([1 - second, second], dim=-1)
    return pixel, (shares >= models.GRAZE).double() if model == models.COUNT else shares


def _strip_areas(edges: Tensor, slopes: Tensor, n_across: Tensor) -> tuple[Tensor, Tensor]:
    """Return the pixels that a strip may touch in each step, and the area of each between the strip's two edges."""
    reach = slopes.abs() / 2
    first = (edges - reach).amin(-1, keepdim=True).floor().clamp(min=0)
    last = torch.minimum((edges + reach).amax(-1, keepdim=True), n_across)
    pixel = first + torch.arange(int((last - first).max().clamp(min=0)) + 1, device="cpu")

    def area_before(side: int) -> Tensor:
        # A slanted edge cuts a triangle off where it passes a side of the pixel; a straight one cuts nothing off.
        inside, half = edges[..., side, None] - pixel, reach[..., side, None]
        enters, leaves = ((half - (inside - k).abs()).clamp(min=0) ** 2 for k in (0, 1))
        return inside.clamp(0, 1) + (enters - leaves) / (4 * half).clamp(min=models.SNAP)

    return pixel, (area_before(1) - area_before(0)).abs()
