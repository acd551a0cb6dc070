"""Operators made of others. `LinearOperator`'s arithmetic builds all of them but `Identity` and `Stack`."""

import math
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from ..arguments import as_floating, check_count
from ..geometry.base import select_views
from . import sparse
from .linear import Composed, Device, LinearOperator


class Identity(Composed):
    """The operator that leaves images of some shape as they are. ``weights * Identity(shape)`` is a diagonal matrix.

    Examples
    --------
    >>> from torchtomo import MatrixOperator
    >>> A = MatrixOperator([[1, 2]])
    >>> (A.T @ A + 10 * Identity(A.image_shape))(torch.tensor([1.0, 0.0])).tolist()
    [11.0, 2.0]
    """

    def __init__(self, shape: int | Sequence[int]) -> None:
        sizes = tuple(check_count("shape", n) for n in np.atleast_1d(shape))
        super().__init__(sizes, sizes)

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        return x.clone()

    def _matrix(self, dtype: torch.dtype) -> scipy.sparse.sparray:
        return scipy.sparse.eye_array(math.prod(self.image_shape))

    def extra_repr(self) -> str:
        return str(self.image_shape)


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


class Stack(Composed):
    """Several operators on one image, one below the other: two scans of an object, or a scan and a penalty.

    If their data differ only in the number of views, the stack has all those views in turn. Otherwise its data are
    one vector. `join` and `split` convert in either case.

    Parameters
    ----------
    operators : sequence of LinearOperator
        All with the same `image_shape`.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam([0.0, 1.0], 6), tt.Grid((4, 4)))
    >>> Stack([A, A.subset([0])]).data_shape
    (3, 6)
    >>> damped = Stack([A, 0.1 * Identity((4, 4))])
    >>> tt.cgls(damped, damped.join([torch.ones(2, 6), torch.zeros(4, 4)])).shape
    torch.Size([4, 4])
    """

    def __init__(self, operators: Iterable[LinearOperator]) -> None:
        parts = list(operators) if isinstance(operators, Iterable) else []
        if not parts or not all(isinstance(part, LinearOperator) for part in parts):
            raise TypeError("Stack takes a list of one or more operators, such as Stack([A, B]).")
        if len(shapes := {part.image_shape for part in parts}) > 1:
            raise ValueError(
                f"stacked operators must take the same images, but theirs have the shapes {sorted(shapes)}."
            )
        layouts = {(part.data_shape[: part.view_axis], part.data_shape[part.view_axis + 1 :]) for part in parts}
        is_flat = len(layouts) > 1
        before, after = ((), ()) if is_flat else layouts.pop()
        sizes = [math.prod(part.data_shape) if is_flat else part.n_views for part in parts]
        super().__init__(parts[0].image_shape, (*before, sum(sizes), *after), len(before))
        self._is_flat, self._sizes, self._axis = is_flat, sizes, -1 - len(after)
        self.operators = nn.ModuleList(parts)

    def join(self, data: Sequence[Tensor]) -> Tensor:
        """Return the stack's data, given those of each operator. Their batches broadcast, and masks stay masks."""
        if len(data) != len(self._sizes):
            raise ValueError(
                f"this stack has {len(self._sizes)} operators, but join was given {len(data)} sets of data."
            )
        pieces = [part.check_data(b) for part, b in zip(self._parts(), data, strict=True)]
        is_mask = all(getattr(b, "dtype", None) in (torch.bool, np.dtype(bool)) for b in data)
        return self._join(pieces).bool() if is_mask else self._join(pieces)

    def split(self, b: Tensor) -> list[Tensor]:
        """Return the data of each operator."""
        return self._split(self.check_data(b))

    def subset(self, views: Any) -> LinearOperator:
        if self._is_flat:
            return super().subset(views)
        places = [(part, view) for part in self._parts() for view in range(part.n_views)]
        runs = groupby((places[view] for view in select_views(views, self.n_views).tolist()), lambda place: place[0])
        return Stack([part.subset([view for _, view in run]) for part, run in runs])

    def _splits_into_views(self) -> bool:
        return not self._is_flat and all(part._splits_into_views() for part in self._parts())

    def _parts(self) -> list[LinearOperator]:
        return [part for part in self.operators if isinstance(part, LinearOperator)]

    def _join(self, pieces: list[Tensor]) -> Tensor:
        if self._is_flat:
            pieces = [b.flatten(-len(part.data_shape)) for part, b in zip(self._parts(), pieces, strict=True)]
        axes = len(self.data_shape)
        batch = torch.broadcast_shapes(*(b.shape[:-axes] for b in pieces))
        return torch.cat([b.expand(*batch, *b.shape[-axes:]) for b in pieces], self._axis)

    def _split(self, b: Tensor) -> list[Tensor]:
        pieces = zip(self._parts(), b.split(self._sizes, self._axis), strict=True)
        return [piece.unflatten(-1, part.data_shape) if self._is_flat else piece for part, piece in pieces]

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        if not adjoint:
            return self._join([part._multiply(x, False) for part in self._parts()])
        first, *others = (part._multiply(b, True) for part, b in zip(self._parts(), self._split(x), strict=True))
        return sum(others, first)

    def _matrix(self, dtype: torch.dtype) -> scipy.sparse.sparray:
        parts = self._parts()
        rays = torch.arange(math.prod(self.data_shape), device="cpu").split(
            [math.prod(part.data_shape) for part in parts]
        )
        order = self._join([numbers.view(part.data_shape) for part, numbers in zip(parts, rays, strict=True)])
        return scipy.sparse.vstack([part._matrix(dtype) for part in parts], format="csr")[order.flatten().numpy()]

    def _magnitudes(self) -> LinearOperator:
        parts = [part._magnitudes() for part in self._parts()]
        return self if parts == self._parts() else Stack(parts)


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
