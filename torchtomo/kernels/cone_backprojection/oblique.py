"""The CPU's back-projection from a detector that is not upright. A vector is a run of slices, as in `cpu`.

Its shadow now slants across a few bins. Each is loaded into two registers, and a permutation picks each voxel's rows.
"""

from typing import Any

import numpy as np
from numba import njit

from ..backprojection.reference import LEAST_DEPTH
from ..compiling import inline
from ..permute import WIDTH, flat_index, pick, shift, truncate
from ..simd import absolute, floor, gather_pairs, load, maximum, minimum, store

WINDOW = 2 * WIDTH  # detector rows in two registers

_MOST_BINS = WIDTH // 2  # beyond which a gather is faster
_ALONG, _DEPTH, _DOWN, _LEFT, _TOP = range(0, 5 * WIDTH, WIDTH)  # where these begin among the numbers of a run


@inline
def _form(m: np.ndarray, entry: int, i: int, j: int) -> Any:
    """Return an affine function of a voxel in the first slice, with a lane for each view."""
    return (
        load(m, entry * WIDTH, WIDTH)
        + load(m, (entry + 1) * WIDTH, WIDTH) * i
        + load(m, (entry + 2) * WIDTH, WIDTH) * j
    )


@inline
def _clip(values: Any, most: int) -> Any:
    return minimum(maximum(values, 0), most)


@njit(nogil=True, cache=True, error_model="numpy")
def add_views(
    views: np.ndarray, m: np.ndarray, corner: tuple[int, int, int], sums: np.ndarray, cols: int, can_pick: bool | None
) -> None:
    """Add up to `WIDTH` views to the sums ``(rows, cols, slices)`` of a tile. `m` is their maps, ``(12, WIDTH)``.

    If `can_pick` is None, Numba leaves out the permutations, which need float32 and AVX2.
    """
    (count, bins, pitch), (k0, i0, j0), (rows, most_cols, height) = views.shape, corner, sums.shape
    run, whole = np.empty(5 * WIDTH, views.dtype), np.empty((3, WIDTH), np.int32)
    lanes = load(np.arange(WIDTH).astype(views.dtype), 0, WIDTH)
    d_down, d_along, d_depth = load(m, 9 * WIDTH, WIDTH), load(m, 10 * WIDTH, WIDTH), load(m, 11 * WIDTH, WIDTH)
    # Neighbouring columns take their turns with the same slices, and so find their shadows in the first-level cache.
    for k in range(0, height - WIDTH, WIDTH):
        for i in range(rows):
            for j in range(cols):
                along = _form(m, 0, i0 + i, j0 + j) + d_along * (k0 + k)
                depth = _form(m, 3, i0 + i, j0 + j) + d_depth * (k0 + k)
                down = _form(m, 6, i0 + i, j0 + j) + d_down * (k0 + k)
                near, far = 1 / maximum(depth, LEAST_DEPTH), 1 / maximum(depth + d_depth * (WIDTH - 1), LEAST_DEPTH)
                a, b = _clip(along * near, bins - 1), _clip((along + d_along * (WIDTH - 1)) * far, bins - 1)
                c, d = _clip(down * near, pitch - 1), _clip((down + d_down * (WIDTH - 1)) * far, pitch - 1)
                left, top = minimum(floor(minimum(a, b)), bins - 2), minimum(floor(minimum(c, d)), pitch - WINDOW)
                too_tall = maximum(floor(maximum(c, d)) - top - (WINDOW - 2), 0) * _MOST_BINS
                store(run, _ALONG, along), store(run, _DEPTH, depth), store(run, _DOWN, down)
                store(run, _LEFT, left), store(run, _TOP, top), store(whole, 0, left), store(whole, WIDTH, top)
                store(whole, 2 * WIDTH, minimum(floor(maximum(a, b)), bins - 2) - left + 2 + too_tall)

                place = (i * most_cols + j) * height + k
                total = load(sums, place, WIDTH)
                for v in range(count):
                    nearness = 1 / maximum(lanes * m[11, v] + run[_DEPTH + v], LEAST_DEPTH)
                    bin = _clip((lanes * m[10, v] + run[_ALONG + v]) * nearness, bins - 1)
                    row = _clip((lanes * m[9, v] + run[_DOWN + v]) * nearness, pitch - 1)
                    if can_pick is not None and whole[2, v] <= _MOST_BINS:
                        at, upper, lower = (v * bins + whole[0, v]) * pitch + whole[1, v], lanes * 0, lanes * 0
                        row, bin = maximum(row - run[_TOP + v], 0), bin - run[_LEFT + v]
                        index, share = truncate(row), row - floor(row)
                        for _ in range(whole[2, v]):
                            window = load(views, at, WIDTH), load(views, at + WIDTH, WIDTH)
                            weight = 1 - minimum(absolute(bin), 1)
                            upper, lower = (
                                upper + weight * pick(window, index),
                                lower + weight * pick(window, shift(index, 1)),
                            )
                            at, bin = at + pitch, bin - 1
                    else:
                        first, highest = minimum(floor(bin), bins - 2), minimum(floor(row), pitch - 2)
                        at, index, share = v * bins * pitch, flat_index(first, pitch, highest), row - highest
                        (a, b), (c, d) = gather_pairs(views, at, index), gather_pairs(views, at + pitch, index)
                        upper, lower = a + (c - a) * (bin - first), b + (d - b) * (bin - first)
                    total += (upper + (lower - upper) * share) * (nearness * nearness)
                store(sums, place, total)
