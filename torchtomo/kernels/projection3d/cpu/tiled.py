"""Run the float32 kernels of `forward` and `adjoint` over the tiles of a volume, on threads."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...permute import WIDTH
from ...projection.cpu.general import run, threads_for
from . import adjoint, forward, sheets, tiles
from .tiles import Box, aligned

Range = tuple[int, int]

# Fewer steps than this take less time than waking another thread.
_FEWEST_SHARED_STEPS = 2**20
# Detector rows that are projected together, and slices that are back-projected together.
_ROWS, _SLICES = 128, 160
# Voxels of a tile, which must stay in a core's own cache.
_TILE_VOXELS = 2**17
# Readings are copied a few views at a time: this many, or an eighth of the volume and the data if that is more.
_CHUNK_READINGS = 2**21
# A sheet takes 120 bytes. The tables of more are made anew, a chunk at a time, in each call.
_MOST_KEPT_SHEETS = 2**15
# Up to this side, a voxel's place in a tile's buffer is a whole number in float32.
_LONGEST_SIDE = 2**13


class TiledProjector:
    """Projects volumes (batch, slices, rows, cols) to readings (batch, rows, views, bins), if the geometry `suits`."""

    def __init__(
        self, rays: np.ndarray, matrices: np.ndarray, shape: Sequence[int], data_shape: Sequence[int], pixel_size: float
    ) -> None:
        self._shape, self._pixel_size = tuple(shape), pixel_size
        self._n_rows, self._n_views, self._n_bins = data_shape
        # Sheets need rows that run down the slices. If they run up, they are read in reverse.
        self._upside_down = bool(rays[0, :, 1, 0].sum() < 0)
        if self._upside_down:
            rays, matrices = rays.copy(), matrices.copy()
            rays[:, :, 0] += (self._n_rows - 1) * rays[:, :, 1]
            rays[:, :, 1] *= -1
            matrices[:, 1] = (self._n_rows - 1) * matrices[:, 2] - matrices[:, 1]
        self._rays, self._matrices = rays, matrices
        readings = math.prod(data_shape)
        self._chunks = _split(self._n_views, -(-readings // max(_CHUNK_READINGS, (readings + math.prod(shape)) // 8)))
        self._tables: dict[Range, tuple[np.ndarray, np.ndarray, int]] = {}

    @cached_property
    def kind(self) -> int:
        """Whether the sheets are upright, leaning or unsuitable."""
        # Interpolation reaches a voxel beyond the volume, and that too must lie in front of the source.
        corners = np.array(list(itertools.product(*((-1, n) for n in self._shape), [1])))
        if max(self._shape) > _LONGEST_SIDE or (self._matrices[:, 2] @ corners.T <= 0).any():
            return sheets.UNSUITABLE
        return max(self._table(views)[2] for views in self._chunks)

    @property
    def suits(self) -> bool:
        return self.kind != sheets.UNSUITABLE

    def forward(self, volumes: np.ndarray) -> np.ndarray:
        """Project C-contiguous float32 volumes."""
        readings = aligned((len(volumes), self._n_rows, self._n_views, self._n_bins), np.empty)
        threads, bands = self._threads(readings), _split(self._n_rows, -(-self._n_rows // _ROWS), WIDTH)
        # Each task copies the slices that it reaches, so views are split no further than the threads need.
        tasks = -(-len(volumes) * len(bands) * len(self._chunks) // threads) * threads
        chunks = _split(self._n_views, -(-tasks // (len(volumes) * len(bands))))

        def task(member: int, views: Range, rows: Range) -> None:
            self._project(volumes[member], readings[member], views, rows)

        run(task, itertools.product(range(len(volumes)), chunks, bands), threads)
        return readings

    def adjoint(self, readings: np.ndarray) -> np.ndarray:
        """Apply the transpose of `forward`."""
        volumes, threads = aligned((len(readings), *self._shape), np.empty), self._threads(readings)
        among_members = threads if len(volumes) % threads == 0 else 1

        def task(member: int) -> None:
            for views in self._chunks:
                self._back_project(volumes[member], readings[member], views, threads // among_members)

        run(task, zip(range(len(volumes))), among_members)
        return volumes

    def _project(self, volume: np.ndarray, readings: np.ndarray, views: Range, rows: Range) -> None:
        (table, starts, _), (box, size) = self._table(views), tiles.readings_layout(rows, views, self._n_bins)
        columns = aligned(size)
        top, bottom = sheets.slices_reached(table, *rows, len(volume))
        if top < bottom:
            first, size = tiles.tile_layout(top, bottom, *self._sides(min(_ROWS, len(volume))))
            geometry = table, starts, self._matrices[slice(*views)]
            forward.project(
                volume, aligned(size), first, columns, box, *geometry, aligned(forward.SCRATCH), self._leaning
            )
        self._weigh(columns, box)
        tiles.exchange(readings, columns, box, True, self._upside_down)

    def _back_project(self, volume: np.ndarray, readings: np.ndarray, views: Range, threads: int) -> None:
        table, starts, _ = self._table(views)
        box, size = tiles.readings_layout((0, self._n_rows), views, self._n_bins)
        columns, (first_tile, tile_size, corners) = aligned(size), self._tiles

        def read(first: int, end: int) -> None:
            part = box._replace(first_row=views[0] + first, end_row=views[0] + end)
            tiles.exchange(readings, columns[first * box.row_stride :], part, False, self._upside_down)
            self._weigh(columns[first * box.row_stride :], part)

        def spread(first: int, end: int) -> None:
            voxels, scratch = aligned(tile_size), aligned(adjoint.scratch_size(self._n_rows))
            geometry = table, starts, self._matrices[slice(*views)], scratch, self._leaning
            adjoint.back_project(volume, corners[first:end], voxels, first_tile, columns, box, *geometry)

        run(read, _split(views[1] - views[0], threads), threads)
        run(spread, _split(len(corners), 1 if threads == 1 else 2 * threads), threads)

    @property
    def _leaning(self) -> bool | None:
        return None if self.kind == sheets.UPRIGHT else True

    @cached_property
    def _tiles(self) -> tuple[Box, int, np.ndarray]:
        """The adjoint's first tile, the size of its buffer, and the corners of all."""
        depth = _split(self._shape[0], -(-self._shape[0] // _SLICES), WIDTH)[0][1]
        sides = depth, *self._sides(depth)
        corners = itertools.product(*(range(0, n, side) for n, side in zip(self._shape, sides, strict=True)))
        return *tiles.tile_layout(0, *sides), np.array(list(corners))

    def _sides(self, depth: int) -> tuple[int, int]:
        width = _even_side(self._shape[2], tiles.SIDE)
        return _even_side(self._shape[1], min(tiles.SIDE, _TILE_VOXELS // (depth * width))), width

    def _threads(self, readings: np.ndarray) -> int:
        return threads_for(readings.size * max(self._shape[1:]), _FEWEST_SHARED_STEPS)

    def _weigh(self, columns: np.ndarray, box: Box) -> None:
        rays = self._rays[box.first_row : box.end_row]
        sheets.weigh(columns, box.col_stride, rays, self._n_bins, box.top, box.bottom, self._pixel_size)

    def _table(self, views: Range) -> tuple[np.ndarray, np.ndarray, int]:
        if views in self._tables:
            return self._tables[views]
        table = sheets.tabulate(self._rays[slice(*views)], self._shape, self._n_rows, self._n_bins)
        if self._n_views * self._n_bins <= _MOST_KEPT_SHEETS:
            self._tables[views] = table
        return table


def _split(length: int, parts: int, multiple: int = 1) -> list[Range]:
    """Split a length into at most so many ranges, all but the last of one length, which is a multiple of a number."""
    size = -(-length // (parts * multiple)) * multiple
    return [(first, min(first + size, length)) for first in range(0, length, size)]


def _even_side(length: int, most: int) -> int:
    return _split(length, -(-length // most))[0][1]
