"""The matrix by columns: all that a move needs of the operator."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..kernels.samplers.moves.voxels import Geometry
from ..kernels.samplers.state import System
from ..operators import LinearOperator
from ..operators.sparse import to_scipy
from .lattice import Lattice

Derived = TypeVar("Derived")

NO_RAYS = "no ray meets any pixel; check the beam against the grid."


@dataclass(frozen=True, eq=False)
class Columns:
    """A matrix in compressed columns. The pixels of the frame have empty ones.

    With a `geometry` the three arrays are empty, and a column is computed whenever it is needed.
    """

    starts: Tensor
    rays: Tensor
    values: Tensor
    longest: int  # the most entries in any column
    count: int  # of all entries
    geometry: Geometry | None = None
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
            raise ValueError(NO_RAYS)
        starts = np.zeros(size + 1, np.int64)
        starts[pixels.cpu().numpy() + 1] = np.diff(matrix.indptr)
        arrays = starts.cumsum(), matrix.indices.astype(np.int32, copy=False), matrix.data
        bounds, rays, values = (torch.from_numpy(array).to(device) for array in arrays)
        return cls(bounds, rays, values, int(starts.max()), matrix.nnz)

    def to_scipy(self, rays: int) -> scipy.sparse.csc_array:
        """Return the matrix on the CPU, with a column for every pixel of the framed image."""
        starts = self.starts.int() if len(self.rays) < 2**31 else self.starts  # or SciPy would copy the rays to match
        arrays = tuple(tensor.cpu().numpy() for tensor in (self.values, self.rays, starts))
        return scipy.sparse.csc_array(arrays, shape=(rays, len(self.starts) - 1))


def stored_columns(A: LinearOperator, lattice: Lattice, dtype: torch.dtype, device: torch.device) -> Columns:
    """Return the columns of any operator, from its sparse matrix."""
    matrix = A.to_sparse(dtype=dtype, device=torch.device("cpu")).detach()
    by_rows = to_scipy((matrix.crow_indices(), matrix.col_indices(), matrix.values()), matrix.shape[1])
    return Columns.of(by_rows, lattice.inner(torch.arange(lattice.size, device="cpu")).flatten(), lattice.size, device)


def for_one_thread(system: System) -> System:
    """Return a system of NumPy arrays for one call of a kernel: with space of its own, if its columns are computed."""
    if system.geometry is None:
        return system
    size = 2 * system.longest
    return system._replace(
        rays=np.empty(size, system.rays.dtype), coefficients=np.empty(size, system.coefficients.dtype)
    )
