"""What the projectors' Triton kernels share: the width of a warp, the types that they count in, and a fast floor."""

import torch
import triton
import triton.language as tl

from .dispatch import is_interpreted

# Up to this side, float32 places a ray to within a hundredth of a pixel.
_LONGEST_SIDE_IN_FLOAT32 = 2**15
# A float32 of 1.5 × 2²³ has no fraction, and its last bits count whole numbers of either sign.
_ROUNDER, _ROUNDER_BITS = tl.constexpr(12582912.0), tl.constexpr(0x4B400000)
_INTERPRETED_LANES = 256

UNFUSED = {"enable_fp_fusion": False}
"""A launch option: multiply and add in one rounding only where a kernel says so, with ``tl.fma``.

The compiler may work out a position twice, once for an address and once for its weight. Were it to fuse the two
differently, they could round to different pixels.
"""


def lane_count() -> int:
    """Return the threads of a warp. The interpreter's time goes by operations, not by their size, so it gets many."""
    return _INTERPRETED_LANES if is_interpreted() else 64 if torch.version.hip else 32


def working_dtype(dtype: torch.dtype, *sides: int) -> torch.dtype:
    """Return the precision of the positions and the sums, for arrays of this type with these sides."""
    return torch.float64 if dtype == torch.float64 or max(sides) > _LONGEST_SIDE_IN_FLOAT32 else torch.float32


def index_type(*counts: int) -> tl.dtype:
    """Return a type for the offsets into arrays of these sizes, with room for the lanes that lie beyond their ends."""
    return tl.int32 if max(counts) < 2**31 - 2**24 else tl.int64


@triton.jit
def by_lanes(base: tl.tensor, offsets: tl.tensor) -> tl.tensor:
    """Return ``base + offsets`` for a gather on three axes: of a thread's own, of warps, and of a warp's lanes.

    Where the compiler knows of no contiguous axis, Triton 3.6 deals the first axis to the lanes, and 3.8 the last. This
    hint settles it. The offsets must be of no known alignment, or neighbours would be loaded as one vector.
    """
    return tl.max_contiguous(base + offsets, [1, 2, 4])


@triton.jit
def nearest(x: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return the nearest whole number, as an integer and as a float. A tie may go either way.

    In float32 additions do it, since conversions run at an eighth of their rate. Beyond ±2²² the integer is wrong, but
    never one that a smaller number gives.
    """
    if x.dtype == tl.float32:
        shifted = x + _ROUNDER
        number, whole = shifted.to(tl.int32, bitcast=True) - _ROUNDER_BITS, shifted - _ROUNDER
    else:
        whole = tl.floor(x + 0.5)
        number = clamp(whole, -(2.0**30), 2.0**30).to(tl.int32)
    return number, whole


@triton.jit
def nearest_within(
    base: tl.tensor, fraction: tl.tensor, most: tl.tensor, POINTS: tl.constexpr = False
) -> tuple[tl.tensor, tl.tensor]:
    """Return `base` plus the whole number from 0 to `most` nearest to ``fraction * most``, and that number.

    If `base` ``POINTS`` to memory, the result is for a gather `by_lanes`.
    In float32 this takes three instructions, since a clamp to 0 and 1 is free and `base` can take the bias.
    """
    if fraction.dtype == tl.float32:
        shifted = tl.fma(clamp(fraction, 0.0, 1.0), most, _ROUNDER)
        start, number, whole = base - _ROUNDER_BITS, shifted.to(tl.int32, bitcast=True), shifted - _ROUNDER
    else:
        number, whole = nearest(clamp(fraction, 0.0, 1.0) * most)
        start = base
    return by_lanes(start, number) if POINTS else number + start, whole


@triton.jit
def clamp(x: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(x, low), high)


@triton.jit
def store(pointers: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    """Store sums in an array of any precision. Not every target can narrow float64 to bfloat16 in one step."""
    tl.store(pointers, values if pointers.dtype.element_ty == tl.float64 else values.to(tl.float32), mask)


@triton.jit
def is_below(index: tl.tensor, count: tl.tensor) -> tl.tensor:
    """Tell whether ``0 <= index < count``, with one comparison."""
    return index.to(tl.uint32, bitcast=True) < count.to(tl.uint32, bitcast=True)


@triton.jit
def steps_between(start: tl.tensor, slope: tl.tensor, low: tl.tensor, high: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return the least and the greatest ``t`` at which ``low <= start + t * slope <= high``, or very distant ones."""
    inverse = 1 / tl.where(tl.abs(slope) < 1e-12, 1e-12, slope)
    one, other = (low - start) * inverse, (high - start) * inverse
    return tl.minimum(one, other), tl.maximum(one, other)


@triton.jit
def step_range(enters: tl.tensor, leaves: tl.tensor, n_steps: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return the first step and the end of those in which any ray is between two values of ``t``."""
    middle = (n_steps - 1) * 0.5
    first, end = clamp(enters + middle, 0, n_steps).to(tl.int32), clamp(leaves + middle + 2, 0, n_steps).to(tl.int32)
    return tl.min(tl.where(first < end, first, 2**30)), tl.max(tl.where(first < end, end, 0))
