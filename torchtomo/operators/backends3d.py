"""One torch operator for the projection of volumes, and the back ends behind it.

Its data have the shape (..., terms, rows, views, bins): see `torchtomo.kernels.projection3d.joseph`.
"""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ..geometry import Grid
from ..kernels.projection.models import JOSEPH
from ..kernels.projection3d.plan import Plan
from . import backends, sparse, weights3d
from .autograd import linear_op
from .backends import Runner

Shape = tuple[int, ...]

# What is derived from a projector's rays, for as long as it keeps them. No runner may refer to them.
_runners = WeakTensorKeyDictionary()


def build_matrix(
    rays: Tensor, grid: Grid, data_shape: Shape, dtype: torch.dtype, device: torch.device
) -> scipy.sparse.csr_array:
    """Return the matrix on the CPU, in float32 at least, after checking that it fits there and on the device."""
    dtype, cubes = torch.promote_types(dtype, torch.float32), backends.as_cubes(grid)
    sparse.require_memory(weights3d.estimate_count(rays, cubes, data_shape), dtype, device)
    matrix = weights3d.matrix(rays, cubes, data_shape, dtype)
    return matrix if grid.is_cubic else backends.stretch_rows(matrix, weights3d.stretch(rays, grid, data_shape, dtype))


def _with_matrix(like: Tensor, rays: Tensor, matrices: Tensor, grid: Grid, data_shape: Shape) -> Runner:
    return backends.multiply_by(build_matrix(rays, grid, data_shape, like.dtype, like.device), like.device)


def _with_numba(like: Tensor, rays: Tensor, matrices: Tensor, grid: Grid, data_shape: Shape) -> Runner:
    plan = Plan(rays.numpy().copy(), matrices.numpy().copy(), grid.shape, data_shape, grid.pixel_size)

    def run(x: Tensor, adjoint: bool) -> Tensor:
        kernel = plan.adjoint if adjoint else plan.forward
        return torch.from_numpy(kernel(np.ascontiguousarray(x.numpy(force=True)))).to(x.device)

    return run


def _with_triton(like: Tensor, rays: Tensor, matrices: Tensor, grid: Grid, data_shape: Shape) -> Runner:
    backends.check_triton(like.device)
    from ..kernels.projection3d import gpu

    geometry = rays.to(like.device, copy=True).contiguous(), grid.shape, data_shape, grid.pixel_size
    return lambda x, adjoint: gpu.project(x.resolve_neg().contiguous(), adjoint, *geometry)


def _shape(x: Tensor, adjoint: bool, rays: Tensor, matrices: Tensor, *sizes: Any) -> Shape:
    slices, rows, cols, n_terms, n_rows, n_bins = sizes[:6]
    return (*x.shape[:-4], slices, rows, cols) if adjoint else (*x.shape[:-3], n_terms, n_rows, rays.shape[0], n_bins)


def _kernel(x: Tensor, adjoint: bool, rays: Tensor, matrices: Tensor, *settings: Any) -> Tensor:
    shape = _shape(x, adjoint, rays, matrices, *settings)
    if x.numel() == 0:
        return x.new_zeros(shape)
    *image_shape, n_terms, n_rows, n_bins, thickness, height, width, backend = settings

    def make(name: str) -> Runner:
        backends.note_numba(x.device, name, backend)
        grid, data_shape = Grid(tuple(image_shape), (thickness, height, width)), (n_terms, n_rows, len(rays), n_bins)
        runner = _BACKENDS[name](x, rays, matrices, backends.as_cubes(grid), data_shape)
        if grid.is_cubic:
            return runner
        return backends.stretched(runner, weights3d.stretch(rays, grid, data_shape, x.dtype).to(x.device))

    # A volume's matrix seldom fits, so the CPU stands in for it.
    names = [backend] if backend else backends.default_backends(x.device, JOSEPH, may_store=False)
    known, stack = _runners.setdefault(rays, {}), x.reshape(-1, *x.shape[-4 if adjoint else -3 :])
    return backends.run_with_first(names, make, known, (n_terms, x.dtype, x.device), stack, adjoint).reshape(shape)


_BACKENDS = {"torch": _with_matrix, "numba": _with_numba, "triton": _with_triton}

project = linear_op(
    "project3d",
    "Tensor rays, Tensor matrices, int slices, int rows, int cols, int n_terms, int n_rows, int n_bins, "
    "float thickness, float height, float width, str? backend",
    _kernel,
    _shape,
)
