"""Scales along an array's dimensions, as EMD, HDF5 and DigitalMicrograph keep them: angles, and the pixel's sides."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..units import convert, length_unit, stated_angles
from .raw import ANGLE_NAME, PROJECTIONS, AngleList, RawScan


class Scale(NamedTuple):
    """Where each index of a dimension lies. `origin` names it in messages, and `label` is what the file calls it."""

    origin: str
    values: np.ndarray
    unit: str
    label: str = ""


def apply_scales(raw: RawScan, scales: Sequence[Scale | None]) -> None:
    """Take the order of the dimensions, the angles and the pixel size from one scale for each dimension."""
    turning = [index for index, scale in enumerate(scales) if scale and _is_angles(scale)]
    views = turning[0] if len(turning) == 1 else (raw.order or PROJECTIONS).index("views")
    others = [index for index in range(len(scales)) if index != views]
    if len(turning) == 1 and (scale := scales[views]):
        raw.lists[scale.origin] = AngleList(*stated_angles(scale.values, scale.unit, scale.label), scale.origin)
        raw.angles = [scale.origin]
        if raw.order is None:
            names = dict(zip([views, *others[::-1]], ("views", "bins", "slices"), strict=False))
            raw.order = tuple(names[index] for index in range(len(scales)))
    if raw.order is not None:
        others = [raw.order.index(name) for name in ("slices", "bins") if name in raw.order]

    sides = [_spacing(raw, scales[index]) for index in others]
    (height, height_unit), (width, unit) = sides[0], sides[-1]
    if width and unit:
        raw.set_pixel(width, convert(height, height_unit, unit) if height_unit else width, unit)


def _is_angles(scale: Scale) -> bool:
    return bool(
        stated_angles(scale.values, scale.unit)[1] or (ANGLE_NAME.search(scale.label) and not _length_unit(scale.unit))
    )


def _spacing(raw: RawScan, scale: Scale | None) -> tuple[float, str | None]:
    if scale is None or len(scale.values) < 2 or not (unit := _length_unit(scale.unit)):
        return 0.0, None
    steps = np.diff(scale.values)
    if not np.allclose(steps, steps.mean(), rtol=0.01, atol=0):
        raw.refuse(scale.origin, f"an uneven spacing in {scale.origin}", "bin_size", "slice_spacing")
    return abs(float(steps.mean())), unit


def _length_unit(text: str) -> str | None:
    # EMD writes nanometres as "[n_m]".
    return length_unit(re.sub(r"[\[\]_]", "", text))
