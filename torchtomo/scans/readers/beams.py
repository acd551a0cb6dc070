"""Build a scan's beam from what its file and the options say."""

from typing import Any

import numpy as np
import torch

from ...geometry import Beam, FanBeam, ParallelBeam
from ..detector import with_axis
from .layout import Arranged
from .options import LENGTHS, Options
from .raw import RawScan
from .units import convert, length_unit


def merge_geometry(raw: RawScan, options: Options) -> dict[str, Any]:
    """Return the file's geometry in the unit asked for, overridden by the options."""
    values: dict[str, Any] = dict(raw.geometry)
    if (unit := options.get("unit")) is not None:
        if values.get("unit") and not length_unit(unit):
            raise ValueError(f"the file's lengths are in {values['unit']} and cannot be converted to {unit!r}.")
        values |= {key: convert(values[key], values.get("unit"), unit) for key in LENGTHS if key in values}
        values["unit"] = length_unit(unit) or unit
    if any(options.get(key) is not None for key in ("bin_size", "source_to_origin", "source_to_detector")):
        values.pop("slice_spacing", None)  # it went with the scale that is being replaced
    return values | {key: options.get(key) for key in (*LENGTHS, "detector", "axis") if options.get(key) is not None}


def build_beam(raw: RawScan, values: dict[str, Any], radians: np.ndarray, data: Arranged) -> Beam:
    unit = f" {values['unit']}" if "unit" in values else ""
    raw.found |= {key.replace("_", " "): f"{values[key]:g}{unit}" for key in LENGTHS if key in values}
    distances = {key: values[key] for key in ("source_to_origin", "source_to_detector") if key in values}
    if "bin_size" not in values:
        if distances:
            raise ValueError("a fan needs bin_size= (--bin-size), in the same unit as its distances.")
        raw.assumed["bin size"] = f"1{unit or ', so lengths are in bins'}; bin_size= (--bin-size) gives it"
    angles = torch.from_numpy(radians.copy())
    beam: Beam
    if len(distances) == 2:
        shape = values.get("detector", "flat")
        beam = FanBeam(angles, data.length("bins"), values["bin_size"], detector=shape, **distances)
        raw.found["beam"] = f"fan, {shape} detector"
        if data.length("slices") > 1:
            tilt = np.rad2deg(np.arctan(data.length("slices") * beam.bin_size / 2 / distances["source_to_detector"]))
            raw.warnings.append(
                f"a point source and {data.length('slices')} detector rows make a cone beam, which is reconstructed "
                f"as a stack of fan-beam slices. Only the central slice is exact; the outer ones are tilted by "
                f"{tilt:.2g}°."
            )
    elif distances or values.get("detector") == "arc":
        raise ValueError(
            "a fan needs both source_to_origin= (--source-to-origin) and source_to_detector= (--source-to-detector)."
        )
    else:
        beam = ParallelBeam(angles, data.length("bins"), values.get("bin_size", 1.0))
        raw.assumed["beam"] = "parallel; source_to_origin= and source_to_detector= make it a fan"
    if "axis" not in values:
        return beam
    raw.found["axis"] = f"bin {values['axis']:g}"
    return with_axis(beam, values["axis"])
