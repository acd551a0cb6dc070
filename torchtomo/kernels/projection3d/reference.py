"""Joseph's weights for a volume in plain torch: the definition that the compiled kernels are tested against.

The rays and their walk are described in `torchtomo.kernels.projection3d.joseph`. The weights are those of cubes, and
`stretch` makes up for other voxels.
"""

import torch
from torch import Tensor

from ...geometry import Beam3D, Grid
from ..projection.models import NEGLIGIBLE
from ..projection.rays import Rays
from .joseph import PREFERENCE

# For each term: whether it is a derivative along axis a, whether along axis b, and its power of t.
_TERMS = [(0, 0, 0), (1, 0, 0), (1, 0, 1), (0, 1, 0), (0, 1, 1), (1, 1, 0), (1, 1, 1), (1, 1, 2)]


def to_rays(beam: Beam3D, grid: Grid) -> Tensor:
    """Return a beam's rays as the kernels take them."""
    poses = beam.poses()
    poses = poses - poses.new_tensor([beam.kind == "cone", 1, 0, 0])[:, None] * poses.new_tensor(grid.centre)
    poses = poses.flip(-1) * poses.new_tensor([-1, -1, 1]) / poses.new_tensor(grid.spacing)
    first, centre, bin_step, row_step = poses.unbind(1)
    corner = centre - (beam.n_bins - 1) / 2 * bin_step - (beam.n_rows - 1) / 2 * row_step
    pixels = torch.stack([corner, row_step, bin_step], dim=1)
    shared = torch.stack([first, torch.zeros_like(first), torch.zeros_like(first)], dim=1)
    return torch.stack([shared, pixels - shared] if beam.kind == "cone" else [pixels, shared], dim=1)


def to_matrices(beam: Beam3D, grid: Grid) -> Tensor:
    """Return a beam's projection matrices for points (slice, row, column, 1), in the volume's indices."""
    (x, y, z), (thickness, height, width) = (float(along[0]) for along in grid.centres()), grid.spacing
    matrices = beam.matrices()
    return matrices @ matrices.new_tensor([[0, 0, width, x], [0, -height, 0, y], [-thickness, 0, 0, z], [0, 0, 0, 1]])


def locate(rays: Tensor, row: Tensor, view: Tensor, bin: Tensor) -> tuple[Tensor, ...]:
    """Return a point on the rays at some indices, which broadcast, and their directions: each (..., 3)."""
    first, per_row, per_bin = rays[view].unbind(-2)
    return (first + row[..., None, None] * per_row + bin[..., None, None] * per_bin).unbind(-2)


def stretch(directions: Tensor, grid: Grid) -> Tensor:
    """Return how much longer rays of these directions (..., 3) are than if the voxels were cubes of their width."""
    sides = directions.new_tensor(grid.spacing) / grid.spacing[-1]
    return (directions * sides).norm(dim=-1) / directions.norm(dim=-1)


def walk(rays: Tensor, row: Tensor, view: Tensor, bin: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the walk of the rays at some indices, which broadcast.

    That is their axes (..., 3), of which the first is the one that they are walked along, and their starts and slopes
    (..., 2) on the other two, counted from the volume's centre.
    """
    point, direction = locate(rays, row, view, bin)
    along = (direction.abs() * direction.new_tensor(PREFERENCE)).argmax(-1, keepdim=True)
    axes = (along + torch.arange(3, device=rays.device)) % 3
    point, direction = point.gather(-1, axes), direction.gather(-1, axes)
    slopes = direction[..., 1:] / direction[..., :1]
    return axes, point[..., 1:] - point[..., :1] * slopes, slopes


def weights(chosen: Tensor, rays: Rays) -> tuple[Tensor, Tensor, Tensor]:
    """Return the weights of some readings, given by flat index, as (position in ``chosen``, flat voxel, weight)."""
    (*_, n_rows, n_views, n_bins), grid = rays.data_shape, rays.grid
    line = chosen // n_bins
    term, ray = line // n_views // n_rows, (rays.lines, line // n_views % n_rows, line % n_views, chosen % n_bins)
    axes, starts, slopes = walk(*ray)
    _, rows, cols = grid.shape

    # From here on the axes are (ray, step, the voxel before or after on axis a, the same on axis b).
    n_steps, n_a, n_b = axes.new_tensor(grid.shape)[axes.T][..., None, None, None]
    stride, stride_a, stride_b = axes.new_tensor([rows * cols, cols, 1])[axes.T][..., None, None, None]
    step = torch.arange(int(n_steps.max()), device="cpu")[:, None, None]
    t = step - (n_steps.double() - 1) / 2
    positions = starts.T[..., None, None, None] + t * slopes.T[..., None, None, None]
    after = axes.new_tensor([0, 1])
    i, share_a, change_a = _neighbours(positions[0], n_a, after[:, None])
    j, share_b, change_b = _neighbours(positions[1], n_b, after)
    by_a, by_b, power = axes.new_tensor(_TERMS)[term].T[..., None, None, None]
    length = (1 + slopes.square().sum(-1)).sqrt() * stretch(locate(*ray)[1], grid)
    share = torch.where(by_a > 0, change_a, share_a) * torch.where(by_b > 0, change_b, share_b)
    weight = length[:, None, None, None] * t**power * (step < n_steps) * share

    kept = (weight.abs() > NEGLIGIBLE).flatten().nonzero()[:, 0]
    voxel = (step * stride + i * stride_a + j * stride_b).flatten()
    return kept // weight[0].numel(), voxel[kept], weight.flatten()[kept] * rays.width


def _neighbours(position: Tensor, count: Tensor, after: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the voxels on both sides of a position, their shares, and how those change as the position rises."""
    position = position + (count.double() - 1) / 2
    voxel = position.floor() + after
    exists = (voxel >= 0) & (voxel < count)
    return voxel.long(), (1 - (position - voxel).abs()) * exists, (2 * after - 1) * exists
