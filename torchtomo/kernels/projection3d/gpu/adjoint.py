"""The Triton kernels that back-project volumes: each voxel collects the rays in its shadow, pass by pass.

`scale` copies each pass's readings to a *plane* with the rows innermost, times the factor that all of a ray's weights
share, and with zeros for the rays of other passes. What is left of a weight is ``(D[m] - |miss|)`` on each of the
two axes, and those are linear on the detector: see `passes`. So the inner loops of `gather` only add and multiply.
"""

import triton
import triton.language as tl

from ...warps import clamp, nearest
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
    return tl.load(form + 1) * voxel[1] + (tl.load(form + 2) * voxel[2] + tl.load(form + 3))


@triton.jit
def _form(form: tl.tensor, voxel: tl.tuple, HAS_HEIGHT: tl.constexpr = True) -> tl.tensor:
    value = _level(form, voxel)
    if HAS_HEIGHT:
        value = tl.load(form) * voxel[0] + value
    return value


@triton.jit
def _hat(ahead: tl.tensor, miss: tl.tensor) -> tl.tensor:
    # No direction has a component above 1, and a clamp to both 0 and 1 is free.
    return clamp(ahead - tl.abs(miss), 0.0, 1.0)


@triton.jit
def _nonzero(x: tl.tensor) -> tl.tensor:
    return tl.where(tl.abs(x) < _TINY, _TINY, x)


@triton.jit
def _count(reach: tl.tensor, least: tl.constexpr, most: tl.tensor) -> tl.tensor:
    """Return how many whole numbers can lie within the largest reach of some point."""
    return tl.maximum(tl.max(tl.ceil(tl.minimum(2 * reach, most)).to(tl.int32)), least)


@triton.jit
def _from_upright(
    total: tl.tensor, plane: tl.tensor, entry: tl.tensor, voxel: tl.tuple, n_bins: tl.tensor, pitch: tl.tensor
) -> tl.tensor:
    """Add a pass in which a column of voxels has the same bins, and weights on the outer axis, all the way up."""
    ahead_first, ahead_per_bin = tl.load(entry + _AHEAD), tl.load(entry + _AHEAD + 2)
    outer_first, outer_per_bin = _level(entry + _OUTER, voxel), _level(entry + _OUTER + _PER_BIN, voxel)
    inner_first, inner_per_bin = _level(entry + _INNER, voxel), _level(entry + _INNER + _PER_BIN, voxel)
    inner_per_row = _nonzero(_level(entry + _INNER + _PER_ROW, voxel))
    centre = -outer_first / outer_per_bin
    ahead = tl.abs(ahead_first + centre * ahead_per_bin)
    reach = ahead / tl.maximum(tl.abs(outer_per_bin) - tl.abs(ahead_per_bin), _TINY)
    first, bin = nearest(clamp(centre - reach + 0.5, 0.0, n_bins))
    last, _ = nearest(clamp(centre + reach - 0.5, -1.0, n_bins - 1))
    rows_per_miss = -1 / inner_per_row
    tallest = tl.minimum(ahead + reach * tl.abs(ahead_per_bin), 1.0) * tl.abs(rows_per_miss)
    n_taps = _count(tl.where(first <= last, tallest, 0.0), 2, pitch)
    highest = (pitch - n_taps).to(total.dtype)

    for tap in range(tl.max(last - first) + 1):
        ahead = ahead_first + bin * ahead_per_bin
        weight = tl.where(first + tap <= last, _hat(ahead, outer_first + bin * outer_per_bin), 0.0)
        miss = (inner_first + bin * inner_per_bin) - voxel[0] * ahead
        row, whole = nearest(clamp(miss * rows_per_miss + (0.5 - ahead * tl.abs(rows_per_miss)), 0.0, highest))
        miss += whole * inner_per_row
        reading = plane + tl.minimum(first + tap, n_bins - 1) * pitch + row
        part = _hat(ahead, miss) * tl.load(reading) + _hat(ahead, miss + inner_per_row) * tl.load(reading + 1)
        total += weight * part
        for further in range(2, n_taps):
            total += weight * _hat(ahead, miss + further * inner_per_row) * tl.load(reading + further)
        bin += 1
    return total


