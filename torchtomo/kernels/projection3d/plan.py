"""The CPU projector for volumes: choose the kernels for a geometry, and share the work among threads."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..permute import WIDTH
from ..projection.bands import aligned_zeros
from ..projection.cpu import run, threads_for
from . import adjoint, forward, general, sheets, tiles

Range = tuple[int, int]

# Fewer steps than these take less time than waking another thread.
_FEWEST_SHARED_STEPS, _FEWEST_SHARED_SINGLE_STEPS = 2**20, 2**16
# Detector rows that are projected together, and slices that are back-projected together.
_ROWS, _SLICES = 128, 256
# Voxels of a tile, which must stay in a core's own cache.
_TILE_VOXELS = 2**17
# Readings are copied a few views at a time: at least this many, or an eighth of the volume and the data.
_CHUNK_READINGS = 2**21
# A sheet takes about 100 bytes. The tables of more are made anew, a chunk at a time, in each call.
_MOST_KEPT_SHEETS = 2**15
# Up to this side, a voxel's place in a tile's buffer is a whole number in float32.
_LONGEST_SIDE = 2**13


class Plan:
    """A projector on C-contiguous stacks. Rays come as in `torchtomo.kernels.projection3d.joseph`.

    Plain projections in float32 run sheet by sheet where the rays allow, and all else ray by ray. Results depend
    neither on the number of threads nor on the other volumes of a batch.
    """

    def __init__(
        self,
        rays: np.ndarray,
        matrices: np.ndarray,
        shape: tuple[int, ...],
        data_shape: tuple[int, ...],
        pixel_size: float,
    ) -> None:
        self._rays, self._shape, self._data_shape, self._pixel_size = rays, shape, data_shape, pixel_size
        self._sheets = SheetPlan(rays, matrices, shape, data_shape[1:], pixel_size) if data_shape[0] == 1 else None

    def forward(self, volumes: np.ndarray) -> np.ndarray:
        """Project volumes (batch, slices, rows, cols) to readings (batch, terms, rows, views, bins)."""
        readings = np.empty((len(volumes), *self._data_shape), volumes.dtype)
        if self._sheets and volumes.dtype == np.float32 and self._sheets.suits:
            self._sheets.forward(volumes, readings[:, 0])
        else:
            self._ray_by_ray(general.forward, volumes, readings)
        return readings

    def adjoint(self, readings: np.ndarray) -> np.ndarray:
        """Apply the transpose of `forward`."""
        if self._sheets and readings.dtype == np.float32 and self._sheets.suits:
            volumes = np.empty((len(readings), *self._shape), np.float32)
            self._sheets.adjoint(volumes, readings[:, 0])
        else:
            volumes = np.zeros((len(readings), *self._shape), readings.dtype)
            self._ray_by_ray(general.adjoint, volumes, readings)
        return volumes

    def _ray_by_ray(self, kernel: Callable[..., None], volumes: np.ndarray, readings: np.ndarray) -> None:
        threads = threads_for(readings.size * max(self._shape), _FEWEST_SHARED_SINGLE_STEPS)
        parts = 1 if len(volumes) % threads == 0 else threads

        def task(member: int, part: int) -> None:
            kernel(volumes[member], readings[member], self._rays, self._pixel_size, part, parts)

        run(task, itertools.product(range(len(volumes)), range(parts)), threads)


class SheetPlan:
    """The float32 kernels of `forward` and `adjoint`, on readings of shape (batch, rows, views, bins)."""

    def __init__(
        self,
        rays: np.ndarray,
        matrices: np.ndarray,
        shape: tuple[int, ...],
        data_shape: tuple[int, ...],
        pixel_size: float,
    ) -> None:
        self._shape, self._pixel_size = shape, pixel_size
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
        self._n_chunks = -(-readings // max(_CHUNK_READINGS, (readings + math.prod(shape)) // 8))
        self._tables: dict[Range, tuple[np.ndarray, np.ndarray, int]] = {}

    @cached_property
    def kind(self) -> int:
        """Whether the sheets are upright, leaning or unsuitable."""
        # Interpolation reaches a voxel beyond the volume, and that too must lie in front of the source.
        corners = itertools.product(*((-1, n) for n in self._shape), [1])
        if max(self._shape) > _LONGEST_SIDE or (self._matrices[:, 2] @ np.array(list(corners)).T <= 0).any():
            return sheets.UNSUITABLE
        return max(self._table(views)[2] for views in _split(self._n_views, self._n_chunks))

    @property
    def suits(self) -> bool:
        return self.kind != sheets.UNSUITABLE

    def forward(self, volumes: np.ndarray, readings: np.ndarray) -> None:
        """Fill the readings."""
        threads, bands = self._threads(readings), _split(self._n_rows, -(-self._n_rows // _ROWS), WIDTH)
        # Each task copies the slices that it reaches, so views are split no further than the threads need.
        tasks = -(-len(volumes) * len(bands) * self._n_chunks // threads) * threads
        chunks = _split(self._n_views, max(self._n_chunks, -(-tasks // (len(volumes) * len(bands)))))

        def task(member: int, views: Range, rows: Range) -> None:
            table, starts, _ = self._table(views)
            columns, box = self._columns(rows, views)
            slices = sheets.slices_reached(table, *rows, self._shape)
            if slices[0] < slices[1]:
                geometry = table, starts, self._matrices[slice(*views)], self._leaning
                forward.project(volumes[member], slices, self._sides, columns, box.col_stride, rows, *geometry)
            self._weigh(columns, box)
            tiles.exchange(readings[member], columns, box, True, self._upside_down)

        run(task, itertools.product(range(len(volumes)), chunks, bands), threads)

    def adjoint(self, volumes: np.ndarray, readings: np.ndarray) -> None:
        """Fill the volumes."""
        threads = self._threads(readings)
        if len(volumes) % threads == 0:
            run(lambda volume, data: self._back_project(volume, data, 1), zip(volumes, readings, strict=True), threads)
        else:
            for volume, data in zip(volumes, readings, strict=True):
                self._back_project(volume, data, threads)

    def _back_project(self, volume: np.ndarray, readings: np.ndarray, threads: int) -> None:
        for views in _split(self._n_views, self._n_chunks):
            self._back_project_views(volume, readings, views, threads)

    def _back_project_views(self, volume: np.ndarray, readings: np.ndarray, views: Range, threads: int) -> None:
        table, starts, _ = self._table(views)
        columns, box = self._columns((0, self._n_rows), views)
        sides, corners = self._tiling

        def read(first: int, end: int) -> None:
            part, some = (
                columns[first * box.row_stride :],
                box._replace(first_row=views[0] + first, end_row=views[0] + end),
            )
            tiles.exchange(readings, part, some, False, self._upside_down)
            self._weigh(part, some)

        def spread(first: int, end: int) -> None:
            geometry = self._n_rows, table, starts, self._matrices[slice(*views)], self._leaning
            adjoint.back_project(volume, corners[first:end], sides, columns, box.col_stride, *geometry, views[0] > 0)

        run(read, _split(views[1] - views[0], threads), threads)
        run(spread, _split(len(corners), 1 if threads == 1 else 4 * threads), threads)

    @property
    def _leaning(self) -> bool | None:
        return None if self.kind == sheets.UPRIGHT else True

    @cached_property
    def _sides(self) -> tuple[int, int]:
        return _even_side(self._shape[1], tiles.SIDE), _even_side(self._shape[2], tiles.SIDE)

    @cached_property
    def _tiling(self) -> tuple[tuple[int, int, int], np.ndarray]:
        depth = _split(self._shape[0], -(-self._shape[0] // _SLICES), WIDTH)[0][1]
        height = _even_side(self._shape[1], min(tiles.SIDE, _TILE_VOXELS // (depth * self._sides[1])))
        sides = depth, height, self._sides[1]
        return sides, np.array(list(itertools.product(*map(range, (0, 0, 0), self._shape, sides))))

    def _threads(self, readings: np.ndarray) -> int:
        return threads_for(
            readings.size * max(self._shape[1:]) + len(readings) * math.prod(self._shape), _FEWEST_SHARED_STEPS
        )

    def _columns(self, rows: Range, views: Range) -> tuple[np.ndarray, tiles.Tile]:
        """Return zeros for some readings with their rows innermost, and their layout."""
        stride = ((rows[1] - rows[0] + 15) // 16 | 1) * 16
        box = tiles.Tile(*rows, *views, 0, self._n_bins, 0, self._n_bins * stride, stride)
        return aligned_zeros((views[1] - views[0]) * box.row_stride + tiles.MARGIN, np.empty(0, np.float32)), box

    def _weigh(self, columns: np.ndarray, box: tiles.Tile) -> None:
        rays = self._rays[box.first_row : box.end_row]
        sheets.weigh(columns, box.col_stride, rays, self._n_bins, box.top, box.bottom, self._pixel_size)

    def _table(self, views: Range) -> tuple[np.ndarray, np.ndarray, int]:
        table = self._tables.get(views) or sheets.tabulate(
            self._rays[slice(*views)], self._shape, self._n_rows, self._n_bins
        )
        if self._n_views * self._n_bins <= _MOST_KEPT_SHEETS:
            self._tables[views] = table
        return table


def _split(length: int, parts: int, multiple: int = 1) -> list[Range]:
    """Split a length into at most so many ranges, all but the last of one length, which is a multiple of a number."""
    size = -(-length // (parts * multiple)) * multiple
    return [(first, min(first + size, length)) for first in range(0, length, size)]


def _even_side(length: int, most: int) -> int:
    return _split(length, -(-length // most))[0][1]
