"""Small volumes of material, seen in the views: what they add to the images, and the transpose of that.

A view's `matrix` takes a point to ``(bin * w, row * w, w)``. `gains`, ``(bodies, rows, bins)``, are what a unit of
volume of each body adds to the sum of a view at w = 1. A point is spread over 3 × 3 pixels by a quadratic B-spline,
which has a variance of a quarter of a pixel².
"""

import math

import numpy as np

from ..compiling import inline
from . import compiled
from .images import correlate

SPLINE_VARIANCE = 0.25
LINEAR_VARIANCE = 1 / 6  # of interpolation between two pixels


@inline
def _shadow(m: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
    near = 1 / (m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3])
    row, column = m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3], m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3]
    return row * near, column * near, near


@inline
def _spline(position: float) -> tuple[int, tuple[float, float, float], tuple[float, float, float]]:
    """Return the first of three pixels, their weights, and the slopes of those."""
    nearest = math.floor(position + 0.5)
    t = position - nearest
    return nearest - 1, (0.5 * (0.5 - t) ** 2, 0.75 - t * t, 0.5 * (0.5 + t) ** 2), (t - 0.5, -2 * t, t + 0.5)


@inline
def _between(image: np.ndarray, row: float, column: float) -> float:
    i, j = np.uint64(row), np.uint64(column)
    down, across, one = row - i, column - j, np.uint64(1)
    upper = image[i, j] + across * (image[i, j + one] - image[i, j])
    return upper + down * (image[i + one, j] + across * (image[i + one, j + one] - image[i + one, j]) - upper)


@compiled
def footprint(
    points: np.ndarray, volumes: np.ndarray, bodies: np.ndarray, matrix: np.ndarray, gains: np.ndarray, taps: np.ndarray
) -> tuple[int, int, np.ndarray]:
    """Return the first row and bin of a box, and in it the blurred image of each column of `volumes` (n, columns)."""
    (rows, bins), channels, margin = gains.shape[1:], volumes.shape[1], len(taps) // 2 + 2
    shadows, top, left, bottom, right = np.empty((len(points), 3)), rows, bins, 0, 0
    for n in range(len(points)):
        row, column, near = _shadow(matrix, points[n, 0], points[n, 1], points[n, 2])
        shadows[n, 0], shadows[n, 1], shadows[n, 2] = row, column, 0.0
        if 0.5 <= row < rows - 1.5 and 0.5 <= column < bins - 1.5:
            shadows[n, 2] = near * near * _between(gains[bodies[n]], row, column)
            top, left = min(top, int(row)), min(left, int(column))
            bottom, right = max(bottom, int(row) + 1), max(right, int(column) + 1)
    if top >= bottom:
        return 0, 0, np.zeros((0, 0, channels), np.float32)
    top, left = max(top - margin, 0), max(left - margin, 0)
    image = np.zeros((min(bottom + margin, rows) - top, min(right + margin, bins) - left, channels), np.float32)
    for n in range(len(points)):
        if shadows[n, 2] != 0:
            (i, down, _), (j, across, _) = _spline(shadows[n, 0] - top), _spline(shadows[n, 1] - left)
            for a in range(3):
                for b in range(3):
                    share, row, column = np.float32(shadows[n, 2] * down[a] * across[b]), i + a, j + b
                    for c in range(channels):
                        image[np.uint64(row), np.uint64(column), c] += share * volumes[n, c]
    return top, left, correlate(image, taps, 1)


