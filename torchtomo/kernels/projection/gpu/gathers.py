"""The Triton kernels for images: each ray gathers its pixels, and each pixel its rays.

Both read their input with the slices innermost, so one weight serves a vector of them. They take a ray from the same
table and weigh it by the same functions, so each is the other's transpose even where a weight jumps. The result has the
slices innermost too, unless it is ``PLAIN``. The input has a multiple of ``VECTOR`` slices, so that a thread can load
so many at once.
"""

import triton
import triton.language as tl

from ...warps import clamp, is_below, nearest, step_range, steps_between, store
from .. import models

_JOSEPH, _STRIP, _COUNT = tl.constexpr(models.JOSEPH), tl.constexpr(models.STRIP), tl.constexpr(models.COUNT)
_BY_START, _BY_SLOPE = tl.constexpr(models.JOSEPH_BY_START), tl.constexpr(models.JOSEPH_BY_SLOPE)
_SNAP, _GRAZE = tl.constexpr(models.SNAP), tl.constexpr(models.GRAZE)
_SIZES = ["n_views", "n_bins", "rows", "cols", "n_slices", "n_cells"]


@triton.jit
def _read(fields: tl.tensor, n_rays: tl.tensor, MODEL: tl.constexpr) -> tuple[tl.tensor, tl.tensor, tl.tuple]:
    """Return whether a ray is walked by rows, its scale, and its walk.

    That is the pixel edge nearest to its start, the rest, and its slope. A strip has those of one edge, the gap to the
    other and its slope, and the three numbers of its width.
    """
    scale = tl.load(fields + 3 * n_rays)
    walk = tl.load(fields), tl.load(fields + n_rays), tl.load(fields + 2 * n_rays)
    if MODEL == _STRIP:
        gap = tl.load(fields + 4 * n_rays), tl.load(fields + 5 * n_rays)
        width = tl.load(fields + 6 * n_rays), tl.load(fields + 7 * n_rays), tl.load(fields + 8 * n_rays)
        walk = walk + gap + width  # type: ignore[assignment]
    return scale > 0, tl.abs(scale), walk


