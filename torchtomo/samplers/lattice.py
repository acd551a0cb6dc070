"""Flat images with a frame one pixel wide, and their neighbourhoods."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..arguments import check_choice
from ..kernels.samplers.moves import DIAGONAL
from ..solvers.levels import MOST_LEVELS

OUTSIDE = MOST_LEVELS  # the frame's label, where it must be unlike every level


def diagonal_weight(neighbours: int) -> float:
    """Return the weight of corner neighbours in the Potts penalty. With 1/√2 it is nearly the same in any direction."""
    check_choice("neighbours", neighbours, (4, 8))
    return DIAGONAL if neighbours == 8 else 0.0


@dataclass(frozen=True)
class Lattice:
    """The layout of images of `shape`. A one-dimensional image is a single row."""

    shape: tuple[int, ...]

    @property
    def rows(self) -> int:
        return self.shape[0] if len(self.shape) == 2 else 1

    @property
    def cols(self) -> int:
        return self.shape[-1]

    @property
    def width(self) -> int:
        return self.cols + 2

    @property
    def size(self) -> int:
        return (self.rows + 2) * self.width

    def frame(self, images: Tensor, fill: float = 0) -> Tensor:
        """Turn ``(..., *shape)`` into ``(n, size)``."""
        return pad(images.reshape(-1, self.rows, self.cols), (1, 1, 1, 1), value=fill).flatten(1)

    def inner(self, images: Tensor) -> Tensor:
        """View ``(..., size)`` as ``(..., rows, cols)``."""
        return images.unflatten(-1, (-1, self.width))[..., 1:-1, 1:-1]

    def unframe(self, images: Tensor) -> Tensor:
        """Turn ``(..., size)`` into ``(..., *shape)``."""
        return self.inner(images).reshape(*images.shape[:-1], *self.shape)

    def potts(self, labels: Tensor, diagonal: float) -> Tensor:
        """Return the weighted number of neighbouring pairs with unlike labels, for each of ``(n, size)`` images."""
        x = self.inner(labels)
        pairs = [(x[:, 1:], x[:, :-1]), (x[..., 1:], x[..., :-1])]
        pairs += [(x[:, 1:, 1:], x[:, :-1, :-1]), (x[:, 1:, :-1], x[:, :-1, 1:])]
        down, across, falling, rising = ((p != q).count_nonzero((1, 2)).double() for p, q in pairs)
        return down + across + diagonal * (falling + rising)


def neighbours_of(labels: Tensor, pixel: Tensor, width: int) -> Tensor:
    """Return the labels around ``pixel[n, ...]`` of image ``n`` as ``(n, ..., 8)``: four edges, then four corners."""
    above, below = pixel - width, pixel + width
    around = torch.stack([above, below, pixel - 1, pixel + 1, above - 1, above + 1, below - 1, below + 1], -1)
    return labels.gather(1, around.flatten(1).clamp(0, labels.shape[1] - 1)).view_as(around)


def alike(around: Tensor, label: Tensor, diagonal: float) -> Tensor:
    """Count the neighbours that have `label`, those across a corner with the weight `diagonal`."""
    same = (around == label[..., None]).double()
    return same[..., :4].sum(-1) + diagonal * same[..., 4:].sum(-1)
