"""The interface that every solver and sampler relies on, and the operators that its arithmetic gives."""

import math
from abc import ABC, abstractmethod
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from ..arguments import as_floating, as_tensor
from ..devices import has_float64
from ..geometry.base import select_views
from . import sparse
from .eigenvalues import largest_eigenvalue

Device = torch.device | str | None


class LinearOperator(nn.Module, ABC):
    """A linear map from images to data, with its exact adjoint.

    Leading dimensions are a batch. Results keep the input's device and dtype; half-precision input is summed in
    float32, and integer or boolean input gives torch's default dtype. A subclass implements `_multiply`, `to_sparse`
    and `subset`.

    Operators compose as matrices do, without forming one: ``A.T``, ``A @ B``, ``A + B``, ``A - B``, ``2 * A`` and
    ``A / 2`` are operators, and so is ``weights * A`` with a weight for each ray. ``A @ x`` is ``A(x)``. See also
    `Stack` and `Identity`.

    Attributes
    ----------
    image_shape, data_shape : tuple of int
        The shapes of one image and of its data.
    view_axis : int
        The axis of `data_shape` that counts the views: 0, but 1 for a 3D beam's (detector rows, views, bins).

    Examples
    --------
    >>> from torchtomo import MatrixOperator
    >>> A = MatrixOperator([[1, 2], [0, 1]])
    >>> (A.T @ A - 2 * A).to_sparse().to_dense().tolist()
    [[-1.0, -2.0], [2.0, 3.0]]
    """

    view_axis: int = 0
    __array_ufunc__ = None  # so that NumPy leaves ``array * A`` to the operator

    def __init__(self, image_shape: tuple[int, ...], data_shape: tuple[int, ...]) -> None:
        super().__init__()
        self.image_shape = image_shape
        self.data_shape = data_shape

    def forward(self, x: Tensor) -> Tensor:
        """Project images of shape (..., *image_shape) to data of shape (..., *data_shape)."""
        return self._in_working_precision(self.check_image(x), adjoint=False)

    @property
    def T(self) -> "LinearOperator":
        """The adjoint: ``A.T(b)`` takes data of shape (..., *data_shape) to images of shape (..., *image_shape)."""
        return self._adjoint()

    @abstractmethod
    def to_sparse(self, dtype: torch.dtype | None = None, device: Device = None) -> Tensor:
        """Return the matrix as a CSR tensor: one row for each ray, one column for each pixel, both in C order."""

    @abstractmethod
    def subset(self, views: Any) -> "LinearOperator":
        """Return the operator of some views (entries along `view_axis`), chosen by a slice, indices or a mask."""

    @property
    def n_views(self) -> int:
        """The number of views."""
        return self.data_shape[self.view_axis]

    def to_scipy(self, dtype: torch.dtype = torch.float64, device: Device = None) -> Any:
        """Return a ``scipy.sparse.linalg.LinearOperator`` on flattened images and data, which computes in `dtype`.

        Examples
        --------
        >>> from scipy.sparse.linalg import lsqr
        >>> from torchtomo import MatrixOperator
        >>> lsqr(MatrixOperator([[1, 2], [0, 1]]).to_scipy(), [5, 2])[0].round(6).tolist()
        [1.0, 2.0]
        """
        if dtype not in (torch.float32, torch.float64):
            raise TypeError(f"dtype must be torch.float32 or torch.float64, but it is {dtype!r}.")
        forward, adjoint = (partial(_on_columns, operator, dtype, device) for operator in (self, self.T))
        shape, kind = (math.prod(self.data_shape), math.prod(self.image_shape)), f"f{dtype.itemsize}"
        return scipy.sparse.linalg.LinearOperator(shape, forward, adjoint, matmat=forward, rmatmat=adjoint, dtype=kind)

    def arranged(self, x: Tensor) -> Tensor:
        """Return images or data with the same shape and values, laid out in memory as this operator reads fastest.

        A projector on a GPU has an order of its own. It answers such a tensor in that order too, and elementwise
        operations keep it. So a loop that arranges its arrays once saves a copy in every product.
        """
        return x

    def row_sums(self, dtype: torch.dtype | None = None, device: Device = None) -> Tensor:
        """Return the sum of each ray's weights, in the shape of the data."""
        return self(torch.ones(self.image_shape, dtype=dtype, device=device))

    def column_sums(self, dtype: torch.dtype | None = None, device: Device = None) -> Tensor:
        """Return the sum of each pixel's weights, in the shape of an image."""
        return self.T(torch.ones(self.data_shape, dtype=dtype, device=device))

    def norm(self, *, iterations: int = 200, tolerance: float = 1e-7, device: Device = None) -> float:
        """Estimate the largest singular value, from below, by power iteration.

        It stops when an iteration changes the estimate by less than ``tolerance``, relatively.
        """
        # A positive start is close to the leading vector of any projector; the random part serves other matrices.
        device = torch.device(device or "cpu")
        x = torch.rand(self.image_shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0), device="cpu")
        x = (x if has_float64(device) else x.float()).to(device)
        square = largest_eigenvalue(lambda x: self.T(self(x)), x, iterations=iterations, tolerance=2 * tolerance)
        return math.sqrt(square)

    def check_image(self, x: Any) -> Tensor:
        """Return ``x`` as a floating-point tensor, or raise if it is not a batch of this operator's images."""
        x = _as_real(x, "image")
        _check_shape(x, self.image_shape, "the image", self._describe_image())
        return x

    def check_data(self, b: Any) -> Tensor:
        """Return ``b`` as a floating-point tensor, or raise if it is not a batch of this operator's data."""
        b = _as_real(b, "sinogram")
        _check_shape(b, self.data_shape, "the sinogram", self._describe_data())
        return b

    @abstractmethod
    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        """Apply the operator or its adjoint to checked float32 or float64 input."""

    def __matmul__(self, other: Any) -> Any:
        return Product(self, other) if isinstance(other, LinearOperator) else self(other)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __radd__(self, other: int) -> "LinearOperator":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # where `sum` starts

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other if isinstance(other, LinearOperator) else NotImplemented

    def __rmul__(self, factor: float | Tensor) -> "LinearOperator":
        return Scaled(factor, self) if isinstance(factor, Real | Tensor | np.ndarray) else NotImplemented

    def __mul__(self, factor: float | Tensor) -> "LinearOperator":
        if isinstance(factor, LinearOperator) or (isinstance(factor, Tensor | np.ndarray) and factor.ndim):
            raise TypeError(
                "only a number can follow A * or A /. Write A @ B for a product, A(x) to apply A, weights * A to weigh "
                "its rays, or A @ (weights * Identity(A.image_shape)) to weigh its pixels."
            )
        return self.__rmul__(factor)

    def __truediv__(self, divisor: float | Tensor) -> "LinearOperator":
        return self * (1 / divisor)

    def __neg__(self) -> "LinearOperator":
        return -1 * self

    def _adjoint(self) -> "LinearOperator":
        if torch.compiler.is_compiling():
            return Adjoint(self)
        # Building a module costs half as much as a small projection. Keeping one would form a cycle, and hold a dropped
        # matrix in memory. So all of it is kept but its link to this operator.
        if (state := vars(self).get("_adjoint_state")) is None:
            state = vars(self)["_adjoint_state"] = vars(Adjoint(self)) | {"_modules": None}
        adjoint = object.__new__(Adjoint)
        vars(adjoint).update(state, _modules={"A": self})
        return adjoint

    def _matrix(self, dtype: torch.dtype) -> scipy.sparse.sparray:
        """Return `to_sparse` as a SciPy matrix."""
        matrix = self.to_sparse(dtype, "cpu")
        return sparse.to_scipy((matrix.crow_indices(), matrix.col_indices(), matrix.values()), matrix.shape[1])

    def _rays_of(self, views: Any) -> Tensor:
        """Return the matrix's rows that belong to some views, in the shape of their data."""
        rays = torch.arange(math.prod(self.data_shape), device="cpu").reshape(self.data_shape)
        return rays.index_select(self.view_axis, select_views(views, self.n_views))

    def _magnitudes(self) -> "LinearOperator":
        """Return an operator whose weights are at least the sizes of these: this one, if it has no negative weight."""
        return self

    def _splits_into_views(self) -> bool:
        """Say whether the entries along `view_axis` are views of the image, which `subset` can compute on their own."""
        return True

    def _negligible(self, device: Device) -> float:
        """Return the size up to which a weight may be rounding error, and must not be divided by."""
        return 0.0

    def _sides(self) -> tuple[float, ...] | None:
        """Return the sides of a pixel as multiples of its mean side, unless they are equal or unknown."""
        return None

    def _in_working_precision(self, x: Tensor, adjoint: bool) -> Tensor:
        if x.dtype in (torch.float32, torch.float64):
            return self._multiply(x, adjoint)
        return self._multiply(x.float(), adjoint).to(x.dtype)

    def _describe_image(self) -> str:
        return f"this operator takes images of shape {self.image_shape}"

    def _describe_data(self) -> str:
        return f"this operator gives data of shape {self.data_shape}"


