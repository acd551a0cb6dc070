"""ASTRA's volume geometries, in two dimensions and in three.

An image has our axes. In a volume y and z rise with the row and the slice, and in ours they fall, so the same array
shows the object turned by 180° about x.
"""

import math
from collections.abc import Mapping
from typing import Any

from .grid import Grid

HALF_TURN = (1, -1, -1)

_COUNTS = {"Z": "GridSliceCount", "Y": "GridRowCount", "X": "GridColCount"}
_SAME_SIZE = 1e-6  # relative; ASTRA keeps a window in float32


def read(geometry: Mapping[str, Any], ndim: int) -> Grid:
    """Return the grid of a volume geometry."""
    axes = list(_COUNTS)[-ndim:]
    shape = Grid(tuple(geometry[_COUNTS[axis]] for axis in axes)).shape
    # `create_vol_geom` writes "option", and `get_geometry` writes "options".
    window, sizes, middles = {**geometry.get("options", {}), **geometry.get("option", {})}, [], []
    for axis, count in zip(axes, shape, strict=True):
        low, high = window.get(f"WindowMin{axis}", -count / 2), window.get(f"WindowMax{axis}", count / 2)
        if not low < high:
            raise ValueError(f"the window runs from {low:g} to {high:g} along {axis}, but must rise.")
        sizes.append((high - low) / count)
        middles.append((low + high) / 2)
    is_cubic = math.isclose(min(sizes), max(sizes), rel_tol=_SAME_SIZE)
    return Grid(shape, sizes[-1] if is_cubic else sizes, _turned(tuple(middles[::-1])))


def write(grid: Grid) -> dict[str, Any]:
    """Return the volume geometry of a grid."""
    axes = list(_COUNTS)[-grid.ndim :]
    window: dict[str, float] = {}
    for axis, length, middle in zip(axes, grid.extent, _turned(grid.centre)[::-1], strict=True):
        window |= {f"WindowMin{axis}": middle - length / 2, f"WindowMax{axis}": middle + length / 2}
    return {_COUNTS[axis]: count for axis, count in zip(axes, grid.shape, strict=True)} | {"option": window}


def _turned(point: tuple[float, ...]) -> tuple[float, ...]:
    return point if len(point) == 2 else tuple(sign * at for sign, at in zip(HALF_TURN, point, strict=True))
