"""Back-project up to `SLICES` slices along thin rays, each bit for bit as `single` does it alone.

A pixel's slot in the band holds `single`'s pair of sums for every slice, so one weight and one addition serve them all.
The arguments are those of `single`.
"""

import numpy as np
from numba import njit

from ...simd import add_scaled_pairs
from .bands import add_paired_band, aligned_zeros
from .ray_weights import LANES, PAD, load_block, trace, weights

SLICES = 4
BAND = 8
_SLOT = 2 * SLICES


@njit(nogil=True, cache=True)
def adjoint(
    images: np.ndarray,
    sinograms: np.ndarray,
    pencil: np.ndarray,
    coordinates: np.ndarray,
    edges: None,
    pixel_size: float,
    model: int,
    views: tuple[int, int],
    axis: int,
    part: int,
    parts: int,
) -> None:
    """Add the rays of a range of views that are walked along ``axis`` back to every ``parts``-th band of ``images``."""
    n_slices, shape = len(images), (images.shape[1], images.shape[2])
    n_steps, n_across = shape[axis], shape[1 - axis]
    table, rays, spans = trace(pencil, coordinates, edges, views, axis, shape, pixel_size, model, images)
    if len(rays) == 0:
        return
    times = (np.arange(n_steps) - (n_steps - 1) / 2).astype(images.dtype)
    readings, values = sinograms.reshape(n_slices, -1), aligned_zeros(len(table) * LANES * _SLOT, images)
    for packed in range(len(rays)):
        for s in range(n_slices):
            values[packed * _SLOT + 2 * s] = values[packed * _SLOT + 2 * s + 1] = readings[s, rays[packed]]
    stride = (n_across + 2 * PAD) * _SLOT
    band = aligned_zeros(BAND * stride, images).reshape(BAND, stride)
    for top in range(part * BAND, n_steps, parts * BAND):
        bottom = min(top + BAND, n_steps)
        band.reshape(-1)[:] = 0
        for block in range(len(table)):
            first, end = max(top, spans[block, 0]), min(bottom, spans[block, 1])
            if first >= end:
                continue
            ray = load_block(table, block, edges)
            for step in range(first, end):
                index, w0, w1 = weights(ray, edges, model, times[np.uint64(step)], 0, n_across)
                add_scaled_pairs(band, (step - top) * stride, index, w0, w1, values, block * LANES * _SLOT, _SLOT)
        add_paired_band(images, axis, top, bottom, band, PAD, _SLOT)
