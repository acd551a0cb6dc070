"""The pixel grid of an image or a volume."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..arguments import check_count
from .values import as_float, as_length

_AXES = ("slices", "rows", "cols")


@dataclass(frozen=True)
class Grid:
    """A rectangle of square pixels or a box of cubic ones, centred on the origin.

    Column 0 is at the least x, row 0 at the largest y, and slice 0 on top, at the largest z.

    Parameters
    ----------
    shape : (int, int) or (int, int, int)
        Rows and columns, or slices, rows and columns.
    pixel_size : float
        The side of a pixel, in the length unit of the beam.

    Examples
    --------
    >>> x, y = Grid((2, 3), pixel_size=0.5).centres()
    >>> x.tolist(), y.tolist()
    ([-0.5, 0.0, 0.5], [0.25, -0.25])
    >>> Grid((4, 2, 3)).centres()[2].tolist()
    [1.5, 0.5, -0.5, -1.5]
    """

    shape: tuple[int, ...]
    pixel_size: float = 1.0

    def __post_init__(self) -> None:
        try:
            shape = tuple(self.shape)
        except TypeError:
            shape = ()
        if len(shape) not in (2, 3):
            raise ValueError(f"a grid's shape must be (rows, cols) or (slices, rows, cols), but is {self.shape!r}.")
        object.__setattr__(self, "shape", tuple(map(check_count, _AXES[-len(shape) :], shape)))
        object.__setattr__(self, "pixel_size", as_float(as_length("pixel_size", self.pixel_size)))

    @property
    def ndim(self) -> int:
        """The number of axes: 2 or 3."""
        return len(self.shape)

    def centres(self) -> tuple[Tensor, ...]:
        """Return x at the centre of each column, y of each row and, in a volume, z of each slice, in float64."""
        x, *others = (torch.arange(n, dtype=torch.float64, device="cpu") - (n - 1) / 2 for n in reversed(self.shape))
        return x * self.pixel_size, *(rising.flip(0) * self.pixel_size for rising in others)
