"""The float32 forward projection of the line and joseph models, without a gather.

In one step, a block of neighbouring rays touches only pixels that lie side by side. Two loads bring that *window* into
registers, and each ray picks its pixels from there. Further slices reuse the first one's weights, and are summed in the
same order, so they come out just as they would alone.
"""

import numpy as np
from numba import njit

from ...permute import WIDTH, pick, shift, truncate
from ...simd import load, nearest, store
from .bands import aligned_zeros, read_band
from .ray_weights import EDGE, LENGTH, REST, SHARPNESS, SLOPE, clamp, describe, place, steps_between

BAND = 32
PAD = 2 * WIDTH
# A window must also hold the pixel before the lowest ray and the one after the highest.
_WIDEST = 2 * WIDTH - 2.1
# A block's first ray in the sinogram, its number of rays, its steps, and where its window begins in step 0 and how
# that moves, both in units of 2**-32 pixels.
_RAY, _COUNT, _FIRST, _END, _WINDOW, _DRIFT = range(6)


@njit(nogil=True, cache=True, inline="always")
def _bounds(starts: np.ndarray, slopes: np.ndarray, one: int, other: int, t: float) -> tuple[float, float]:
    """Return the range of the rays between two of a view. All pass through the source, so those two are outermost."""
    a, b = starts[one] + slopes[one] * t, starts[other] + slopes[other] * t
    return min(a, b), max(a, b)


