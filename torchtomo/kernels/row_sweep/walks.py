"""One row of a system at a time: read from a CSR matrix, or walked afresh for a thin ray so that none is stored."""

import math

import numpy as np
from numba import njit

from ..projection3d.joseph import PREFERENCE
from .rows import PADDING, SNAP, Rows


@njit(nogil=True, cache=True, error_model="numpy")
def read_row(rows: Rows, ray: int, pixels: np.ndarray, weights: np.ndarray) -> int:
    """Write a ray's pixels and weights to the two buffers, and return how many there are."""
    if len(rows.starts):
        first, end = rows.starts[ray], rows.starts[ray + 1]
        columns, values, count = rows.columns[first:end], rows.values[first:end], end - first
        for k in range(len(columns)):
            pixels[k], weights[k] = columns[k], values[k]
    elif len(rows.rays):
        count = _walk_in_space(rows, ray, pixels, weights)
    else:
        count = _walk(rows, ray, pixels, weights)
    while count % PADDING:
        pixels[count], weights[count] = pixels[0], 0
        count += 1
    return count


@njit(nogil=True, cache=True, error_model="numpy", fastmath={"nnan", "nsz", "contract"})
def _walk(rows: Rows, ray: int, pixels: np.ndarray, weights: np.ndarray) -> int:
    """Step along the axis that the ray follows more closely, sharing each step between the two nearest pixels."""
    p, q, c = rows.lines[ray, 0], rows.lines[ray, 1], rows.lines[ray, 2]
    (_, n_steps, n_across), along, across = rows.shape, rows.pitch, 1
    _, step_size, across_size = rows.spacing
    if abs(p) < abs(q):
        step_size, across_size = across_size, step_size
        p, q, n_steps, n_across, along, across = q, p, n_across, n_steps, across, along
    start, slope = c / p + n_across / 2, 0.0 if abs(q / p) < SNAP else -q / p
    if abs(start - np.rint(start)) < SNAP:
        start = np.rint(start)

    middle = (n_steps - 1) / 2
    if slope == 0:
        first, end = 0, n_steps if -1 < start < n_across + 1 else 0
    else:
        enters, leaves = middle + (-0.5 - start) / slope, middle + (n_across + 0.5 - start) / slope
        first = math.ceil(min(max(min(enters, leaves), 0), n_steps))
        end = math.floor(min(max(max(enters, leaves) + 1, 0), n_steps))

    length = math.sqrt(step_size**2 + (slope * across_size) ** 2)
    sharpness = 1.0 if rows.interpolate else 1 / max(abs(slope), SNAP)
    # All is float64 and free of branches, down to the indices, so that LLVM vectorises the loop.
    for k in range(end - first):
        step = np.float64(np.int32(first + k))
        position = start + (step - middle) * slope
        edge = np.rint(position)
        second = length * min(max(0.5 + (position - edge) * sharpness, 0.0), 1.0)
        pixels[2 * k] = np.int32(step * along + min(max(edge - 1, 0.0), n_across - 1.0) * across)
        pixels[2 * k + 1] = np.int32(step * along + min(max(edge, 0.0), n_across - 1.0) * across)
        weights[2 * k] = length - second if (edge >= 1) & (edge <= n_across) else 0.0
        weights[2 * k + 1] = second if (edge >= 0) & (edge < n_across) else 0.0
    return 2 * max(end - first, 0)


@njit(nogil=True, cache=True, error_model="numpy", fastmath={"nnan", "nsz", "contract"})
def _walk_in_space(rows: Rows, ray: int, pixels: np.ndarray, weights: np.ndarray) -> int:
    """Step along the axis that the ray follows most closely, sharing each step among the four nearest voxels."""
    n_views, strides = len(rows.rays), (rows.shape[1] * rows.pitch, rows.pitch, 1)
    view, row, bin = ray // rows.n_bins % n_views, ray // rows.n_bins // n_views, ray % rows.n_bins
    point, direction = _at(rows.rays[view, 0], row, bin), _at(rows.rays[view, 1], row, bin)
    along = 0
    for axis in (1, 2):
        if abs(direction[axis]) * PREFERENCE[axis] > abs(direction[along]) * PREFERENCE[along]:
            along = axis
    a, b = (along + 1) % 3, (along + 2) % 3
    n_steps, n_a, n_b = rows.shape[along], rows.shape[a], rows.shape[b]
    slope_a, slope_b, back = direction[a] / direction[along], direction[b] / direction[along], (n_steps - 1) / 2
    start_a = point[a] - (point[along] + back) * slope_a + (n_a - 1) / 2
    start_b = point[b] - (point[along] + back) * slope_b + (n_b - 1) / 2
    first, end = _steps_within(start_a, slope_a, n_a, 0, n_steps)
    first, end = _steps_within(start_b, slope_b, n_b, first, end)

    sizes, count = rows.spacing, max(end - first, 0)
    length = math.sqrt(sizes[along] ** 2 + (slope_a * sizes[a]) ** 2 + (slope_b * sizes[b]) ** 2)
    stride, stride_a, stride_b = float(strides[along]), strides[a], strides[b]
    for k in range(count):
        step = np.float64(np.int32(first + k))
        before_a, after_a, low_a, high_a = _neighbours(start_a + step * slope_a, n_a, stride_a)
        before_b, after_b, low_b, high_b = _neighbours(start_b + step * slope_b, n_b, stride_b)
        pixels[4 * k], weights[4 * k] = np.int32(step * stride + before_a + before_b), length * low_a * low_b
        pixels[4 * k + 1], weights[4 * k + 1] = np.int32(step * stride + before_a + after_b), length * low_a * high_b
        pixels[4 * k + 2], weights[4 * k + 2] = np.int32(step * stride + after_a + before_b), length * high_a * low_b
        pixels[4 * k + 3], weights[4 * k + 3] = np.int32(step * stride + after_a + after_b), length * high_a * high_b
    return 4 * count


@njit(nogil=True, cache=True, forceinline=True)
def _at(vectors: np.ndarray, row: int, bin: int) -> tuple[float, float, float]:
    return (
        vectors[0, 0] + row * vectors[1, 0] + bin * vectors[2, 0],
        vectors[0, 1] + row * vectors[1, 1] + bin * vectors[2, 1],
        vectors[0, 2] + row * vectors[1, 2] + bin * vectors[2, 2],
    )


@njit(nogil=True, cache=True, error_model="numpy", forceinline=True)
def _steps_within(start: float, slope: float, size: int, first: int, end: int) -> tuple[int, int]:
    """Narrow a range of steps to those at which a ray is within a voxel of the centres 0 to ``size - 1``."""
    if abs(slope) < SNAP:
        return first, end if -1 < start < size else first
    enters, leaves = (-1 - start) / slope, (size - start) / slope
    return math.ceil(min(max(min(enters, leaves), first), end)), math.floor(
        min(max(max(enters, leaves) + 1, first), end)
    )


@njit(nogil=True, cache=True, fastmath={"nnan", "nsz", "contract"}, forceinline=True)
def _neighbours(position: float, size: int, stride: int) -> tuple[float, float, float, float]:
    """Return the offsets of the voxels on both sides of a position, and their shares. One outside has no share."""
    before = np.floor(position)
    low = before + 1 - position if (before >= 0) & (before < size) else 0.0
    high = position - before if (before >= -1) & (before < size - 1) else 0.0
    return min(max(before, 0.0), size - 1.0) * stride, min(max(before + 1, 0.0), size - 1.0) * stride, low, high
