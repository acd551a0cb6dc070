"""Correct an image ray by ray, as ART and MART do: in plain torch, and by the kernels that are tested against it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices import uploaded
from ..geometry import Beam, Grid
from ..kernels.projection.reference import to_pixel_units
from ..kernels.projection3d.reference import to_rays
from ..kernels.solvers import sweeps
from ..kernels.solvers.rows import Rows
from ..kernels.starting import warn_of_failure
from ..kernels.threads import run_tasks
from ..operators import LinearOperator, Projector
from .checks import use_numba
from .problem import Problem, reciprocal

_LANES = 8
_FEWEST_IN_VECTOR = 3  # fewer slices are faster one by one
_RAYS_PER_CALL = 2**16  # Ctrl-C is only noticed between calls

Sweep = Callable[[Tensor, Tensor, Tensor, Tensor | None], Tensor]


def row_sweep(problem: Problem, floors: Tensor, ceilings: Tensor, backend: str | None, *, multiply: bool) -> Sweep:
    """Return `RowAction.sweep`. Each call chooses its form, since a schedule shows only then if it needs a gradient."""

    @cache
    def action(kind: type[RowAction]) -> RowAction:
        return kind(problem, floors, ceilings, multiply=multiply)

    def sweep(x: Tensor, rays: Tensor, relaxations: Tensor, free: Tensor | None) -> Tensor:
        if use_numba(backend, x, floors, relaxations):
            return action(NumbaRowAction).sweep(x, rays, relaxations, free)
        has_gradient = torch.is_grad_enabled() and any(part.requires_grad for part in (x, floors, relaxations))
        if x.is_cpu or backend or has_gradient:
            return action(TorchRowAction).sweep(x, rays, relaxations, free)
        if not failed:
            try:
                return action(TritonRowAction).sweep(x, rays, relaxations, free)
            except Exception as error:  # its matrix does not fit, or its kernel does not start
                warn_of_failure("Triton", x.device, error)
                failed.append(error)
        return action(NumbaRowAction).sweep(x, rays, relaxations, free)

    failed: list[Exception] = []
    return sweep


class RowAction(ABC):
    """Move each ray's projection in turn towards the interval ``[floors, ceilings]``, by adding or by multiplying."""

    def __init__(self, problem: Problem, floors: Tensor, ceilings: Tensor, *, multiply: bool) -> None:
        if problem.ignore is not None:
            floors = floors.masked_fill(problem.ignore, -math.inf)
            ceilings = ceilings.masked_fill(problem.ignore, math.inf)
        self.problem, self.multiply, self.least = problem, multiply, problem.negligible
        self._prepare(floors.reshape(-1, problem.n_rays), ceilings.reshape(-1, problem.n_rays))

    @abstractmethod
    def _prepare(self, floors: Tensor, ceilings: Tensor) -> None:
        """Keep the rows, and the intervals of shape ``(slices, rays)``."""

    @abstractmethod
    def sweep(self, x: Tensor, rays: Tensor, relaxations: Tensor, free: Tensor | None) -> Tensor:
        """Return `x` corrected along `rays`, each with its relaxation. Only the `free` pixels change."""


class TorchRowAction(RowAction):
    def _prepare(self, floors: Tensor, ceilings: Tensor) -> None:
        matrix, device = self.problem.A.to_sparse(dtype=floors.dtype, device="cpu"), floors.device
        self._starts, self._columns = matrix.crow_indices().tolist(), matrix.col_indices().long().to(device)
        self._values, self._floors, self._ceilings = matrix.values().to(device), floors.unbind(1), ceilings.unbind(1)

    def sweep(self, x: Tensor, rays: Tensor, relaxations: Tensor, free: Tensor | None) -> Tensor:
        shape, n_pixels = x.shape, math.prod(self.problem.A.image_shape)
        free = torch.ones_like(x, dtype=torch.bool) if free is None else free.expand(shape)
        x, free = x.reshape(-1, n_pixels).clone(), free.reshape(-1, n_pixels)
        for ray, relaxation in zip(rays.tolist(), relaxations.to(x), strict=True):
            row = slice(self._starts[ray], self._starts[ray + 1])
            if row.start == row.stop:
                continue
            pixels, weights = self._columns[row], self._values[row]
            old, movable, largest = x[:, pixels], free[:, pixels], weights.abs().max()
            projection = (old * weights).sum(1)
            target = projection.maximum(self._floors[ray]).minimum(self._ceilings[ray])
            if self.multiply:
                ratio = torch.where(projection > 0, target, 1) / torch.where(projection > 0, projection, 1)
                ratio = ratio.clamp(2**-sweeps.MOST_DOUBLINGS, 2**sweeps.MOST_DOUBLINGS)
                new = old * ratio[:, None] ** (relaxation * weights * reciprocal(largest))
            else:
                norms = (movable * weights.square()).sum(1)
                amount = relaxation * (target - projection) * reciprocal(norms * (norms > self.least**2))
                new = old + amount[:, None] * weights
            new = new.clamp(self.problem.low, self.problem.high)
            x.index_copy_(1, pixels, torch.where(movable & (largest > self.least), new, old))
        return x.reshape(shape)


