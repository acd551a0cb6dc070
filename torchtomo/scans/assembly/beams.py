"""Build a scan's beam from what its file and the options say."""

import math
from typing import Any

import numpy as np
import torch

from ...geometry import Beam, Beam3D, FanBeam, ParallelBeam
from ...geometry.detector import with_axis
from ...io.readers.layout import Arranged
from ...io.readers.options import DETECTOR_POSE, LENGTHS, Options
from ...io.readers.orientation import pixel_aspect
from ...io.readers.raw import RawScan
from ...io.units import convert, length_unit
from .cones import LAMINOGRAPHY, build_cone

_DISTANCES = ("source_to_origin", "source_to_detector")
_IN_UNIT = (*LENGTHS, "rise")


def merge_geometry(raw: RawScan, options: Options) -> dict[str, Any]:
    """Return the file's geometry, overridden by the TOML file's and then by the options, in the unit asked for."""
    unit, keys = options.get("unit"), (*LENGTHS, *DETECTOR_POSE, "beam", "detector", "rotation")
    stated = {key: options.get(key) for key in keys if options.get(key) is not None}
    values = _in_unit(raw.geometry, raw.geometry.get("unit"), unit)
    of_toml = {key: value for key, value in stated.items() if key in options.folders}
    stated |= _in_unit(of_toml, options.file_unit or raw.geometry.get("unit"), unit)
    if unit is not None:
        values["unit"] = length_unit(unit) or unit
    # The rows follow a new scale of the bins, so that the pixels keep their shape.
    aspect, is_rescaled = pixel_aspect(values), any(options.get(key) is not None for key in ("bin_size", *_DISTANCES))
    if is_rescaled or options.get("row_size") is not None:
        values.pop("slice_spacing", None)
    if options.get("bin_size") is not None:
        values.pop("row_size", None)
    if "axis" in stated:
        values.pop("slant", None)
    values |= stated
    if is_rescaled and raw.has_pixels and not math.isclose(aspect, 1) and "slice_spacing" not in values:
        values.setdefault("row_size", aspect * values.get("bin_size", 1.0))
    if values.get("beam") == "parallel" and all(key in values for key in (*_DISTANCES, "bin_size")):
        shrink = values.pop("source_to_origin") / values.pop("source_to_detector")
        values |= {key: values[key] * shrink for key in ("bin_size", "row_size") if key in values}
    return values


def _in_unit(values: dict[str, Any], unit: Any, to: str | None) -> dict[str, Any]:
    if not unit or to in (None, unit) or not values.keys() & _IN_UNIT:
        return dict(values)
    if not (length_unit(unit) and length_unit(to)):
        raise ValueError(f"the file's lengths are in {unit} and cannot be converted to the unit {to!r}.")
    return values | {key: convert(values[key], unit, to) for key in _IN_UNIT if key in values}


def build_beam(raw: RawScan, values: dict[str, Any], radians: np.ndarray, data: Arranged) -> Beam | Beam3D:
    """Return a cone for a point source with several rows, unless fans are asked for, and else the beam of one row."""
    unit = f" {values['unit']}" if "unit" in values else ""
    raw.found |= {key.replace("_", " "): f"{values[key]:g}{unit}" for key in LENGTHS if key in values}
    raw.found |= {"axis": f"bin {values['axis']:g}"} if "axis" in values else {}
    distances = {key: values[key] for key in _DISTANCES if key in values}
    asked, n_rows, shape = values.get("beam"), data.length("slices"), values.get("detector", "flat")
    name = "cone" if asked == "cone" else "fan"
    if "bin_size" not in values:
        if distances:
            raise ValueError(f"a {name} needs bin_size= (--bin-size), in the same unit as its distances.")
        if raw.doubtful_size:
            raw.ignore(f"the pixel size of {raw.doubtful_size}", "If it is right, give bin_size= (--bin-size).")
        raw.assumed["bin size"] = f"1{unit or ', so lengths are in bins'}; bin_size= (--bin-size) gives it"
    if len(distances) < 2 and (distances or shape == "arc" or asked in ("fan", "cone")):
        raise ValueError(
            f"a {name} needs both source_to_origin= (--source-to-origin) and source_to_detector= "
            "(--source-to-detector)."
        )
    if shape == "arc" and asked == "cone":
        raise ValueError("a cone needs a flat detector. An arc is taken as a stack of fans, with beam='fan' (--beam).")
    angles = torch.from_numpy(radians.copy())
    if distances and (asked == "cone" or (n_rows > 1 and shape == "flat" and asked != "fan")):
        return build_cone(raw, raw.hints | values, angles, n_rows, data.length("bins"))
    if abs(values.get("lean", 0)) > LAMINOGRAPHY or (values.get("rise") and distances):
        raise ValueError(
            "a helix or a leaning axis needs a cone beam. Leave beam= (--beam) out, or give its distances."
        )
    beam: Beam
    if distances:
        beam = FanBeam(angles, data.length("bins"), values["bin_size"], detector=shape, **distances)
        raw.found["beam"] = f"fan, {shape} detector"
    else:
        beam = ParallelBeam(angles, data.length("bins"), values.get("bin_size", 1.0))
        if asked:
            raw.found["beam"] = "parallel"
        else:
            raw.assumed["beam"] = "parallel; source_to_origin= and source_to_detector= make it a fan"
    if "row_size" in values:
        values.setdefault("slice_spacing", values["row_size"] / beam.magnification)
    if distances and n_rows > 1:
        height = n_rows * values.get("slice_spacing", values["bin_size"] / beam.magnification)
        raw.warnings.append(
            f"a point source and {n_rows} detector rows make a cone beam, which is taken as a stack of fan-beam "
            "slices. Only the central slice is exact; the outer ones are tilted by "
            f"{math.degrees(math.atan(height / 2 / values['source_to_origin'])):.2g}°."
        )
    return with_axis(beam, values["axis"]) if "axis" in values else beam