class Composed(LinearOperator):
    """An operator that is computed from others, and forms a matrix only when asked. A subclass implements `_matrix`."""

    def __init__(self, image_shape: tuple[int, ...], data_shape: tuple[int, ...], view_axis: int = 0) -> None:
        super().__init__(image_shape, data_shape)
        self.view_axis = view_axis

    def to_sparse(self, dtype: torch.dtype | None = None, device: Device = None) -> Tensor:
        dtype = dtype or torch.get_default_dtype()
        matrix = scipy.sparse.csr_array(self._matrix(torch.promote_types(dtype, torch.float32)))
        matrix.sum_duplicates()
        return sparse.to_tensor(sparse.to_parts(matrix, dtype, torch.device(device or "cpu")), matrix.shape[1])

    def subset(self, views: Any) -> LinearOperator:
        return Views(self, views)

    def _splits_into_views(self) -> bool:
        return False

    def _negligible(self, device: Device) -> float:
        return max((part._negligible(device) for part in self._parts()), default=0.0)

    def _sides(self) -> tuple[float, ...] | None:
        known = (part._sides() for part in self._parts() if part.image_shape == self.image_shape)
        return next(filter(None, known), None)

    def _parts(self) -> list[LinearOperator]:
        return [part for part in self.children() if isinstance(part, LinearOperator)]


