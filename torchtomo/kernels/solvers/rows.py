"""One row of a system at a time: read from a CSR matrix, or walked afresh for a thin ray so that none is stored."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

PADDING = 16  # a row is filled up with zero weights to a multiple of this length
SNAP = 1e-11  # as in the projector, a slope this small is zero, and a ray this close to a pixel's edge is on it


class Rows(NamedTuple):
    """Where rows come from: the CSR arrays or, if those are empty, the `lines`.

    A line ``(p, q, c)`` is ``p * column + q * row = c``, in pixels from the middle of the image. In the sweeps' image
    of this `shape` the rows start `pitch` apart. `interpolate` chooses the joseph model over the line model.
    """

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    lines: np.ndarray
    shape: tuple[int, int]
    pitch: int
    pixel_size: float
    interpolate: bool

    def capacity(self) -> int:
        """Return how long the buffers of `read_row` must be."""
        return PADDING + (int(np.diff(self.starts).max()) if len(self.starts) else 2 * max(self.shape))


@njit(nogil=True, cache=True, error_model="numpy")
def read_row(rows: Rows, ray: int, pixels: np.ndarray, weights: np.ndarray) -> int:
    """Write a ray's pixels and weights to the two buffers, and return how many there are."""
    if len(rows.starts):
        first, end = rows.starts[ray], rows.starts[ray + 1]
        columns, values, count = rows.columns[first:end], rows.values[first:end], end - first
        for k in range(len(columns)):
            pixels[k], weights[k] = columns[k], values[k]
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
    (n_steps, n_across), along, across = rows.shape, rows.pitch, 1
    if abs(p) < abs(q):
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

    length = rows.pixel_size * math.sqrt(1 + slope * slope)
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
