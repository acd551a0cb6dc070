"""The general CPU projector, for any model, precision and CPU: the kernels for one, few and many slices, on threads.

No two threads write to the same reading or pixel, and each sum has a fixed order, so results do not depend on the
number of threads. ``as_alone``, for thin rays, also keeps a slice's rounding from depending on the other slices.
Rays come as in `torchtomo.kernels.projection.reference`.
"""

import itertools
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse

from ...threads import run_tasks, thread_count
from ..models import STRIP
from . import batch, few, single
from .matrix import list_weights

# Rays that are traced at a time: enough to pay for copying the image through the band, few enough to stay in cache.
_CHUNK_RAYS = 2**16
# Fewer slices than this are faster one by one than as a partly filled vector.
_FEWEST_IN_BATCH = 5
# Fewer steps than this take less time than waking another thread.
_FEWEST_SHARED_STEPS = 2**19


def forward(
    images: np.ndarray,
    pencil: np.ndarray,
    coordinates: np.ndarray,
    shape: tuple[int, int],
    pixel_size: float,
    model: int,
    as_alone: bool = False,
) -> np.ndarray:
    """Project C-contiguous float images (slices, rows, cols) to sinograms (slices, views, bins)."""
    sinograms = np.zeros((len(images), len(pencil), len(coordinates)), images.dtype)
    groups, threads = _groups(len(images), as_alone), threads_for(sinograms.size * max(shape))
    ranges = chunks(len(pencil), len(coordinates), at_least=-(-threads // max(1, len(groups))))
    geometry = pencil, coordinates, _edges(coordinates, model), pixel_size, model

    def task(group: tuple[ModuleType, slice], views: tuple[int, int], axis: int) -> None:
        kernels, slices = group
        kernels.forward(images[slices], sinograms[slices], *geometry, views, axis)

    run(task, itertools.product(groups, ranges, (0, 1)), threads)
    return sinograms


def adjoint(
    sinograms: np.ndarray,
    pencil: np.ndarray,
    coordinates: np.ndarray,
    shape: tuple[int, int],
    pixel_size: float,
    model: int,
    as_alone: bool = False,
) -> np.ndarray:
    """Apply the transpose of `forward`."""
    images = np.zeros((len(sinograms), *shape), sinograms.dtype)
    groups = _small_groups(len(images)) if as_alone else _groups(len(images))
    threads = threads_for(sinograms.size * max(shape))
    parts = 1 if len(groups) % threads == 0 else threads
    geometry = pencil, coordinates, _edges(coordinates, model), pixel_size, model

    def task(group: tuple[ModuleType, slice], axis: int, part: int) -> None:
        kernels, slices = group
        for views in chunks(len(pencil), len(coordinates)):
            kernels.adjoint(images[slices], sinograms[slices], *geometry, views, axis, part, parts)

    # Bands of rows cross bands of columns, so the two axes take turns.
    for axis in (0, 1):
        run(task, itertools.product(groups, [axis], range(parts)), threads)
    return images


def matrix(
    pencil: np.ndarray, coordinates: np.ndarray, shape: tuple[int, int], pixel_size: float, model: int, double: bool
) -> scipy.sparse.csr_array:
    """Return the matrix of `forward`, computed in float64 and stored in float64 or float32."""
    n_rays, n_pixels, dtype = len(pencil) * len(coordinates), shape[0] * shape[1], np.float64 if double else np.float32
    threads = threads_for(n_rays * max(shape))
    ranges = chunks(len(pencil), len(coordinates), at_least=threads)
    geometry = pencil, coordinates, _edges(coordinates, model), shape, pixel_size, model

    def visit(cursors: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        run(lambda views: list_weights(cursors, columns, values, *geometry, views), zip(ranges), threads)

    starts = np.zeros(n_rays + 1, np.int64)
    visit(starts[1:], np.empty(0, np.int32), np.empty(0, dtype))
    starts = starts.cumsum()
    index = np.int32 if max(starts[-1], n_rays, n_pixels) < 2**31 else np.int64
    columns, values = np.empty(starts[-1], index), np.empty(starts[-1], dtype)
    visit(starts[:-1].copy(), columns, values)
    result = scipy.sparse.csr_array((values, columns, starts.astype(index)), (n_rays, n_pixels))
    result.sort_indices()
    return result


def _edges(coordinates: np.ndarray, model: int) -> np.ndarray | None:
    return coordinates if model == STRIP else None


def threads_for(steps: int, fewest: int = _FEWEST_SHARED_STEPS) -> int:
    """Return how many threads so many steps of single rays are worth."""
    return max(1, min(thread_count(), 2 * steps // fewest))


def _groups(n_slices: int, as_alone: bool = False) -> list[tuple[ModuleType, slice]]:
    groups: list[tuple[ModuleType, slice]] = []
    for first in range(0, n_slices, batch.SLICES):
        end = min(first + batch.SLICES, n_slices)
        if end - first >= _FEWEST_IN_BATCH and not as_alone:
            groups.append((batch, slice(first, end)))
        else:
            groups += [(single, slice(one, one + 1)) for one in range(first, end)]
    return groups


def _small_groups(n_slices: int) -> list[tuple[ModuleType, slice]]:
    groups = (slice(first, min(first + few.SLICES, n_slices)) for first in range(0, n_slices, few.SLICES))
    return [(few if group.stop - group.start > 1 else single, group) for group in groups]


def chunks(n_views: int, n_bins: int, at_least: int = 1) -> list[tuple[int, int]]:
    """Split the views into ranges whose rays are traced together."""
    count = min(n_views, max(at_least, -(-n_views * n_bins // _CHUNK_RAYS)))
    return list(itertools.pairwise(n_views * i // count for i in range(count + 1)))


def run(task: Callable[..., None], arguments: Iterable[tuple[Any, ...]], threads: int) -> None:
    """Call the task with each tuple of arguments, on up to so many threads."""
    if threads == 1:
        for call in arguments:
            task(*call)
    else:
        calls = list(arguments)
        run_tasks(lambda i: task(*calls[i]), len(calls), threads)
