"""Flat images and volumes, and their neighbourhoods.

An image is stored with a frame: one more pixel on every side, which no ray meets and no move changes. So every real
pixel has all its neighbours at fixed offsets in memory.
"""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..arguments import check_choice
from ..kernels.samplers.state import Neighbours
from ..solvers.levels import MOST_LEVELS

OUTSIDE = MOST_LEVELS  # a label for the frame that equals no level's, so that the image's edge favours none of them


@dataclass(frozen=True)
class Lattice:
    """The layout of images of `shape`, which has one to three axes. `sides` are a pixel's, unless all are 1."""

    shape: tuple[int, ...]
    sides: tuple[float, ...] | None = None

    @property
    def extent(self) -> tuple[int, ...]:
        """``(rows, cols)`` or ``(slices, rows, cols)``. A one-dimensional image is a single row."""
        return self.shape if len(self.shape) > 1 else (1, *self.shape)

    @property
    def ndim(self) -> int:
        return len(self.extent)

    @property
    def framed(self) -> tuple[int, ...]:
        return tuple(n + 2 for n in self.extent)

    @property
    def size(self) -> int:
        """The number of pixels, those of the frame included."""
        return math.prod(self.framed)

    @property
    def strides(self) -> tuple[int, ...]:
        return tuple(math.prod(self.framed[axis + 1 :]) for axis in range(self.ndim))

    def frame(self, images: Tensor, fill: float = 0) -> Tensor:
        """Turn ``(..., *shape)`` into ``(n, size)``."""
        return pad(images.reshape(-1, *self.extent), (1, 1) * self.ndim, value=fill).flatten(1)

    def inner(self, images: Tensor) -> Tensor:
        """View ``(..., size)`` as ``(..., *extent)``."""
        return images.unflatten(-1, self.framed)[..., *[slice(1, -1)] * self.ndim]

    def unframe(self, images: Tensor) -> Tensor:
        """Turn ``(..., size)`` into ``(..., *shape)``."""
        return self.inner(images).reshape(*images.shape[:-1], *self.shape)

    def check_neighbours(self, count: int) -> int:
        """Return the size of the neighbourhood that the option `neighbours` asks for."""
        choices = {4: 4, 8: 8} if self.ndim == 2 else {6: 6, 26: 26, 4: 6, 8: 26}
        check_choice("neighbours", count, choices)
        return choices[int(count)]

    def neighbours(self, count: int, device: torch.device) -> Neighbours:
        """Return the table of all neighbours, with bonds to the nearest `count`.

        A bond is the reciprocal of the distance, which makes the energy of a boundary nearly the same in any direction.
        """
        steps = torch.tensor(self._steps(), device=device)
        lengths = steps * torch.tensor(self.sides or 1, dtype=torch.float64, device=device)
        bonds = (1 / lengths.square().sum(1)).sqrt()
        bonds[count:] = 0
        return Neighbours((steps * steps.new_tensor(self.strides)).sum(1), bonds)

    def potts(self, labels: Tensor, neighbours: Neighbours) -> Tensor:
        """Return the sum of the bonds between unlike labels, for each of ``(n, size)`` images."""
        x, axes = self.inner(labels), tuple(range(1, self.ndim + 1))
        ends = {-1: slice(None, -1), 0: slice(None), 1: slice(1, None)}
        total = neighbours.bonds.new_zeros(len(labels))
        for step, bond in zip(self._steps(), neighbours.bonds.tolist(), strict=True):
            if bond and step > (0,) * self.ndim:  # each pair once
                here, there = x[:, *(ends[-d] for d in step)], x[:, *(ends[d] for d in step)]
                total += bond * (here != there).count_nonzero(axes).double()
        return total

    def _steps(self) -> list[tuple[int, ...]]:
        """Return the steps to the neighbours, nearest first."""
        return sorted(itertools.product((-1, 0, 1), repeat=self.ndim), key=lambda step: sum(map(abs, step)))[1:]
