"""The transpose of `windows`, without a scatter, for detectors whose rays are evenly spaced in their pencil.

In each step a ray gives to the two pixels beside its nearest pixel edge. Here a vector's lanes are on the edges of a
square *tile*. Each lane works out which ray passes nearest, picks that ray's fields from registers, and repeats the
forward's arithmetic; it keeps the result only if that leads to its own edge. So the weights are the forward's, bit for
bit. Where rays are closer than a pixel, a second *tap* tries the next ray.

The table holds *runs*: evenly spaced rays of one view. Ray ``j`` of a run is the line ``N = j * D``, where ``N`` and
``D`` are linear in the position. Bins much finer than pixels are dealt into several runs, so that the rays through a
tile always fit two registers.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from ...permute import WIDTH, pick, shift, truncate, where_equal
from ...simd import load, nearest, store
from .bands import add_band, aligned_zeros
from .ray_weights import EDGE, LENGTH, REST, SHARPNESS, SLOPE, clamp, describe, place

# Rays that match no edge stand between the runs, so that a tile's registers never hold rays of two.
_GAP = 2 * WIDTH
_HALF = (WIDTH - 1) / 2


def suits(pencil: np.ndarray, coordinates: np.ndarray, shape: tuple[int, int]) -> bool:
    """Tell whether the rays are evenly spaced, at most four pixels apart, and no tile comes near the source."""
    u, (a, b, c) = coordinates[:, 1], np.abs(pencil[:, 1].T)
    if len(u) < 2:
        return False
    spacing = (u[-1] - u[0]) / (len(u) - 1)
    even = np.abs(u - u[0] - spacing * np.arange(len(u))).max() <= 1e-3 * spacing
    dense = (spacing * c <= 4 * np.hypot(pencil[:, 0, 0], pencil[:, 0, 1])).all()
    return bool(even and dense and (a * (shape[1] / 2 + WIDTH) + b * (shape[0] / 2 + WIDTH) <= 0.8 * c).all())


@njit(nogil=True, cache=True, error_model="numpy")
def pack(
    pencil: np.ndarray,
    coordinates: np.ndarray,
    shape: tuple[int, int],
    pixel_size: float,
    model: int,
    views: tuple[int, int],
    axis: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Deal the rays that are walked along ``axis`` into runs.

    Returns the table (fields, rays); each run's place in it, its length, and its first ray and stride in the sinogram;
    and each run's ``N`` and ``D`` as factors of (across, along, 1), counted from the middle of the image.
    """
    n_steps, n_across, n_bins = shape[axis], shape[1 - axis], len(coordinates)
    n_rays, spacing = (views[1] - views[0]) * n_bins, (coordinates[-1, 1] - coordinates[0, 1]) / (n_bins - 1)
    starts, slopes, sides = np.empty(n_rays), np.empty(n_rays), np.zeros(n_bins + 1, np.int64)
    runs, lines = np.empty((n_rays, 4), np.int64), np.empty((n_rays, 6))
    count, size = 0, _GAP
    for view in range(views[0], views[1]):
        origin = (view - views[0]) * n_bins
        for j in range(n_bins):
            sides[j], starts[origin + j], slopes[origin + j] = place(pencil, view, coordinates[j, 1], axis, n_across)
        base = pencil[view, 0, axis], pencil[view, 0, 1 - axis], -pencil[view, 0, 2]
        sweep = pencil[view, 1, axis], pencil[view, 1, 1 - axis], -pencil[view, 1, 2]
        # Any multiple of N and D would do. This one keeps them near 1, whatever the unit of length.
        scale = 1 / (spacing * sweep[2])
        depth = abs(sweep[2]) - abs(sweep[0]) * (n_across / 2 + _HALF) - abs(sweep[1]) * (n_steps / 2 + _HALF)
        head = 0
        for j in range(1, n_bins + 1):
            if sides[j] == sides[head]:
                continue
            if sides[head] != 0:
                # How many bins from the ray through a tile's middle another ray through the tile can be.
                reach = 0.0
                for u in (coordinates[head, 1], coordinates[j - 1, 1]):
                    p, q = abs(base[0] + u * sweep[0]), abs(base[1] + u * sweep[1])
                    reach = max(reach, (p * (_HALF + 0.51) + q * _HALF) / (depth * spacing))
                stride = math.ceil(reach / (WIDTH - 1.01))
                for first in range(head, min(head + stride, j)):
                    length = (j - first + stride - 1) // stride
                    runs[count, 0], runs[count, 1], runs[count, 2], runs[count, 3] = (
                        size,
                        length,
                        origin + first,
                        stride,
                    )
                    for k in range(3):
                        lines[count, k] = (base[k] + coordinates[first, 1] * sweep[k]) * scale
                        lines[count, 3 + k] = -stride * spacing * sweep[k] * scale
                    count, size = count + 1, size + length + _GAP
            head = j

    table = np.zeros((5, size), np.float32)
    table[EDGE] = np.inf
    for run in range(count):
        for i in range(runs[run, 1]):
            ray = runs[run, 2] + i * runs[run, 3]
            fields = describe(starts[ray], slopes[ray], pixel_size, model)
            for field in range(5):
                table[field, runs[run, 0] + i] = fields[field]
        runs[run, 2] += views[0] * n_bins
    return table, runs[:count].copy(), lines[:count].copy()


@njit(nogil=True, cache=True, forceinline=True)
def _window(array: np.ndarray, at: int) -> Any:
    return load(array, at, WIDTH), load(array, at + WIDTH, WIDTH)


@njit(nogil=True, cache=True, forceinline=True)
def _give(sums: np.ndarray, row: int, value: Any, share: Any) -> None:
    at = 2 * row * WIDTH
    store(sums, at, load(sums, at, WIDTH) + value * (1 - share))
    store(sums, at + WIDTH, load(sums, at + WIDTH, WIDTH) + value * share)