class Adjoint(Composed):
    """``A.T``."""

    def __init__(self, A: LinearOperator) -> None:
        super().__init__(A.data_shape, A.image_shape)
        self.A = A

    def forward(self, b: Tensor) -> Tensor:
        A = self.A
        return A._in_working_precision(A.check_data(b), adjoint=True)

    def arranged(self, x: Tensor) -> Tensor:
        return self.A.arranged(x)

    def check_image(self, x: Any) -> Tensor:
        return self.A.check_data(x)

    def check_data(self, b: Any) -> Tensor:
        return self.A.check_image(b)

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        return self.A._multiply(x, not adjoint)

    def _adjoint(self) -> LinearOperator:
        return self.A

    def _matrix(self, dtype: torch.dtype) -> scipy.sparse.sparray:
        return self.A._matrix(dtype).T

    def _magnitudes(self) -> LinearOperator:
        inner = self.A._magnitudes()
        return self if inner is self.A else inner._adjoint()


class Scaled(Composed):
    """``factor * A``: one factor, or one for each ray. Gradients reach it."""

    factor: Tensor

    def __init__(self, factor: Any, A: LinearOperator) -> None:
        super().__init__(A.image_shape, A.data_shape, A.view_axis)
        self.A = A
        factor = (
            torch.tensor(factor, dtype=torch.float64, device="cpu")
            if isinstance(factor, int | float)
            else as_floating(factor)
        )
        padded = (1,) * (len(A.data_shape) - factor.ndim) + tuple(factor.shape)
        if factor.ndim > len(A.data_shape) or any(m not in (1, n) for m, n in zip(padded, A.data_shape, strict=True)):
            raise ValueError(
                f"a factor must be one number, or broadcast to the data's shape {A.data_shape}, but has shape "
                f"{tuple(factor.shape)}. To apply the operator, write A(x)."
            )
        if factor.is_complex() or not (torch.compiler.is_compiling() or factor.isfinite().all()):
            raise ValueError("an operator's factor must be real and finite, but it is complex, NaN or infinite.")
        if isinstance(factor, nn.Parameter):
            self.factor = factor
        else:
            self.register_buffer("factor", factor)

    def subset(self, views: Any) -> LinearOperator:
        factor, axis = self.factor, self.view_axis - len(self.data_shape)
        if factor.ndim >= -axis and factor.shape[axis] > 1:
            factor = factor.index_select(axis, select_views(views, self.n_views).to(factor.device))
        return Scaled(factor, self.A.subset(views))

    def _splits_into_views(self) -> bool:
        return self.A._splits_into_views()

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        factor = self.factor.to(x)
        return self.A._multiply(factor * x, True) if adjoint else factor * self.A._multiply(x, False)

    def _matrix(self, dtype: torch.dtype) -> scipy.sparse.sparray:
        factors = self.factor.detach().to("cpu", dtype).expand(self.data_shape).flatten().numpy()
        return scipy.sparse.diags_array(factors) @ self.A._matrix(dtype)

    def _magnitudes(self) -> LinearOperator:
        inner = self.A._magnitudes()
        return self if inner is self.A and (self.factor >= 0).all() else Scaled(self.factor.abs(), inner)

    def _negligible(self, device: Device) -> float:
        return self.A._negligible(device) * float(self.factor.detach().abs().mean())


