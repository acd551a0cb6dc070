"""Build a scan's beam from what its file and the options say."""

import math
from typing import Any

import numpy as np
import torch

from ....geometry import Beam, ConeBeam, FanBeam, ParallelBeam
from ...detector import with_axis, with_central_row
from ..options import DETECTOR_POSE, LENGTHS, Options
from ..raw import RawScan
from ..units import convert, length_unit
from .layout import Arranged
from .orientation import pixel_aspect

_DISTANCES = ("source_to_origin", "source_to_detector")
_LARGEST_ROW_OFFSET = 0.05  # of the detector's height, beyond which the volume follows the detector


def merge_geometry(raw: RawScan, options: Options) -> dict[str, Any]:
    """Return the file's geometry in the unit asked for, overridden by the options."""
    values: dict[str, Any] = dict(raw.geometry)
    if (unit := options.get("unit")) is not None:
        if values.get("unit") and not length_unit(unit):
            raise ValueError(f"the file's lengths are in {values['unit']} and cannot be converted to {unit!r}.")
        values |= {key: convert(values[key], values.get("unit"), unit) for key in LENGTHS if key in values}
        values["unit"] = length_unit(unit) or unit
    # The rows follow a new scale of the bins, so that the pixels keep their shape.
    aspect, is_rescaled = pixel_aspect(values), any(options.get(key) is not None for key in ("bin_size", *_DISTANCES))
    if is_rescaled or options.get("row_size") is not None:
        values.pop("slice_spacing", None)
    if options.get("bin_size") is not None:
        values.pop("row_size", None)
    keys = (*LENGTHS, *DETECTOR_POSE, "beam", "detector", "rotation")
    values |= {key: options.get(key) for key in keys if options.get(key) is not None}
    if is_rescaled and raw.has_pixels and not math.isclose(aspect, 1) and "slice_spacing" not in values:
        values.setdefault("row_size", aspect * values.get("bin_size", 1.0))
    if values.get("beam") == "parallel" and all(key in values for key in (*_DISTANCES, "bin_size")):
        shrink = values.pop("source_to_origin") / values.pop("source_to_detector")
        values |= {key: values[key] * shrink for key in ("bin_size", "row_size") if key in values}
    return values


def build_beam(raw: RawScan, values: dict[str, Any], radians: np.ndarray, data: Arranged) -> Beam:
    """Return the beam of one detector row."""
    unit = f" {values['unit']}" if "unit" in values else ""
    raw.found |= {key.replace("_", " "): f"{values[key]:g}{unit}" for key in LENGTHS if key in values}
    distances = {key: values[key] for key in _DISTANCES if key in values}
    name = "cone" if values.get("beam") == "cone" else "fan"
    if "bin_size" not in values:
        if distances:
            raise ValueError(f"a {name} needs bin_size= (--bin-size), in the same unit as its distances.")
        if raw.doubtful_size:
            raw.ignore(f"the pixel size of {raw.doubtful_size}", "If it is right, give bin_size= (--bin-size).")
        raw.assumed["bin size"] = f"1{unit or ', so lengths are in bins'}; bin_size= (--bin-size) gives it"
    angles = torch.from_numpy(-radians if values.get("rotation") == "reversed" else radians.copy())
    beam: Beam
    if len(distances) == 2:
        shape = values.get("detector", "flat")
        beam = FanBeam(angles, data.length("bins"), values["bin_size"], detector=shape, **distances)
        raw.found["beam"] = f"fan, {shape} detector"
    elif distances or values.get("detector") == "arc" or values.get("beam") in ("fan", "cone"):
        raise ValueError(
            f"a {name} needs both source_to_origin= (--source-to-origin) and source_to_detector= "
            "(--source-to-detector)."
        )
    else:
        beam = ParallelBeam(angles, data.length("bins"), values.get("bin_size", 1.0))
        if "beam" in values:
            raw.found["beam"] = "parallel"
        else:
            raw.assumed["beam"] = "parallel; source_to_origin= and source_to_detector= make it a fan"
    if "row_size" in values:
        values.setdefault("slice_spacing", values["row_size"] / beam.magnification)
    if "axis" not in values:
        return beam
    raw.found["axis"] = f"bin {values['axis']:g}"
    return with_axis(beam, values["axis"])


def build_cone(fan: FanBeam, n_rows: int, values: dict[str, Any]) -> ConeBeam:
    """Return the cone whose rows have this fan's bins."""
    beam = ConeBeam(
        fan.angles,
        n_rows,
        fan.n_bins,
        fan.bin_size,
        source_to_origin=fan.source_to_origin,
        source_to_detector=fan.source_to_detector,
        roll=math.radians(values.get("roll", 0.0)),
        tilt=math.radians(values.get("tilt", 0.0)),
        row_size=values.get("row_size", values.get("slice_spacing", 0.0) * fan.magnification or fan.bin_size),
        rise=values.get("rise", 0.0),
    )
    if "axis" in values:
        beam = with_axis(beam, values["axis"])
    if "central_row" in values:
        beam = with_central_row(beam, values["central_row"])
    if abs(row_offset := float(beam.row_offset)) > _LARGEST_ROW_OFFSET * n_rows * beam.row_size:
        return beam.raised(-row_offset / beam.magnification)
    return beam
