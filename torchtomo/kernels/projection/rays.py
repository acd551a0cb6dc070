"""What the projectors of all back ends take and give, in the plane and in space."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ...geometry import Grid


class Rays(NamedTuple):
    """A beam as the kernels see it: in a grid about the origin, whose pixels are squares or cubes of their width.

    The two tensors are float64 and on the CPU. In the plane, `lines` is the pencil (views, 2, 3) and `detector` the
    bins' coordinates in it (bins, 3): see `torchtomo.kernels.projection.reference`. In space they are the rays
    (views, 2, 3, 3) and the projection matrices (views, 3, 4), and the data are (rows, views, bins), or
    (terms, rows, views, bins): see `torchtomo.kernels.projection3d.joseph`.
    """

    lines: Tensor
    detector: Tensor
    grid: Grid
    data_shape: tuple[int, ...]
    model: int

    @property
    def width(self) -> float:
        """The side of those squares or cubes."""
        return self.grid.spacing[-1]


Product = Callable[[Tensor, bool], Tensor]
"""Applies a projector, or with ``True`` its adjoint, to a stack that is not empty.

Each back end makes one with ``prepare(rays, dtype, device)``, and keeps no reference to the rays' tensors. The stack is
contiguous or `arranged`.
"""


def arranged(x: Tensor, ndim: int) -> Tensor:
    """Return images or data of a beam with `ndim` dimensions, laid out in memory as the GPU's kernels read them.

    In the plane the batch is innermost, and in space the slices or the detector's rows. So a warp reads along memory
    in both the images and the data, and one weight serves it all.
    """
    public, inner = _moves(ndim)
    return x.movedim(public, inner).contiguous().movedim(inner, public)


def empty_arranged(like: Tensor, shape: tuple[int, ...], ndim: int) -> Tensor:
    """Return a new tensor that is `arranged`."""
    public, inner = _moves(ndim)
    return like.new_empty(like.new_empty(()).expand(shape).movedim(public, inner).shape).movedim(inner, public)


def is_arranged(x: Tensor, ndim: int) -> bool:
    """Say whether a tensor is `arranged`, and differs in that from a contiguous one."""
    return not x.is_contiguous() and x.movedim(*_moves(ndim)).is_contiguous()


def _moves(ndim: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    return ((-2, -1), (0, 1)) if ndim == 2 else ((-3,), (-1,))