@triton.jit
def _window(
    entry: tl.tensor, voxel: tl.tuple, ends: tl.tuple, n_bins: tl.tensor, n_rows: tl.tensor, LEAST: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """Return the rectangle of rays about each voxel's shadow, which has at least ``LEAST`` rows.

    That is its first bin and row, how far those are from the shadow, the shadow's bin and row, and the numbers of bins
    and rows.
    """
    depth, rise = _level(entry + _SHADOW + 8, voxel), tl.load(entry + _SHADOW + 8)
    inverse, largest = 1 / (depth + rise * voxel[0]), 1 / (depth + tl.minimum(rise * ends[0], rise * ends[1]))
    bin_reach, row_reach = tl.load(entry + _REACH) * largest, tl.load(entry + _REACH + 1) * largest
    width, height = _count(bin_reach, 1, n_bins), _count(row_reach, LEAST, n_rows)
    u, v = _form(entry + _SHADOW, voxel) * inverse, _form(entry + _SHADOW + 4, voxel) * inverse
    bin, left = nearest(clamp(u + (0.5 - bin_reach), 0.0, n_bins - width))
    row, top = nearest(clamp(v + (0.5 - row_reach), 0.0, n_rows - height))
    return bin, row, left - u, top - v, left, top, width, height


@triton.jit
def _from_any(
    total: tl.tensor,
    plane: tl.tensor,
    entry: tl.tensor,
    voxel: tl.tuple,
    ends: tl.tuple,
    n_bins: tl.tensor,
    pitch: tl.tensor,
    KIND: tl.constexpr,
) -> tl.tensor:
    """Add a pass of any geometry."""
    bin, row, right, down, left, top, width, height = _window(entry, voxel, ends, n_bins, pitch, 2)
    ahead_per_row, ahead_per_bin = tl.load(entry + _AHEAD + 1), tl.load(entry + _AHEAD + 2)
    outer_per_row = _form(entry + _OUTER + _PER_ROW, voxel, KIND == STEEP)
    outer_per_bin = _form(entry + _OUTER + _PER_BIN, voxel, KIND == STEEP)
    inner_per_row, inner_per_bin = _form(entry + _INNER + _PER_ROW, voxel), _form(entry + _INNER + _PER_BIN, voxel)
    ahead = tl.load(entry + _AHEAD) + top * ahead_per_row + left * ahead_per_bin
    outer, inner = down * outer_per_row + right * outer_per_bin, down * inner_per_row + right * inner_per_bin
    offset = bin * pitch + row
    for tap in range(width):
        reading = plane + tap * pitch + offset
        total += _hat(ahead, outer) * _hat(ahead, inner) * tl.load(reading)
        below = ahead + ahead_per_row
        total += _hat(below, outer + outer_per_row) * _hat(below, inner + inner_per_row) * tl.load(reading + 1)
        for further in range(2, height):
            below = ahead + further * ahead_per_row
            weight = _hat(below, outer + further * outer_per_row) * _hat(below, inner + further * inner_per_row)
            total += weight * tl.load(reading + further)
        ahead, outer, inner = ahead + ahead_per_bin, outer + outer_per_bin, inner + inner_per_bin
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
    return volumes + offset, (k < slices) & (j < cols)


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
                total = _from_upright(total, plane, entry, voxel, n_bins, pitch)
            else:
                total = _from_any(total, plane, entry, voxel, (low[0], high[0]), n_bins, pitch, KIND)
        plane, entry = plane + n_bins * pitch, entry + _FIELDS
    pointers, exists = _voxel_pointers(volumes, member, index, slices, rows, cols, PLAIN)
    if first_pass > 0:
        total += tl.load(pointers, exists, 0.0).to(real)
    tl.store(pointers, total, exists)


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
            left, top, _a, _b, _c, _d, width, height = _window(table, voxel, (low[0], high[0]), n_bins, n_rows, 1)
            view, walked, sense = tl.load(labels), tl.load(labels + 1), tl.load(labels + 2)
            t = by_role(walked, voxel[0], voxel[1], voxel[2], KIND)[0] + tl.zeros_like(total)
            _e, outer, inner = by_role(walked, index[0], index[1], index[2], KIND)
            _f, n_outer, n_inner = by_role(walked, slices, rows, cols, KIND)
            outer_term, inner_term = term_places(walked)
            for across in range(width):
                for down in range(height):
                    bin, row = left + across, top + down
                    axis, ahead, length, outer_start, outer_slope, inner_start, inner_slope = place(
                        rays + view * 18, sides, row, bin, KIND, tl.float64
                    )
                    before, share = neighbours(outer_start, outer_slope, t, n_outer, TERMS)
                    outer_share, outward = _share_and_change(outer, before, share)
                    before, share = neighbours(inner_start, inner_slope, t, n_inner, TERMS)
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
