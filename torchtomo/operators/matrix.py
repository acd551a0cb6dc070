"""Any matrix as an operator."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..arguments import check_count
from . import sparse
from .autograd import linear_op
from .linear import Device, LinearOperator


class MatrixOperator(LinearOperator):
    """A linear operator given by its matrix.

    The matrix and its transpose are copied into CSR buffers, which ``.to()`` moves and ``state_dict`` holds. They are
    constants: gradients flow to the images and the data, not to the matrix.

    Parameters
    ----------
    matrix : dense or sparse tensor, NumPy array or SciPy sparse matrix
        One row for each ray and one column for each pixel, both in C order.
    image_shape, data_shape : int or tuple of int
        The shapes of one image and of its data. By default both are vectors.
    view_axis : int
        The axis of the data that counts the views: 1 for the matrix of a 3D beam.

    Examples
    --------
    >>> A = MatrixOperator([[1, 2], [1, -1]])
    >>> A(torch.tensor([3.0, 1.0])).tolist()
    [5.0, 2.0]
    """

    def __init__(
        self,
        matrix: Any,
        image_shape: int | Sequence[int] | None = None,
        data_shape: int | Sequence[int] | None = None,
        *,
        view_axis: int = 0,
    ) -> None:
        csr = _as_csr(matrix)
        image_shape, data_shape, view_axis = as_shapes(csr.shape, image_shape, data_shape, view_axis)
        super().__init__(image_shape, data_shape)
        self.view_axis = view_axis
        device = matrix.device if isinstance(matrix, Tensor) else None
        for name, part in zip(_BUFFERS, sparse.to_parts(csr) + sparse.to_parts(csr.T), strict=True):
            self.register_buffer(name, part.to(device))

    def to_sparse(self, dtype: torch.dtype | None = None, device: Device = None) -> Tensor:
        starts, columns, values = self._parts()[:3]
        parts = starts.to(device, copy=True), columns.to(device, copy=True), values.to(device, dtype, copy=True)
        return sparse.to_tensor(parts, math.prod(self.image_shape))

    def subset(self, views: Any) -> "MatrixOperator":
        rows = self._rays_of(views)
        starts, columns, values = self._parts()[:3]
        matrix = sparse.to_scipy((starts, columns, values), math.prod(self.image_shape))[rows.flatten().numpy()]
        return MatrixOperator(matrix, self.image_shape, rows.shape, view_axis=self.view_axis).to(values.device)

    def extra_repr(self) -> str:
        return f"image_shape={self.image_shape}, data_shape={self.data_shape}"

    def _magnitudes(self) -> "MatrixOperator":
        if not (values := self._parts()[2]).lt(0).any():
            return self
        matrix = abs(self._matrix(torch.promote_types(values.dtype, torch.float32)))
        return MatrixOperator(matrix, self.image_shape, self.data_shape, view_axis=self.view_axis).to(values.device)

    def _parts(self) -> list[Tensor]:
        return [getattr(self, name) for name in _BUFFERS]

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        source, target = (self.data_shape, self.image_shape) if adjoint else (self.image_shape, self.data_shape)
        return _product(x.flatten(-len(source)), adjoint, *self._parts()).unflatten(-1, target)


_BUFFERS = ("starts", "columns", "values", "adjoint_starts", "adjoint_columns", "adjoint_values")


def _product_shape(x: Tensor, adjoint: bool, *parts: Tensor) -> tuple[int, ...]:
    return *x.shape[:-1], parts[3 if adjoint else 0].shape[0] - 1


def _product_kernel(x: Tensor, adjoint: bool, *parts: Tensor) -> Tensor:
    starts, columns, values = parts[3:] if adjoint else parts[:3]
    product = sparse.multiply((starts, columns, values), x.reshape(-1, x.shape[-1]))
    return product.reshape(_product_shape(x, adjoint, *parts))


_product = linear_op("product", ", ".join(f"Tensor {name}" for name in _BUFFERS), _product_kernel, _product_shape)


def _as_csr(matrix: Any) -> scipy.sparse.csr_array:
    if isinstance(matrix, Tensor):
        matrix = matrix.detach().cpu()
        matrix = matrix.float() if matrix.dtype in (torch.float16, torch.bfloat16) else matrix
        if matrix.layout != torch.strided:
            coo = matrix.to_sparse_coo().coalesce()
            matrix = scipy.sparse.coo_array((coo.values().numpy(), tuple(coo.indices().numpy())), coo.shape)
    if not scipy.sparse.issparse(matrix):
        matrix = np.asarray(matrix)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"the matrix must have shape (rays, pixels), but has shape {tuple(matrix.shape)}.")
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"the matrix must hold real numbers, but holds {matrix.dtype}.")
    csr = scipy.sparse.csr_array(matrix.astype(np.float32 if matrix.dtype == np.float32 else np.float64))
    csr.sum_duplicates()
    if not np.isfinite(csr.data).all():
        raise ValueError("the matrix must be finite, but holds NaN or infinite weights.")
    return csr


def as_shapes(
    matrix_shape: tuple[int, int], image_shape: Any, data_shape: Any, view_axis: int
) -> tuple[tuple[int, ...], tuple[int, ...], int]:
    """Return the checked shapes of an image and its data, and the views' axis."""
    rays, pixels = map(int, matrix_shape)
    image, data = (
        _as_shape("image_shape", image_shape, pixels, "columns"),
        _as_shape("data_shape", data_shape, rays, "rows"),
    )
    return image, data, check_count("view_axis", view_axis, 0, len(data) - 1)


def _as_shape(name: str, shape: Any, size: int, axis: str) -> tuple[int, ...]:
    sizes = (size,) if shape is None else tuple(check_count(name, n) for n in np.atleast_1d(shape))
    if math.prod(sizes) != size or not sizes:
        raise ValueError(f"{name} {sizes} holds {math.prod(sizes)} values, but the matrix has {size} {axis}.")
    return sizes
