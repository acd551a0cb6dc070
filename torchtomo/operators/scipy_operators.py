"""SciPy's linear operators as ours."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse  # which loads its slow `linalg` on first use
import torch
from torch import Tensor

from . import sparse
from .autograd import linear_op
from .linear import Composed, LinearOperator
from .matrix import MatrixOperator, as_shapes

_AT_A_TIME = 2**22  # entries of the matrix, as it is read off column by column
_PROBES = 16
_ROUNDING = 1e-6  # of the largest entry; an FFT leaves less where a matrix is zero


def from_scipy(
    operator: Any,
    image_shape: int | Sequence[int] | None = None,
    data_shape: int | Sequence[int] | None = None,
    *,
    view_axis: int = 0,
) -> LinearOperator:
    """Wrap a ``scipy.sparse.linalg.LinearOperator``, so that solvers take it and gradients pass through it.

    It runs on the CPU, whatever the device of its input. Methods that need its entries read them off with one product
    for each pixel: `art`, `mart`, `mart_ap` and the samplers, and `sirt`, `sart`, `tv` and `dart` if some trial
    products show negative ones.

    Parameters
    ----------
    operator : scipy.sparse.linalg.LinearOperator
        Real, and with an ``rmatvec``. A matrix gives a `MatrixOperator`.
    image_shape, data_shape, view_axis
        As for `MatrixOperator`.

    Examples
    --------
    >>> running_sum = scipy.sparse.linalg.LinearOperator((3, 3), np.cumsum, lambda b: np.cumsum(b[::-1])[::-1])
    >>> from_scipy(running_sum).T(torch.ones(3)).tolist()
    [3.0, 2.0, 1.0]
    """
    if scipy.sparse.issparse(operator) or isinstance(operator, np.ndarray):
        return MatrixOperator(operator, image_shape, data_shape, view_axis=view_axis)
    if not hasattr(operator, "matvec"):
        raise TypeError(f"from_scipy takes a scipy.sparse.linalg.LinearOperator, but got a {type(operator).__name__}.")
    operator = scipy.sparse.linalg.aslinearoperator(operator)
    try:
        is_complex = np.iscomplexobj(operator.rmatvec(np.zeros(operator.shape[0])))
    except NotImplementedError:
        raise TypeError("the SciPy operator has no adjoint, which every solver needs. Give it an rmatvec.") from None
    if is_complex:
        raise TypeError("the SciPy operator must be real, but it gives complex numbers.")
    return _FromSciPy(operator, *as_shapes(operator.shape, image_shape, data_shape, view_axis))


class _FromSciPy(Composed):
    def __init__(
        self, operator: Any, image_shape: tuple[int, ...], data_shape: tuple[int, ...], view_axis: int
    ) -> None:
        super().__init__(image_shape, data_shape, view_axis)
        # An operator of torch takes only tensors and numbers, so SciPy's travels as an attribute of an empty tensor.
        self.operator, self._carrier = operator, torch.empty(0, device="cpu")
        vars(self._carrier)["operator"] = operator

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        source, target = (self.data_shape, self.image_shape) if adjoint else (self.image_shape, self.data_shape)
        return _product(x.flatten(-len(source)), adjoint, self._carrier, *self.operator.shape).unflatten(-1, target)

    def _matrix(self, dtype: torch.dtype) -> scipy.sparse.sparray:
        rays, pixels = self.operator.shape
        blocks, step = [], max(1, _AT_A_TIME // max(rays, pixels))
        for first in range(0, pixels, step):
            units = torch.from_numpy(np.eye(min(step, pixels - first), pixels, first))
            blocks.append(scipy.sparse.csr_array(_products(units, False, self.operator).numpy()))
            if not first:
                sparse.require_memory(blocks[0].nnz * pixels / len(units), dtype, torch.device("cpu"))
        return scipy.sparse.vstack(blocks).T

    def _magnitudes(self) -> LinearOperator:
        if not self._shows_negative_entries:
            return self
        return MatrixOperator(
            abs(self._matrix(torch.float64)), self.image_shape, self.data_shape, view_axis=self.view_axis
        )

    @cached_property
    def _shows_negative_entries(self) -> bool:
        """Try images that light from one pixel up to all of them. Without a negative entry, no reading is negative."""
        pixels, random = self.operator.shape[1], torch.Generator().manual_seed(0)
        ranks = torch.stack([torch.randperm(pixels, generator=random, device="cpu") for _ in range(_PROBES)])
        lit = ranks < torch.logspace(0, 1, _PROBES, base=pixels, device="cpu")[:, None]
        readings = _products(lit.double(), False, self.operator)
        return bool((readings.amin(1) < -_ROUNDING * readings.abs().amax(1)).any())


def _products(x: Tensor, adjoint: bool, operator: Any) -> Tensor:
    """Multiply vectors ``(..., n)``. They go one by one, since many a ``matvec`` is not written for columns."""
    multiply, size = (operator.rmatvec, operator.shape[1]) if adjoint else (operator.matvec, operator.shape[0])
    vectors = x.detach().reshape(-1, x.shape[-1]).cpu().numpy()
    results = np.empty((len(vectors), size), vectors.dtype)
    for result, vector in zip(results, vectors, strict=True):
        result[:] = multiply(vector.copy())
    return torch.from_numpy(results).reshape(*x.shape[:-1], size).to(x.device)


_product = linear_op(
    "scipy_product",
    "Tensor carrier, int rays, int pixels",
    lambda x, adjoint, carrier, *_: _products(x, adjoint, carrier.operator),
    lambda x, adjoint, _, rays, pixels: (*x.shape[:-1], pixels if adjoint else rays),
)
