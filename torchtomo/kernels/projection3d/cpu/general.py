"""Joseph's method one ray at a time, for any geometry and precision.

Readings have the shape (terms, rows, views, bins), with one term or all `torchtomo.kernels.projection3d.joseph.TERMS`.
"""

import math
from typing import Any

import numpy as np

from ...compiling import inline, kernel
from ...projection.cpu.ray_weights import steps_between
from ..joseph import PREFERENCE


@inline
def ray_vector(rays: np.ndarray, view: int, which: int, row: int, bin: int) -> tuple[float, float, float]:
    """Return a ray's point (``which`` is 0) or its direction (1)."""
    return (
        rays[view, which, 0, 0] + row * rays[view, which, 1, 0] + bin * rays[view, which, 2, 0],
        rays[view, which, 0, 1] + row * rays[view, which, 1, 1] + bin * rays[view, which, 2, 1],
        rays[view, which, 0, 2] + row * rays[view, which, 1, 2] + bin * rays[view, which, 2, 2],
    )


@inline
def walked_axis(direction: tuple[float, float, float]) -> int:
    """Return the axis that a ray is walked along."""
    down, deep, wide = (
        abs(direction[0]) * PREFERENCE[0],
        abs(direction[1]) * PREFERENCE[1],
        abs(direction[2]) * PREFERENCE[2],
    )
    return 2 if wide > max(down, deep) else 1 if deep > down else 0


@inline
def _trace(rays: np.ndarray, view: int, row: int, bin: int, shape: Any, strides: Any, top: int, bottom: int) -> Any:
    """Return a ray's walk through the slices from ``top`` to ``bottom``.

    That is its steps (first, end, the middle one, stride), and for each axis across them (start, slope, lowest index,
    end index, stride).
    """
    point, direction = ray_vector(rays, view, 0, row, bin), ray_vector(rays, view, 1, row, bin)
    axis, low, high = walked_axis(direction), (top, 0, 0), (bottom, shape[1], shape[2])
    i, j = (axis + 1) % 3, (axis + 2) % 3
    slope_a, slope_b = direction[i] / direction[axis], direction[j] / direction[axis]
    a = point[i] - point[axis] * slope_a + (shape[i] - 1) / 2, slope_a, low[i], high[i], strides[i]
    b = point[j] - point[axis] * slope_b + (shape[j] - 1) / 2, slope_b, low[j], high[j], strides[j]
    first, end = low[axis], high[axis]
    for start, slope, lowest, highest, _ in (a, b):
        # A ray at exactly one voxel from the edge has no weight, but it has a derivative.
        enters, leaves = steps_between(start, slope, lowest - 1.001, highest + 0.001, shape[axis])
        first, end = max(first, enters), min(end, leaves)
    return (first, end, (shape[axis] - 1) / 2, strides[axis]), a, b


@inline
def _neighbours(across: Any, t: float) -> tuple[int, float, bool, bool]:
    """Return the offset of the voxel before a ray, the share of the one after it, and whether each exists."""
    start, slope, low, high, stride = across
    position = start + t * slope
    before = math.floor(position)
    return before * stride, position - before, low <= before < high, low <= before + 1 < high


@kernel
def forward(
    volume: np.ndarray, readings: np.ndarray, rays: np.ndarray, pixel_size: float, part: int, parts: int
) -> None:
    """Write the readings of one of ``parts`` equal shares of all views' detector rows."""
    n_terms, n_rows, n_views, n_bins = readings.shape
    voxels, strides = volume.reshape(volume.size), (volume.shape[1] * volume.shape[2], volume.shape[2], 1)
    for line in range(n_views * n_rows * part // parts, n_views * n_rows * (part + 1) // parts):
        view, row = divmod(line, n_rows)
        for bin in range(n_bins):
            (first, end, middle, stride), a, b = _trace(rays, view, row, bin, volume.shape, strides, 0, len(volume))
            total = by_a = by_a_t = by_b = by_b_t = by_ab = by_ab_t = by_ab_tt = 0.0
            for step in range(first, end):
                t = step - middle
                at_a, share_a, has_a0, has_a1 = _neighbours(a, t)
                at_b, share_b, has_b0, has_b1 = _neighbours(b, t)
                at = step * stride + at_a + at_b
                f00 = voxels[np.uint64(at)] if has_a0 and has_b0 else 0.0
                f01 = voxels[np.uint64(at + b[4])] if has_a0 and has_b1 else 0.0
                f10 = voxels[np.uint64(at + a[4])] if has_a1 and has_b0 else 0.0
                f11 = voxels[np.uint64(at + a[4] + b[4])] if has_a1 and has_b1 else 0.0
                f0, f1 = f00 + share_b * (f01 - f00), f10 + share_b * (f11 - f10)
                total += f0 + share_a * (f1 - f0)
                if n_terms > 1:
                    f_a, f_ab = f1 - f0, f11 - f10 - f01 + f00
                    f_b = f01 - f00 + share_a * f_ab
                    by_a, by_a_t, by_b, by_b_t = by_a + f_a, by_a_t + t * f_a, by_b + f_b, by_b_t + t * f_b
                    by_ab, by_ab_t, by_ab_tt = by_ab + f_ab, by_ab_t + t * f_ab, by_ab_tt + t * t * f_ab
            length = pixel_size * math.sqrt(1 + a[1] ** 2 + b[1] ** 2)
            sums = total, by_a, by_a_t, by_b, by_b_t, by_ab, by_ab_t, by_ab_tt
            for term in range(n_terms):
                readings[term, row, view, bin] = length * sums[term]


@kernel
def adjoint(
    volume: np.ndarray, readings: np.ndarray, rays: np.ndarray, pixel_size: float, part: int, parts: int
) -> None:
    """Add the transpose of `forward` to one of ``parts`` equal shares of the slices."""
    n_terms, n_rows, n_views, n_bins = readings.shape
    voxels, strides = volume.reshape(volume.size), (volume.shape[1] * volume.shape[2], volume.shape[2], 1)
    top, bottom = len(volume) * part // parts, len(volume) * (part + 1) // parts
    for view, row, bin in np.ndindex(n_views, n_rows, n_bins):
        (first, end, middle, stride), a, b = _trace(rays, view, row, bin, volume.shape, strides, top, bottom)
        length, terms = pixel_size * math.sqrt(1 + a[1] ** 2 + b[1] ** 2), readings[:, row, view, bin]
        value = length * terms[0]
        for step in range(first, end):
            t = step - middle
            at_a, share_a, has_a0, has_a1 = _neighbours(a, t)
            at_b, share_b, has_b0, has_b1 = _neighbours(b, t)
            at = step * stride + at_a + at_b
            f0, f1 = value * (1 - share_a), value * share_a
            if n_terms > 1:
                f_a = length * (terms[1] + t * terms[2])
                f0, f1 = f0 - f_a, f1 + f_a
            f01, f11 = f0 * share_b, f1 * share_b
            if n_terms > 1:
                f_b, f_ab = length * (terms[3] + t * terms[4]), length * (terms[5] + t * (terms[6] + t * terms[7]))
                f01, f11 = f01 + f_b * (1 - share_a) - f_ab, f11 + f_b * share_a + f_ab
            if has_a0 and has_b0:
                voxels[np.uint64(at)] += f0 - f01
            if has_a0 and has_b1:
                voxels[np.uint64(at + b[4])] += f01
            if has_a1 and has_b0:
                voxels[np.uint64(at + a[4])] += f1 - f11
            if has_a1 and has_b1:
                voxels[np.uint64(at + a[4] + b[4])] += f11
