"""FBP's back-projection in Triton. A program sums all views for a square of pixels, whose shadow stays in the cache.

Slices are innermost in the views, so one weight serves a vector of them, and a thread reads four at once.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..warps import clamp, nearest
from .reference import LEAST_DEPTH

_MOST_SLICES = 32  # in a program: one line of the cache

_LEAST_DEPTH = tl.constexpr(LEAST_DEPTH)


@triton.jit
def split(position: tl.tensor, count: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return the sample to the left of a position, from 0 to ``count - 2``, and the share of the next one."""
    last = tl.cast(count - 1, position.dtype)
    # One bit short of the last sample, a position cannot round up to it.
    inside = clamp(position, 0.0, last - last * (2.0**-23 if position.dtype == tl.float32 else 2.0**-52))
    index, whole = nearest(inside - 0.5)
    return index, inside - whole


@triton.jit
def nearness_at(depth: tl.tensor) -> tl.tensor:
    """Return ``1 / depth``, without the instructions that a division spends on extreme sizes."""
    depth = tl.maximum(depth, _LEAST_DEPTH)
    return tl.rsqrt(depth * depth)


@triton.jit
def _shadow(m: tl.tensor, i: tl.tensor, j: tl.tensor, bins: tl.tensor) -> tuple[tl.tensor, ...]:
    """Return the bin to the left of a pixel's shadow, and the weights of that bin and the next."""
    nearness = nearness_at(tl.load(m + 3) + tl.load(m + 4) * i + tl.load(m + 5) * j)
    index, share = split((tl.load(m) + tl.load(m + 1) * i + tl.load(m + 2) * j) * nearness, bins)
    weight = nearness * nearness
    return index, weight - weight * share, weight * share


@triton.jit
def collect_pixels(
    views: tl.tensor,
    images: tl.tensor,
    maps: tl.tensor,
    n_views: tl.tensor,
    bins: tl.tensor,
    slices: tl.tensor,
    rows: tl.tensor,
    cols: tl.tensor,
    SIDE: tl.constexpr,
    SLICES: tl.constexpr,
) -> None:
    """`views` is ``(groups, views, bins, SLICES)``."""
    program, across, down = tl.program_id(0), tl.cdiv(cols, SIDE), tl.cdiv(rows, SIDE)
    group = (program // across // down).to(tl.int64)
    pixel, lane = tl.arange(0, SIDE * SIDE)[:, None], tl.arange(0, SLICES)[None, :]
    i, j = program // across % down * SIDE + pixel // SIDE, program % across * SIDE + pixel % SIDE
    real: tl.constexpr = images.dtype.element_ty
    total, view = tl.zeros([SIDE * SIDE, SLICES], real), views + group * n_views * bins * SLICES
    for number in range(n_views):
        index, left, right = _shadow(maps + 6 * number, i.to(real), j.to(real), bins)
        reading = view + (index * SLICES + lane)
        total += left * tl.load(reading)
        total += right * tl.load(reading + SLICES)
        view += bins * SLICES
    k = group * SLICES + lane
    own, live = images + (k * rows + i) * cols + j, (k < slices) & (i < rows) & (j < cols)
    tl.store(own, tl.load(own, live) + total, live)


def collect(views: Tensor, images: Tensor, maps: Tensor) -> None:
    slices, rows, cols = images.shape
    # Slices that only fill up the last group cost as much as real ones, and a group's weights as much as eight more.
    lanes = min((2**n for n in range(_MOST_SLICES.bit_length())), key=lambda n: triton.cdiv(slices, n) * (n + 8))
    groups, side = triton.cdiv(slices, lanes), 8 if lanes >= 8 else 16
    padded = torch.nn.functional.pad(views, (0, 0, 0, 0, 0, -slices % lanes)) if slices % lanes else views
    packed = padded.unflatten(0, (groups, lanes)).movedim(1, -1).contiguous()
    collect_pixels[groups * triton.cdiv(rows, side) * triton.cdiv(cols, side),](
        packed, images, maps.to(views).contiguous(), *views.shape[1:], slices, rows, cols, SIDE=side, SLICES=lanes
    )
