"""What ImageJ writes into the description of a TIFF: a calibration of the values, and the unit of the pixels."""

from functools import partial
from typing import Any

import numpy as np

from ...units import convert, length_unit
from ..arrays import Calibrated
from ..raw import RawScan

_LINE, _POLYNOMIALS, _NONE, _OPTICAL_DENSITY = 0, (1, 2, 3), 20, 21
_EXPONENTIAL, _POWER, _LOGARITHM, _RODBARD = 4, 5, 6, 7
_SIGNED_ZERO = 2**15


def apply_imagej(raw: RawScan, fields: dict[str, Any], resolution: tuple[float, float]) -> None:
    """`resolution` is the pixels in a unit of length, across and down."""
    _calibrate(raw, fields)
    if min(resolution) > 0:
        width, height = 1 / resolution[0], 1 / resolution[1]
        if unit := length_unit(fields.get("unit")):
            raw.set_pixel(width, convert(height, fields.get("yunit"), unit), unit)
        elif width != height:
            raw.set_pixel(None, height / width)
    counts = {name: count for name in ("channels", "slices", "frames") if (count := fields.get(name, 1)) > 1}
    if len(counts) > 1:
        division = " and ".join(f"{count} {name}" for name, count in counts.items())
        raw.refuse("hyperstack", f"a division into {division}", advice="Save one series on its own.")


def _calibrate(raw: RawScan, fields: dict[str, Any]) -> None:
    """ImageJ keeps signed 16-bit values as unsigned ones, with a calibration that subtracts 32,768."""
    function, dtype = fields.get("cf", _NONE), raw.data.dtype
    if function == _NONE or dtype.kind == "f":
        return
    c = [float(fields.get(f"c{power}", 0)) for power in range(5)]
    # Where the TIFF itself is signed, ImageJ adds that number as it opens the file.
    stored = Calibrated.linear(raw.data, 1, _SIGNED_ZERO if dtype.name == "int16" else 0)
    if function == _LINE:
        raw.data = Calibrated.linear(stored, c[1], c[0])
    elif function in (*_POLYNOMIALS, _EXPONENTIAL, _POWER, _LOGARITHM, _RODBARD, _OPTICAL_DENSITY):
        raw.data = Calibrated(stored, partial(_curve, function, c), np.dtype(np.float32))
    else:
        raw.refuse("calibration", f"ImageJ's calibration function {function}", advice="Convert it to 32 bits there.")
        return
    raw.found["values"] = "calibrated as in ImageJ"


def _curve(function: int, c: list[float], x: np.ndarray) -> np.ndarray:
    if function in _POLYNOMIALS:
        return np.polynomial.polynomial.polyval(x, c[: function + 2])
    if function == _EXPONENTIAL:
        return c[0] * np.exp(c[1] * x)
    if function == _POWER:
        return c[0] * x ** c[1]
    if function == _LOGARITHM:
        return c[0] * np.log(c[1] * x)
    if function == _RODBARD:
        return c[3] + (c[0] - c[3]) / (1 + (x / c[2]) ** c[1])
    return np.log10(255 / (255 - x))