@compiled
def footprints(
    points: np.ndarray,
    volumes: np.ndarray,
    bodies: np.ndarray,
    matrices: np.ndarray,
    gains: np.ndarray,
    taps: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat indices of the pixels of all views that the points reach, and there (columns, pixels)."""
    boxes = [footprint(points, volumes, bodies, matrices[v], gains[v], taps) for v in range(len(matrices))]
    (rows, bins), most, count = gains.shape[2:], 0, 0
    for box in boxes:
        most += box[2].shape[0] * box[2].shape[1]
    indices, values = np.empty(most, np.int32), np.empty((most, volumes.shape[1]), np.float32)
    for view, (top, left, image) in enumerate(boxes):
        for i in range(image.shape[0]):
            for j in range(image.shape[1]):
                if image[i, j, 0] != 0:
                    indices[count] = (view * rows + top + i) * bins + left + j
                    for c in range(image.shape[2]):
                        values[count, c] = image[i, j, c]
                    count += 1
    return indices[:count], values[:count].T.copy()


@compiled
def collect(
    sums: np.ndarray, points: np.ndarray, bodies: np.ndarray, matrix: np.ndarray, gains: np.ndarray, image: np.ndarray
) -> None:
    """Add to `sums` (n, channels) the product of each point's own image with each channel of a blurred view."""
    rows, bins, channels = image.shape
    for n in range(len(points)):
        row, column, near = _shadow(matrix, points[n, 0], points[n, 1], points[n, 2])
        if 0 <= row < rows - 1 and 0 <= column < bins - 1:
            i, j, one = np.uint64(row), np.uint64(column), np.uint64(1)
            gain = np.float32(near * near * _between(gains[bodies[n]], row, column))
            down, across = np.float32(row - i), np.float32(column - j)
            for c in range(channels):
                upper = image[i, j, c] + across * (image[i, j + one, c] - image[i, j, c])
                lower = image[i + one, j, c] + across * (image[i + one, j + one, c] - image[i + one, j, c])
                sums[n, c] += gain * (upper + down * (lower - upper))


@compiled
def match(points: np.ndarray, matrices: np.ndarray, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sum a matched filter's response and its variance, the channels of `maps`, over the views of each point."""
    responses, variances = np.zeros(len(points), np.float32), np.zeros(len(points), np.float32)
    rows, bins = maps.shape[1:3]
    for view in range(len(matrices)):
        matrix, response, variance = matrices[view], maps[view, :, :, 0], maps[view, :, :, 1]
        for n in range(len(points)):
            row, column, near = _shadow(matrix, points[n, 0], points[n, 1], points[n, 2])
            if 0 <= row < rows - 1 and 0 <= column < bins - 1:
                responses[n] += near**2 * _between(response, row, column)
                variances[n] += near**4 * variance[np.uint64(row + 0.5), np.uint64(column + 0.5)]
    return responses, variances


@compiled
def peaks(points: np.ndarray, order: np.ndarray, apart: float, most: int) -> np.ndarray:
    """Return up to `most` of the indices in `order`, each so far apart from all before it."""
    kept, count = np.empty(most, np.int64), 0
    for n in order:
        is_free = True
        for k in kept[:count]:
            square = 0.0
            for axis in range(points.shape[1]):
                square += (points[n, axis] - points[k, axis]) ** 2
            if square < apart**2:
                is_free = False
                break
        if is_free:
            kept[count], count = n, count + 1
            if count == most:
                break
    return kept[:count]


@compiled
def cloud_with_slopes(
    points: np.ndarray, masses: np.ndarray, matrices: np.ndarray, pose: np.ndarray, size: int
) -> np.ndarray:
    """Return ``(views, size, size, 7 + bodies)``: the slopes of a placed cloud's image, and each body's own image.

    The slopes are by a shift along x, y and z, a turn about them, and a growth. `masses` is (n, 1 + bodies): each
    point's own, and its volume of each body.
    """
    images, moves = np.zeros((len(matrices), size, size, 6 + masses.shape[1]), np.float32), np.empty((2, 7), np.float32)
    turned = points @ pose[:3, :3].T.copy()
    for view in range(len(matrices)):
        m, image = matrices[view], images[view]
        for n in range(len(points)):
            x, y, z = turned[n, 0], turned[n, 1], turned[n, 2]
            row, column, near = _shadow(m, x + pose[0, 3], y + pose[1, 3], z + pose[2, 3])
            if not (0.5 <= row < size - 1.5 and 0.5 <= column < size - 1.5):
                continue
            for axis, at in enumerate((column, row)):
                mass = masses[n, 0] * near**3
                gx, gy = mass * (m[axis, 0] - at * m[2, 0]), mass * (m[axis, 1] - at * m[2, 1])
                gz = mass * (m[axis, 2] - at * m[2, 2])
                moves[axis, 0], moves[axis, 1], moves[axis, 2] = gx, gy, gz
                moves[axis, 3], moves[axis, 4], moves[axis, 5] = y * gz - z * gy, z * gx - x * gz, x * gy - y * gx
                moves[axis, 6] = x * gx + y * gy + z * gz
            (i, down, falls), (j, across, rises) = _spline(row), _spline(column)
            for a in range(3):
                for b in range(3):
                    r, s, share = np.uint64(i + a), np.uint64(j + b), down[a] * across[b] * near**2
                    by_bin, by_row = np.float32(down[a] * rises[b]), np.float32(falls[a] * across[b])
                    for k in range(7):
                        image[r, s, k] += by_bin * moves[0, k] + by_row * moves[1, k]
                    image[r, s, 6] += 3 * share * masses[n, 0]
                    for k in range(1, masses.shape[1]):
                        image[r, s, 6 + k] += share * masses[n, k]
    return images


@compiled
def clouds(points: np.ndarray, masses: np.ndarray, matrices: np.ndarray, poses: np.ndarray, size: int) -> np.ndarray:
    """Return the images of a cloud in many poses, ``(poses, views, size, size)``."""
    images = np.zeros((len(poses), len(matrices), size, size), np.float32)
    for p in range(len(poses)):
        for view in range(len(matrices)):
            m, image = matrices[view] @ poses[p], images[p, view]
            for n in range(len(points)):
                row, column, near = _shadow(m, points[n, 0], points[n, 1], points[n, 2])
                if 0.5 <= row < size - 1.5 and 0.5 <= column < size - 1.5:
                    (i, down, _), (j, across, _), mass = _spline(row), _spline(column), masses[n] * near**2
                    for a in range(3):
                        for b in range(3):
                            image[np.uint64(i + a), np.uint64(j + b)] += mass * down[a] * across[b]
    return images
