"""What Triton's kernels with a thread for each pixel share."""

import triton
import triton.language as tl

PIXELS, WARPS = 256, 8


@triton.jit
def places(INDEX: tl.constexpr, PIXELS: tl.constexpr) -> tl.tensor:
    return tl.program_id(0).to(INDEX) * PIXELS + tl.arange(0, PIXELS)


@triton.jit
def clip(x: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    """Clip as torch does, which lets NaN through."""
    return tl.where(x < low, low, tl.where(x > high, high, x))