@triton.jit
def _shares(walk: tl.tuple, t: tl.tensor, MODEL: tl.constexpr) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return the pixel edge nearest to a thin ray in a step, and the shares of the pixels before and after it."""
    position = tl.fma(walk[2], t, walk[1])
    _, edge = nearest(position)
    if MODEL >= _BY_START:
        second = t if MODEL == _BY_SLOPE else tl.full(t.shape, 1, t.dtype)
        first = -second
    elif MODEL == _JOSEPH:
        second = (position - edge) + 0.5
        first = 1 - second
    else:
        second = clamp(tl.fma(position - edge, 1 / tl.maximum(tl.abs(walk[2]), _SNAP), 0.5), 0.0, 1.0)
        first = 1 - second
        if MODEL == _COUNT:
            first, second = (first >= _GRAZE).to(t.dtype), (second >= _GRAZE).to(t.dtype)
    return walk[0] + edge, first, second


@triton.jit
def _area_before(inside: tl.tensor, slope: tl.tensor) -> tl.tensor:
    """Return the area of a pixel that lies before a line, which is ``inside`` it by so much."""
    half = tl.abs(slope) * 0.5
    enters, leaves = tl.maximum(half - tl.abs(inside), 0.0), tl.maximum(half - tl.abs(inside - 1), 0.0)
    return clamp(inside, 0.0, 1.0) + (enters * enters - leaves * leaves) / tl.maximum(4 * half, _SNAP)


@triton.jit
def _strip_share(walk: tl.tuple, t: tl.tensor, pixel: tl.tensor, n_across: tl.tensor) -> tl.tensor:
    """Return a pixel's area within a strip, over the strip's width at its centre."""
    edge, rest, slope, gap, gap_slope, width, by_across, by_along = walk
    inside = tl.fma(slope, t, rest) + (edge - pixel)
    area = _area_before(inside + tl.fma(gap_slope, t, gap), slope + gap_slope) - _area_before(inside, slope)
    # The width is positive all over the image. The floor keeps the weights beyond it finite.
    return tl.abs(area) / tl.maximum(tl.abs(width + by_along * t + by_across * (pixel + (1 - n_across) * 0.5)), 1e-20)


@triton.jit(do_not_specialize=_SIZES[:-1])
def project(
    images: tl.tensor,
    sinograms: tl.tensor,
    table: tl.tensor,
    n_views: tl.int32,
    n_bins: tl.int32,
    rows: tl.int32,
    cols: tl.int32,
    n_slices: tl.int32,
    MODEL: tl.constexpr,
    PLAIN: tl.constexpr,
    INDEX: tl.constexpr,
    VECTOR: tl.constexpr,
    SLICES: tl.constexpr,
    BINS: tl.constexpr,
    STEPS: tl.constexpr,
) -> None:
    """Walk ``BINS`` neighbouring rays through ``SLICES`` slices, ``STEPS`` steps at a time."""
    real: tl.constexpr = table.dtype.element_ty
    n_rays, pitch, program = (
        n_views.to(INDEX) * n_bins,
        tl.cdiv(n_slices, VECTOR).to(INDEX) * VECTOR,
        tl.program_id(0).to(INDEX),
    )
    blocks, lane = tl.cdiv(n_rays, BINS), tl.arange(0, BINS * STEPS)[:, None]
    first_ray, member = program % blocks * BINS, program // blocks * SLICES + tl.arange(0, SLICES)[None, :]
    by_rows, scale, walk = _read(table + tl.minimum(first_ray + lane // STEPS, n_rays - 1), n_rays, MODEL)
    n_steps, n_across = tl.where(by_rows, rows, cols), tl.where(by_rows, cols, rows)
    step_stride, across_stride = tl.where(by_rows, cols, 1) * pitch, tl.where(by_rows, 1, cols) * pitch

    below, above = 1.0, 1.0
    if MODEL == _STRIP:
        growth = tl.abs(walk[4]) * (n_steps + 1) * 0.5 + tl.abs(walk[2])
        below, above = tl.maximum(walk[3], 0.0) + growth + 1, tl.maximum(-walk[3], 0.0) + growth + 1
        n_taps = tl.max(tl.minimum(tl.abs(walk[3]) + growth + 2, n_across).to(tl.int32))
    enters, leaves = steps_between(walk[0] + walk[1], walk[2], -below, n_across + above)
    first, end = step_range(enters, leaves, n_steps)

    total = tl.zeros([BINS * STEPS, SLICES], real)
    middle = (n_steps - 1).to(real) * 0.5
    for base in range(first, end, STEPS):
        step = base + lane % STEPS
        t = step.to(real) - middle
        line, is_live = images + step * step_stride + member, (step < n_steps) & (member < pitch)
        if MODEL == _STRIP:
            position = walk[0] + tl.fma(walk[2], t, walk[1])
            other = position + tl.fma(walk[4], t, walk[3]) - tl.abs(walk[2] + walk[4]) * 0.5
            lowest = tl.floor(clamp(tl.minimum(position - tl.abs(walk[2]) * 0.5, other), 0.0, n_across))
            for tap in range(n_taps):
                pixel = lowest.to(tl.int32) + tap
                value = tl.load(line + pixel * across_stride, is_live & (pixel < n_across), 0.0)
                total += _strip_share(walk, t, lowest + tap, n_across) * value.to(real)
        else:
            edge, before, after = _shares(walk, t, MODEL)
            pixel, _ = nearest(edge)
            line += pixel * across_stride
            value = tl.load(line - across_stride, is_live & is_below(pixel - 1, n_across), 0.0)
            total = tl.fma(before, value.to(real), total)
            total = tl.fma(after, tl.load(line, is_live & is_below(pixel, n_across), 0.0).to(real), total)

    total = tl.sum(tl.reshape(total * scale, [BINS, STEPS, SLICES]), 1)
    ray = first_ray + tl.arange(0, BINS)[:, None]
    reading = member * n_rays + ray if PLAIN else ray * n_slices + member
    store(sinograms + reading, total, (ray < n_rays) & (member < n_slices))


@triton.jit(do_not_specialize=_SIZES)
def back_project(
    sinograms: tl.tensor,
    images: tl.tensor,
    table: tl.tensor,
    n_views: tl.int32,
    n_bins: tl.int32,
    rows: tl.int32,
    cols: tl.int32,
    n_slices: tl.int32,
    shadows: tl.tensor,
    cells: tl.tensor,
    n_cells: tl.int32,
    MODEL: tl.constexpr,
    PLAIN: tl.constexpr,
    INDEX: tl.constexpr,
    VECTOR: tl.constexpr,
    SLICES: tl.constexpr,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Let a patch of pixels in ``SLICES`` slices collect the rays in their shadows, view by view."""
    real: tl.constexpr = table.dtype.element_ty
    n_rays, pitch, program = n_views.to(INDEX) * n_bins, tl.cdiv(n_slices, VECTOR).to(INDEX) * VECTOR, tl.program_id(0)
    across, down, lane = tl.cdiv(cols, WIDTH), tl.cdiv(rows, HEIGHT), tl.arange(0, HEIGHT * WIDTH)
    row, col = program // across % down * HEIGHT + lane // WIDTH, program % across * WIDTH + lane % WIDTH
    member = (program // across // down).to(INDEX) * SLICES + tl.arange(0, SLICES)[None, :]
    # Lanes beyond the image repeat its edge, so that their shadows make no work.
    i, j = tl.minimum(row, rows - 1).to(real), tl.minimum(col, cols - 1).to(real)
    y, x = i - (rows - 1).to(real) * 0.5, j - (cols - 1).to(real) * 0.5

    total = tl.zeros([HEIGHT * WIDTH, SLICES], real)
    for view in range(n_views):
        shadow = shadows + view * 8
        inverse = 1 / tl.fma(tl.load(shadow + 3), x, tl.fma(tl.load(shadow + 4), y, tl.load(shadow + 5)))
        centre = tl.fma(tl.load(shadow), x, tl.fma(tl.load(shadow + 1), y, tl.load(shadow + 2))) * inverse
        reach = tl.fma(tl.load(shadow + 6), tl.abs(inverse), tl.load(shadow + 7))
        if cells is None:
            first, _ = nearest(clamp(centre - reach + 0.5, 0.0, n_bins))
            last, _ = nearest(clamp(centre + reach - 0.5, -1.0, n_bins - 1))
        else:
            first = tl.load(cells + 2 * nearest(clamp(centre - reach, 0.0, n_cells - 1))[0])
            last = tl.load(cells + 2 * nearest(clamp(centre + reach, 0.0, n_cells - 1))[0] + 1)
        for tap in range(tl.max(last - first) + 1):
            ray = tl.cast(view, INDEX) * n_bins + tl.minimum(first + tap, n_bins - 1)
            by_rows, scale, walk = _read(table + ray, n_rays, MODEL)
            t, pixel = tl.where(by_rows, y, x), tl.where(by_rows, j, i)
            if MODEL == _STRIP:
                share = _strip_share(walk, t, pixel, tl.where(by_rows, cols, rows))
            else:
                edge, before, after = _shares(walk, t, MODEL)
                share = tl.where(edge == pixel, after, tl.where(edge == pixel + 1, before, 0.0))
            weight = tl.where(first + tap <= last, share * scale, 0.0)
            offset = tl.where(weight != 0, ray * (pitch // VECTOR), -1)[:, None] * VECTOR
            value = tl.load(sinograms + (offset + member), (offset >= 0) & (member < pitch), 0.0)
            total = tl.fma(weight[:, None], value.to(real), total)

    pixel = (row.to(INDEX) * cols + col)[:, None]
    pixel = member * rows * cols + pixel if PLAIN else pixel * n_slices + member
    store(images + pixel, total, ((row < rows) & (col < cols))[:, None] & (member < n_slices))