class TritonRowAction(RowAction):
    def _prepare(self, floors: Tensor, ceilings: Tensor) -> None:
        matrix = self.problem.A.to_sparse(dtype=floors.dtype, device="cpu")
        parts = (part.to(floors.device) for part in (matrix.crow_indices(), matrix.col_indices(), matrix.values()))
        self._arrays = floors.detach().contiguous(), ceilings.detach().contiguous(), *parts
        self._longest = int(matrix.crow_indices().diff().max())

    def sweep(self, x: Tensor, rays: Tensor, relaxations: Tensor, free: Tensor | None) -> Tensor:
        from ..kernels.solvers.sweeps_triton import launch

        images = x.detach().reshape(-1, math.prod(self.problem.A.image_shape)).clone()
        masks = torch.ones_like(x, dtype=torch.uint8) if free is None else free.expand_as(x).to(torch.uint8)
        limits = torch.tensor([self.problem.low, self.problem.high, self.least], dtype=x.dtype, device="cpu")
        turns = tuple(
            uploaded(part.contiguous(), x.device) for part in (rays, relaxations.detach().to(x.dtype), limits)
        )
        launch(images, masks.contiguous(), self._arrays, turns, self._longest, self.multiply)
        return images.view(x.shape)


class NumbaRowAction(RowAction):
    def _prepare(self, floors: Tensor, ceilings: Tensor) -> None:
        self._rows = _rows(self.problem.A, floors.dtype)
        self._capacity = self._rows.capacity()
        self._lanes = _LANES if len(floors) >= _FEWEST_IN_VECTOR else 1
        self._floors, self._ceilings = self._pack(floors), self._pack(ceilings)

    def sweep(self, x: Tensor, rays: Tensor, relaxations: Tensor, free: Tensor | None) -> Tensor:
        (slices, rows, cols), pitch, lanes = self._rows.shape, self._rows.pitch, (0,) * self._lanes
        rows *= slices
        images = self._pack(pad(x.reshape(-1, rows, cols), (0, pitch - cols)).flatten(1))
        if free is None:
            masks = images[:, :0]
        else:
            masks = self._pack(pad(free.expand_as(x).reshape(-1, rows, cols), (0, pitch - cols)).flatten(1).to(x))
        limits = np.array([self.problem.low, self.problem.high, self.least], images.dtype)
        order, factors = rays.contiguous().numpy(), relaxations.detach().to(x.dtype).contiguous().numpy()

        def task(group: int) -> None:
            slices = images[group], masks[group], self._floors[group], self._ceilings[group]
            for first in range(0, len(order), _RAYS_PER_CALL):
                turns = order[first : first + _RAYS_PER_CALL], factors[first : first + _RAYS_PER_CALL]
                sweeps.sweep(*slices, self._rows, self._capacity, *turns, limits, self.multiply, lanes)

        run_tasks(task, len(images))
        unpacked = torch.from_numpy(images).transpose(1, 2).reshape(-1, rows, pitch)
        return unpacked[: x.numel() // (rows * cols), :, :cols].reshape(x.shape).contiguous().to(x.device)

    def _pack(self, values: Tensor) -> np.ndarray:
        """Copy ``(slices, n)`` to ``(groups, n, lanes)``, filling up the last group with zeros."""
        values = values.cpu()
        packed = values.new_zeros(-(-len(values) // self._lanes), values.shape[1], self._lanes)
        for group, slices in zip(packed, values.detach().split(self._lanes), strict=False):
            group[:, : len(slices)] = slices.T
        return packed.numpy()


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


def _rows(A: LinearOperator, dtype: torch.dtype) -> Rows:
    lines, rays = np.empty((0, 3)), np.empty((0, 2, 3, 3))
    if not has_thin_rays(A):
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
