"""Coarse images: square blocks of pixels that change as one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import pad

from .columns import Columns
from .problem import Problem


@dataclass(frozen=True, eq=False)
class Blocks:
    """The image in blocks of `side` pixels, a power of two. The last row and column of blocks may be cut short.

    A block keeps its value in its top left pixel, so images and samplers have one layout at every level.
    """

    problem: Problem
    side: int

    def corners(self, images: Tensor) -> Tensor:
        """View the pixels of ``(n, size)`` framed images that stand for the blocks."""
        return self.problem.lattice.inner(images)[..., :: self.side, :: self.side]

    def sums(self, images: Tensor) -> Tensor:
        """Add up ``(n, size)`` framed images within each block."""
        lattice, side = self.problem.lattice, self.side
        whole = pad(lattice.inner(images), (0, -lattice.cols % side, 0, -lattice.rows % side))
        return whole.unflatten(2, (-1, side)).unflatten(1, (-1, side)).sum((2, 4))

    def spread(self, values: Tensor) -> Tensor:
        """Return the framed images in which each pixel has its block's value."""
        lattice, side = self.problem.lattice, self.side
        pixels = values[:, :, None, :, None].expand(-1, -1, side, -1, side).flatten(3).flatten(1, 2)
        return lattice.frame(pixels[:, : lattice.rows, : lattice.cols])

    def inherit(self, values: Tensor) -> Tensor:
        """Give each block the value of the block of twice its side that it lies in."""
        rows, cols = self.areas.shape[1:]
        return values.repeat_interleave(2, 1).repeat_interleave(2, 2)[:, :rows, :cols]

    @cached_property
    def areas(self) -> Tensor:
        """The number of pixels in each block, ``(1, block rows, block columns)``."""
        return self.sums(self.problem.data.new_ones(1, self.problem.lattice.size))

    def touching(self, mask: Tensor) -> Tensor:
        """Return which blocks hold a pixel of a framed mask."""
        return self.sums(mask) > 0

    def at_corners(self, values: Tensor) -> Tensor:
        """Return framed images that have the blocks' values at their corners, and zeros elsewhere."""
        images = values.new_zeros(len(values), self.problem.lattice.size)
        self.corners(images).copy_(values)
        return images

    @property
    def columns(self) -> Columns:
        """The matrix whose column for a block is the sum of those of its pixels."""
        return self.problem.columns if self.side == 1 else self.problem.columns.derived(self.side, self._merge)

    def _merge(self) -> Columns:
        problem, finer = self.problem, Blocks(self.problem, self.side // 2)
        pixels = torch.arange(problem.lattice.size)
        parts, corners = finer.corners(pixels), self.corners(pixels)
        blocks = torch.arange(len(parts))[:, None] // 2 * corners.shape[1] + torch.arange(parts.shape[1]) // 2
        matrix = finer.columns.to_scipy(problem.data.shape[1])
        places = parts.flatten().numpy().astype(np.int32), blocks.flatten().numpy().astype(np.int32)
        merge = scipy.sparse.csc_array((np.ones(parts.numel(), matrix.dtype), places), (len(pixels), corners.numel()))
        return Columns.of(matrix @ merge, corners.flatten(), len(pixels), problem.device)
