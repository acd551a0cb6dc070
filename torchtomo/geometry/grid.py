"""The pixel grid of an image or a volume."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import check_count
from .values import as_float, as_length

_AXES = ("slices", "rows", "cols")
_SAME_SIZE = 1e-12  # relative; sizes that differ by no more were equal before they were rounded


@dataclass(frozen=True, repr=False)
class Grid:
    """A rectangle of pixels or a box of voxels, with its sides along x, y and z.

    Column 0 is at the least x, row 0 at the largest y, and slice 0 on top, at the largest z.

    Parameters
    ----------
    shape : (int, int) or (int, int, int)
        Rows and columns, or slices, rows and columns.
    pixel_size : float, or one for each axis
        The side of a pixel, in the length unit of the beam, or its sides in the order of `shape`. Equal sides are kept
        as one number.
    centre : (x, y) or (x, y, z), optional
        Where the middle of the grid lies. By default at the origin.

    Examples
    --------
    >>> x, y = Grid((2, 3), pixel_size=0.5).centres()
    >>> x.tolist(), y.tolist()
    ([-0.5, 0.0, 0.5], [0.25, -0.25])
    >>> Grid((4, 2, 3), pixel_size=(2, 1, 1), centre=(0, 0, 10)).centres()[2].tolist()
    [13.0, 11.0, 9.0, 7.0]
    """

    shape: tuple[int, ...]
    pixel_size: Any = 1.0
    centre: tuple[float, ...] = None  # type: ignore[assignment]  # numbers once the grid is built

    def __post_init__(self) -> None:
        try:
            shape = tuple(self.shape)
        except TypeError:
            shape = ()
        if len(shape) not in (2, 3):
            raise ValueError(f"a grid's shape must be (rows, cols) or (slices, rows, cols), but is {self.shape!r}.")
        axes, given = _AXES[-len(shape) :], self.pixel_size
        object.__setattr__(self, "shape", tuple(map(check_count, axes, shape)))
        sizes = _lengths("pixel_size", given if _is_list(given) else [given] * len(shape), axes, positive=True)
        is_cubic = math.isclose(min(sizes), max(sizes), rel_tol=_SAME_SIZE)
        object.__setattr__(self, "pixel_size", sizes[-1] if is_cubic else sizes)
        centre = [0.0] * len(shape) if self.centre is None else self.centre
        object.__setattr__(self, "centre", _lengths("centre", centre, tuple("xyz")[: len(shape)], positive=False))

    def __repr__(self) -> str:
        centre = f", centre={self.centre}" if any(self.centre) else ""
        return f"Grid(shape={self.shape}, pixel_size={self.pixel_size}{centre})"

    @property
    def ndim(self) -> int:
        """The number of axes: 2 or 3."""
        return len(self.shape)

    @property
    def is_cubic(self) -> bool:
        """Whether the sides of a pixel are equal, so that `pixel_size` is one number."""
        return not isinstance(self.pixel_size, tuple)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The sides of a pixel, in the order of `shape`."""
        return (self.pixel_size,) * self.ndim if self.is_cubic else self.pixel_size

    @property
    def extent(self) -> tuple[float, ...]:
        """The sides of the whole grid, in the order of `shape`."""
        return tuple(count * size for count, size in zip(self.shape, self.spacing, strict=True))

    def centres(self) -> tuple[Tensor, ...]:
        """Return x at the centre of each column, y of each row and, in a volume, z of each slice, in float64."""
        x, *others = (torch.arange(n, dtype=torch.float64, device="cpu") - (n - 1) / 2 for n in reversed(self.shape))
        steps = x, *(rising.flip(0) for rising in others)
        return tuple(step * size + at for step, size, at in zip(steps, self.spacing[::-1], self.centre, strict=True))

    def resampled(self, shape: tuple[int, ...]) -> "Grid":
        """Return the grid that fills the same space with so many pixels."""
        shape = Grid(shape).shape
        if len(shape) != self.ndim:
            raise ValueError(f"the shape is {shape}, but this grid has {self.ndim} axes.")
        sizes = [size / (new / old) for size, old, new in zip(self.spacing, self.shape, shape, strict=True)]
        return Grid(shape, sizes, self.centre)


def mean_size(grid: Grid) -> float:
    """Return the side of the square or cube that is as large as a pixel."""
    return grid.pixel_size if grid.is_cubic else math.prod(grid.spacing) ** (1 / grid.ndim)


def relative_sides(grid: Grid) -> tuple[float, ...]:
    """Return the sides of a pixel as multiples of its `mean_size`."""
    return tuple(size / mean_size(grid) for size in grid.spacing)


def _is_list(values: Any) -> bool:
    return isinstance(values, list | tuple) or (isinstance(values, Tensor | np.ndarray) and math.prod(values.shape) > 1)


def _lengths(name: str, values: Any, axes: tuple[str, ...], *, positive: bool) -> tuple[float, ...]:
    if not _is_list(values) or len(values) != len(axes):
        raise ValueError(f"{name} must have a number for each of ({', '.join(axes)}), but is {values!r}.")
    return tuple(as_float(as_length(name, value, positive=positive)) + 0.0 for value in values)  # + 0.0 turns -0 into 0
