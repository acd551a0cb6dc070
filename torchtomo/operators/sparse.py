"""CSR matrices: conversion, products and the check that one fits in memory."""

import warnings

import numpy as np
import psutil
import scipy.sparse
import torch
from torch import Tensor

Parts = tuple[Tensor, Tensor, Tensor]
"""A CSR matrix as its row starts, column indices and values."""


def to_parts(
    matrix: scipy.sparse.sparray, dtype: torch.dtype | None = None, device: torch.device | None = None
) -> Parts:
    """Return a SciPy matrix as tensors, with 32-bit indices where they suffice."""
    matrix = matrix.tocsr()
    index = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    starts, columns = (
        torch.from_numpy(a.astype(index, copy=False)).to(device) for a in (matrix.indptr, matrix.indices)
    )
    return starts, columns, torch.from_numpy(matrix.data).to(device, dtype)


def to_scipy(parts: Parts, n_columns: int) -> scipy.sparse.csr_array:
    """Return the parts as a SciPy matrix, in float32 at least."""
    starts, columns, values = (part.detach().cpu() for part in parts)
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    return scipy.sparse.csr_array((values.numpy(), columns.numpy(), starts.numpy()), (len(starts) - 1, n_columns))


def to_tensor(parts: Parts, n_columns: int) -> Tensor:
    """Return the parts as a CSR tensor that shares their memory."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(*parts, size=(len(parts[0]) - 1, n_columns), check_invariants=False)


def multiply(parts: Parts, x: Tensor) -> Tensor:
    """Multiply each row of ``x``, of shape (batch, columns), by the matrix, in the dtype and on the device of ``x``."""
    starts, columns, values = parts
    if len(x) == 0:
        return x.new_zeros(0, len(starts) - 1)
    matrix = to_tensor((starts.to(x.device), columns.to(x.device), values.to(x)), x.shape[1])
    with torch.autocast(x.device.type, enabled=False):
        return (matrix @ x[0].contiguous())[None] if len(x) == 1 else (matrix @ x.T.contiguous()).T.contiguous()


def require_memory(weights: float, dtype: torch.dtype, device: torch.device) -> None:
    """Raise MemoryError unless a matrix of about this many weights can be built, transposed and kept on the device."""
    size = weights * (dtype.itemsize + (4 if weights < 2**31 else 8))
    # It is built on the CPU in pieces, joined and transposed: three copies at the most. A GPU holds two.
    demands = [(3 * size, psutil.virtual_memory().available)]
    if device.type == "cuda":
        demands.append((2 * size, torch.cuda.mem_get_info(device)[0]))
    for needed, free in demands:
        if needed > free:
            raise MemoryError(
                f"the sparse matrix would hold about {weights:.2g} weights in {size / 1e9:.1f} GB and need "
                f"{needed / 1e9:.1f} GB to build, but {free / 1e9:.1f} GB are free. Project with a matrix-free "
                "back end (backend='numba' on the CPU), or use fewer views or pixels."
            )
