"""Project one slice, with a vector's lanes on neighbouring rays.

All rays pass through a band of `BAND` steps before the next band is begun. The band is copied, padded and (for
``axis`` 1) transposed into a small buffer that stays in the cache, so no copy of the whole image is ever made.
"""

from typing import Any

import numpy as np
from numba import njit

from ...simd import add_pairs, gather_pairs, load, store
from .bands import add_paired_band
from .ray_weights import LANES, PAD, load_block, trace, weights

BAND = 32


@njit(nogil=True, cache=True)
def forward(
    images: np.ndarray,
    sinograms: np.ndarray,
    pencil: np.ndarray,
    coordinates: np.ndarray,
    edges: Any,
    pixel_size: float,
    model: int,
    views: tuple[int, int],
    axis: int,
) -> None:
    """Write to ``sinograms[0]`` the readings of those rays of a range of views that are walked along ``axis``."""
    image, shape = images[0], (images.shape[1], images.shape[2])
    n_steps, n_across = shape[axis], shape[1 - axis]
    table, rays, spans = trace(pencil, coordinates, edges, views, axis, shape, pixel_size, model, images)
    if len(rays) == 0:
        return
    times = (np.arange(n_steps) - (n_steps - 1) / 2).astype(image.dtype)
    sums = np.zeros(len(table) * LANES, image.dtype)
    stride = n_across + 2 * PAD
    band = np.zeros((BAND, stride), image.dtype)
    for top in range(0, n_steps, BAND):
        bottom = min(top + BAND, n_steps)
        if axis == 0:
            for i in range(bottom - top):
                source, target = image[top + i], band[i, PAD:]
                for k in range(n_across):
                    target[k] = source[k]
        else:
            for k in range(n_across):
                source = image[k, top:bottom]
                for i in range(len(source)):
                    band[i, k + PAD] = source[i]
        for block in range(len(table)):
            first, end = max(top, spans[block, 0]), min(bottom, spans[block, 1])
            if first >= end:
                continue
            ray = load_block(table, block, edges)
            total = load(sums, block * LANES, LANES)
            for pair in range(1 if edges is None else spans[block, 2]):
                for step in range(first, end):
                    index, w0, w1 = weights(ray, edges, model, times[np.uint64(step)], pair, n_across)
                    x0, x1 = gather_pairs(band, (step - top) * stride, index)
                    total += w0 * x0 + w1 * x1
            store(sums, block * LANES, total)
    readings = sinograms[0].reshape(-1)
    for packed in range(len(rays)):
        readings[rays[packed]] = sums[packed]


@njit(nogil=True, cache=True)
def adjoint(
    images: np.ndarray,
    sinograms: np.ndarray,
    pencil: np.ndarray,
    coordinates: np.ndarray,
    edges: Any,
    pixel_size: float,
    model: int,
    views: tuple[int, int],
    axis: int,
    part: int,
    parts: int,
) -> None:
    """Add the same rays of ``sinograms[0]`` back to every ``parts``-th band of ``images[0]``, from band ``part`` on."""
    shape = images.shape[1], images.shape[2]
    n_steps, n_across = shape[axis], shape[1 - axis]
    table, rays, spans = trace(pencil, coordinates, edges, views, axis, shape, pixel_size, model, images)
    if len(rays) == 0:
        return
    times = (np.arange(n_steps) - (n_steps - 1) / 2).astype(images.dtype)
    readings, values = sinograms[0].reshape(-1), np.zeros(len(table) * LANES, images.dtype)
    for packed in range(len(rays)):
        values[packed] = readings[rays[packed]]
    # Each pixel has its own slot for itself and for its next neighbour. Two rays' pairs then coincide or lie apart,
    # whereas pairs that overlap by half would stall the CPU's forwarding from stores to loads.
    stride = 2 * (n_across + 2 * PAD)
    band = np.empty((BAND, stride), images.dtype)
    for top in range(part * BAND, n_steps, parts * BAND):
        bottom = min(top + BAND, n_steps)
        band[:] = 0
        for block in range(len(table)):
            first, end = max(top, spans[block, 0]), min(bottom, spans[block, 1])
            if first >= end:
                continue
            ray = load_block(table, block, edges)
            value = load(values, block * LANES, LANES)
            for pair in range(1 if edges is None else spans[block, 2]):
                for step in range(first, end):
                    index, w0, w1 = weights(ray, edges, model, times[np.uint64(step)], pair, n_across)
                    add_pairs(band, (step - top) * stride, index, w0 * value, w1 * value)
        add_paired_band(images, axis, top, bottom, band, PAD, 2)
