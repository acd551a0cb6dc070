"""All that a move does with the matrix: it reads the columns of the pixels that it changes.

A column is a pair ``(first, last)`` of positions in ``system.rays`` and ``system.coefficients``.
"""

from typing import Any

import numpy as np

from ...compiling import inline, kernel
from ..state import Array, System
from .cpu import at
from .voxels import Geometry, compute_column

Column = tuple[Any, Any]


@inline
def _column(system: System, geometry: Geometry | None, pixel: int, slot: int) -> Column:
    # Numba settles a test of an argument against None while it compiles, so each kind of system pays for one branch.
    if geometry is None:
        return np.uint64(at(system.starts, pixel)), np.uint64(at(system.starts, pixel + 1))
    first = slot * system.longest
    end = compute_column(geometry, np.int64(pixel), system.rays, system.coefficients, first, first + system.longest)
    return np.uint64(first), np.uint64(end)


@inline
def column_of(system: System, pixel: int, slot: int) -> Column:
    """Return a pixel's column. A computed one lasts until another is asked for in the same `slot`, 0 or 1."""
    return _column(system, system.geometry, pixel, slot)


@inline
def correlate(system: System, residual: Array, column: Column) -> float:
    """Return the product of a column with the residual."""
    rays, values, one = system.rays, system.coefficients, np.uint64(1)
    entry, end = column
    if entry == end:
        return 0.0
    # Two sums, so that an addition need not wait for the one before.
    even, odd, last = 0.0, 0.0, end - one
    while entry < last:
        even += values[entry] * residual[np.uint32(rays[entry])]
        odd += values[entry + one] * residual[np.uint32(rays[entry + one])]
        entry += one + one
    return even + odd + np.int64(end - entry) * (values[last] * residual[np.uint32(rays[last])])


@inline
def _moved(system: System, weights: Array, entry: int, ray: int, change: float) -> float:
    """Return what a change of a pixel takes from the residual of one of its rays."""
    return (
        change * system.coefficients[entry] * weights[ray] if system.weighted else change * system.coefficients[entry]
    )


@inline
def shift(system: System, weights: Array, residual: Array, column: Column, change: float) -> None:
    """Bring the residual up to date after `change` was added to the pixel with this column."""
    for entry in range(column[0], column[1]):
        ray = np.uint32(system.rays[entry])
        residual[ray] -= _moved(system, weights, entry, ray, change)


@inline
def _powered(value: float, power: float) -> float:
    return abs(value) if power == 1 else value * value if power == 2 else abs(value) ** power


@inline
def try_pair(
    system: System,
    weights: Array,
    residual: Array,
    saved: Array,
    a: Column,
    to_a: float,
    b: Column,
    to_b: float,
    power: float,
) -> float:
    """Return how much the error would rise if two pixels changed, for ray weights of 0 or 1.

    The two may share rays, so the first change is made in `residual`. Then `shift` `b`, or `take_back` `a`.
    """
    rise = 0.0
    for entry in range(a[0], a[1]):
        ray = np.uint32(system.rays[entry])
        before = saved[entry - a[0]] = residual[ray]
        after = residual[ray] = before - _moved(system, weights, entry, ray, to_a)
        rise += _powered(after, power) - _powered(before, power)
    for entry in range(b[0], b[1]):
        ray = np.uint32(system.rays[entry])
        before = residual[ray]
        rise += _powered(before - _moved(system, weights, entry, ray, to_b), power) - _powered(before, power)
    return rise


@inline
def take_back(system: System, residual: Array, saved: Array, column: Column) -> None:
    """Give a column's rays the residuals that they had before `try_pair`, to the last bit."""
    for entry in range(column[0], column[1]):
        residual[np.uint32(system.rays[entry])] = saved[entry - column[0]]


@kernel
def subtract_projection(system: System, weights: Array, residual: Array, image: Array) -> None:
    """Subtract the weighted projection of a float64 image from `residual`."""
    for pixel in range(len(image)):
        if image[pixel] != 0:
            shift(system, weights, residual, column_of(system, pixel, 0), image[pixel])


@kernel
def column_norms(system: System, item: int, first: int, last: int) -> None:
    """Fill in the norms of columns ``first`` to ``last - 1`` for one row of the weights."""
    weights, norms = system.weights[item], system.norms[item]
    for pixel in range(first, last):
        total, column = 0.0, column_of(system, pixel, 0)
        for entry in range(column[0], column[1]):
            total += np.float64(system.coefficients[entry]) ** 2 * weights[np.uint32(system.rays[entry])]
        norms[pixel] = total
