"""The update in one pass over memory, in whichever order the image's axes lie there."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..elementwise import clip, places
from ..strides import in_order, memory_order, repeated
from ..warps import index_type

_PIXELS = 1024  # in a program of four warps: each thread has eight in flight, which keeps the memory busy


@triton.jit
def correct_pixels(
    result: tl.tensor,
    x: tl.tensor,
    correction: tl.tensor,
    scale: tl.tensor,
    scale_run: tl.tensor,
    scale_count: tl.tensor,
    support: tl.tensor,
    support_run: tl.tensor,
    support_count: tl.tensor,
    size: tl.tensor,
    low: tl.float64,
    high: tl.float64,
    INDEX: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    at = places(INDEX, PIXELS)
    live = at < size
    new = tl.load(x + at, live) + tl.load(scale + at // scale_run % scale_count) * tl.load(correction + at, live)
    new = clip(new, tl.full([], low, new.dtype), tl.full([], high, new.dtype))
    if support is not None:
        new = tl.where(tl.load(support + at // support_run % support_count) != 0, new, 0.0)
    tl.store(result + at, new, live)


def correct(x: Tensor, correction: Tensor, scale: Tensor, support: Tensor | None, low: float, high: float) -> Tensor:
    order = memory_order(x)
    x, correction = in_order(x, order), in_order(correction, order)
    result, size = torch.empty_like(x), x.numel()
    if size:
        mask = (None, 1, 1) if support is None else repeated(support.view(torch.uint8), x, order)
        correct_pixels[triton.cdiv(size, _PIXELS),](
            *(result, x, correction, *repeated(scale, x, order), *mask, size, low, high),
            INDEX=index_type(size),
            PIXELS=_PIXELS,
        )
    return result
