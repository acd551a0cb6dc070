"""The matrix of a 3D projector: stored if it is small, and else computed a column at a time."""

import math
from collections.abc import Iterator

import numpy as np
import psutil
import scipy.sparse.linalg
import torch
from torch import Tensor

from ..geometry import Beam3D, Grid
from ..kernels.projection3d import reference as weights3d
from ..kernels.samplers.moves.voxels import Geometry, compute_columns
from ..kernels.threads import run_tasks
from ..operators import Projector, sparse
from .columns import NO_RAYS, Columns
from .lattice import Lattice

_MOST_STORED = 2**30  # bytes of a matrix on the CPU, and no more than a quarter of the free memory
_PIECE = 2**14  # voxels in one task


def voxel_columns(
    beam: Beam3D, grid: Grid, side: int, dtype: torch.dtype, device: torch.device, store: bool
) -> Columns:
    """Return the columns of blocks of ``side³`` voxels. Unless told to `store` them, it does so only if they are small.

    Either way they come from the same kernel, so the choice changes no result.
    """
    geometry = _geometry(beam, grid, side)
    starts = torch.zeros(Lattice(grid.shape).size + 1, dtype=torch.int64, device="cpu")
    entries = torch.empty(0, dtype=torch.int32, device="cpu"), torch.empty(0, dtype=dtype, device="cpu")
    sizes = _fill(geometry, starts, *entries)
    longest, count = int(sizes.max()), int(sizes.sum())
    if not count:
        raise ValueError(NO_RAYS)
    if store:
        sparse.require_memory(count, dtype, device)
    elif count * (4 + dtype.itemsize) > min(_MOST_STORED, psutil.virtual_memory().available / 4):
        return Columns(starts.new_zeros(0), *entries, longest, count, geometry)
    torch.cumsum(sizes, 0, out=starts[1:])
    entries = torch.empty(count, dtype=torch.int32, device="cpu"), torch.empty(count, dtype=dtype, device="cpu")
    _fill(geometry, starts, *entries)
    return Columns(starts.to(device), entries[0].to(device), entries[1].to(device), longest, count)


def _geometry(beam: Beam3D, grid: Grid, side: int) -> Geometry:
    rays, matrices = weights3d.to_rays(beam, grid).detach(), weights3d.to_matrices(beam, grid).detach()
    walked = np.zeros((beam.n_views, 3), bool)
    for view in torch.arange(beam.n_views, device="cpu"):
        axes, _, _ = weights3d.walk(
            rays, torch.arange(beam.n_rows, device="cpu")[:, None], view, torch.arange(beam.n_bins, device="cpu")
        )
        walked[int(view), axes[..., 0].numpy()] = True
    arrays, (slices, rows, cols) = (rays.contiguous().numpy(), matrices.contiguous().numpy(), walked), grid.shape
    thickness, height, width = grid.spacing
    return Geometry(
        *arrays, beam.n_rows, beam.n_bins, slices, rows, cols, width, thickness / width, height / width, side
    )


def _fill(geometry: Geometry, starts: Tensor, rays: Tensor, values: Tensor) -> Tensor:
    """Write all columns as far as `starts` leaves space for them, and return their lengths."""
    sizes = np.empty(len(starts) - 1, np.int64)

    def task(piece: int) -> None:
        first, last = piece * _PIECE, min((piece + 1) * _PIECE, len(sizes))
        bounds = starts.numpy()[first : last + 1]
        compute_columns(geometry, np.arange(first, last), bounds, rays.numpy(), values.numpy(), sizes[first:last])

    run_tasks(task, -(-len(sizes) // _PIECE))
    return torch.from_numpy(sizes)


class FramedProjector(scipy.sparse.linalg.LinearOperator):
    """A 3D projector in place of a SciPy matrix that has a column for every voxel of the framed volume."""

    def __init__(self, beam: Beam3D, grid: Grid, dtype: np.dtype) -> None:
        self._A, self._lattice = Projector(beam, grid), Lattice(grid.shape)
        super().__init__(dtype, (math.prod(beam.shape), self._lattice.size))

    @torch.no_grad()
    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self._A(self._lattice.unframe(torch.tensor(x, device="cpu").flatten())).numpy().ravel()

    @torch.no_grad()
    def _rmatvec(self, b: np.ndarray) -> np.ndarray:
        return self._lattice.frame(self._A.T(torch.tensor(b, device="cpu").view(self._A.data_shape))).numpy().ravel()

    @torch.no_grad()
    def back_projections(self, b: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the back-projection of each view of `b` on its own."""
        for view, readings in enumerate(torch.tensor(b, device="cpu").view(self._A.data_shape).split(1, 1)):
            yield self._lattice.frame(self._A.subset([view]).T(readings)).numpy().ravel()
