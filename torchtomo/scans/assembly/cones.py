"""Build a cone from the places and directions that a scanner or its user states."""

import math
from typing import Any

import torch

from ...geometry import Beam3D, ConeBeam, VectorBeam3D
from ...geometry.detector import with_axis, with_central_row, with_detector
from ...geometry.values import as_float
from ...io.readers.options import DETECTOR_POSE
from ...io.readers.raw import RawScan

LAMINOGRAPHY = 5  # degrees of lean, beyond which the directions that no ray takes blur the result

_STEEPEST_LEAN = 89  # degrees, beyond which the source is as good as on the axis
_LARGEST_SLANT_ERROR = 1  # bins at the detector's ends, for which it is not worth losing the alignment


def build_cone(raw: RawScan, values: dict[str, Any], angles: torch.Tensor, n_rows: int, n_bins: int) -> Beam3D:
    """Return a `ConeBeam`, or vectors for an axis that leans or lies to one side by more than that can describe.

    "slant" among the `values` is the angle between the detector's normal and the ray through the axis, in radians.
    """
    raw.found["beam"] = "cone"
    raw.found |= {key.replace("_", " "): f"{values[key]:g}" for key in DETECTOR_POSE[1:] if key in values}
    to_axis, to_detector, bin_size = values["source_to_origin"], values["source_to_detector"], values["bin_size"]
    beam = ConeBeam(
        angles,
        n_rows,
        n_bins,
        bin_size,
        source_to_origin=to_axis,
        source_to_detector=to_detector,
        roll=math.radians(values.get("roll", 0.0)),
        tilt=math.radians(values.get("tilt", 0.0)),
        row_size=values.get("row_size", values.get("slice_spacing", 0.0) * to_detector / to_axis or bin_size),
        rise=values.get("rise", 0.0),
    )
    if "axis" in values:
        beam = with_axis(beam, values["axis"])
    if "central_row" in values:
        beam = with_central_row(beam, values["central_row"])
    if abs(lean := values.get("lean", 0.0)) > _STEEPEST_LEAN:
        raise ValueError(f"the axis leans by {lean:g}°, which points it at the source. Check lean= (--lean).")
    if abs(lean) > LAMINOGRAPHY:
        raw.warnings.append(
            f"the axis is tilted by {lean:g}°, as in laminography. No ray then runs along the slices, so surfaces "
            "that lie across the axis are blurred."
        )
    beam = _leaning(beam, math.radians(lean)) if lean else beam
    slope = math.tan(values.get("slant", 0.0))
    error = abs(slope) * (n_bins / 2) ** 2 * bin_size / to_detector
    if abs(lean) <= LAMINOGRAPHY and error <= _LARGEST_SLANT_ERROR:
        return beam
    raw.found["beam"] = "cone, placed by vectors as stated; its axis is not searched for"
    source, centre, bin_step, row_step = beam.poses().unbind(1)
    aside = slope * bin_step / bin_size
    vectors = source - to_axis * aside, centre + (to_detector - to_axis) * aside, bin_step, row_step
    return VectorBeam3D(torch.cat(vectors, 1), n_rows, n_bins)


def _leaning(beam: ConeBeam, lean: float) -> ConeBeam:
    """Return the same source and detector about an axis whose top leans away from the source.

    The ray that is level in the new frame meets the detector elsewhere, and the law of sines says where.
    """
    to_axis, to_detector, tilt, roll = map(
        as_float, (beam.source_to_origin, beam.source_to_detector, beam.tilt, beam.roll)
    )
    up = to_detector * math.sin(lean) / math.cos(tilt - lean)
    leaning = with_detector(
        beam,
        source_to_origin=to_axis * math.cos(lean),
        source_to_detector=to_detector * math.cos(tilt) / math.cos(tilt - lean),
        tilt=tilt - lean,
    )
    return leaning.shifted(up * math.sin(roll), up * math.cos(roll)).raised(-to_axis * math.sin(lean))
