"""The CPU projector for volumes: choose the kernels for a geometry, and share the work among threads."""

import itertools
from collections.abc import Callable

import numpy as np

from ...projection.cpu.general import run, threads_for
from . import general
from .tiled import TiledProjector

# Fewer steps than this take less time than waking another thread.
_FEWEST_SHARED_STEPS = 2**16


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
        self._tiled = TiledProjector(rays, matrices, shape, data_shape[1:], pixel_size) if data_shape[0] == 1 else None

    def forward(self, volumes: np.ndarray) -> np.ndarray:
        """Project volumes (batch, slices, rows, cols) to readings (batch, terms, rows, views, bins)."""
        if self._tiled and volumes.dtype == np.float32 and self._tiled.suits:
            return self._tiled.forward(volumes)[:, None]
        readings = np.empty((len(volumes), *self._data_shape), volumes.dtype)
        self._ray_by_ray(general.forward, volumes, readings)
        return readings

    def adjoint(self, readings: np.ndarray) -> np.ndarray:
        """Apply the transpose of `forward`."""
        readings = readings.reshape(-1, *self._data_shape)
        if self._tiled and readings.dtype == np.float32 and self._tiled.suits:
            return self._tiled.adjoint(readings[:, 0])
        volumes = np.zeros((len(readings), *self._shape), readings.dtype)
        self._ray_by_ray(general.adjoint, volumes, readings)
        return volumes

    def _ray_by_ray(self, kernel: Callable[..., None], volumes: np.ndarray, readings: np.ndarray) -> None:
        threads = threads_for(readings.size * max(self._shape), _FEWEST_SHARED_STEPS)
        parts = 1 if len(volumes) % threads == 0 else threads

        def task(member: int, part: int) -> None:
            kernel(volumes[member], readings[member], self._rays, self._pixel_size, part, parts)

        run(task, itertools.product(range(len(volumes)), range(parts)), threads)
