"""Correct an image ray by ray, as ART and MART do."""

import math
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor

from ..geometry import Beam, Grid
from ..kernels.dispatch import attempt, choose
from ..kernels.projection.reference import to_pixel_units
from ..kernels.projection3d.reference import to_rays
from ..kernels.row_sweep.reference import Limits
from ..kernels.row_sweep.rows import Rows
from ..kernels.threads import thread_count
from ..operators import LinearOperator, Projector
from .checks import own_backend
from .detours import Solver, placed
from .problem import Problem

# A GPU waits for memory at every ray. By estimate, so many slices at once make up for that against one core.
SLICES_PER_CORE = 16

Sweep = Callable[[Tensor, Tensor, Tensor, Tensor | None], Tensor]


def ray_by_ray(solver: Solver) -> Solver:
    """Run a solver on the CPU unless the device has a kernel for the sweep and slices to fill it."""
    return placed(solver, lambda A, b, asked: choose(solver.__name__, b.device, asked, _objection(A, b)))


def _objection(A: LinearOperator, b: Tensor) -> str | None:
    if torch.is_grad_enabled() and b.requires_grad:
        return "it goes ray by ray and has no kernel for that with gradients"
    if isinstance(A, Projector) and A.grid.ndim == 3:
        return "a volume's matrix would seldom fit there"
    if b.numel() < SLICES_PER_CORE * thread_count() * math.prod(A.data_shape):
        return "it goes ray by ray and has too few slices to gain from a GPU"
    return None


def row_sweep(problem: Problem, floors: Tensor, ceilings: Tensor, backend: str | None, *, multiply: bool) -> Sweep:
    """Return a function that moves each of some rays' projections in turn towards ``[floors, ceilings]``.

    It takes the images, the rays, their relaxations and the pixels that are free to change. Each call chooses its back
    end, since a schedule shows only then if it needs a gradient.
    """
    if problem.ignore is not None:
        floors, ceilings = floors.masked_fill(problem.ignore, -math.inf), ceilings.masked_fill(problem.ignore, math.inf)
    intervals = floors.reshape(-1, problem.n_rays), ceilings.reshape(-1, problem.n_rays)
    limits, n_pixels = Limits(problem.low, problem.high, problem.negligible), math.prod(problem.A.image_shape)

    @cache
    def prepared(module: str) -> Sweep:
        rows = _rows(problem.A, floors.dtype, may_walk=module == "cpu")
        return import_module(f"..kernels.row_sweep.{module}", __package__).Sweep(rows, *intervals, limits, multiply)

    def sweep(x: Tensor, rays: Tensor, relaxations: Tensor, free: Tensor | None) -> Tensor:
        def by(module: str) -> Tensor:
            mask = free if free is None else free.expand_as(x).reshape(-1, n_pixels)
            return prepared(module)(x.reshape(-1, n_pixels), rays, relaxations, mask).view(x.shape)

        name = own_backend(backend, x, floors, relaxations) or ("numba" if x.is_cpu else "triton")
        if name == "triton":
            return attempt("the sweep ray by ray", x.device, lambda: by("gpu"), None if backend else lambda: by("cpu"))
        return by("cpu" if name == "numba" else "reference")

    return sweep


def has_thin_rays(A: LinearOperator) -> TypeGuard[Projector]:
    """Say whether the kernels can walk the rays of `A` themselves. A volume's matrix would seldom fit in memory."""
    return isinstance(A, Projector) and A.model in ("line", "joseph")


def pixel_lines(beam: Beam, grid: Grid) -> np.ndarray:
    """Return the rays in a plane as `Rows` describes them, ``(views, bins, 3)``."""
    return to_pixel_units(beam.lines().detach(), grid).numpy()


def _check_places(A: LinearOperator, count: int) -> None:
    """The kernel numbers the pixels with 32 bits."""
    if count >= 2**31:
        raise ValueError(f"a grid of shape {A.image_shape} is too large for a method that goes ray by ray. Use sart.")


def _rows(A: LinearOperator, dtype: torch.dtype, may_walk: bool) -> Rows:
    lines, rays = np.empty((0, 3)), np.empty((0, 2, 3, 3))
    if not (may_walk and has_thin_rays(A)):
        _check_places(A, n_pixels := math.prod(A.image_shape))
        matrix = A.to_sparse(dtype=dtype, device="cpu")
        parts = matrix.crow_indices().long().numpy(), matrix.col_indices().int().numpy(), matrix.values().numpy()
        return Rows(*parts, lines, rays, 0, (1, 1, n_pixels), n_pixels, (1.0, 1.0, 1.0), False)
    (slices, rows, cols), (thickness, height, width) = (1, *A.image_shape)[-3:], (1.0, *A.grid.spacing)[-3:]
    # Were the rows a power of two apart, a vertical ray would crowd into a few sets of the cache.
    pitch = (-(-cols // 16) | 1) * 16 + 1
    _check_places(A, slices * rows * pitch)
    if isinstance(A.beam, Beam):
        lines = pixel_lines(A.beam, A.grid).reshape(-1, 3)
    else:
        rays = to_rays(A.beam, A.grid).detach().contiguous().numpy()
    empty = np.empty(0, np.int64), np.empty(0, np.int32), torch.empty(0, dtype=dtype, device="cpu").numpy()
    layout = (slices, rows, cols), pitch, (thickness, height, width)
    return Rows(*empty, lines, rays, A.beam.n_bins, *layout, A.model == "joseph")
