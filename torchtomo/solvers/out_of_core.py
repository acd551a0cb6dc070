"""Filtered back-projection on a GPU, of readings and images that stay on the CPU and need not fit there."""

import math
from functools import partial

import torch
from torch import Tensor

from ..devices import free_memory
from ..geometry import Beam3D, Grid
from ..geometry.beam3d import lies_on_its_side
from .conveyor import Conveyor
from .fdk import filled, kept_views, turned
from .planar import PlanarFBP
from .stacked import volume_fbp

# Of the free memory. One slab is copied while the next is summed, and the other half is left for the views.
_SLAB_SHARE = 1 / 4
_PIECE = 2**24  # readings or pixels of a stack at a time


def volume_in_slabs(
    beam: Beam3D, grid: Grid, b: Tensor, ignore: Tensor | None, window: str, backend: str | None, device: torch.device
) -> Tensor:
    """Reconstruct each slab from the detector rows that it reaches, a group of views at a time."""
    if lies_on_its_side(beam):
        beam, b, ignore = turned(beam), b.transpose(-3, -1), None if ignore is None else ignore.transpose(-3, -1)
    # A gap may be filled from rows beyond those of a slab.
    b, kept = (b, None) if ignore is None else (filled(b, ignore), kept_views(ignore))
    volume, like = b.new_empty(*b.shape[:-3], *grid.shape), torch.empty(0, dtype=b.dtype, device=device)
    volumes, free = volume.view(-1, *grid.shape), free_memory(device)
    height = grid.shape[0] if free is None else max(1, int(grid.shape[0] * _SLAB_SHARE * free / volume.nbytes))

    with Conveyor(device) as conveyor:

        def read(rows: slice, views: slice | Tensor) -> Tensor:
            return conveyor.upload(b[..., rows, views, :])

        for first in range(0, grid.shape[0], height):
            slices = slice(first, min(first + height, grid.shape[0]))
            its_beam, its_grid, rows = beam.slab(grid, slices)
            plan = volume_fbp(its_beam, its_grid, window, like)
            slab = plan.from_views(partial(read, rows), b.shape[:-3], kept, backend)
            conveyor.download(slab.view(-1, *slab.shape[-3:]), volumes[:, slices])
    return volume


def stack_in_pieces(
    fbp: PlanarFBP, grid: Grid, b: Tensor, ignore: Tensor | None, backend: str | None, device: torch.device
) -> Tensor:
    """Reconstruct some slices at a time."""
    sinograms, images = b.reshape(-1, *b.shape[-2:]), b.new_empty(*b.shape[:-2], *grid.shape)
    masks = None if ignore is None else ignore.expand_as(b).reshape_as(sinograms)
    count = max(1, _PIECE // max(math.prod(b.shape[-2:]), math.prod(grid.shape)))
    with Conveyor(device) as conveyor:
        for first in range(0, len(sinograms), count):
            some = slice(first, first + count)
            found = fbp(
                conveyor.upload(sinograms[some]), None if masks is None else conveyor.upload(masks[some]), backend
            )
            conveyor.download(found, images.view(-1, *grid.shape)[some])
    return images
