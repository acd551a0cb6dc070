"""The pixel grid of an image."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..arguments import check_count
from .values import as_float, as_length


@dataclass(frozen=True)
class Grid:
    """A rectangle of square pixels, centred on the rotation axis, with row 0 on top and y up.

    Parameters
    ----------
    shape : (int, int)
        Rows and columns.
    pixel_size : float
        The side of a pixel, in the length unit of the beam.

    Examples
    --------
    >>> x, y = Grid((2, 3), pixel_size=0.5).centres()
    >>> x.tolist(), y.tolist()
    ([-0.5, 0.0, 0.5], [0.25, -0.25])
    """

    shape: tuple[int, int]
    pixel_size: float = 1.0

    def __post_init__(self) -> None:
        try:
            rows, cols = self.shape
        except (TypeError, ValueError):
            raise ValueError(f"a grid's shape must be (rows, cols), but is {self.shape!r}.") from None
        object.__setattr__(self, "shape", (check_count("rows", rows), check_count("cols", cols)))
        object.__setattr__(self, "pixel_size", as_float(as_length("pixel_size", self.pixel_size)))

    def centres(self) -> tuple[Tensor, Tensor]:
        """Return x at the centre of each column and y at the centre of each row, in float64."""
        rows, cols = self.shape
        x = torch.arange(cols, dtype=torch.float64, device="cpu") - (cols - 1) / 2
        y = (rows - 1) / 2 - torch.arange(rows, dtype=torch.float64, device="cpu")
        return x * self.pixel_size, y * self.pixel_size
