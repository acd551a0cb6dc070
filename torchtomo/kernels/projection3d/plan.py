"""The CPU projector for volumes: choose the kernels for a geometry, and share the work among threads."""

import itertools

import numpy as np

from ..projection.cpu import run, threads_for
from . import general


class Plan:
    """A projector on C-contiguous stacks. Rays come as in `torchtomo.kernels.projection3d.joseph`."""

    def __init__(
        self,
        rays: np.ndarray,
        matrices: np.ndarray,
        shape: tuple[int, ...],
        data_shape: tuple[int, ...],
        pixel_size: float,
    ) -> None:
        self._rays, self._shape, self._data_shape, self._pixel_size = rays, shape, data_shape, pixel_size

    def forward(self, volumes: np.ndarray) -> np.ndarray:
        """Project volumes (batch, slices, rows, cols) to readings (batch, terms, rows, views, bins)."""
        readings = np.empty((len(volumes), *self._data_shape), volumes.dtype)
        self._ray_by_ray(general.forward, volumes, readings)
        return readings

    def adjoint(self, readings: np.ndarray) -> np.ndarray:
        """Apply the transpose of `forward`."""
        volumes = np.zeros((len(readings), *self._shape), readings.dtype)
        self._ray_by_ray(general.adjoint, volumes, readings)
        return volumes

    def _ray_by_ray(self, kernel, volumes: np.ndarray, readings: np.ndarray) -> None:
        threads = threads_for(readings.size * max(self._shape), 2**16)
        parts = 1 if len(volumes) % threads == 0 else threads

        def task(member: int, part: int) -> None:
            kernel(volumes[member], readings[member], self._rays, self._pixel_size, part, parts)

        run(task, itertools.product(range(len(volumes)), range(parts)), threads)
