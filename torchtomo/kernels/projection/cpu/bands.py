"""Move a band of steps between an image and a buffer whose rows are steps, whichever axis the steps run along."""

import numpy as np
from numba import njit

from ...permute import WIDTH, transpose
from ...simd import load, store


@njit(nogil=True, cache=True)
def aligned_zeros(size: int, like: np.ndarray) -> np.ndarray:
    """Return zeros that begin at a cache line."""
    spare = np.zeros(size + 16, like.dtype)
    skip = (-spare.ctypes.data % 64) // spare.itemsize
    return spare[int(skip) : int(skip) + size]


@njit(nogil=True, cache=True)
def read_band(image: np.ndarray, axis: int, top: int, bottom: int, band: np.ndarray, at: int, stride: int) -> None:
    """Copy steps ``top`` to ``bottom`` into rows of the flat ``band`` that begin at ``at`` and lie ``stride`` apart."""
    cols, n_across = image.shape[1], image.shape[1 - axis]
    whole, steps = n_across // WIDTH * WIDTH, bottom - top
    if axis == 0:
        for i in range(steps):
            for k in range(0, whole, WIDTH):
                store(band, at + i * stride + k, load(image, (top + i) * cols + k, WIDTH))
    else:
        steps = steps // WIDTH * WIDTH
        for k in range(0, whole, WIDTH):
            for i in range(0, steps, WIDTH):
                transpose(image, k * cols + top + i, cols, band, at + i * stride + k, stride, False)
    for i in range(bottom - top):
        for k in range(whole if i < steps else 0, n_across):
            band[at + i * stride + k] = image[top + i, k] if axis == 0 else image[k, top + i]


@njit(nogil=True, cache=True)
def add_band(image: np.ndarray, axis: int, top: int, bottom: int, band: np.ndarray, at: int, stride: int) -> None:
    """Add to the image what `read_band` would have copied from it."""
    cols, n_across = image.shape[1], image.shape[1 - axis]
    whole, steps = n_across // WIDTH * WIDTH, bottom - top
    if axis == 0:
        for i in range(steps):
            for k in range(0, whole, WIDTH):
                pixel = (top + i) * cols + k
                store(image, pixel, load(image, pixel, WIDTH) + load(band, at + i * stride + k, WIDTH))
    else:
        steps = steps // WIDTH * WIDTH
        for k in range(0, whole, WIDTH):
            for i in range(0, steps, WIDTH):
                transpose(band, at + i * stride + k, stride, image, k * cols + top + i, cols, True)
    for i in range(bottom - top):
        for k in range(whole if i < steps else 0, n_across):
            row, col = (top + i, k) if axis == 0 else (k, top + i)
            image[row, col] += band[at + i * stride + k]


@njit(nogil=True, cache=True, forceinline=True)
def add_paired_band(
    images: np.ndarray, axis: int, top: int, bottom: int, band: np.ndarray, pad: int, slot: int
) -> None:
    """Add to steps ``top`` to ``bottom`` of the images a band whose rows begin with ``pad`` spare slots.

    A pixel's ``slot`` entries hold a pair for each slice: a sum for that pixel, and a sum for the next one.
    """
    n_across = images.shape[2 - axis]
    for s in range(len(images)):
        if axis == 0:
            for i in range(bottom - top):
                source, target = band[i, (pad - 1) * slot + 2 * s + 1 :], images[s, top + i]
                for k in range(n_across):
                    target[k] += source[np.uint64(k * slot)] + source[np.uint64(k * slot + slot - 1)]
        else:
            for k in range(n_across):
                target, at = images[s, k, top:bottom], (k + pad) * slot + 2 * s
                for i in range(len(target)):
                    target[i] += band[i, np.uint64(at + 1 - slot)] + band[i, np.uint64(at)]