@njit(nogil=True, cache=True, error_model="numpy")
def pack(
    pencil: np.ndarray,
    coordinates: np.ndarray,
    shape: tuple[int, int],
    pixel_size: float,
    model: int,
    views: tuple[int, int],
    axis: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Group the rays that are walked along ``axis`` and meet the image into blocks that fit a window in every step.

    Returns the rays' table (blocks, fields, WIDTH) and the blocks' own fields.
    """
    n_steps, n_across, n_bins = shape[axis], shape[1 - axis], len(coordinates)
    n_rays, middle = (views[1] - views[0]) * n_bins, (n_steps - 1) / 2
    starts, slopes, blocks = np.empty(n_rays), np.empty(n_rays), np.empty((n_rays, 6), np.int64)
    count = 0
    for view in range(views[0], views[1]):
        head, first, end, last_side = -1, 0, 0, 0
        for j in range(n_bins):
            ray = (view - views[0]) * n_bins + j
            side, starts[ray], slopes[ray] = place(pencil, view, coordinates[j, 1], axis, n_across)
            own_first, own_end = steps_between(starts[ray], slopes[ray], -0.51, n_across + 0.51, n_steps)
            if side == 0 or own_first >= own_end:
                head = -1
                continue
            first, end = min(first, own_first), max(end, own_end)
            joins = head >= 0 and ray - head < WIDTH and side == last_side
            if joins:
                for step in (first, end - 1):
                    low, high = _bounds(starts, slopes, head, ray, step - middle)
                    joins &= high - low <= _WIDEST
            if not joins:
                head, first, end, count = ray, own_first, own_end, count + 1
            last_side = side
            blocks[count - 1, _RAY], blocks[count - 1, _COUNT] = head, ray - head + 1
            blocks[count - 1, _FIRST], blocks[count - 1, _END] = first, end

    table = aligned_zeros(count * 5 * WIDTH, np.empty(0, np.float32)).reshape(count, 5, WIDTH)
    for block in range(count):
        head, first, last = blocks[block, _RAY], blocks[block, _FIRST], blocks[block, _END] - 1
        tail = head + blocks[block, _COUNT] - 1
        for ray in range(head, tail + 1):
            fields = describe(starts[ray], slopes[ray], pixel_size, model)
            for field in range(5):
                table[block, field, ray - head] = fields[field]
        low = _bounds(starts, slopes, head, tail, first - middle)[0]
        drift = (_bounds(starts, slopes, head, tail, last - middle)[0] - low) / max(1, last - first)
        blocks[block, _RAY] += views[0] * n_bins
        blocks[block, _WINDOW], blocks[block, _DRIFT] = (low - 0.51 - drift * first) * 2.0**32, drift * 2.0**32
    return table, blocks[:count].copy()


@njit(nogil=True, cache=True)
def forward(
    images: np.ndarray, sinograms: np.ndarray, table: np.ndarray, blocks: np.ndarray, axis: int, part: int, parts: int
) -> None:
    """Write to ``sinograms`` the readings of one of ``parts`` equal shares of the blocks."""
    lowest, highest = len(table) * part // parts, len(table) * (part + 1) // parts
    if lowest == highest:
        return
    n_slices, n_steps, n_across = len(images), images.shape[1 + axis], images.shape[2 - axis]
    times = (np.arange(n_steps) - (n_steps - 1) / 2).astype(np.float32)
    # An odd number of cache lines a row spreads a band over all sets of the cache.
    stride = ((n_across + 2 * PAD + 15) // 16 | 1) * 16
    band = aligned_zeros(n_slices * BAND * stride + PAD, images)
    sums = aligned_zeros((highest - lowest) * n_slices * WIDTH, images)
    shares, indices = aligned_zeros(BAND * WIDTH, images), aligned_zeros(BAND * WIDTH, images).view(np.int32)
    for top in range(0, n_steps, BAND):
        bottom = min(top + BAND, n_steps)
        for s in range(n_slices):
            read_band(images[s], axis, top, bottom, band, s * BAND * stride + PAD, stride)
        for block in range(lowest, highest):
            first, end = max(top, blocks[block, _FIRST]), min(bottom, blocks[block, _END])
            if first >= end:
                continue
            at, window, drift = block * 5 * WIDTH, blocks[block, _WINDOW], blocks[block, _DRIFT]
            edges = truncate(load(table, at + EDGE * WIDTH, WIDTH))
            rest, slope = load(table, at + REST * WIDTH, WIDTH), load(table, at + SLOPE * WIDTH, WIDTH)
            sharpness = load(table, at + SHARPNESS * WIDTH, WIDTH)
            at = (block - lowest) * n_slices * WIDTH
            before, after = load(sums, at, WIDTH), rest * 0
            for step in range(first, end):
                position = rest + slope * times[np.uint64(step)]
                edge, base = nearest(position), (window + drift * step) >> 32
                share = clamp((position - edge) * sharpness + 0.5, 0, 1)
                index = shift(shift(truncate(edge), edges), -base)
                pixel = (step - top) * stride + PAD + base
                pixels = load(band, pixel, WIDTH), load(band, pixel + WIDTH, WIDTH)
                before += pick(pixels, shift(index, -1)) * (1 - share)
                after += pick(pixels, index) * share
                if n_slices > 1:
                    store(shares, (step - top) * WIDTH, share)
                    store(indices, (step - top) * WIDTH, index)
            store(sums, at, before + after)
            for s in range(1, n_slices):
                before, after = load(sums, at + s * WIDTH, WIDTH), rest * 0
                for step in range(first, end):
                    share, index = load(shares, (step - top) * WIDTH, WIDTH), load(indices, (step - top) * WIDTH, WIDTH)
                    pixel = (s * BAND + step - top) * stride + PAD + ((window + drift * step) >> 32)
                    pixels = load(band, pixel, WIDTH), load(band, pixel + WIDTH, WIDTH)
                    before += pick(pixels, shift(index, -1)) * (1 - share)
                    after += pick(pixels, index) * share
                store(sums, at + s * WIDTH, before + after)
    readings = sinograms.reshape(n_slices, -1)
    for block in range(lowest, highest):
        for s in range(n_slices):
            at, ray = ((block - lowest) * n_slices + s) * WIDTH, blocks[block, _RAY]
            for lane in range(blocks[block, _COUNT]):
                readings[s, np.uint64(ray + lane)] = sums[np.uint64(at + lane)] * table[block, LENGTH, lane]
