"""Project up to `SLICES` slices at once, with a vector's lanes on the slices.

The band buffer has its slices innermost, so one ray weight serves a whole vector of them, and a pixel is one cache
line. The arguments are those of `single`.
"""

from typing import Any

import numpy as np
from numba import njit

from ...permute import WIDTH, transpose
from ...simd import load, store
from .bands import aligned_zeros
from .ray_weights import LANES, PAD, load_block, trace, weights

SLICES = 16
BAND = 16


@njit(nogil=True, cache=True)
def _exchange(images: np.ndarray, band: np.ndarray, axis: int, top: int, bottom: int, back: bool) -> None:
    """Copy steps ``top`` to ``bottom`` of the images into the band, or add the band back to them."""
    (n_slices, rows, cols), line = images.shape, band.shape[1] * SLICES
    # A stretch of an image's row runs across the band for axis 0, and down it for axis 1.
    length, stride = (cols, SLICES) if axis == 0 else (bottom - top, line)
    flat_images, flat_band = images.reshape(-1), band.reshape(-1)
    whole_slices, whole_length = n_slices // WIDTH * WIDTH, length // WIDTH * WIDTH
    for row in range(top if axis == 0 else 0, bottom if axis == 0 else rows):
        pixel = row * cols + (0 if axis == 0 else top)
        slot = PAD * SLICES + ((row - top) * line if axis == 0 else row * SLICES)
        for s in range(0, whole_slices, WIDTH):
            for k in range(0, whole_length, WIDTH):
                here, there = s * rows * cols + pixel + k, slot + k * stride + s
                if back:
                    transpose(band, there, stride, images, here, rows * cols, True)
                else:
                    transpose(images, here, rows * cols, band, there, stride, False)
        for s in range(whole_slices if whole_length == length else 0, n_slices):
            for k in range(whole_length if s < whole_slices else 0, length):
                one, other = np.uint64(s * rows * cols + pixel + k), np.uint64(slot + k * stride + s)
                if back:
                    flat_images[one] += flat_band[other]
                else:
                    flat_band[other] = flat_images[one]


@njit(nogil=True, cache=True, forceinline=True)
def _fill(
    offsets: np.ndarray,
    shares: np.ndarray,
    ray: Any,
    edges: Any,
    model: int,
    times: np.ndarray,
    steps: tuple[int, int, int],
    pair: int,
    n_across: int,
) -> None:
    """Tabulate a block's pixels in the band and their weights, a row for each step."""
    top, first, end = steps
    for step in range(first, end):
        index, w0, w1 = weights(ray, edges, model, times[np.uint64(step)], pair, n_across)
        store(offsets, (step - first) * LANES, index + (step - top) * (n_across + 2 * PAD))
        store(shares, (step - first) * 2 * LANES, w0)
        store(shares, ((step - first) * 2 + 1) * LANES, w1)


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
    """Write to ``sinograms`` the readings of those rays of a range of views that are walked along ``axis``."""
    n_slices, shape = len(images), (images.shape[1], images.shape[2])
    n_steps, n_across = shape[axis], shape[1 - axis]
    table, rays, spans = trace(pencil, coordinates, edges, views, axis, shape, pixel_size, model, images)
    if len(rays) == 0:
        return
    times = (np.arange(n_steps) - (n_steps - 1) / 2).astype(images.dtype)
    sums = aligned_zeros(len(table) * LANES * SLICES, images)
    band = aligned_zeros(BAND * (n_across + 2 * PAD) * SLICES, images).reshape(BAND, -1, SLICES)
    offsets, shares = np.empty((BAND, LANES), np.int32), np.empty((BAND, 2, LANES), images.dtype)
    for top in range(0, n_steps, BAND):
        bottom = min(top + BAND, n_steps)
        _exchange(images, band, axis, top, bottom, False)
        for block in range(len(table)):
            first, end = max(top, spans[block, 0]), min(bottom, spans[block, 1])
            if first >= end:
                continue
            ray = load_block(table, block, edges)
            for pair in range(1 if edges is None else spans[block, 2]):
                _fill(offsets, shares, ray, edges, model, times, (top, first, end), pair, n_across)
                for lane in range(LANES):
                    at = (block * LANES + lane) * SLICES
                    total = load(sums, at, SLICES)
                    for i in range(end - first):
                        pixel = offsets[i, lane] * SLICES
                        x0, x1 = load(band, pixel, SLICES), load(band, pixel + SLICES, SLICES)
                        total += x0 * shares[i, 0, lane] + x1 * shares[i, 1, lane]
                    store(sums, at, total)
    readings = sinograms.reshape(n_slices, -1)
    for packed in range(len(rays)):
        for s in range(n_slices):
            readings[s, rays[packed]] = sums[packed * SLICES + s]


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
    """Add the same rays of ``sinograms`` back to every ``parts``-th band of ``images``, from band ``part`` on."""
    n_slices, shape = len(images), (images.shape[1], images.shape[2])
    n_steps, n_across = shape[axis], shape[1 - axis]
    table, rays, spans = trace(pencil, coordinates, edges, views, axis, shape, pixel_size, model, images)
    if len(rays) == 0:
        return
    times = (np.arange(n_steps) - (n_steps - 1) / 2).astype(images.dtype)
    readings, values = sinograms.reshape(n_slices, -1), aligned_zeros(len(table) * LANES * SLICES, images)
    for packed in range(len(rays)):
        for s in range(n_slices):
            values[packed * SLICES + s] = readings[s, rays[packed]]
    band = aligned_zeros(BAND * (n_across + 2 * PAD) * SLICES, images).reshape(BAND, -1, SLICES)
    offsets, shares = np.empty((BAND, LANES), np.int32), np.empty((BAND, 2, LANES), images.dtype)
    for top in range(part * BAND, n_steps, parts * BAND):
        bottom = min(top + BAND, n_steps)
        band.reshape(-1)[:] = 0
        for block in range(len(table)):
            first, end = max(top, spans[block, 0]), min(bottom, spans[block, 1])
            if first >= end:
                continue
            ray = load_block(table, block, edges)
            for pair in range(1 if edges is None else spans[block, 2]):
                _fill(offsets, shares, ray, edges, model, times, (top, first, end), pair, n_across)
                for lane in range(LANES):
                    value = load(values, (block * LANES + lane) * SLICES, SLICES)
                    for i in range(end - first):
                        pixel, w0, w1 = offsets[i, lane] * SLICES, shares[i, 0, lane], shares[i, 1, lane]
                        store(band, pixel, load(band, pixel, SLICES) + value * w0)
                        store(band, pixel + SLICES, load(band, pixel + SLICES, SLICES) + value * w1)
        _exchange(images, band, axis, top, bottom, True)
