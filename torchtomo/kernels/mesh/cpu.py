"""The mesh projector in Numba. A task has one view, and fills each face's shadow row by row."""

import math

import numpy as np
import torch
from torch import Tensor

from ..compiling import inline, kernel
from ..threads import run_tasks
from .reference import MOST_STEPS, SPACING


def sum_depths(shadows: Tensor, faces: Tensor, rows: int, bins: int, perspective: float) -> Tensor:
    points, corners = shadows.double().contiguous().numpy(), faces.contiguous().numpy()
    sums, weights = shadows.new_zeros(len(shadows), rows, bins), np.ones(len(faces))
    images = sums.numpy()
    run_tasks(lambda view: add_faces(images[view], points[view], corners, weights, float(perspective)), len(points))
    return sums


def average_over_faces(places: Tensor, faces: Tensor, images: Tensor) -> Tensor:
    points, corners = places.double().contiguous().numpy(), faces.contiguous().numpy()
    means, pictures = np.zeros((len(places), len(faces), 3)), images.contiguous().numpy()
    run_tasks(lambda view: _average(means[view], points[view], corners, pictures[view]), len(points))
    return torch.from_numpy(means).to(places.dtype)


@kernel
def add_faces(
    image: np.ndarray, shadows: np.ndarray, faces: np.ndarray, weights: np.ndarray, perspective: float
) -> None:
    """Add each face's signed depths, times its weight, to one view."""
    rows, bins = image.shape
    for face in range(len(faces)):
        a, b, c, weight = faces[face, 0], faces[face, 1], faces[face, 2], weights[face]
        ya, yb, yc = shadows[a, 1], shadows[b, 1], shadows[c, 1]
        top, bottom = max(np.ceil(min(ya, yb, yc)), 0.0), min(np.ceil(max(ya, yb, yc)), float(rows))
        if not top < bottom:
            continue
        if yb < ya:
            a, b, ya, yb, weight = b, a, yb, ya, -weight
        if yc < yb:
            b, c, yb, yc, weight = c, b, yc, yb, -weight
        if yb < ya:
            a, b, ya, yb, weight = b, a, yb, ya, -weight
        xa, xb, xc, qa, qb, qc = (
            shadows[a, 0],
            shadows[b, 0],
            shadows[c, 0],
            shadows[a, 2],
            shadows[b, 2],
            shadows[c, 2],
        )
        area = (xb - xa) * (yc - ya) - (xc - xa) * (yb - ya)
        inverse = 1 / area if area != 0 else 0.0
        across = ((qb - qa) * (yc - ya) - (qc - qa) * (yb - ya)) * inverse
        down = ((qc - qa) * (xb - xa) - (qb - qa) * (xc - xa)) * inverse
        least, most = min(qa, qb, qc), max(qa, qb, qc)
        long, upper, lower = (xc - xa) / (yc - ya), (xb - xa) / (yb - ya), (xc - xb) / (yc - yb)
        for i in range(int(top), int(bottom)):
            one = xa + (i - ya) * long
            other = xa + (i - ya) * upper if i < yb else xb + (i - yb) * lower
            signed = weight if one < other else -weight
            start, stop = max(np.ceil(min(one, other)), 0.0), min(np.ceil(max(one, other)), float(bins))
            first = qa + down * (i - ya) - across * xa
            for j in range(np.uint64(min(start, bins)), np.uint64(max(stop, 0.0))):
                q = min(max(first + across * np.int32(j), least), most)
                image[np.uint64(i), j] += signed * q / (1 - perspective * q)


@inline
def read_between(image: np.ndarray, row: float, column: float) -> float:
    """Interpolate an image that is zero beyond its edges."""
    rows, bins = image.shape
    if not (-1 < row < rows and -1 < column < bins):
        return 0.0
    i, j = math.floor(row), math.floor(column)
    down, across, value = row - i, column - j, 0.0
    for di in range(2):
        for dj in range(2):
            if 0 <= i + di < rows and 0 <= j + dj < bins:
                share = (down if di else 1 - down) * (across if dj else 1 - across)
                value += share * image[np.uint64(i + di), np.uint64(j + dj)]
    return value


@kernel
def _average(means: np.ndarray, places: np.ndarray, faces: np.ndarray, image: np.ndarray) -> None:
    for face in range(len(faces)):
        a, b, c, span = places[faces[face, 0]], places[faces[face, 1]], places[faces[face, 2]], 0.0
        for axis in range(2):
            pa, pb, pc = a[axis] / a[2], b[axis] / b[2], c[axis] / c[2]
            span = max(span, max(pa, pb, pc) - min(pa, pb, pc))
        n = int(min(max(np.ceil(span / SPACING), 1), MOST_STEPS))
        for first in range(n):
            for second in range(n):
                s, t = (first + 1 / 3) / n, (second + 1 / 3) / n
                if first + second >= n:
                    s, t = 1 - s, 1 - t
                r = 1 - s - t
                near = 1 / (r * a[2] + s * b[2] + t * c[2])
                row, column = (r * a[1] + s * b[1] + t * c[1]) * near, (r * a[0] + s * b[0] + t * c[0]) * near
                value = read_between(image, row, column) * (near / n) ** 2
                means[face, 0] += r * value
                means[face, 1] += s * value
                means[face, 2] += t * value
