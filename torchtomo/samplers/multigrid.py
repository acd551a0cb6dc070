"""Coarse images: square or cubic blocks of pixels that change as one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .columns import Columns
from .inputs import Inputs
from .voxels import voxel_columns


@dataclass(frozen=True, eq=False)
class Blocks:
    """The image in blocks of `side` pixels, a power of two. The last blocks along an axis may be cut short.

    A block keeps its value in its first pixel, its corner, so images and samplers have one layout at every level.
    """

    inputs: Inputs
    side: int

    def corners(self, images: Tensor) -> Tensor:
        """View the pixels of ``(n, size)`` framed images that stand for the blocks."""
        lattice = self.inputs.lattice
        steps: list[Any] = [slice(None, None, self.side)] * lattice.ndim
        return lattice.inner(images)[..., *steps]

    def sums(self, images: Tensor) -> Tensor:
        """Add up ``(n, size)`` framed images within each block."""
        return block_sums(self.inputs.lattice.inner(images), self.side)

    def spread(self, values: Tensor) -> Tensor:
        """Return the framed images in which each pixel has its block's value."""
        return self.inputs.lattice.frame(_enlarge(values, self.side, self.inputs.lattice.extent))

    def inherit(self, values: Tensor) -> Tensor:
        """Give each block the value of the block of twice its side that it lies in."""
        return _enlarge(values, 2, tuple(-(-n // self.side) for n in self.inputs.lattice.extent))

    @cached_property
    def sizes(self) -> Tensor:
        """The number of pixels in each block, ``(1, *blocks along each axis)``."""
        sizes = self.inputs.data.new_ones(1)
        for n in self.inputs.lattice.extent:
            sizes = sizes[..., None] * (n - torch.arange(0, n, self.side, device=sizes.device)).clamp(max=self.side)
        return sizes

    def at_corners(self, values: Tensor) -> Tensor:
        """Return framed images that have the blocks' values at their corners, and zeros elsewhere."""
        images = values.new_zeros(len(values), self.inputs.lattice.size)
        self.corners(images).copy_(values)
        return images

    @property
    def columns(self) -> Columns:
        """The matrix whose column for a block is the sum of those of its pixels."""
        return self.inputs.columns if self.side == 1 else self.inputs.columns.derived(self.side, self._merge)

    def _merge(self) -> Columns:
        inputs, finer = self.inputs, Blocks(self.inputs, self.side // 2)
        if inputs.volume:
            dtype = inputs.columns.values.dtype
            return voxel_columns(*inputs.volume, self.side, dtype, inputs.device, inputs.needs_matrix)
        pixels = torch.arange(inputs.lattice.size, device="cpu")
        parts, corners = finer.corners(pixels), self.corners(pixels)
        blocks = finer.inherit(torch.arange(corners.numel(), device="cpu").view(1, *corners.shape))
        matrix = finer.columns.to_scipy(inputs.data.shape[1])
        places = parts.flatten().numpy().astype(np.int32), blocks.flatten().numpy().astype(np.int32)
        merge = scipy.sparse.csc_array((np.ones(parts.numel(), matrix.dtype), places), (len(pixels), corners.numel()))
        return Columns.of(matrix @ merge, corners.flatten(), len(pixels), inputs.device)


def block_sums(values: Tensor, side: int) -> Tensor:
    """Add up ``(n, *shape)`` in blocks whose side is a power of two. For a mask, say which blocks touch it."""
    for _ in range(side.bit_length() - 1):
        for axis in range(1, values.ndim):
            even, odd = (values[*[slice(None)] * axis, first::2] for first in (0, 1))
            values = even.clone()
            values.narrow(axis, 0, odd.shape[axis]).add_(odd)
    return values


def _enlarge(values: Tensor, factor: int, shape: tuple[int, ...]) -> Tensor:
    """Repeat each value `factor` times along every axis but the first, and cut the result to `shape`."""
    repeated = values[:, *(slice(None), None) * len(shape)].expand(-1, *(-1, factor) * len(shape))
    return repeated.reshape(len(values), *(factor * n for n in values.shape[1:]))[:, *map(slice, shape)]
