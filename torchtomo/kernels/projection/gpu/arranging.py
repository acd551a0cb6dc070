"""Bring images and volumes into the layout that the projectors' kernels read.

Torch's copy reads across memory, which costs almost half as much as projecting a volume in a dozen views.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

_TILE, _MOST_ROWS = 2048, 32


@triton.jit(do_not_specialize=["rows", "cols", "pitch"])
def transpose(
    source: tl.tensor,
    target: tl.tensor,
    rows: tl.int32,
    cols: tl.int64,
    pitch: tl.int32,
    ROWS: tl.constexpr,
    COLS: tl.constexpr,
) -> None:
    """Turn matrices ``(n, rows, cols)`` into ``(n, cols, pitch)``, with zeros beyond their rows."""
    program, down, across = tl.program_id(0), tl.cdiv(pitch, ROWS), tl.cdiv(cols, COLS).to(tl.int32)
    n = (program // down // across).to(tl.int64)
    i = program % down * ROWS + tl.arange(0, ROWS)[:, None]
    j = (program // down % across).to(tl.int64) * COLS + tl.arange(0, COLS)[None, :]
    values = tl.load(source + (n * rows + i) * cols + j, (i < rows) & (j < cols), 0.0)
    tl.store(target + (n * cols + j) * pitch + i, values, (i < pitch) & (j < cols))


def innermost(x: Tensor, pitch: int) -> Tensor:
    """Return ``(n, slices, height, width)`` as ``(n, height, width, pitch)``, filled up with slices of zeros."""
    (n, slices, height, width), moved = x.shape, x.permute(0, 2, 3, 1)
    if slices == pitch and moved.is_contiguous():
        return moved
    if not x.is_contiguous():
        return torch.nn.functional.pad(moved, (0, pitch - slices)).contiguous()
    result, rows = x.new_empty(n, height, width, pitch), min(triton.next_power_of_2(pitch), _MOST_ROWS)
    programs = n * triton.cdiv(pitch, rows) * triton.cdiv(height * width, _TILE // rows)
    transpose[(programs,)](x, result, slices, height * width, pitch, rows, _TILE // rows)
    return result
