"""FDK's back-projection in Triton. A warp sums one column of voxels, and so reads along the memory of each view.

A program has eight neighbouring columns. Their shadows overlap in the cache, and together they write whole sectors of
the volume as it lies, so it is never turned.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..backprojection.gpu import shadow, split

_COLUMNS, _LANES = 8, 32
_COST_OF_SHADOW = 2  # finding a column's bin and weights takes about as long as so many of a thread's voxels


@triton.jit
def collect_voxels(
    views,
    volumes,
    maps,
    n_views,
    bins,
    pitch,
    slices,
    rows,
    cols,
    RUNS: tl.constexpr,
    COLUMNS: tl.constexpr,
    LANES: tl.constexpr,
):
    """Triton deals the last axis of a tile to lanes and the next to warps, which leaves each thread `RUNS` voxels."""
    program, across, deep = tl.program_id(0), tl.cdiv(cols, COLUMNS), tl.cdiv(slices, RUNS * LANES)
    layer = program // across // rows
    n, i = (layer // deep).to(tl.int64), program // across % rows
    j = program % across * COLUMNS + tl.arange(0, COLUMNS)[None, :, None]
    first = layer % deep * RUNS * LANES + tl.arange(0, LANES)[None, None, :]
    further = tl.arange(0, RUNS)[:, None, None] * LANES
    real: tl.constexpr = volumes.dtype.element_ty
    total, view = tl.zeros([RUNS, COLUMNS, LANES], real), views + n * n_views * bins * pitch
    for number in range(n_views):
        m = maps + 9 * number
        index, left, right, nearness = shadow(m, i.to(real), j.to(real), bins)
        top, slope = tl.load(m + 6) + tl.load(m + 7) * nearness, tl.load(m + 8) * nearness
        row, share = split((top + slope * first.to(real)) + slope * further.to(real), pitch)
        at = index * pitch + row
        here, beside = view + at, (view + pitch) + at
        upper = left * tl.load(here) + right * tl.load(beside)
        lower = left * tl.load(here + 1) + right * tl.load(beside + 1)
        total += upper + share * (lower - upper)
        view += bins * pitch
    k = first + further
    own, live = volumes + ((n * slices + k) * rows + i) * cols + j, (k < slices) & (j < cols)
    tl.store(own, tl.load(own, live) + total, live)


def collect(views: Tensor, volumes: Tensor, maps: Tensor) -> None:
    if views.shape[2] * views.shape[3] >= 2**31:
        raise ValueError("a view has 2³¹ readings or more.")
    count, slices, rows, cols = volumes.shape
    runs = min((8, 4, 2, 1), key=lambda runs: triton.cdiv(slices, runs * _LANES) * (runs + _COST_OF_SHADOW))
    collect_voxels[count * triton.cdiv(slices, runs * _LANES) * rows * triton.cdiv(cols, _COLUMNS),](
        *(views, volumes, maps.to(views).contiguous(), *views.shape[1:], slices, rows, cols),
        RUNS=runs,
        COLUMNS=_COLUMNS,
        LANES=_LANES,
        num_warps=_COLUMNS,
    )
