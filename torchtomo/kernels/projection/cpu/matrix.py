"""Write out the weights that the Numba projectors use, as the rows of a CSR matrix."""

from typing import Any

import numpy as np
from numba import njit

from ...simd import store
from ..models import COUNT, NEGLIGIBLE
from .ray_weights import LANES, PAD, load_block, trace, weights


@njit(nogil=True, cache=True)
def list_weights(
    cursors: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    pencil: np.ndarray,
    coordinates: np.ndarray,
    edges: Any,
    shape: tuple[int, int],
    pixel_size: float,
    model: int,
    views: tuple[int, int],
) -> None:
    """Put each weight of a range of views where its ray's cursor points, and move the cursor on.

    With empty ``columns`` and ``values`` only the cursors move, which counts each ray's weights.
    """
    pixels, shares = np.empty(LANES, np.int32), np.empty((2, LANES))
    least = NEGLIGIBLE * (1 if model == COUNT else pixel_size)
    for axis in range(2):
        n_steps, n_across = shape[axis], shape[1 - axis]
        step_stride, across_stride = (shape[1], 1) if axis == 0 else (1, shape[1])
        table, rays, spans = trace(pencil, coordinates, edges, views, axis, shape, pixel_size, model, pencil)
        for block in range(len(table)):
            ray = load_block(table, block, edges)
            for step in range(spans[block, 0], spans[block, 1]):
                for pair in range(spans[block, 2]):
                    index, w0, w1 = weights(ray, edges, model, step - (n_steps - 1) / 2, pair, n_across)
                    store(pixels, 0, index)
                    store(shares, 0, w0)
                    store(shares, LANES, w1)
                    for lane in range(min(LANES, len(rays) - block * LANES)):
                        row = rays[block * LANES + lane]
                        for side in range(2):
                            k = pixels[lane] + side - PAD
                            if 0 <= k < n_across and abs(shares[side, lane]) > least:
                                if len(values):
                                    columns[cursors[row]] = step * step_stride + k * across_stride
                                    values[cursors[row]] = shares[side, lane]
                                cursors[row] += 1
