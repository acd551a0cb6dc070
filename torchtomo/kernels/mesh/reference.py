"""The definition of the mesh projector.

A ray's path through a closed mesh is the sum of the depths at which it leaves, less those at which it enters. So each
face adds a signed depth to the pixels that it covers, in any order.

A vertex's shadow is ``(bin, row, q)``, and its depth is ``q / (1 - perspective * q)``, with a `perspective` of 1 in a
cone and 0 between parallel rays. Unlike the depth, ``q`` is linear across the shadow of a face.

Two faces must agree on which of them has a pixel on their common edge. So an edge is always measured from its end in
the lower row, and it owns the pixels from its first row up to, but without, its last, and from itself to the right.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

SPACING = 0.7  # pixels between the points at which a face reads an image
MOST_STEPS = 4096  # along a side of one face
_PAIRS = 2**21  # of a face and a pixel or a point, held at a time


def sum_depths(shadows: Tensor, faces: Tensor, rows: int, bins: int, perspective: float) -> Tensor:
    """Return ``(views, rows, bins)`` for `shadows` ``(views, vertices, 3)``. Counterclockwise faces count positive."""
    sums = shadows.new_zeros(len(shadows), rows * bins)
    for image, corners in zip(sums, shadows[:, faces], strict=True):
        first, sides = boxes(corners, rows, bins)
        for face, place in pairs(sides.prod(1)):
            j, i = first[face, 0] + place % sides[face, 0], first[face, 1] + place // sides[face, 0]
            x, y, q = corners[face].unbind(2)
            winding = sum(_crossing(x[:, k - 1], y[:, k - 1], x[:, k], y[:, k], i, j) for k in range(3))
            (x1, x2), (y1, y2), (q1, q2) = ((part[:, 1:] - part[:, :1]).T for part in (x, y, q))
            area = x1 * y2 - x2 * y1
            rise = (q1 * y2 - q2 * y1) * (j - x[:, 0]) + (q2 * x1 - q1 * x2) * (i - y[:, 0])
            here = (q[:, 0] + rise / area.where(area != 0, 1)).clamp(q.amin(1), q.amax(1))
            image.index_add_(0, i * bins + j, winding * here / (1 - perspective * here))
    return sums.reshape(-1, rows, bins)


def average_over_faces(places: Tensor, faces: Tensor, images: Tensor) -> Tensor:
    """Return the mean of ``image / w²`` over each face, weighted by each corner's share: ``(views, faces, 3)``.

    `places` are the vertices as ``(bin * w, row * w, w)``. Images are interpolated, and zero beyond their edges. A face
    is cut into ``steps²`` equal triangles, and read at their centres.
    """
    means, (rows, bins) = places.new_zeros(len(places), len(faces), 3), images.shape[1:]
    for mean, corners, image in zip(means, places[:, faces], images, strict=True):
        steps = count_steps(corners)
        for face, place in pairs(steps**2):
            n = steps[face]
            a, b = place // n, place % n
            shares = (torch.stack([a, b], 1).to(places) + 1 / 3) / n[:, None]
            shares = torch.where((a + b >= n)[:, None], 1 - shares, shares)
            shares = torch.cat([1 - shares.sum(1, keepdim=True), shares], 1)
            x, y, w = (shares[..., None] * corners[face]).sum(1).T
            at = torch.stack([(2 * x / w + 1) / bins - 1, (2 * y / w + 1) / rows - 1], 1)
            values = torch.nn.functional.grid_sample(image[None, None], at[None, None], align_corners=False).flatten()
            mean.index_add_(0, face, shares * (values / (w * n) ** 2)[:, None])
    return means


def boxes(corners: Tensor, rows: int, bins: int) -> tuple[Tensor, Tensor]:
    """Return the first bin and row that each face may cover, and how many of each."""
    ends = (corners[..., :2].amin(-2).ceil(), corners[..., :2].amax(-2).floor() + 1)
    first, last = (torch.stack([end[..., 0].clamp(0, bins), end[..., 1].clamp(0, rows)], -1).long() for end in ends)
    return first, last - first


def count_steps(corners: Tensor) -> Tensor:
    """Return into how many parts each face's sides are cut."""
    pixels = corners[..., :2] / corners[..., 2:]
    return ((pixels.amax(-2) - pixels.amin(-2)).amax(-1) / SPACING).ceil().clamp(1, MOST_STEPS).long()


def pairs(counts: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield, in pieces, each index as often as `counts` says, and beside it the numbers from 0 up to that count."""
    ends = counts.cumsum(0)
    total = int(counts.sum())
    for start in range(0, total, _PAIRS):
        numbers = torch.arange(start, min(start + _PAIRS, total), device=counts.device)
        owners = torch.searchsorted(ends, numbers, right=True)
        yield owners, numbers - (ends - counts)[owners]


def _crossing(xa: Tensor, ya: Tensor, xb: Tensor, yb: Tensor, i: Tensor, j: Tensor) -> Tensor:
    """Return ±1, by its direction, where the edge from a to b passes to the left of pixel (i, j), and else 0."""
    falls = yb < ya
    x0, y0, x1, y1 = xb.where(falls, xa), yb.where(falls, ya), xa.where(falls, xb), ya.where(falls, yb)
    passes = (y0 <= i) & (i < y1) & (x0 + (i - y0) * ((x1 - x0) / (y1 - y0)) <= j)
    return passes * (2 * falls - 1)
