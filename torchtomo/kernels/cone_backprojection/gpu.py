"""FDK's back-projection in Triton. A warp sums one column of voxels, and so reads along the memory of each view.

A program has eight neighbouring columns. Their shadows overlap in the cache, and together they write whole sectors of
the volume as it lies, so it is never turned.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..backprojection.gpu import nearness_at, split
from ..warps import by_lanes
from .reference import UPRIGHT_ENTRIES, Shares

_COLUMNS, _LANES = 8, 32
_COST_OF_SHADOW = 2  # finding a column's bin and weights takes about as long as so many of a thread's voxels


@triton.jit
def _form(m: tl.tensor, i: tl.tensor, j: tl.tensor) -> tl.tensor:
    return tl.load(m) + tl.load(m + 1) * i + tl.load(m + 2) * j


@triton.jit
def collect_voxels(
    views: tl.tensor,
    volumes: tl.tensor,
    maps: tl.tensor,
    directions: tl.tensor,
    shares: tl.tensor,
    n_views: tl.tensor,
    bins: tl.tensor,
    pitch: tl.tensor,
    slices: tl.tensor,
    rows: tl.tensor,
    cols: tl.tensor,
    UPRIGHT: tl.constexpr,
    RUNS: tl.constexpr,
    COLUMNS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Triton deals the last axis of a tile to lanes and the next to warps, which leaves each thread `RUNS` voxels."""
    program, across, deep = tl.program_id(0), tl.cdiv(cols, COLUMNS), tl.cdiv(slices, RUNS * LANES)
    layer = program // across // rows
    n, i = (layer // deep).to(tl.int64), program // across % rows
    j = program % across * COLUMNS + tl.arange(0, COLUMNS)[None, :, None]
    first = layer % deep * RUNS * LANES + tl.arange(0, LANES)[None, None, :]
    further = tl.arange(0, RUNS)[:, None, None] * LANES
    real: tl.constexpr = volumes.dtype.element_ty
    total, view = tl.zeros([RUNS, COLUMNS, LANES], real), views + n * n_views * bins * pitch
    k, y, x = first + further, i.to(real), j.to(real)
    z = tl.minimum(k, slices - 1)
    for number in range(n_views):
        m = maps + (10 if UPRIGHT else 12) * number
        along, depth, down = _form(m, y, x), _form(m + 3, y, x), _form(m + 6, y, x)
        if not UPRIGHT:
            along, depth = along + tl.load(m + 10) * z.to(real), depth + tl.load(m + 11) * z.to(real)
        nearness = nearness_at(depth)
        index, aside = split(along * nearness, bins)
        row, share = split(down * nearness + (tl.load(m + 9) * nearness) * z.to(real), pitch)
        weight = nearness * nearness if shares is None else nearness
        left, right, at = weight - weight * aside, weight * aside, index * pitch + row
        here, beside = by_lanes(view, at), by_lanes(view + pitch, at)
        upper = left * tl.load(here) + right * tl.load(beside)
        lower = left * tl.load(here + 1) + right * tl.load(beside + 1)
        value = upper + share * (lower - upper)
        if shares is not None:
            value *= tl.load(by_lanes(shares + tl.load(directions + number * bins + index).to(tl.int64) * slices, z))
        total += value
        view += bins * pitch
    own, live = volumes + ((n * slices + k) * rows + i) * cols + j, (k < slices) & (j < cols)
    tl.store(own, tl.load(own, live) + total, live)


def collect(views: Tensor, volumes: Tensor, maps: Tensor, shares: Shares | None = None) -> None:
    count, slices, rows, cols = volumes.shape
    is_upright = maps.shape[1] == UPRIGHT_ENTRIES
    tables = (None, None) if shares is None else (part.contiguous() for part in shares)
    runs = min(
        (8, 4, 2, 1) if is_upright else (4, 2, 1),
        key=lambda runs: triton.cdiv(slices, runs * _LANES) * (runs + _COST_OF_SHADOW),
    )
    collect_voxels[count * triton.cdiv(slices, runs * _LANES) * rows * triton.cdiv(cols, _COLUMNS),](
        *(views, volumes, maps.to(views).contiguous(), *tables, *views.shape[1:], slices, rows, cols),
        UPRIGHT=is_upright,
        RUNS=runs,
        COLUMNS=_COLUMNS,
        LANES=_LANES,
        num_warps=_COLUMNS,
    )
