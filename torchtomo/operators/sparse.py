"""CSR matrices: conversion, products and the check that one fits in memory."""

import warnings

import numpy as np
import psutil
import scipy.sparse
import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ..devices import free_memory, has_sparse

Parts = tuple[Tensor, Tensor, Tensor]
"""A CSR matrix as its row starts, column indices and values."""

_PRODUCTS_AT_ONCE = 2**24  # on a device without sparse tensors

# The copies on other devices of each matrix, for as long as its values live.
_copies = WeakTensorKeyDictionary()


def to_parts(
    matrix: scipy.sparse.sparray, dtype: torch.dtype | None = None, device: torch.device | None = None
) -> Parts:
    """Return a SciPy matrix as tensors, with 32-bit indices where they suffice."""
    matrix = matrix.tocsr()
    index = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    starts, columns = (
        torch.from_numpy(a.astype(index, copy=False)).to(device) for a in (matrix.indptr, matrix.indices)
    )
    return starts, columns, torch.from_numpy(matrix.data).to(dtype=dtype).to(device)


def to_scipy(parts: Parts, n_columns: int) -> scipy.sparse.csr_array:
    """Return the parts as a SciPy matrix, in float32 at least."""
    starts, columns, values = (part.detach().cpu() for part in parts)
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    return scipy.sparse.csr_array((values.numpy(), columns.numpy(), starts.numpy()), (len(starts) - 1, n_columns))


def to_tensor(parts: Parts, n_columns: int) -> Tensor:
    """Return the parts as a CSR tensor that shares their memory."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        size = len(parts[0]) - 1, n_columns
        return torch.sparse_csr_tensor(*parts, size, device=parts[2].device, check_invariants=False)


def multiply(parts: Parts, x: Tensor) -> Tensor:
    """Multiply each row of ``x``, of shape (batch, columns), by the matrix, in the dtype and on the device of ``x``."""
    if len(x) == 0:
        return x.new_zeros(0, len(parts[0]) - 1)
    if not (x.is_cpu or has_sparse(x.device)):
        return _multiply_by_entries(_beside(parts, x), len(parts[0]) - 1, x)
    matrix = to_tensor(_beside(parts, x), x.shape[1])
    with torch.autocast(x.device.type, enabled=False):
        return (matrix @ x[0].contiguous())[None] if len(x) == 1 else (matrix @ x.T.contiguous()).T.contiguous()


def _multiply_by_entries(entries: Parts, n_rows: int, x: Tensor) -> Tensor:
    product = x.new_zeros(len(x), n_rows)
    for rows, columns, values in zip(*(part.split(_PRODUCTS_AT_ONCE // len(x) + 1) for part in entries), strict=True):
        product.index_add_(1, rows, x.index_select(1, columns).mul_(values))
    return product


def _beside(parts: Parts, x: Tensor) -> Parts:
    """Return a matrix in the dtype and on the device of `x`. Without sparse tensors there, each entry has its row."""
    starts, columns, values = parts
    is_sparse = x.is_cpu or has_sparse(x.device)
    if is_sparse and values.device == x.device and (x.is_cpu or values.dtype == x.dtype):
        return starts, columns, values.to(x.dtype)
    version = [None if part.is_inference() else part._version for part in parts]
    known = _copies.setdefault(values, {})
    if known.get(key := (x.device, x.dtype), [None])[0] != version:
        if not is_sparse:
            starts = torch.repeat_interleave(starts.cpu().diff())
        copies = starts.to(x.device), columns.to(x.device), values.cpu().to(x.dtype).to(x.device, copy=True)
        known[key] = version, copies
    return known[key][1]


def require_memory(weights: float, dtype: torch.dtype, device: torch.device) -> None:
    """Raise MemoryError unless a matrix of about this many weights can be built, transposed and kept on the device."""
    size = weights * (dtype.itemsize + (4 if weights < 2**31 else 8))
    # It is built on the CPU in pieces, joined and transposed: three copies at the most. A GPU holds two.
    demands = [(3 * size, psutil.virtual_memory().available)]
    if (on_device := free_memory(device)) is not None:
        demands.append((2 * size, on_device))
    for needed, free in demands:
        if needed > free:
            raise MemoryError(
                f"the sparse matrix would hold about {weights:.2g} weights in {size / 1e9:.1f} GB and need "
                f"{needed / 1e9:.1f} GB to build, but {free / 1e9:.1f} GB are free. Project with a matrix-free "
                "back end (backend='numba'), or use fewer views or pixels."
            )
