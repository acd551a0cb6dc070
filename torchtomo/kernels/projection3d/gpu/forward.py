"""The Triton kernel that projects volumes.

The volume has its slices innermost, and a warp's threads take neighbouring rows of one detector column. So in each step
they read along one or two columns of voxels.
"""

import triton
import triton.language as tl

from ...warps import by_lanes, clamp, is_below, nearest, nearest_within, step_range, steps_between, store
from ..joseph import PREFERENCE
from . import passes

UPRIGHT, STEEP = tl.constexpr(passes.UPRIGHT), tl.constexpr(passes.STEEP)
SIZES = ["n_views", "n_bins", "n_rows", "slices", "rows", "cols"]
_TOGETHER = tl.constexpr(16)  # views

# As differences from 1, which float32 constants can hold.
_SLICE_HANDICAP, _ROW_HANDICAP, _COLUMN_HANDICAP = (tl.constexpr(1 - factor) for factor in PREFERENCE)


@triton.jit
def _at(vectors: tl.tensor, row: tl.tensor, bin: tl.tensor, IS_LEVEL: tl.constexpr) -> tl.tensor:
    value = tl.fma(bin.to(tl.float64), tl.load(vectors + 6), tl.load(vectors))
    if not IS_LEVEL:
        value = tl.fma(row.to(tl.float64), tl.load(vectors + 3), value)
    return value


