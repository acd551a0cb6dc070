"""The mesh projector in Triton.

Faces are sorted by the tiles of the detector that they may cover, and a program sums one tile's. Nothing is scattered,
so the result has the same bits each time.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .reference import boxes, count_steps, pairs

_TILE = 16  # pixels along a side
_POINTS = 32  # of one face, read at a time


@triton.jit
def _crossing(xa: tl.tensor, ya: tl.tensor, xb: tl.tensor, yb: tl.tensor, i: tl.tensor, j: tl.tensor) -> tl.tensor:
    falls = yb < ya
    x0, y0, x1, y1 = tl.where(falls, xb, xa), tl.minimum(ya, yb), tl.where(falls, xa, xb), tl.maximum(ya, yb)
    passes = (y0 <= i) & (i < y1) & (x0 + (i - y0) * ((x1 - x0) / tl.where(y1 > y0, y1 - y0, 1.0)) <= j)
    return tl.where(passes, tl.where(falls, 1.0, -1.0), 0.0)


@triton.jit
def sum_tile(
    sums: tl.tensor,
    corners: tl.tensor,
    members: tl.tensor,
    starts: tl.tensor,
    rows: tl.tensor,
    bins: tl.tensor,
    perspective: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    tile, across, down = tl.program_id(0), tl.cdiv(bins, TILE), tl.cdiv(rows, TILE)
    row = tile // across % down * TILE + tl.arange(0, TILE)[:, None]
    column = tile % across * TILE + tl.arange(0, TILE)[None, :]
    real: tl.constexpr = sums.dtype.element_ty
    i, j, total = row.to(real), column.to(real), tl.zeros([TILE, TILE], real)
    for member in range(tl.load(starts + tile), tl.load(starts + tile + 1)):
        at = corners + 9 * tl.load(members + member)
        xa, ya, qa = tl.load(at), tl.load(at + 1), tl.load(at + 2)
        xb, yb, qb = tl.load(at + 3), tl.load(at + 4), tl.load(at + 5)
        xc, yc, qc = tl.load(at + 6), tl.load(at + 7), tl.load(at + 8)
        winding = _crossing(xa, ya, xb, yb, i, j) + _crossing(xb, yb, xc, yc, i, j) + _crossing(xc, yc, xa, ya, i, j)
        area = (xb - xa) * (yc - ya) - (xc - xa) * (yb - ya)
        inverse = 1 / tl.where(area != 0, area, 1.0)
        q = qa + ((qb - qa) * (yc - ya) - (qc - qa) * (yb - ya)) * inverse * (j - xa)
        q += ((qc - qa) * (xb - xa) - (qb - qa) * (xc - xa)) * inverse * (i - ya)
        q = tl.minimum(tl.maximum(q, tl.minimum(tl.minimum(qa, qb), qc)), tl.maximum(tl.maximum(qa, qb), qc))
        total += (winding * q / (1 - perspective * q)).to(real)
    view = (tile // across // down).to(tl.int64)
    tl.store(sums + (view * rows + row) * bins + column, total, (row < rows) & (column < bins))


@triton.jit
def _read(image: tl.tensor, i: tl.tensor, j: tl.tensor, rows: tl.tensor, bins: tl.tensor, live: tl.tensor) -> tl.tensor:
    live &= (i >= 0) & (i < rows) & (j >= 0) & (j < bins)
    return tl.load(image + tl.where(live, i, 0).to(tl.int64) * bins + tl.where(live, j, 0).to(tl.int64), live, 0.0)


@triton.jit
def average_face(
    means: tl.tensor,
    corners: tl.tensor,
    steps: tl.tensor,
    images: tl.tensor,
    n_faces: tl.tensor,
    rows: tl.tensor,
    bins: tl.tensor,
    POINTS: tl.constexpr,
) -> None:
    face = tl.program_id(0).to(tl.int64)
    real: tl.constexpr = means.dtype.element_ty
    n, at, image = tl.load(steps + face).to(tl.int32), corners + 9 * face, images + face // n_faces * rows * bins
    first, second, third = tl.zeros([POINTS], real), tl.zeros([POINTS], real), tl.zeros([POINTS], real)
    for start in range(0, n * n, POINTS):
        place = start + tl.arange(0, POINTS)
        live = place < n * n
        a, b = tl.where(live, place // n, 0), place % n
        s, t = (3 * a + 1).to(real) / (3 * n).to(real), (3 * b + 1).to(real) / (3 * n).to(real)
        s, t = tl.where(a + b >= n, 1 - s, s), tl.where(a + b >= n, 1 - t, t)
        r = 1 - s - t
        near = 1 / (r * tl.load(at + 2) + s * tl.load(at + 5) + t * tl.load(at + 8))
        x = (r * tl.load(at) + s * tl.load(at + 3) + t * tl.load(at + 6)) * near
        y = (r * tl.load(at + 1) + s * tl.load(at + 4) + t * tl.load(at + 7)) * near
        i, j = tl.floor(y), tl.floor(x)
        upper = (j + 1 - x) * _read(image, i, j, rows, bins, live) + (x - j) * _read(image, i, j + 1, rows, bins, live)
        lower = (j + 1 - x) * _read(image, i + 1, j, rows, bins, live)
        lower += (x - j) * _read(image, i + 1, j + 1, rows, bins, live)
        value = (upper + (y - i) * (lower - upper)) * near * near / (n * n).to(real)
        first, second, third = first + r * value, second + s * value, third + t * value
    tl.store(means + 3 * face, tl.sum(first))
    tl.store(means + 3 * face + 1, tl.sum(second))
    tl.store(means + 3 * face + 2, tl.sum(third))


def sum_depths(shadows: Tensor, faces: Tensor, rows: int, bins: int, perspective: float) -> Tensor:
    corners, sums = shadows[:, faces].flatten(0, 1).contiguous(), shadows.new_empty(len(shadows), rows, bins)
    down, across = triton.cdiv(rows, _TILE), triton.cdiv(bins, _TILE)
    first, sides = boxes(corners, rows, bins)
    first, sides = first // _TILE, ((first + sides - 1) // _TILE - first // _TILE + 1) * (sides > 0)
    pieces = list(pairs(sides.prod(1)))
    if not pieces:
        return sums.zero_()
    members, place = map(torch.cat, zip(*pieces, strict=True))
    j, i = first[members, 0] + place % sides[members, 0], first[members, 1] + place // sides[members, 0]
    tiles, order = torch.sort((members // len(faces) * down + i) * across + j, stable=True)
    starts = torch.searchsorted(tiles, torch.arange(len(sums) * down * across + 1, device=tiles.device))
    # A fused multiply-add could round an edge differently in the two faces that share it.
    sum_tile[len(starts) - 1,](
        sums, corners, members[order], starts, rows, bins, float(perspective), TILE=_TILE, enable_fp_fusion=False
    )
    return sums


def average_over_faces(places: Tensor, faces: Tensor, images: Tensor) -> Tensor:
    corners, means = places[:, faces].contiguous(), places.new_empty(len(places), len(faces), 3)
    average_face[len(places) * len(faces),](
        *(means, corners, count_steps(corners), images.contiguous(), len(faces), *images.shape[1:]),
        POINTS=_POINTS,
        num_warps=1,
    )
    return means
