"""Find how a file's projections lie: which way their axis runs, whether they are mirrored, and their pixels' sides."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .layout import Arranged
from .options import Options
from .raw import PROJECTIONS, RawScan
from .tilt_axis import checked_tilt_axis

_NEGLIGIBLE = 0.02  # pixels by which a corner of the image moves
_OTHER = {"views": "views", "slices": "bins", "bins": "slices"}


def orient(raw: RawScan, options: Options, data: Arranged) -> tuple[Arranged, np.ndarray]:
    """Return the data with the axis nearest to their slices, and the matrix of `Upright` that does the rest.

    The pixel's sides and the shifts in `raw` then follow the returned order of the dimensions.
    """
    matrix, tilt = np.eye(2), options.get("tilt_axis")
    if tilt and "slices" not in data.order:
        raise ValueError(f"tilt_axis= (--tilt-axis) turns projections, but {raw.files[0]} is a single sinogram.")
    is_stated = tilt is None and options.get("layout") is not None
    if "slices" in data.order and (tilt := checked_tilt_axis(raw, data) if tilt is None else tilt):
        cos, sin = np.round([math.cos(math.radians(tilt)), math.sin(math.radians(tilt))], 12)
        is_level = abs(sin) > abs(cos)
        turn = np.array([[cos, -sin], [sin, cos]])[:: -1 if is_level else 1]
        if is_stated and is_level != _is_transposed(raw, data):
            raw.warnings.append(
                f"the file puts its tilt axis at {tilt:g}° from the images' columns, which is ignored because layout= "
                "(--layout) says otherwise."
            )
        else:
            # A layout that was given also settles which way the slices and the bins count.
            matrix = turn * np.sign(np.diag(turn)) if is_stated else turn
            if is_level and not is_stated:
                data = replace(data, order=tuple(_OTHER[name] for name in data.order))
            raw.found["tilt axis"] = f"{tilt:g}° from the images' columns; they are turned upright"
    if abs(matrix[0, 1]) * max(data.length("bins"), data.length("slices")) / 2 < _NEGLIGIBLE:
        matrix = np.diag(np.sign(np.diag(matrix)))

    aspect = _fit_pixel(raw, data)
    matrix = matrix * np.array([[1, aspect], [1 / aspect, 1]])
    sides = slice(None, None, -1 if _is_transposed(raw, data) else 1)
    mirror = np.array([-1.0 if name in raw.flipped else 1.0 for name in ("bins", "slices")])
    if raw.shifts is not None:
        raw.shifts = raw.shifts._replace(pixels=(raw.shifts.pixels * mirror)[:, sides])
    return data, mirror[sides, None] * matrix


def _is_transposed(raw: RawScan, data: Arranged) -> bool:
    """Tell whether the bins run along what the file takes for the columns of its images."""
    own = raw.order or raw.usual_order or PROJECTIONS
    return "slices" in data.order and len(own) == 3 and data.order.index("bins") == own.index("slices")


def _fit_pixel(raw: RawScan, data: Arranged) -> float:
    """Give the bins the side of the file's pixels that runs along them, and return the other side over that."""
    geometry = raw.geometry
    if "slice_spacing" not in geometry or not raw.has_pixels:
        return 1.0
    aspect = pixel_aspect(geometry)
    if "slices" in data.order:
        own = raw.order or raw.usual_order or PROJECTIONS
        is_transposed, is_image = _is_transposed(raw, data), data.order.index("views") == own.index("views")
    else:
        is_transposed, is_image = data.order != (raw.order or ("views", "bins")), False
    if is_transposed:
        if "bin_size" in geometry:
            geometry["bin_size"] = float(geometry["bin_size"]) * aspect
        geometry["slice_spacing"] = float(geometry["slice_spacing"]) / aspect ** (1 if "bin_size" in geometry else 2)
    if not is_image:  # the pixel's other side runs along the views
        del geometry["slice_spacing"]
    return pixel_aspect(geometry)


def pixel_at_axis(geometry: dict[str, Any]) -> tuple[float, float]:
    """Return the distance between bins and that between slices, both at the rotation axis."""
    width = geometry.get("bin_size", 1.0)
    if "source_to_origin" in geometry and "source_to_detector" in geometry:
        width *= geometry["source_to_origin"] / geometry["source_to_detector"]
    return width, geometry.get("slice_spacing", width)


def pixel_aspect(geometry: dict[str, Any]) -> float:
    width, height = pixel_at_axis(geometry)
    return height / width