@triton.jit
def place(
    ray: tl.tensor, sides: tl.tensor, row: tl.tensor, bin: tl.tensor, KIND: tl.constexpr, REAL: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """Return a ray's axis, its direction on that, its step's length, and its outer and inner start and slope.

    The axis is chosen in float64, so it is the same in all kernels. What is the same for all rows of an upright
    detector keeps the shape of `bin`, and a thread works it out once for all of its rows.
    """
    d0, d1, d2 = (
        _at(ray, row, bin, False),
        _at(ray + 1, row, bin, KIND == UPRIGHT),
        _at(ray + 2, row, bin, KIND == UPRIGHT),
    )
    m0, m1, m2 = _at(ray + 9, row, bin, KIND == UPRIGHT), _at(ray + 10, row, bin, False), _at(ray + 11, row, bin, False)
    deep, wide = tl.abs(d1) - tl.abs(d1) * _ROW_HANDICAP, tl.abs(d2) - tl.abs(d2) * _COLUMN_HANDICAP
    axis = tl.where(wide > deep, 2, 1)
    ahead, outer, inner = tl.where(wide > deep, d2, d1), tl.where(wide > deep, d1, d2), d0
    outer_moment, inner_moment = tl.where(wide > deep, m0, -m0), tl.where(wide > deep, -m1, m2)
    if KIND == STEEP:
        is_steep = tl.abs(d0) - tl.abs(d0) * _SLICE_HANDICAP >= tl.maximum(deep, wide)
        axis, ahead = tl.where(is_steep, 0, axis), tl.where(is_steep, d0, ahead)
        outer, inner = tl.where(is_steep, d1, outer), tl.where(is_steep, d2, inner)
        outer_moment, inner_moment = tl.where(is_steep, -m2, outer_moment), tl.where(is_steep, m1, inner_moment)
    inverse = 1 / ahead.to(REAL)
    down, deep, wide = d0.to(REAL) * tl.load(sides), d1.to(REAL) * tl.load(sides + 1), d2.to(REAL) * tl.load(sides + 2)
    length = tl.sqrt(down * down + deep * deep + wide * wide) * tl.abs(inverse)
    outer_start, inner_start = outer_moment.to(REAL) * inverse, inner_moment.to(REAL) * inverse
    return axis, ahead.to(REAL), length, outer_start, outer.to(REAL) * inverse, inner_start, inner.to(REAL) * inverse


@triton.jit
def by_role(axis: tl.tensor, z: tl.tensor, y: tl.tensor, x: tl.tensor, KIND: tl.constexpr) -> tuple[tl.tensor, ...]:
    """Return what is given for the slices, rows and columns, for the axis of a walk, the outer one and the inner."""
    along, outer, inner = tl.where(axis == 2, x, y), tl.where(axis == 1, x, y), z
    if KIND == STEEP:
        along, inner = tl.where(axis == 0, z, along), tl.where(axis == 0, x, z)
    return along, outer, inner


@triton.jit
def neighbours(start: tl.tensor, slope: tl.tensor, t: tl.tensor, count: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return the voxel before a ray on an axis of so many, and the share of the voxel after it.

    The derivatives jump at a voxel's centre, so the side that a ray on it takes matters.
    """
    position = tl.fma(slope.to(t.dtype), t, (start + (count - 1).to(t.dtype) * 0.5).to(t.dtype))
    return nearest(tl.floor(position))[0], position - tl.floor(position)


@triton.jit
def _pair(base: tl.tensor, start: tl.tensor, slope: tl.tensor, t: tl.tensor, count: tl.tensor) -> tuple[tl.tensor, ...]:
    """Return `base` plus the first of the two voxels on an axis that are nearest to a ray, and the weights of both.

    Beside the volume the weights are zero, so no load needs a mask.
    """
    most = tl.maximum(count - 2, 0).to(t.dtype)
    inverse = 1 / tl.maximum(most, 1.0)
    position = tl.fma(slope, t, start + (count - 1).to(t.dtype) * 0.5)
    first, whole = nearest_within(base, tl.fma(position, inverse, -0.5 * inverse), most)
    past = position - whole
    return first, clamp(1 - tl.abs(past), 0.0, 1.0), clamp(1 - tl.abs(past - 1), 0.0, 1.0)


@triton.jit
def reading_offset(
    view: tl.tensor,
    bin: tl.tensor,
    row: tl.tensor,
    n_views: tl.tensor,
    n_bins: tl.tensor,
    n_rows: tl.tensor,
    PLAIN: tl.constexpr,
) -> tl.tensor:
    view = tl.cast(view, tl.int64)
    return (row.to(tl.int64) * n_views + view) * n_bins + bin if PLAIN else (view * n_bins + bin) * n_rows + row


@triton.jit(do_not_specialize=SIZES)
def project(
    volumes: tl.tensor,
    readings: tl.tensor,
    rays: tl.tensor,
    sides: tl.tensor,
    n_views: tl.int32,
    n_bins: tl.int32,
    n_rows: tl.int32,
    slices: tl.int32,
    rows: tl.int32,
    cols: tl.int32,
    KIND: tl.constexpr,
    TERMS: tl.constexpr,
    PLAIN: tl.constexpr,
    THIN: tl.constexpr,
    INDEX: tl.constexpr,
    LANES: tl.constexpr,
    BINS: tl.constexpr,
    REPEATS: tl.constexpr,
) -> None:
    """Walk the rays of ``BINS`` bins and ``LANES * REPEATS`` rows. A thread has ``REPEATS`` rows of one bin.

    A ``THIN`` volume has a side of one voxel.
    """
    real: tl.constexpr = sides.dtype.element_ty
    program, across, down = tl.program_id(0), tl.cdiv(n_bins, BINS), tl.cdiv(n_rows, LANES * REPEATS)
    # Programs that start together have the same pixels in neighbouring views. They walk side by side, so a volume that
    # exceeds the cache comes from memory once for all of them.
    band, member = program // across // n_views % down, program // across // n_views // down
    program %= across * n_views
    first_view = program // (across * _TOGETHER) * _TOGETHER
    program, together = program - first_view * across, tl.minimum(n_views - first_view, _TOGETHER)
    view = first_view + program % together
    bin = program // together * BINS + tl.arange(0, BINS)[None, :, None]
    row = (band * REPEATS + tl.arange(0, REPEATS)[:, None, None]) * LANES + tl.arange(0, LANES)[None, None, :]
    axis, _, length, outer_start, outer_slope, inner_start, inner_slope = place(
        rays + view * 18,
        sides,
        tl.minimum(row, n_rows - 1),
        tl.minimum(bin, n_bins - 1),
        KIND,
        real if TERMS == 1 else tl.float64,
    )
    n_steps, n_outer, n_inner = by_role(axis, slices, rows, cols, KIND)
    step_stride, outer_stride, inner_stride = by_role(axis, 1, slices.to(INDEX) * cols, slices.to(INDEX), KIND)
    volume = volumes + member.to(tl.int64) * slices * rows * cols

    # A ray at exactly one voxel from the edge has no weight, but it has a derivative.
    enters, leaves = steps_between(outer_start, outer_slope, -0.5 * n_outer - 1, 0.5 * n_outer + 1)
    rises, sinks = steps_between(inner_start, inner_slope, -0.5 * n_inner - 1, 0.5 * n_inner + 1)
    first, end = step_range(tl.maximum(enters, rises), tl.minimum(leaves, sinks), n_steps)
    lead, middle = 0, (n_steps - 1).to(real) * 0.5
    if KIND == STEEP:
        # Steep rays of neighbouring rows are in one column of voxels at different steps. So each begins where it is
        # nearest to the volume's upright axis, and wraps round.
        lead = -(outer_start * outer_slope + inner_start * inner_slope)
        lead /= outer_slope * outer_slope + inner_slope * inner_slope + 1e-3
        lead = tl.where(axis == 0, nearest(lead)[0] & (2**30 - 1), 0) % tl.maximum(end - first, 1)

    total = tl.zeros([REPEATS, BINS, LANES], real)
    by_outer, by_outer_t, by_inner, by_inner_t, by_both, by_both_t, by_both_tt = (
        total,
        total,
        total,
        total,
        total,
        total,
        total,
    )
    for turn in range(first, end):
        step = turn + lead
        if KIND == STEEP:
            step = tl.where(step < end, step, step - (end - first))
        t = tl.cast(step, real) - middle
        if TERMS == 1:
            outer, near_weight, far_weight = _pair(0, outer_start, outer_slope, t, n_outer)
            offset = tl.minimum(step, n_steps - 1) * step_stride + outer * outer_stride
            if KIND == STEEP:
                inner, low_weight, high_weight = _pair(0, inner_start, inner_slope, t, n_inner)
                offset += inner * inner_stride
            else:
                offset, low_weight, high_weight = _pair(offset, inner_start, inner_slope, t, n_inner)
            near, far = by_lanes(volume, offset), by_lanes(volume, offset + outer_stride)
            if KIND == STEEP:
                above, beyond = (
                    by_lanes(volume, offset + inner_stride),
                    by_lanes(volume, offset + (outer_stride + inner_stride)),
                )
            else:
                above, beyond = near + 1, far + 1
            if THIN:
                f01, f10 = tl.load(above, n_inner > 1, 0.0), tl.load(far, n_outer > 1, 0.0)
                f11 = tl.load(beyond, (n_outer > 1) & (n_inner > 1), 0.0)
            else:
                f01, f10, f11 = tl.load(above), tl.load(far), tl.load(beyond)
            near_weight, far_weight = tl.where(step < n_steps, near_weight, 0), tl.where(step < n_steps, far_weight, 0)
            total = tl.fma(low_weight, tl.fma(near_weight, tl.load(near).to(real), far_weight * f10.to(real)), total)
            total = tl.fma(high_weight, tl.fma(near_weight, f01.to(real), far_weight * f11.to(real)), total)
        else:
            outer, outer_share = neighbours(outer_start, outer_slope, t, n_outer)
            inner, inner_share = neighbours(inner_start, inner_slope, t, n_inner)
            has_near = (step < n_steps) & is_below(outer, n_outer)
            has_far = (step < n_steps) & is_below(outer + 1, n_outer)
            has_low, has_high = is_below(inner, n_inner), is_below(inner + 1, n_inner)
            offset = step * step_stride + outer * outer_stride + inner * inner_stride
            near, far = by_lanes(volume, offset), by_lanes(volume, offset + outer_stride)
            f00 = tl.load(near, has_near & has_low, 0.0).to(real)
            f01 = tl.load(by_lanes(near, inner_stride), has_near & has_high, 0.0).to(real)
            f10 = tl.load(far, has_far & has_low, 0.0).to(real)
            f11 = tl.load(by_lanes(far, inner_stride), has_far & has_high, 0.0).to(real)
            low, high = tl.fma(outer_share, f10 - f00, f00), tl.fma(outer_share, f11 - f01, f01)
            total += tl.fma(inner_share, high - low, low)
            both = (f11 - f01) - (f10 - f00)
            outward, inward = (f10 - f00) + inner_share * both, high - low
            by_outer, by_outer_t = by_outer + outward, by_outer_t + t * outward
            by_inner, by_inner_t = by_inner + inward, by_inner_t + t * inward
            by_both, by_both_t, by_both_tt = by_both + both, by_both_t + t * both, by_both_tt + t * t * both

    term, is_live = n_views.to(tl.int64) * n_bins * n_rows, (bin < n_bins) & (row < n_rows)
    reading = readings + member * term * TERMS + reading_offset(view, bin, row, n_views, n_bins, n_rows, PLAIN)
    length = length.to(real)
    store(reading, length * total, is_live)
    if TERMS > 1:
        outer_term, inner_term = term_places(axis)
        tl.store(reading + outer_term * term, length * by_outer, is_live)
        tl.store(reading + (outer_term + 1) * term, length * by_outer_t, is_live)
        tl.store(reading + inner_term * term, length * by_inner, is_live)
        tl.store(reading + (inner_term + 1) * term, length * by_inner_t, is_live)
        tl.store(reading + 5 * term, length * by_both, is_live)
        tl.store(reading + 6 * term, length * by_both_t, is_live)
        tl.store(reading + 7 * term, length * by_both_tt, is_live)


@triton.jit
def term_places(axis: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return which terms are the derivatives on the outer and the inner axis. Their order is cyclic."""
    return tl.where(axis == 2, 3, 1), tl.where(axis == 2, 1, 3)
