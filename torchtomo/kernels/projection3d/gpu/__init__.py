"""The projector of volumes on a GPU, in Triton. Neither direction adds atomically, so each call gives the same bits."""

import math
from functools import cache

import torch
from torch import Tensor
from triton import cdiv, next_power_of_2

from ... import warps
from ...projection.gpu.arranging import innermost
from ...projection.rays import Product, Rays, empty_arranged
from . import adjoint, forward, passes

_WARPS = 4  # of a forward program: neighbouring bins, which share the voxels between them in the cache
_FEWEST_LANES = 8  # along memory: a sector of 32 bytes
# The rows or slices of a thread, which share what is worked out for a column. More would spill from its registers.
_FORWARD_REPEATS = {passes.UPRIGHT: 4, passes.LEANING: 2, passes.STEEP: 2}
_ADJOINT_REPEATS = 8
_SHARED_WORK = 2.0  # for a column, as a multiple of the work for one row or slice
_TRANSPOSED_SIDE = 32
# The planes of one launch take at most this many times the readings, and this many times the volume, which keeps the
# peak of ``A.T(A(x))`` under 2.5 times both.
_PLANES_PER_READING, _PLANES_PER_VOXEL = 1.4, 0.4
# A voxel's reach is narrowed by so many roundings, lest a ray without a weight make its window larger. The derivatives
# jump at the window's edge, so theirs is widened by a share.
_NARROWING, _WIDENING = 8, 0.05


def prepare(rays: Rays, dtype: torch.dtype, device: torch.device) -> Product:
    """Return the product with the weights of `reference`."""
    return _Projector(rays, dtype, device)


class _Projector:
    def __init__(self, rays: Rays, dtype: torch.dtype, device: torch.device) -> None:
        self.shape, self.data_shape = rays.grid.shape, rays.data_shape
        self.terms, n_rows, n_views, n_bins = (1, *rays.data_shape)[-4:]
        self.sizes = n_views, n_bins, n_rows
        working = warps.working_dtype(dtype, *self.shape, n_rows, n_bins)
        found = passes.describe(rays, 1 - _NARROWING * torch.finfo(working).eps if self.terms == 1 else 1 + _WIDENING)
        self.rays, self.labels = found.rays.contiguous().to(device), found.labels.to(device)
        self.table, self.kind = found.table.to(working).to(device), found.kind
        rows_per_slice = float(found.table[:, passes.SHADOW + 4].abs().min())
        self.seen = math.ceil(n_rows / max(rows_per_slice, n_rows / self.shape[0]))  # slices, in one view
        self.sides = torch.tensor(rays.grid.spacing, dtype=working, device="cpu").to(device)

    def __call__(self, x: Tensor, is_adjoint: bool) -> Tensor:
        shape, is_plain = (len(x), *(self.shape if is_adjoint else self.data_shape)), x.is_contiguous()
        result = x.new_empty(shape) if is_plain else empty_arranged(x, shape, 3)
        method = (
            self._project if not is_adjoint else self._back_project if self.terms == 1 else self._back_project_terms
        )
        method(x, result, is_plain)
        return result

    def _project(self, volumes: Tensor, readings: Tensor, is_plain: bool) -> None:
        n_views, n_bins, n_rows = self.sizes
        lanes, repeats = _column(n_rows, n_rows, _FORWARD_REPEATS[self.kind] if self.terms == 1 else 1)
        bins = _WARPS * warps.lane_count() // lanes
        programs = len(volumes) * n_views * cdiv(n_bins, bins) * cdiv(n_rows, lanes * repeats)
        arguments = innermost(volumes, self.shape[0]), readings, self.rays, self.sides, *self.sizes, *self.shape
        index = warps.index_type(math.prod(side + 1 for side in self.shape))
        constants = self.kind, self.terms, is_plain, min(self.shape) == 1, index, lanes, bins, repeats
        forward.project[(programs,)](*arguments, *constants, num_warps=_WARPS, **warps.UNFUSED)

    def _back_project(self, readings: Tensor, volumes: Tensor, is_plain: bool) -> None:
        (n_views, n_bins, n_rows), n_passes = self.sizes, len(self.labels)
        pitch = max(n_rows, 2)
        room = _PLANES_PER_READING * n_views + _PLANES_PER_VOXEL * math.prod(self.shape) / (n_bins * pitch)
        # A launch adds to the volume, so in half precision a second one would round twice.
        at_once = n_passes if volumes.itemsize < 4 else min(n_passes, int(room))
        planes, index = self.table.new_empty(len(readings) * at_once, n_bins, pitch), warps.index_type(n_bins * pitch)
        programs, tile = self._tiles(len(volumes), _ADJOINT_REPEATS)
        blocks = len(readings) * cdiv(n_bins, _TRANSPOSED_SIDE) * cdiv(pitch, _TRANSPOSED_SIDE)
        for first in range(0, n_passes, at_once):
            count = min(at_once, n_passes - first)
            arguments = readings, planes, self.rays, self.sides, self.labels, first, count, *self.sizes
            adjoint.scale[(blocks * count,)](*arguments, self.kind, is_plain, _TRANSPOSED_SIDE, _TRANSPOSED_SIDE)
            sizes = first, count, n_bins, n_rows, *self.shape
            adjoint.gather[(programs,)](
                planes, volumes, self.table, *sizes, self.kind, is_plain, index, *tile, num_warps=1, **warps.UNFUSED
            )

    def _back_project_terms(self, readings: Tensor, volumes: Tensor, is_plain: bool) -> None:
        programs, tile = self._tiles(len(volumes), 1)
        arguments = readings, volumes, self.rays, self.sides, self.labels, self.table, len(self.labels), *self.sizes
        adjoint.gather_terms[(programs,)](
            *arguments, *self.shape, self.kind, self.terms, is_plain, *tile, num_warps=1, **warps.UNFUSED
        )

    def _tiles(self, batch: int, most_repeats: int) -> tuple[int, tuple[int, int, int]]:
        """Return the number of programs that cover the volumes, and the lanes, columns and repeats of each."""
        slices, rows, cols = self.shape
        lanes, repeats = _column(slices, self.seen, most_repeats)
        columns = warps.lane_count() // lanes
        return batch * cdiv(slices, lanes * repeats) * rows * cdiv(cols, columns), (lanes, columns, repeats)


@cache
def _column(count: int, seen: int, most_repeats: int) -> tuple[int, int]:
    """Return how many lanes of a warp share a column of so many rows or slices, and how many of those each takes.

    A tall tile shares most work, and a short one wastes least beyond the column's end, or beyond the part of it that
    is `seen` in a view, as in a helix.
    """
    tiles = [(lanes, most_repeats) for lanes in (32, 16, _FEWEST_LANES)]
    tiles += [(min(_FEWEST_LANES, next_power_of_2(count)), repeats) for repeats in (4, 2, 1) if repeats <= most_repeats]

    def cost(tile: tuple[int, int]) -> float:
        lanes, repeats = tile
        return min(cdiv(count, lanes * repeats), seen / (lanes * repeats) + 1) * lanes * (repeats + _SHARED_WORK)

    return min(tiles, key=cost)
