"""The Triton kernels that back-project volumes: each voxel collects the rays in its shadow, pass by pass.

`scale` copies each pass's readings to a *plane* with the rows innermost, times the factor that all of a ray's weights
share, and with zeros for the rays of other passes. What is left of a weight is ``(D[m] - |miss|)`` on each of the
two axes, and those are linear on the detector: see `passes`. So the inner loops of `gather` only add and multiply.
"""

import triton
import triton.language as tl

from ...warps import by_lanes, clamp, nearest, nearest_within, store
from . import passes
from .forward import SIZES, STEEP, UPRIGHT, by_role, neighbours, place, reading_offset, term_places

_AHEAD, _SHADOW, _REACH = tl.constexpr(passes.AHEAD), tl.constexpr(passes.SHADOW), tl.constexpr(passes.REACH)
_OUTER, _INNER = tl.constexpr(passes.MISSES), tl.constexpr(passes.MISSES + 12)
_BOUNDS, _FIELDS = tl.constexpr(passes.BOUNDS), tl.constexpr(passes.FIELDS)
_PER_ROW, _PER_BIN = tl.constexpr(4), tl.constexpr(8)  # from a miss's first form to the other two
_TINY = tl.constexpr(1e-18)  # stands in for a divisor of zero


@triton.jit(do_not_specialize=[*SIZES[:3], "first_pass", "n_passes"])
def scale(
    readings: tl.tensor,
    planes: tl.tensor,
    rays: tl.tensor,
    sides: tl.tensor,
    labels: tl.tensor,
    first_pass: tl.int32,
    n_passes: tl.int32,
    n_views: tl.int32,
    n_bins: tl.int32,
    n_rows: tl.int32,
    KIND: tl.constexpr,
    PLAIN: tl.constexpr,
    BINS: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Fill the planes (batch, passes, bins, rows) of some passes. They have at least two rows."""
    real: tl.constexpr = sides.dtype.element_ty
    pitch = tl.maximum(n_rows, 2)
    program, across, down = tl.program_id(0), tl.cdiv(n_bins, BINS), tl.cdiv(pitch, ROWS)
    plane = (program // across // down).to(tl.int64)
    bin = program % across * BINS + tl.arange(0, BINS)[:, None]
    row = program // across % down * ROWS + tl.arange(0, ROWS)[None, :]
    label = labels + (first_pass + plane % n_passes) * 3
    view = tl.load(label)
    axis, ahead, length, _, _, _, _ = place(
        rays + view * 18, sides, tl.minimum(row, n_rows - 1), tl.minimum(bin, n_bins - 1), KIND, real
    )
    reading = readings + plane // n_passes * n_views * n_bins * n_rows
    reading += reading_offset(view, bin, row, n_views, n_bins, n_rows, PLAIN)
    value = tl.load(reading, (bin < n_bins) & (row < n_rows), 0.0).to(real) * (length / (ahead * ahead))
    value = tl.where((axis == tl.load(label + 1)) & (ahead * tl.load(label + 2) > 0), value, 0.0)
    tl.store(planes + (plane * n_bins + bin) * pitch + row, value, (bin < n_bins) & (row < pitch))


@triton.jit
def _level(form: tl.tensor, voxel: tl.tuple) -> tl.tensor:
    """Return a form in the middle slice of each column of voxels."""
    return tl.fma(tl.load(form + 1), voxel[1], tl.fma(tl.load(form + 2), voxel[2], tl.load(form + 3)))


@triton.jit
def _form(form: tl.tensor, voxel: tl.tuple, HAS_HEIGHT: tl.constexpr = True) -> tl.tensor:
    value = _level(form, voxel)
    if HAS_HEIGHT:
        value = tl.fma(tl.load(form), voxel[0], value)
    return value


@triton.jit
def _hat(ahead: tl.tensor, miss: tl.tensor) -> tl.tensor:
    # No direction has a component above 1, and a clamp to both 0 and 1 is free.
    return clamp(ahead - tl.abs(miss), 0.0, 1.0)


@triton.jit
def _reciprocal(x: tl.tensor) -> tl.tensor:
    """Return ``1 / x`` for ordinary sizes, without the instructions that a division spends on extreme ones."""
    size = tl.rsqrt(x * x)
    return tl.where(x < 0, -size, size)


@triton.jit
def _count(reach: tl.tensor, least: tl.constexpr, most: tl.tensor) -> tl.tensor:
    """Return how many whole numbers can lie within the largest reach of some point."""
    return tl.maximum(tl.max(tl.ceil(tl.minimum(2 * reach, most)).to(tl.int32)), least)


@triton.jit
def _upright_rows(
    total: tl.tensor, plane: tl.tensor, z: tl.tensor, window: tl.tuple, down: tl.tensor, ROWS: tl.constexpr
) -> tl.tensor:
    """Add ``ROWS`` rows of each voxel's window, from so far `down` in it, in all of its bins."""
    first, last, left, width, n_bins, pitch, highest, scale, half, aheads, outers, inners, inner_per_row = window
    for tap in range(width):
        bin = left + tap
        ahead, inner = tl.fma(bin, aheads[1], aheads[0]), tl.fma(bin, inners[1], inners[0])
        weight = tl.where(first + tap <= last, _hat(ahead, tl.fma(bin, outers[1], outers[0])), 0.0)
        # The window begins with the first row that misses the voxel by less than one slice.
        miss = tl.fma(z, -ahead, inner)
        line = plane + (tl.minimum(first + tap, n_bins - 1) * pitch + down)
        reading, top = nearest_within(line, tl.fma(miss, scale, tl.fma(ahead, -tl.abs(scale), half)), highest, True)
        miss = tl.fma(top, inner_per_row, miss + down * inner_per_row if ROWS == 1 else miss)
        part = _hat(ahead, miss) * tl.load(reading)
        for row in tl.static_range(1, ROWS):
            miss += inner_per_row
            part = tl.fma(_hat(ahead, miss), tl.load(by_lanes(reading, row)), part)
        total = tl.fma(weight, part, total)
    return total


@triton.jit
def _upright_window(
    entry: tl.tensor, voxel: tl.tuple, n_bins: tl.tensor, pitch: tl.tensor
) -> tuple[tl.tuple, tl.tensor]:
    """Return the window of rays about each voxel's shadow as `_upright_rows` takes it, and its number of rows.

    A column of voxels has the same bins, and the same weights on the outer axis, all the way up.
    """
    aheads = tl.load(entry + _AHEAD), tl.load(entry + _AHEAD + 2)
    outers = _level(entry + _OUTER, voxel), _level(entry + _OUTER + _PER_BIN, voxel)
    inners = _level(entry + _INNER, voxel), _level(entry + _INNER + _PER_BIN, voxel)
    inner_per_row = _level(entry + _INNER + _PER_ROW, voxel)
    inner_per_row = tl.where(tl.abs(inner_per_row) < _TINY, _TINY, inner_per_row)
    centre = -outers[0] * _reciprocal(outers[1])
    ahead = tl.abs(aheads[0] + centre * aheads[1])
    reach = ahead * _reciprocal(tl.maximum(tl.abs(outers[1]) - tl.abs(aheads[1]), _TINY))
    first, left = nearest(clamp(centre - reach + 0.5, 0.0, n_bins))
    last, _ = nearest(clamp(centre + reach - 0.5, -1.0, n_bins - 1))
    rows_per_miss = -_reciprocal(inner_per_row)
    tallest = tl.minimum(ahead + reach * tl.abs(aheads[1]), 1.0) * tl.abs(rows_per_miss)
    height = _count(tl.where(first <= last, tallest, 0.0), 2, pitch)
    highest, width = (pitch - height).to(left.dtype), tl.max(last - first) + 1
    per_row = _reciprocal(tl.maximum(highest, 1.0))
    scale, half = rows_per_miss * per_row, 0.5 * per_row
    return (
        first,
        last,
        left,
        width,
        n_bins,
        pitch,
        highest,
        scale,
        half,
        aheads,
        outers,
        inners,
        inner_per_row,
    ), height


@triton.jit
def _first_of(centre: tl.tensor, reach: tl.tensor, highest: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return the first whole number above ``centre - reach``, but from 0 to `highest`, as an integer and a float."""
    inverse = _reciprocal(tl.maximum(highest, 1).to(centre.dtype))
    return nearest_within(0, tl.fma(centre, inverse, (0.5 - reach) * inverse), highest.to(centre.dtype))


@triton.jit
def _rectangle(
    entry: tl.tensor, voxel: tl.tuple, ends: tl.tuple, n_bins: tl.tensor, n_rows: tl.tensor, LEAST: tl.constexpr
) -> tuple[tl.tuple, tl.tuple, tl.tuple, tl.tuple]:
    """Return the rays about each voxel's shadow, as a rectangle on the detector with at least ``LEAST`` rows.

    That is its first bin and row as integers and as floats, the shadow's bin and row, and its width and height.
    """
    depth, rise = _level(entry + _SHADOW + 8, voxel), tl.load(entry + _SHADOW + 8)
    depths = tl.fma(rise, voxel[0], depth)
    inverse = tl.rsqrt(depths * depths)
    largest = _reciprocal(depth + tl.minimum(rise * ends[0], rise * ends[1]))
    bin_reach, row_reach = tl.load(entry + _REACH) * largest, tl.load(entry + _REACH + 1) * largest
    width, height = _count(bin_reach, 1, n_bins), _count(row_reach, LEAST, n_rows)
    u, v = _form(entry + _SHADOW, voxel) * inverse, _form(entry + _SHADOW + 4, voxel) * inverse
    bin, left = _first_of(u, bin_reach, n_bins - width)
    row, top = _first_of(v, row_reach, n_rows - height)
    return (bin, row), (left, top), (u, v), (width, height)


@triton.jit
def _any_rows(
    total: tl.tensor, plane: tl.tensor, z: tl.tensor, window: tl.tuple, down: tl.tensor, ROWS: tl.constexpr
) -> tl.tensor:
    """Do as `_upright_rows`, for any geometry."""
    offset, width, pitch, corner, per_bin, per_row = window
    if ROWS == 1:
        corner = corner[0] + down * per_row[0], corner[1] + down * per_row[1], corner[2] + down * per_row[2]
    for tap in range(width):
        reading = by_lanes(plane + (tap * pitch + down), offset)
        right = tl.cast(tap, z.dtype)
        ahead = tl.fma(right, per_bin[0], corner[0])
        outer = tl.fma(right, per_bin[1], corner[1])
        inner = tl.fma(right, per_bin[2], corner[2])
        for row in tl.static_range(ROWS):
            value = tl.load(by_lanes(reading, row) if row else reading)
            total = tl.fma(_hat(ahead, outer) * _hat(ahead, inner), value, total)
            ahead, outer, inner = ahead + per_row[0], outer + per_row[1], inner + per_row[2]
    return total


@triton.jit
def _any_window(
    entry: tl.tensor, voxel: tl.tuple, ends: tl.tuple, n_bins: tl.tensor, pitch: tl.tensor, KIND: tl.constexpr
) -> tuple[tl.tuple, tl.tensor]:
    """Do as `_upright_window`, for `_any_rows`. It has ``D[m]`` and both misses in its corner, and their changes."""
    index, first, shadow, sides = _rectangle(entry, voxel, ends, n_bins, pitch, 2)
    outer, inner = entry + _OUTER, entry + _INNER
    per_row = tl.load(entry + _AHEAD + 1), _form(outer + _PER_ROW, voxel, KIND == STEEP), _form(inner + _PER_ROW, voxel)
    per_bin = tl.load(entry + _AHEAD + 2), _form(outer + _PER_BIN, voxel, KIND == STEEP), _form(inner + _PER_BIN, voxel)
    right, down = first[0] - shadow[0], first[1] - shadow[1]
    ahead = tl.fma(first[0], per_bin[0], tl.fma(first[1], per_row[0], tl.load(entry + _AHEAD)))
    corner = ahead, tl.fma(right, per_bin[1], down * per_row[1]), tl.fma(right, per_bin[2], down * per_row[2])
    return (index[0] * pitch + index[1], sides[0], pitch, corner, per_bin, per_row), sides[1]


@triton.jit
def _add_window(
    total: tl.tensor, plane: tl.tensor, z: tl.tensor, window: tl.tuple, height: tl.tensor, add_rows: tl.constexpr
) -> tl.tensor:
    """Add all of a window's rows. Most have two or three, whose loads then go out together."""
    if height == 2:
        total = add_rows(total, plane, z, window, 0, 2)
    elif height == 3:
        total = add_rows(total, plane, z, window, 0, 3)
    else:
        for down in range(height):
            total = add_rows(total, plane, z, window, down, 1)
    return total


@triton.jit
def _tile(
    slices: tl.tensor, rows: tl.tensor, cols: tl.tensor, LANES: tl.constexpr, COLS: tl.constexpr, REPEATS: tl.constexpr
) -> tuple[tl.tensor, tl.tuple, tl.tuple, tl.tuple]:
    """Return a program's volume in the batch, the indices of its voxels, and the first and last that exist."""
    program, across, down = tl.program_id(0), tl.cdiv(cols, COLS), tl.cdiv(slices, LANES * REPEATS)
    top, i, left = (
        program // across // rows % down * (LANES * REPEATS),
        program // across % rows,
        program % across * COLS,
    )
    k = top + tl.arange(0, REPEATS)[:, None, None] * LANES + tl.arange(0, LANES)[None, None, :]
    j = left + tl.arange(0, COLS)[None, :, None]
    last = tl.minimum(top + LANES * REPEATS, slices) - 1, i, tl.minimum(left + COLS, cols) - 1
    return (program // across // rows // down).to(tl.int64), (k, i, j), (top, i, left), last


@triton.jit
def _centred(
    index: tl.tuple, last: tl.tuple, slices: tl.tensor, rows: tl.tensor, cols: tl.tensor, REAL: tl.constexpr
) -> tl.tuple:
    """Return where voxels are from the volume's centre. Lanes beyond the last repeat it, so that they make no work."""
    z = (2 * tl.minimum(index[0], last[0]) + 1 - slices).to(REAL) * 0.5
    return z, (2 * index[1] + 1 - rows).to(REAL) * 0.5, (2 * tl.minimum(index[2], last[2]) + 1 - cols).to(REAL) * 0.5


@triton.jit
def _reaches(entry: tl.tensor, low: tl.tuple, high: tl.tuple) -> tl.tensor:
    """Tell whether a pass may reach a box of voxels. Of a helix, for one, most do not."""
    form = entry + _BOUNDS + 4 * tl.arange(0, 8)
    z, x = tl.load(form), tl.load(form + 2)
    most = tl.maximum(z * low[0], z * high[0]) + tl.maximum(x * low[2], x * high[2])
    return tl.min((most + tl.load(form + 1) * low[1] + tl.load(form + 3) >= 0).to(tl.int32)) > 0


@triton.jit
def _voxel_pointers(
    volumes: tl.tensor,
    member: tl.tensor,
    index: tl.tuple,
    slices: tl.tensor,
    rows: tl.tensor,
    cols: tl.tensor,
    PLAIN: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    k, i, j = index
    offset = ((member * slices + k) * rows + i) * cols + j if PLAIN else ((member * rows + i) * cols + j) * slices + k
    return by_lanes(volumes, offset) if PLAIN and j.shape[1] == 1 else volumes + offset, (k < slices) & (j < cols)


@triton.jit(do_not_specialize=[*SIZES[1:], "first_pass", "n_passes"])
def gather(
    planes: tl.tensor,
    volumes: tl.tensor,
    table: tl.tensor,
    first_pass: tl.int32,
    n_passes: tl.int32,
    n_bins: tl.int32,
    n_rows: tl.int32,
    slices: tl.int32,
    rows: tl.int32,
    cols: tl.int32,
    KIND: tl.constexpr,
    PLAIN: tl.constexpr,
    INDEX: tl.constexpr,
    LANES: tl.constexpr,
    COLS: tl.constexpr,
    REPEATS: tl.constexpr,
) -> None:
    """Sum some passes for ``COLS`` columns of ``LANES * REPEATS`` voxels, and add what the passes before them gave."""
    real: tl.constexpr = table.dtype.element_ty
    pitch = tl.maximum(n_rows, 2).to(INDEX)
    member, index, first, last = _tile(slices, rows, cols, LANES, COLS, REPEATS)
    voxel = _centred(index, last, slices, rows, cols, real)
    low, high = _centred(first, last, slices, rows, cols, real), _centred(last, last, slices, rows, cols, real)
    plane, entry = planes + member * n_passes * n_bins * pitch, table + first_pass.to(tl.int64) * _FIELDS
    total = tl.zeros([REPEATS, COLS, LANES], real)
    for _ in range(n_passes):
        if _reaches(entry, low, high):
            if KIND == UPRIGHT:
                window, height = _upright_window(entry, voxel, n_bins, pitch)
                total = _add_window(total, plane, voxel[0], window, height, _upright_rows)
            else:
                window, height = _any_window(entry, voxel, (low[0], high[0]), n_bins, pitch, KIND)
                total = _add_window(total, plane, voxel[0], window, height, _any_rows)
        plane, entry = plane + n_bins * pitch, entry + _FIELDS
    pointers, exists = _voxel_pointers(volumes, member, index, slices, rows, cols, PLAIN)
    if first_pass > 0:
        total += tl.load(pointers, exists, 0.0).to(real)
    store(pointers, total, exists)


@triton.jit
def _share_and_change(voxel: tl.tensor, before: tl.tensor, share: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    change = tl.where(voxel == before, -1.0, tl.where(voxel == before + 1, 1.0, 0.0))
    return tl.where(voxel == before, 1 - share, change * share), change


@triton.jit(do_not_specialize=[*SIZES, "n_passes"])
def gather_terms(
    readings: tl.tensor,
    volumes: tl.tensor,
    rays: tl.tensor,
    sides: tl.tensor,
    labels: tl.tensor,
    table: tl.tensor,
    n_passes: tl.int32,
    n_views: tl.int32,
    n_bins: tl.int32,
    n_rows: tl.int32,
    slices: tl.int32,
    rows: tl.int32,
    cols: tl.int32,
    KIND: tl.constexpr,
    TERMS: tl.constexpr,
    PLAIN: tl.constexpr,
    LANES: tl.constexpr,
    COLS: tl.constexpr,
    REPEATS: tl.constexpr,
) -> None:
    """Apply the transpose of `project` with all terms. Their weights jump, so each ray is placed just as there."""
    real: tl.constexpr = table.dtype.element_ty
    term = n_views.to(tl.int64) * n_bins * n_rows
    member, index, first, last = _tile(slices, rows, cols, LANES, COLS, REPEATS)
    voxel = _centred(index, last, slices, rows, cols, real)
    low, high = _centred(first, last, slices, rows, cols, real), _centred(last, last, slices, rows, cols, real)
    total = tl.zeros([REPEATS, COLS, LANES], real)
    for _ in range(n_passes):
        if _reaches(table, low, high):
            corner, _first, _shadow, sizes = _rectangle(table, voxel, (low[0], high[0]), n_bins, n_rows, 1)
            view, walked, sense = tl.load(labels), tl.load(labels + 1), tl.load(labels + 2)
            t = by_role(walked, voxel[0], voxel[1], voxel[2], KIND)[0] + tl.zeros_like(total)
            _step, outer, inner = by_role(walked, index[0], index[1], index[2], KIND)
            _n_steps, n_outer, n_inner = by_role(walked, slices, rows, cols, KIND)
            outer_term, inner_term = term_places(walked)
            for across in range(sizes[0]):
                for down in range(sizes[1]):
                    bin, row = corner[0] + across, corner[1] + down
                    axis, ahead, length, outer_start, outer_slope, inner_start, inner_slope = place(
                        rays + view * 18, sides, row, bin, KIND, tl.float64
                    )
                    before, share = neighbours(outer_start, outer_slope, t, n_outer)
                    outer_share, outward = _share_and_change(outer, before, share)
                    before, share = neighbours(inner_start, inner_slope, t, n_inner)
                    inner_share, inward = _share_and_change(inner, before, share)
                    at = (
                        readings
                        + member * term * TERMS
                        + reading_offset(view, bin, row, n_views, n_bins, n_rows, PLAIN)
                    )
                    by_outer = tl.load(at + outer_term * term) + t * tl.load(at + (outer_term + 1) * term)
                    by_inner = tl.load(at + inner_term * term) + t * tl.load(at + (inner_term + 1) * term)
                    by_both = tl.load(at + 5 * term) + t * (tl.load(at + 6 * term) + t * tl.load(at + 7 * term))
                    value = inner_share * (outer_share * tl.load(at) + outward * by_outer)
                    value += inward * (outer_share * by_inner + outward * by_both)
                    total += tl.where((axis == walked) & (ahead * sense > 0), length.to(real) * value, 0.0)
        labels, table = labels + 3, table + _FIELDS
    pointers, exists = _voxel_pointers(volumes, member, index, slices, rows, cols, PLAIN)
    tl.store(pointers, total, exists)
