"""The CPU projector: choose the kernels for a geometry, keep their tables, and share the work among threads."""

import itertools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from ...permute import CAN_PICK, WIDTH
from ..models import JOSEPH, LINE
from . import batch, general, tiles, windows

# Tables take about 25 bytes a ray in each direction. Those of more rays are made anew, a chunk at a time, in each call.
_MOST_KEPT_RAYS = 2**19
# Slices that share one pass over the weights. More would push their bands out of the cache.
_SLICES = 4
_FEWEST_VIEWS_IN_BATCH, _FEWEST_SLICES_IN_BATCH = 16, 12
# Fewer steps than this take less time than waking another thread. A step is dearer in narrow registers.
_FEWEST_SHARED_STEPS = 2**21 if WIDTH == 16 else 2**19
# With AVX2 a look-up in two registers takes three instructions, and scattering is faster than `tiles`.
_TILES_PAY = WIDTH == 16
# Up to this side, float32 positions stay within the margins of the windows.
_LONGEST_SIDE = 2**15


class Plan:
    """A projector on C-contiguous stacks. Rays come as in `torchtomo.kernels.projection.reference`.

    The line and joseph models in float32 run in `windows` and `tiles` where the CPU and the rays allow, and all else in
    the kernels behind `general`. Results never depend on the number of threads. For those two models in float32, on
    any CPU, a slice in a stack of fewer than 12 comes out bit for bit as it does alone.
    """

    def __init__(
        self, pencil: np.ndarray, coordinates: np.ndarray, shape: tuple[int, int], pixel_size: float, model: int
    ) -> None:
        self._geometry = pencil, coordinates, shape, pixel_size, model
        self._shape, self._data_shape = shape, (len(pencil), len(coordinates))
        self._thin = model in (LINE, JOSEPH)
        self._windows = CAN_PICK and self._thin and max(shape) <= _LONGEST_SIDE
        self._tiles = self._windows and _TILES_PAY and tiles.suits(pencil, coordinates, shape)
        self._chunks = general.chunks(*self._data_shape)
        self._keeps = len(pencil) * len(coordinates) <= _MOST_KEPT_RAYS
        self._tables: dict[Any, tuple[np.ndarray, ...]] = {}

    def forward(self, images: np.ndarray) -> np.ndarray:
        """Project images (slices, rows, cols) to sinograms (slices, views, bins)."""
        return self._apply(images, general.forward, self._with_windows if self._windows else None)

    def adjoint(self, sinograms: np.ndarray) -> np.ndarray:
        """Apply the transpose of `forward`."""
        return self._apply(sinograms, general.adjoint, self._with_tiles if self._tiles else None)

    def _apply(
        self, stack: np.ndarray, plain: Callable[..., np.ndarray], special: Callable[[np.ndarray], np.ndarray] | None
    ) -> np.ndarray:
        if not self._thin or stack.dtype != np.float32:
            return plain(stack, *self._geometry)
        special = special or (lambda slices: plain(slices, *self._geometry, as_alone=True))
        # Vectors of slices are faster still, if they are well filled and enough views pay for the filling.
        spare = len(stack) % batch.SLICES
        if self._data_shape[0] < _FEWEST_VIEWS_IN_BATCH or len(stack) == spare < _FEWEST_SLICES_IN_BATCH:
            return special(stack)
        if 0 < spare < _FEWEST_SLICES_IN_BATCH:
            return np.concatenate([plain(stack[:-spare], *self._geometry), special(stack[-spare:])])
        return plain(stack, *self._geometry)

    def _with_windows(self, images: np.ndarray) -> np.ndarray:
        sinograms = np.zeros((len(images), *self._data_shape), np.float32)
        groups, threads = self._share(sinograms)
        parts = -(-threads // (2 * len(groups) * len(self._chunks)))

        def task(slices: slice, views: tuple[int, int], axis: int, part: int) -> None:
            windows.forward(images[slices], sinograms[slices], *self._table(windows, views, axis), axis, part, parts)

        general.run(task, itertools.product(groups, self._chunks, (0, 1), range(parts)), threads)
        return sinograms

    def _with_tiles(self, sinograms: np.ndarray) -> np.ndarray:
        images = np.zeros((len(sinograms), *self._shape), np.float32)
        groups, threads = self._share(sinograms)
        parts = 1 if len(groups) % threads == 0 else threads

        def task(slices: slice, axes: tuple[int, ...], part: int) -> None:
            for axis, views in itertools.product(axes, self._chunks):
                tiles.adjoint(images[slices], sinograms[slices], *self._table(tiles, views, axis), axis, part, parts)

        # Bands of rows cross bands of columns, so threads that share a slice take the two axes in turn.
        for axes in [(0, 1)] if parts == 1 else [(0,), (1,)]:
            general.run(task, itertools.product(groups, [axes], range(parts)), threads)
        return images

    def _share(self, sinograms: np.ndarray) -> tuple[list[slice], int]:
        """Return the groups of slices and the number of threads."""
        threads = general.threads_for(sinograms.size * max(self._shape), _FEWEST_SHARED_STEPS)
        n, count = len(sinograms), -(-len(sinograms) // _SLICES)
        return [slice(n * i // count, n * (i + 1) // count) for i in range(count)], threads

    def _table(self, kernels: ModuleType, views: tuple[int, int], axis: int) -> tuple[np.ndarray, ...]:
        key = kernels, views, axis
        table = self._tables.get(key) or kernels.pack(*self._geometry, views, axis)
        if self._keeps:
            self._tables[key] = table
        return table
