"""The matrix-free GPU projector for volumes, in Triton.

A program walks `RAYS` neighbouring bins of a detector row, so that its threads touch neighbouring voxels. The adjoint
is the same walk with atomic additions in place of loads: it has exactly the forward's weights, but on a GPU the order
of its sums, and so their last bits, may change from call to call.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from .joseph import PREFERENCE

RAYS = 128

# As differences from 1, which float32 constants can hold.
_SLICE_HANDICAP, _ROW_HANDICAP, _COLUMN_HANDICAP = (tl.constexpr(1 - factor) for factor in PREFERENCE)


@triton.jit
def walk(
    volumes: tl.tensor,
    readings: tl.tensor,
    rays: tl.tensor,
    n_rays: tl.int64,  # an int has 32 bits, which is enough for a side but not for a product of sides
    n_views: int,
    n_bins: int,
    slices: int,
    rows: int,
    cols: int,
    TERMS: tl.constexpr,
    ADJOINT: tl.constexpr,
    RAYS: tl.constexpr,
) -> None:
    """Project unit voxels into ``readings``, or add the readings back to ``volumes``."""
    program, blocks = tl.program_id(0).to(tl.int64), (n_rays + RAYS - 1) // RAYS
    ray = program % blocks * RAYS + tl.arange(0, RAYS)
    live = ray < n_rays
    ray = tl.where(live, ray, 0)
    reading = readings + program // blocks * TERMS * n_rays + ray
    volume = volumes + program // blocks * slices * rows * cols

    # Each ray is placed in float64, once. Its steps then run in the precision of the volume.
    point, row, bin = rays + ray // n_bins % n_views * 18, ray // n_bins // n_views, ray % n_bins
    direction = point + 9
    down = tl.abs(tl.load(direction) + row * tl.load(direction + 3) + bin * tl.load(direction + 6))
    deep = tl.abs(tl.load(direction + 1) + row * tl.load(direction + 4) + bin * tl.load(direction + 7))
    wide = tl.abs(tl.load(direction + 2) + row * tl.load(direction + 5) + bin * tl.load(direction + 8))
    down, deep, wide = down - down * _SLICE_HANDICAP, deep - deep * _ROW_HANDICAP, wide - wide * _COLUMN_HANDICAP
    axis = tl.where(wide > tl.maximum(down, deep), 2, tl.where(deep > down, 1, 0))
    a, b = (axis + 1) % 3, (axis + 2) % 3
    n_steps = tl.where(axis == 0, slices, tl.where(axis == 1, rows, cols))
    n_a = tl.where(a == 0, slices, tl.where(a == 1, rows, cols))
    n_b = tl.where(b == 0, slices, tl.where(b == 1, rows, cols))
    plane = (tl.zeros([RAYS], tl.int64) + rows) * cols
    stride = tl.where(axis == 0, plane, tl.where(axis == 1, cols, 1))
    stride_a = tl.where(a == 0, plane, tl.where(a == 1, cols, 1))
    stride_b = tl.where(b == 0, plane, tl.where(b == 1, cols, 1))
    depth = tl.load(point + axis) + row * tl.load(point + 3 + axis) + bin * tl.load(point + 6 + axis)
    ahead = tl.load(direction + axis) + row * tl.load(direction + 3 + axis) + bin * tl.load(direction + 6 + axis)
    slope_a = (tl.load(direction + a) + row * tl.load(direction + 3 + a) + bin * tl.load(direction + 6 + a)) / ahead
    slope_b = (tl.load(direction + b) + row * tl.load(direction + 3 + b) + bin * tl.load(direction + 6 + b)) / ahead
    start_a = tl.load(point + a) + row * tl.load(point + 3 + a) + bin * tl.load(point + 6 + a) - depth * slope_a
    start_b = tl.load(point + b) + row * tl.load(point + 3 + b) + bin * tl.load(point + 6 + b) - depth * slope_b
    dtype = volumes.dtype.element_ty
    length = tl.sqrt(1 + slope_a * slope_a + slope_b * slope_b).to(dtype)
    start_a, slope_a = (start_a + (n_a - 1).to(tl.float64) * 0.5).to(dtype), slope_a.to(dtype)
    start_b, slope_b = (start_b + (n_b - 1).to(tl.float64) * 0.5).to(dtype), slope_b.to(dtype)

    zero = tl.zeros([RAYS], dtype)
    total, by_a, by_a_t, by_b, by_b_t, by_ab, by_ab_t, by_ab_tt = zero, zero, zero, zero, zero, zero, zero, zero
    term = tl.zeros([RAYS], tl.int64) + n_rays
    if ADJOINT:
        total = length * tl.load(reading)
        if TERMS > 1:
            by_a, by_a_t = length * tl.load(reading + term), length * tl.load(reading + 2 * term)
            by_b, by_b_t = length * tl.load(reading + 3 * term), length * tl.load(reading + 4 * term)
            by_ab, by_ab_t = length * tl.load(reading + 5 * term), length * tl.load(reading + 6 * term)
            by_ab_tt = length * tl.load(reading + 7 * term)
    t = (1 - n_steps).to(dtype) * 0.5
    for step in range(tl.max(n_steps)):
        at_a, at_b = start_a + slope_a * t, start_b + slope_b * t
        share_a, share_b = at_a - tl.floor(at_a), at_b - tl.floor(at_b)
        i = tl.minimum(tl.maximum(tl.floor(at_a), -2.0), n_a + 0.0).to(tl.int32)
        j = tl.minimum(tl.maximum(tl.floor(at_b), -2.0), n_b + 0.0).to(tl.int32)
        inside = live & (step < n_steps)
        has_a0, has_a1 = inside & (i >= 0) & (i < n_a), inside & (i >= -1) & (i < n_a - 1)
        has_b0, has_b1 = (j >= 0) & (j < n_b), (j >= -1) & (j < n_b - 1)
        voxel = volume + step * stride + i * stride_a + j * stride_b
        if ADJOINT:
            f0, f1 = total * (1 - share_a), total * share_a
            if TERMS > 1:
                f0, f1 = f0 - (by_a + t * by_a_t), f1 + (by_a + t * by_a_t)
            f01, f11 = f0 * share_b, f1 * share_b
            if TERMS > 1:
                f_b, f_ab = by_b + t * by_b_t, by_ab + t * (by_ab_t + t * by_ab_tt)
                f01, f11 = f01 + f_b * (1 - share_a) - f_ab, f11 + f_b * share_a + f_ab
            tl.atomic_add(voxel, f0 - f01, mask=has_a0 & has_b0, sem="relaxed")
            tl.atomic_add(voxel + stride_b, f01, mask=has_a0 & has_b1, sem="relaxed")
            tl.atomic_add(voxel + stride_a, f1 - f11, mask=has_a1 & has_b0, sem="relaxed")
            tl.atomic_add(voxel + stride_a + stride_b, f11, mask=has_a1 & has_b1, sem="relaxed")
        else:
            f00 = tl.load(voxel, mask=has_a0 & has_b0, other=0.0)
            f01 = tl.load(voxel + stride_b, mask=has_a0 & has_b1, other=0.0)
            f10 = tl.load(voxel + stride_a, mask=has_a1 & has_b0, other=0.0)
            f11 = tl.load(voxel + stride_a + stride_b, mask=has_a1 & has_b1, other=0.0)
            f0, f1 = f00 + share_b * (f01 - f00), f10 + share_b * (f11 - f10)
            total += f0 + share_a * (f1 - f0)
            if TERMS > 1:
                f_a, f_ab = f1 - f0, f11 - f10 - f01 + f00
                f_b = f01 - f00 + share_a * f_ab
                by_a, by_a_t, by_b, by_b_t = by_a + f_a, by_a_t + t * f_a, by_b + f_b, by_b_t + t * f_b
                by_ab, by_ab_t, by_ab_tt = by_ab + f_ab, by_ab_t + t * f_ab, by_ab_tt + t * t * f_ab
        t += 1
    if not ADJOINT:
        tl.store(reading, length * total, mask=live)
        if TERMS > 1:
            tl.store(reading + term, length * by_a, mask=live)
            tl.store(reading + 2 * term, length * by_a_t, mask=live)
            tl.store(reading + 3 * term, length * by_b, mask=live)
            tl.store(reading + 4 * term, length * by_b_t, mask=live)
            tl.store(reading + 5 * term, length * by_ab, mask=live)
            tl.store(reading + 6 * term, length * by_ab_t, mask=live)
            tl.store(reading + 7 * term, length * by_ab_tt, mask=live)


def project(
    x: Tensor, adjoint: bool, rays: Tensor, shape: tuple[int, ...], data_shape: tuple[int, ...], pixel_size: float
) -> Tensor:
    """Apply the projector or its adjoint to a contiguous stack. The data's shape is (terms, rows, views, bins)."""
    result = x.new_zeros(len(x), *(shape if adjoint else data_shape))
    volumes, readings = (result, x) if adjoint else (x, result)
    n_rays = math.prod(data_shape[1:])
    with torch.cuda.device(x.device if x.is_cuda else -1):
        walk[(len(x) * triton.cdiv(n_rays, RAYS),)](
            volumes, readings, rays, n_rays, *data_shape[2:], *shape, data_shape[0], adjoint, RAYS
        )
    return result.mul_(pixel_size)
