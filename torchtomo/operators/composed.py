"""The identity and the stack, from which a penalty is added to a system."""

import math
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from ..arguments import check_count
from ..geometry.base import select_views
from .linear import Composed, LinearOperator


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
