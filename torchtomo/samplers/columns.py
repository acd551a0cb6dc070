"""The matrix by columns: all that a move needs of the operator."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..kernels.samplers.moves import System
from ..operators import LinearOperator, Projector
from .lattice import Lattice

Derived = TypeVar("Derived")


@dataclass(frozen=True, eq=False)
class Columns:
    """A matrix in compressed columns. The pixels of the frame have empty ones."""

    starts: Tensor
    rays: Tensor
    values: Tensor
    _derived: dict[object, Any] = field(default_factory=dict, init=False)

    def derived(self, key: object, build: Callable[[], Derived]) -> Derived:
        """Return ``build()``, computed once for this matrix and key."""
        if key not in self._derived:
            self._derived[key] = build()
        return self._derived[key]

    @classmethod
    def of(cls, matrix: scipy.sparse.sparray, pixels: Tensor, size: int, device: torch.device) -> "Columns":
        """Store the columns of `matrix` as those of the ascending `pixels`, out of `size`."""
        matrix = matrix.tocsc()
        if not matrix.nnz:
            raise ValueError("no ray meets any pixel; check the beam against the grid.")
        starts = np.zeros(size + 1, np.int64)
        starts[pixels.cpu().numpy() + 1] = np.diff(matrix.indptr)
        arrays = starts.cumsum(), matrix.indices.astype(np.int32, copy=False), matrix.data
        return cls(*(torch.from_numpy(array).to(device) for array in arrays))

    def to_scipy(self, rays: int) -> scipy.sparse.csc_array:
        """Return the matrix on the CPU, with a column for every pixel of the framed image."""
        starts = self.starts.int() if len(self.rays) < 2**31 else self.starts  # or SciPy would copy the rays to match
        arrays = tuple(tensor.cpu().numpy() for tensor in (self.values, self.rays, starts))
        return scipy.sparse.csc_array(arrays, shape=(rays, len(self.starts) - 1))

    @cached_property
    def longest(self) -> int:
        """The most entries in any column."""
        return int(self.starts.diff().max())


_cache: WeakKeyDictionary[LinearOperator, dict[object, Columns]] = WeakKeyDictionary()


def columns_of(A: LinearOperator, lattice: Lattice, dtype: torch.dtype, device: torch.device) -> Columns:
    """Return the columns of `A`. A Projector's weights cannot change, so its columns are kept as long as it lives."""
    known = _cache.setdefault(A, {}) if isinstance(A, Projector) else {}
    if (dtype, device) not in known:
        matrix = A.to_sparse(dtype=dtype, device=torch.device("cpu")).detach()
        arrays = matrix.values(), matrix.col_indices(), matrix.crow_indices()
        by_rows = scipy.sparse.csr_array(tuple(array.numpy() for array in arrays), shape=tuple(matrix.shape))
        pixels = lattice.inner(torch.arange(lattice.size)).flatten()
        known[dtype, device] = Columns.of(by_rows, pixels, lattice.size, device)
    return known[dtype, device]


def entries(system: System, pixel: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rays and float64 values of these pixels' columns, filled up with zeros to ``(n, longest)``."""
    entry = system.starts[pixel, None] + torch.arange(system.longest, device=pixel.device)
    real = entry < system.starts[pixel + 1, None]
    entry = entry * real
    return system.rays[entry].long(), system.values[entry].double() * real


def take(array: Tensor, index: Tensor) -> Tensor:
    """Return ``array[slice of chain n, index[n, ...]]`` for all chains, from an array with a row per slice."""
    chain = torch.arange(len(index), device=index.device).view(-1, *[1] * (index.ndim - 1))
    return array[chain % len(array), index]


def per_chain(values: Tensor, chains: int) -> Tensor:
    """Repeat what is given per slice for all `chains` rows of the state."""
    return values.repeat(chains // len(values), *[1] * (values.ndim - 1))


def shift(system: System, residual: Tensor, rays: Tensor, values: Tensor, change: Tensor) -> None:
    """Bring the residuals up to date after each chain added `change` to the pixel with these entries."""
    residual.scatter_add_(1, rays, -change[:, None] * values * take(system.weights, rays))


def pick(system: System, u: Tensor) -> Tensor:
    """Return a candidate of chain ``n`` for each uniform number ``u[n, ...]``."""
    counts = per_chain(system.counts, len(u)).view(-1, *[1] * (u.ndim - 1))
    return take(system.candidates, (u * counts).long()).long()


def first_suitable(pixels: Tensor, suitable: Tensor) -> Tensor:
    """Return the first suitable pixel of each row, or 0."""
    return take(pixels * suitable, suitable.to(torch.uint8).argmax(1))


class PairMove:
    """A change of two pixels in each chain, ``(chains, 2)``, for ray weights of 0 or 1."""

    def __init__(self, system: System, pixels: Tensor, changes: Tensor) -> None:
        self.system, self.changes = system, changes
        self.columns = entries(system, pixels[:, 0]), entries(system, pixels[:, 1])

    def rise(self, residual: Tensor, power: float) -> Tensor:
        """Return how much the sum of ``|residual| ** power`` would rise."""
        (rays_a, values_a), (rays_b, values_b) = self.columns
        saved = residual.gather(1, rays_a)
        # The two pixels may share rays, so the first change is made, and then taken back exactly.
        shift(self.system, residual, rays_a, values_a, self.changes[:, 0])
        before = torch.cat([saved, residual.gather(1, rays_b)], 1)
        residual.scatter_(1, rays_a, saved)
        steps = torch.cat([self.changes[:, :1] * values_a, self.changes[:, 1:] * values_b], 1)
        after = before - steps * take(self.system.weights, torch.cat([rays_a, rays_b], 1))
        return (after.abs() ** power - before.abs() ** power).sum(1)

    def make(self, residual: Tensor, accepted: Tensor) -> None:
        """Bring the residuals of the chains that accepted up to date."""
        for (rays, values), change in zip(self.columns, self.changes.unbind(1), strict=True):
            shift(self.system, residual, rays, values, change * accepted)
