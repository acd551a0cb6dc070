"""The weights of every model in plain torch: the definition that the compiled kernels are tested against.

Rays come as a pencil of shape (views, 2, 3) in pixel units (see `to_pixel_units`) and their coordinates in it, of shape
(bins, 3): each beam's one edge, its centre and its other edge. The walk is described in
`torchtomo.kernels.projection.models`. The weights are those of square pixels, and `stretch` makes up for other ones.
"""

import scipy.sparse
import torch
from torch import Tensor

from ..geometry import Grid
from ..kernels.projection import models


def to_pixel_units(pencil: Tensor, grid: Grid) -> Tensor:
    """Rewrite lines (..., 3) for coordinates that count columns and rows from the middle of the grid."""
    (height, width), (x, y) = grid.spacing, grid.centre
    return pencil @ pencil.new_tensor([[1, 0, -x / width], [0, -height / width, -y / width], [0, 0, 1 / width]])


def stretch(pencil: Tensor, coordinates: Tensor, grid: Grid) -> Tensor:
    """Return how much longer each ray is than if the pixels were as high as they are wide: (views, bins)."""
    (height, width), normals = grid.spacing, (pencil[:, :1] + coordinates[:, 1:2] * pencil[:, 1:])[..., :2]
    return (normals * normals.new_tensor([height / width, 1])).norm(dim=-1) / normals.norm(dim=-1)


def walk(lines: Tensor, by_rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return where lines (..., 3) cross the middle of the image, counted from its centre, and their slopes."""
    a, b, c = lines.unbind(-1)
    across, along = torch.where(by_rows, a, b), torch.where(by_rows, b, a)
    return c / across, -along / across


def walks_by_rows(lines: Tensor) -> Tensor:
    """Tell which lines follow the columns more closely than the rows, and so are walked row by row."""
    return lines[..., 0].abs() >= lines[..., 1].abs()


def ray_weights(
    rays: Tensor, pencil: Tensor, coordinates: Tensor, grid: Grid, model: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the weights of some rays, given by flat index, as (position in ``rays``, flat pixel, weight)."""
    rows, cols = grid.shape
    base, sweep = pencil[rays // len(coordinates)].unbind(1)
    u = coordinates[rays % len(coordinates)]
    lines = base[:, None] + u[:, :, None] * sweep[:, None]

    # From here on the axes are (ray, step, pixel near the ray).
    by_rows = walks_by_rows(lines[:, 1])[:, None, None]
    n_steps, n_across = torch.where(by_rows, rows, cols), torch.where(by_rows, cols, rows)
    step = torch.arange(max(rows, cols), device="cpu")[:, None]
    t = step + 0.5 - n_steps.double() / 2
    starts, slopes = walk(lines[:, None], by_rows)
    starts = starts + n_across.double() / 2
    starts = torch.where((starts - starts.round()).abs() < models.SNAP, starts.round(), starts)
    slopes = torch.where(slopes.abs() < models.SNAP, 0, slopes)

    if model == models.STRIP:
        pixel, area = _strip_areas((starts + t * slopes)[..., ::2], slopes[..., ::2], n_across)
        # The beam's width where it passes the pixel's centre: constant in a parallel beam, growing in a fan.
        a, b, c = sweep[:, None, None].unbind(-1)
        across = pixel + 0.5 - n_across.double() / 2
        depth = torch.where(by_rows, a * across + b * t, a * t + b * across) - c
        width = depth.abs() * ((u[:, 2] - u[:, 0]) / lines[:, 1, :2].norm(dim=1))[:, None, None]
        weight = area / width
    else:
        pixel, weight = _ray_shares(starts[..., 1:2], slopes[..., 1:2], t, model)

    kept = (weight.abs() > models.NEGLIGIBLE) & (pixel >= 0) & (pixel < n_across) & (step < n_steps)
    flat = torch.where(by_rows, step * cols + pixel.long(), pixel.long() * cols + step)
    return kept.nonzero()[:, 0], flat[kept], weight[kept] * (1 if model == models.COUNT else grid.pixel_size)


def matrix(pencil: Tensor, coordinates: Tensor, grid: Grid, model: int, dtype: torch.dtype) -> scipy.sparse.csr_array:
    """Return the whole matrix, computed in float64 a few rays at a time."""
    pieces = []
    for rays in torch.arange(len(pencil) * len(coordinates), device="cpu").split(max(1, 2**17 // max(grid.shape))):
        ray, pixel, weight = ray_weights(rays, pencil, coordinates, grid, model)
        shape = len(rays), grid.shape[0] * grid.shape[1]
        index = torch.int32 if shape[1] < 2**31 else torch.int64
        entries = weight.to(dtype).numpy(), (ray.to(index).numpy(), pixel.to(index).numpy())
        pieces.append(scipy.sparse.csr_array(entries, shape))
    return scipy.sparse.vstack(pieces, format="csr")


def estimate_count(pencil: Tensor, coordinates: Tensor, grid: Grid, model: int) -> float:
    """Estimate the number of weights in the matrix from a sample of its rays."""
    n_rays = len(pencil) * len(coordinates)
    sample = torch.randint(n_rays, (64,), generator=torch.Generator().manual_seed(0), device="cpu")
    return len(ray_weights(sample, pencil, coordinates, grid, model)[0]) * n_rays / len(sample)


def _ray_shares(start: Tensor, slope: Tensor, t: Tensor, model: int) -> tuple[Tensor, Tensor]:
    """Return the two pixels beside the edge nearest to a thin ray, and their weights in pixel lengths."""
    if model == models.COUNT:
        # A ray along an edge counts the pixels on one side of it.
        start = start + (slope == 0) * models.GRAZE
    edge = (start + t * slope).round()
    past_edge = (start - edge) + t * slope
    pixel = torch.cat([edge - 1, edge], dim=-1)
    length = (1 + slope**2).sqrt()
    if model in (models.JOSEPH_BY_START, models.JOSEPH_BY_SLOPE):
        change = length * (t if model == models.JOSEPH_BY_SLOPE else torch.ones_like(t))
        return pixel, torch.cat([-change, change], dim=-1)

    # Within a step the line sweeps |slope| across. Linear interpolation is the same with a sweep of one pixel.
    sweep = 1 if model == models.JOSEPH else slope.abs().clamp(min=models.SNAP)
    second = (0.5 + past_edge / sweep).clamp(0, 1)
    shares = torch.cat([1 - second, second], dim=-1)
    return pixel, (shares >= models.GRAZE).double() if model == models.COUNT else shares * length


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