@njit(nogil=True, cache=True, error_model="numpy")
def adjoint(
    images: np.ndarray,
    sinograms: np.ndarray,
    table: np.ndarray,
    runs: np.ndarray,
    lines: np.ndarray,
    axis: int,
    part: int,
    parts: int,
) -> None:
    """Add the runs' readings back to one of ``parts`` equal shares of the steps of ``images``."""
    if len(runs) == 0:
        return
    n_slices, n_steps, n_across, size = len(images), images.shape[1 + axis], images.shape[2 - axis], table.shape[1]
    readings, values = sinograms.reshape(n_slices, -1), np.zeros((n_slices, size), np.float32)
    for s in range(n_slices):
        for run in range(len(runs)):
            at, ray, every = runs[run, 0], runs[run, 2], runs[run, 3]
            for i in range(runs[run, 1]):
                values[s, np.uint64(at + i)] = (
                    readings[s, np.uint64(ray + i * every)] * table[LENGTH, np.uint64(at + i)]
                )
    n_bands, n_tiles = (n_steps + WIDTH - 1) // WIDTH, n_across // WIDTH + 1
    times = (np.arange(n_bands * WIDTH) - (n_steps - 1) / 2).astype(np.float32)
    counts = np.arange(WIDTH).astype(np.float32)
    lanes = load(counts, 0, WIDTH)
    following = truncate(lanes + 1)
    # What the edges of this tile, and of the last, give to the pixels before and after them: (slices, steps, 2, edges)
    sums, held = aligned_zeros(n_slices * 2 * WIDTH**2, images), aligned_zeros(n_slices * 2 * WIDTH**2, images)
    # For the further slices, each step's rays, the edges that those are nearest to, and their shares.
    memo = aligned_zeros(WIDTH * 3 * WIDTH, images)
    indices = memo.view(np.int32)
    stride = (n_tiles + 2 | 1) * WIDTH
    band = aligned_zeros(n_slices * WIDTH * stride, images)
    for top in range(n_bands * part // parts * WIDTH, n_bands * (part + 1) // parts * WIDTH, WIDTH):
        along = top + _HALF - (n_steps - 1) / 2
        for left in range(0, n_tiles * WIDTH, WIDTH):
            across = left + _HALF - n_across / 2
            for run in range(len(runs)):
                nx, nt, dx, dt = lines[run, 0], lines[run, 1], lines[run, 3], lines[run, 4]
                n, d = nx * across + nt * along + lines[run, 2], dx * across + dt * along + lines[run, 5]
                middle = n / d
                if not -WIDTH <= middle < runs[run, 1] + WIDTH - 1:
                    continue
                first = math.floor(middle) - (WIDTH - 1)
                # An upper bound on the rays to a pixel, with a margin for rounding.
                crowded = abs(nx - middle * dx) + WIDTH * abs(dx) > 0.98 * (abs(d) - _HALF * (abs(dx) + abs(dt)))
                # From here N / D counts from the window's first ray, and truncates to the first ray to try.
                zero = first - (0.0 if crowded else 0.5)
                n, nx, nt = n - zero * d, nx - zero * dx, nt - zero * dt
                numerator, denominator = lanes * nx + (n - _HALF * (nx + nt)), lanes * dx + (d - _HALF * (dx + dt))
                at = runs[run, 0] + first
                rests, slopes = _window(table, REST * size + at), _window(table, SLOPE * size + at)
                sharpnesses, edges = _window(table, SHARPNESS * size + at), _window(table, EDGE * size + at)
                own = lanes + left
                for tap in range(2 if crowded else 1):
                    given, guess, depth = _window(values, at), numerator, denominator
                    for i in range(WIDTH):
                        ray = shift(truncate(guess / depth), tap)
                        guess, depth = guess + nt, depth + dt
                        position = pick(rests, ray) + pick(slopes, ray) * times[np.uint64(top + i)]
                        edge = nearest(position)
                        share = clamp((position - edge) * pick(sharpnesses, ray) + 0.5, 0, 1)
                        edge += pick(edges, ray)
                        _give(sums, i, where_equal(edge, own, pick(given, ray)), share)
                        if n_slices > 1:
                            store(indices, 3 * i * WIDTH, ray)
                            store(memo, (3 * i + 1) * WIDTH, edge)
                            store(memo, (3 * i + 2) * WIDTH, share)
                    for s in range(1, n_slices):
                        given = _window(values, s * size + at)
                        for i in range(WIDTH):
                            ray, edge = load(indices, 3 * i * WIDTH, WIDTH), load(memo, (3 * i + 1) * WIDTH, WIDTH)
                            share = load(memo, (3 * i + 2) * WIDTH, WIDTH)
                            _give(sums, s * WIDTH + i, where_equal(edge, own, pick(given, ray)), share)
            for row in range(n_slices * WIDTH):
                # A pixel lies after one edge and before the next, which for the last lane is in the next tile.
                at = 2 * row * WIDTH
                before = pick((load(held, at, WIDTH), load(sums, at, WIDTH)), following)
                store(band, row * stride + left, before + load(held, at + WIDTH, WIDTH))
                store(held, at, lanes * 0)
                store(held, at + WIDTH, lanes * 0)
            sums, held = held, sums
        for row in range(n_slices * WIDTH):
            at = 2 * row * WIDTH
            before = pick((load(held, at, WIDTH), lanes * 0), following)
            store(band, row * stride + n_tiles * WIDTH, before + load(held, at + WIDTH, WIDTH))
        for s in range(n_slices):
            add_band(images[s], axis, top, min(top + WIDTH, n_steps), band, s * WIDTH * stride + WIDTH, stride)
