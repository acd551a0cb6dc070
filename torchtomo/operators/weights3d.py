"""Joseph's weights for a volume in plain torch: the definition that the compiled kernels are tested against.

The rays and their walk are described in `torchtomo.kernels.projection3d.joseph`. The weights are those of cubes, and
`stretch` makes up for other voxels.
"""

import math

import scipy.sparse
import torch
from torch import Tensor

from ..geometry import Beam3D, Grid
from ..kernels.projection.models import NEGLIGIBLE
from ..kernels.projection3d.joseph import PREFERENCE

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


def stretch(rays: Tensor, grid: Grid, data_shape: tuple[int, ...], dtype: torch.dtype = torch.float64) -> Tensor:
    """Return how much longer each ray is than if the voxels were cubes of their width: (rows, views, bins)."""
    *_, n_rows, _, n_bins = data_shape
    first, per_row, per_bin = rays[:, 1, :, None].unbind(1)
    top = first + torch.arange(n_bins, device="cpu")[:, None] * per_bin
    sides = rays.new_tensor(grid.spacing) / grid.spacing[-1]
    directions = (top + row * per_row for row in range(n_rows))  # a row at a time, since all are six times the data
    return torch.stack([((along * sides).norm(dim=-1) / along.norm(dim=-1)).to(dtype) for along in directions])


def walk(rays: Tensor, row: Tensor, view: Tensor, bin: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the walk of the rays at some indices, which broadcast.

    That is their axes (..., 3), of which the first is the one that they are walked along, and their starts and slopes
    (..., 2) on the other two, counted from the volume's centre.
    """
    first, per_row, per_bin = rays[view].unbind(-2)
    point, direction = (first + row[..., None, None] * per_row + bin[..., None, None] * per_bin).unbind(-2)
    along = (direction.abs() * direction.new_tensor(PREFERENCE)).argmax(-1, keepdim=True)
    axes = (along + torch.arange(3, device=rays.device)) % 3
    point, direction = point.gather(-1, axes), direction.gather(-1, axes)
    slopes = direction[..., 1:] / direction[..., :1]
    return axes, point[..., 1:] - point[..., :1] * slopes, slopes


def ray_weights(
    chosen: Tensor, rays: Tensor, grid: Grid, data_shape: tuple[int, ...], term: int = 0
) -> tuple[Tensor, Tensor, Tensor]:
    """Return a term's weights for some rays, given by flat index, as (position in ``chosen``, flat voxel, weight)."""
    n_views, n_bins = data_shape[-2:]
    axes, starts, slopes = walk(rays, chosen // n_bins // n_views, chosen // n_bins % n_views, chosen % n_bins)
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
    by_a, by_b, power = _TERMS[term]
    length = (1 + slopes.square().sum(-1)).sqrt()[:, None, None, None] * t**power * (step < n_steps)
    weight = length * (change_a if by_a else share_a) * (change_b if by_b else share_b)

    kept = (weight.abs() > NEGLIGIBLE).flatten().nonzero()[:, 0]
    voxel = (step * stride + i * stride_a + j * stride_b).flatten()
    return kept // weight[0].numel(), voxel[kept], weight.flatten()[kept] * grid.pixel_size


def matrix(rays: Tensor, grid: Grid, data_shape: tuple[int, ...], dtype: torch.dtype) -> scipy.sparse.csr_array:
    """Return the matrix for data of shape (terms, rows, views, bins), computed in float64 a few rays at a time."""
    n_voxels, pieces = math.prod(grid.shape), []
    index = torch.int32 if n_voxels < 2**31 else torch.int64
    for term in range(data_shape[0]):
        for chosen in torch.arange(math.prod(data_shape[1:]), device="cpu").split(max(1, 2**16 // max(grid.shape))):
            ray, voxel, weight = ray_weights(chosen, rays, grid, data_shape, term)
            entries = weight.to(dtype).numpy(), (ray.to(index).numpy(), voxel.to(index).numpy())
            pieces.append(scipy.sparse.csr_array(entries, (len(chosen), n_voxels)))
    return scipy.sparse.vstack(pieces, format="csr")


def estimate_count(rays: Tensor, grid: Grid, data_shape: tuple[int, ...]) -> float:
    """Estimate the number of weights in the matrix from a sample of its rays."""
    sample = torch.randint(math.prod(data_shape[1:]), (256,), generator=torch.Generator().manual_seed(0), device="cpu")
    return len(ray_weights(sample, rays, grid, data_shape)[0]) * math.prod(data_shape) / len(sample)


def _neighbours(position: Tensor, count: Tensor, after: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the voxels on both sides of a position, their shares, and how those change as the position rises."""
    position = position + (count.double() - 1) / 2
    voxel = position.floor() + after
    exists = (voxel >= 0) & (voxel < count)
    return voxel.long(), (1 - (position - voxel).abs()) * exists, (2 * after - 1) * exists