class Sum(Composed):
    """``A + B``."""

    def __init__(self, A: LinearOperator, B: LinearOperator) -> None:
        if (A.image_shape, A.data_shape) != (B.image_shape, B.data_shape):
            raise ValueError(
                f"operators can be added only if their shapes agree, but one maps {A.image_shape} to {A.data_shape} "
                f"and the other {B.image_shape} to {B.data_shape}."
            )
        super().__init__(A.image_shape, A.data_shape, A.view_axis)
        self.A, self.B = A, B

    def subset(self, views: Any) -> LinearOperator:
        if self.A.view_axis != self.B.view_axis:
            return super().subset(views)
        return Sum(self.A.subset(views), self.B.subset(views))

    def _splits_into_views(self) -> bool:
        return self.A._splits_into_views() and self.B._splits_into_views()

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        return self.A._multiply(x, adjoint) + self.B._multiply(x, adjoint)

    def _matrix(self, dtype: torch.dtype) -> scipy.sparse.sparray:
        return self.A._matrix(dtype) + self.B._matrix(dtype)

    def _magnitudes(self) -> LinearOperator:
        A, B = self.A._magnitudes(), self.B._magnitudes()
        return self if A is self.A and B is self.B else Sum(A, B)


class Product(Composed):
    """``A @ B``: first `B`, then `A`."""

    def __init__(self, A: LinearOperator, B: LinearOperator) -> None:
        if A.image_shape != B.data_shape:
            raise ValueError(
                f"in A @ B, A must take what B gives, but A takes the shape {A.image_shape} and B gives {B.data_shape}."
            )
        super().__init__(B.image_shape, A.data_shape, A.view_axis)
        self.A, self.B = A, B

    def subset(self, views: Any) -> LinearOperator:
        return Product(self.A.subset(views), self.B)

    def _splits_into_views(self) -> bool:
        return self.A._splits_into_views()

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        first, second = (self.A, self.B) if adjoint else (self.B, self.A)
        return second._multiply(first._multiply(x, adjoint), adjoint)

    def _matrix(self, dtype: torch.dtype) -> scipy.sparse.sparray:
        left, right = self.A._matrix(dtype).tocsc(), self.B._matrix(dtype).tocsr()
        pairs = np.diff(left.indptr).astype(float) @ np.diff(right.indptr)
        sparse.require_memory(min(pairs, left.shape[0] * right.shape[1]), dtype, torch.device("cpu"))
        return left.tocsr() @ right

    def _magnitudes(self) -> LinearOperator:
        A, B = self.A._magnitudes(), self.B._magnitudes()
        return self if A is self.A and B is self.B else Product(A, B)

    def _negligible(self, device: Device) -> float:
        # One factor's rounding errors are multiplied by the weights of the other.
        return max(
            least and least * float(other._magnitudes().row_sums(device=device).detach().mean())
            for least, other in ((self.A._negligible(device), self.B), (self.B._negligible(device), self.A))
        )


class Views(Composed):
    """Some views of an operator that can only compute them all."""

    def __init__(self, A: LinearOperator, views: Any) -> None:
        chosen, shape = select_views(views, A.n_views), list(A.data_shape)
        shape[A.view_axis] = len(chosen)
        super().__init__(A.image_shape, tuple(shape), A.view_axis)
        self.A, self._chosen = A, chosen

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        axis, chosen = self.view_axis - len(self.data_shape), self._chosen.to(x.device)
        if not adjoint:
            return self.A._multiply(x, False).index_select(axis, chosen)
        every = x.new_zeros(*x.shape[: -len(self.data_shape)], *self.A.data_shape)
        return self.A._multiply(every.index_add(axis, chosen, x), True)

    def _matrix(self, dtype: torch.dtype) -> scipy.sparse.sparray:
        return self.A._matrix(dtype).tocsr()[self.A._rays_of(self._chosen).flatten().numpy()]

    def _magnitudes(self) -> LinearOperator:
        inner = self.A._magnitudes()
        return self if inner is self.A else Views(inner, self._chosen)


@torch.no_grad()
def _on_columns(A: LinearOperator, dtype: torch.dtype, device: Device, columns: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(columns):
        return _on_columns(A, dtype, device, columns.real) + 1j * _on_columns(A, dtype, device, columns.imag)
    images = np.array(np.asarray(columns).T, order="C").reshape(-1, *A.image_shape)
    return A(torch.from_numpy(images).to(device, dtype)).flatten(1).T.cpu().numpy()


def _as_real(x: Any, name: str) -> Tensor:
    if not isinstance(x, Tensor):
        array = np.asarray(x)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"the {name} must be a tensor or an array of numbers, but is a {type(x).__name__}.")
        x = as_tensor(array)
    if x.is_complex():
        raise TypeError(f"the {name} must be real, but is {x.dtype}. Pass its real and imaginary parts as a batch.")
    return as_floating(x)


def _check_shape(x: Tensor, shape: tuple[int, ...], subject: str, expectation: str) -> None:
    found = tuple(x.shape[-len(shape) :])
    if found != shape:
        hint = " Pass its transpose." if len(shape) == 2 and found == shape[::-1] else ""
        raise ValueError(f"{subject} has shape {tuple(x.shape)}, but {expectation}.{hint}")
