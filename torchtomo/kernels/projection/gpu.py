"""The matrix-free GPU projector for thin rays, in Triton.

A program walks `RAYS` neighbouring rays through one slice, so that its threads touch neighbouring pixels. The adjoint
is the same walk with atomic additions in place of loads: it has exactly the forward's weights, but on a GPU the order
of its sums, and so their last bits, may change from call to call.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from . import models

RAYS = 128

_LINE = tl.constexpr(models.LINE)
_JOSEPH = tl.constexpr(models.JOSEPH)
_JOSEPH_BY_SLOPE = tl.constexpr(models.JOSEPH_BY_SLOPE)
_SNAP = tl.constexpr(models.SNAP)


@triton.jit
def walk(
    images: tl.tensor,
    sinograms: tl.tensor,
    pencil: tl.tensor,
    coordinates: tl.tensor,
    n_rays: tl.int64,  # an int has 32 bits, which is enough for a side but not for a product of sides
    n_bins: int,
    rows: int,
    cols: int,
    MODEL: tl.constexpr,
    ADJOINT: tl.constexpr,
    RAYS: tl.constexpr,
) -> None:
    """Project unit pixels into ``sinograms``, or add the sinograms back to ``images``."""
    program, blocks = tl.program_id(0).to(tl.int64), (n_rays + RAYS - 1) // RAYS
    ray = program % blocks * RAYS + tl.arange(0, RAYS)
    live = ray < n_rays
    ray = tl.where(live, ray, 0)
    readings = sinograms + program // blocks * n_rays + ray
    image = images + program // blocks * rows * cols

    # Each ray is placed in float64, once. Its steps then run in the precision of the image.
    view, u = pencil + ray // n_bins * 6, tl.load(coordinates + ray % n_bins * 3 + 1)
    a = tl.load(view) + u * tl.load(view + 3)
    b = tl.load(view + 1) + u * tl.load(view + 4)
    c = tl.load(view + 2) + u * tl.load(view + 5)
    by_rows = tl.abs(a) >= tl.abs(b)
    n_steps, n_across = tl.where(by_rows, rows, cols), tl.where(by_rows, cols, rows)
    start = c / tl.where(by_rows, a, b) + n_across.to(tl.float64) * 0.5
    exact_slope = -tl.where(by_rows, b, a) / tl.where(by_rows, a, b)
    exact_edge = tl.floor(start + 0.5)
    dtype = images.dtype.element_ty
    edge = exact_edge.to(dtype)
    rest = tl.where(tl.abs(start - exact_edge) < _SNAP, 0.0, start - exact_edge).to(dtype)
    slope = tl.where(tl.abs(exact_slope) < _SNAP, 0.0, exact_slope).to(dtype)
    length = tl.sqrt(1 + exact_slope * exact_slope).to(dtype)
    sharpness = (1 / tl.maximum(tl.abs(exact_slope), _SNAP)).to(dtype)
    step_stride, across_stride = tl.where(by_rows, cols, 1).to(tl.int64), tl.where(by_rows, 1, cols).to(tl.int64)

    total = tl.load(readings) if ADJOINT else tl.zeros([RAYS], dtype)
    t = (1 - n_steps).to(dtype) * 0.5
    for step in range(tl.maximum(rows, cols)):
        position = rest + slope * t
        nearest = tl.floor(position + 0.5)
        if MODEL == _LINE:
            second = length * tl.minimum(tl.maximum((position - nearest) * sharpness + 0.5, 0.0), 1.0)
            first = length - second
        elif MODEL == _JOSEPH:
            second = length * (position - nearest + 0.5)
            first = length - second
        else:
            second = length * t if MODEL == _JOSEPH_BY_SLOPE else length
            first = -second
        k = tl.minimum(tl.maximum(edge + nearest, -1.0), n_across + 1.0).to(tl.int32)
        inside = live & (step < n_steps)
        has_first, has_second = inside & (k > 0) & (k <= n_across), inside & (k >= 0) & (k < n_across)
        pixel = image + step * step_stride + k * across_stride
        if ADJOINT:
            tl.atomic_add(pixel - across_stride, first * total, mask=has_first & (first != 0), sem="relaxed")
            tl.atomic_add(pixel, second * total, mask=has_second & (second != 0), sem="relaxed")
        else:
            total += first * tl.load(pixel - across_stride, mask=has_first, other=0.0)
            total += second * tl.load(pixel, mask=has_second, other=0.0)
        t += 1
    if not ADJOINT:
        tl.store(readings, total, mask=live)


def interpreted() -> bool:
    """Tell whether the kernel runs in Triton's interpreter, which also takes CPU tensors."""
    return not isinstance(walk, triton.JITFunction)


def project(
    x: Tensor, adjoint: bool, pencil: Tensor, coordinates: Tensor, shape: tuple[int, int], pixel_size: float, model: int
) -> Tensor:
    """Apply the projector or its adjoint to a contiguous stack. The rays are contiguous and on the same device."""
    data_shape = len(pencil), len(coordinates)
    result = x.new_zeros(len(x), *shape) if adjoint else x.new_empty(len(x), *data_shape)
    images, sinograms = (result, x) if adjoint else (x, result)
    n_rays = data_shape[0] * data_shape[1]
    with torch.cuda.device(x.device if x.is_cuda else -1):
        walk[(len(x) * triton.cdiv(n_rays, RAYS),)](
            images, sinograms, pencil, coordinates, n_rays, data_shape[1], *shape, model, adjoint, RAYS
        )
    return result.mul_(pixel_size)
