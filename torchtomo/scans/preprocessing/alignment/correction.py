"""Change a cone's geometry where its readings clearly call for that, and say what was left as it was."""

import math
from collections.abc import Set
from typing import Any

from ....geometry import ConeBeam
from ....geometry.values import as_float
from ...detector import axis_of, central_row_of, with_axis, with_detector
from ...scan import ALIGNMENT, Scan
from ..axis import LEAST_BINS
from .miniature import Pose
from .search import LEAST_ROWS, SIGMAS, Alignment, find_alignment, is_row_mirrored

_OPTIONS = {"axis": "axis= (--axis)", "roll": "roll= (--roll)", "rotation": "rotation= (--rotation)"}


def align_cone(scan: Scan, beam: ConeBeam, insist: bool) -> Scan:
    """Find those of the axis, the roll and the sense of rotation that were not given, or all if the user insists."""
    open_questions, scan = scan._unaligned, scan._with(_unaligned=frozenset())
    wanted = ALIGNMENT if insist else ALIGNMENT & open_questions
    wanted -= {"roll"} if beam.n_rows < LEAST_ROWS else set()
    can_tell = beam.n_bins >= LEAST_BINS and not as_float(beam.rise) and not beam.requires_grad
    found = find_alignment(scan, beam, wanted) if wanted and can_tell else None
    if insist and not (found and math.isfinite(found.errors["right"])):
        raise ValueError(
            "the readings do not show the rotation axis: that takes an object, a circular orbit and four views. "
            "Check the angles, or give axis= (--axis)."
        )
    if found is None:
        scan = _noting(scan, dict.fromkeys(wanted, "as it is, since the readings do not show it"))
    else:
        scan = _with_rotation(scan, found) if "rotation" in wanted else scan
        scan = _with_axis_and_roll(scan, found, wanted, insist)
    if "central_row" in open_questions and can_tell and is_row_mirrored(scan, beam := _cone(scan)):
        up = -2 * as_float(beam.row_offset)
        beam = Pose(up=up).applied(beam).raised(-up / beam.magnification)
        scan = scan._after({"step": "central row", "row": round(central_row_of(beam), 2)}, beam=beam)
    return scan


def _with_rotation(scan: Scan, found: Alignment) -> Scan:
    if found.pose.is_reversed:
        step = {"step": "rotation", "sense": "reversed", "method": found.method}
        sentence = (
            "the views agree with each other better if the object turned the other way, so that was taken. "
            f"To state it, give {_OPTIONS['rotation']}, or change the sign of the angles."
        )
        return scan._after(step, beam=Pose(is_reversed=True).applied(_cone(scan)), warnings=(*scan.warnings, sentence))
    if found.shows_rotation:
        return scan._with(found=scan.found | {"rotation": "as the angles say, and the readings agree"})
    return _noting(scan, {"rotation": "as the angles say; the readings fit the other way about as well"})


def _with_axis_and_roll(scan: Scan, found: Alignment, wanted: Set[str], insist: bool) -> Scan:
    beam, pose = _cone(scan), found.pose
    pitch = as_float(beam.bin_size)
    if "axis" in wanted:
        axis, error = axis_of(beam) - pose.right / pitch, found.errors["right"] / pitch
        is_clear = abs(pose.right) > SIGMAS * found.errors["right"]
        if (is_clear or insist) and 0 <= axis <= beam.n_bins - 1:
            scan = scan._after(_step("axis", "bin", axis, error, found), beam=with_axis(beam, round(axis, 2)))
        else:
            scan = _noting(scan, {"axis": f"bin {axis_of(beam):g}{_evidence(axis, error)}"})
    if "roll" in wanted:
        degrees, error = math.degrees(as_float(beam.roll) + pose.roll), math.degrees(found.errors["roll"])
        if abs(pose.roll) > SIGMAS * found.errors["roll"]:
            rolled = with_detector(_cone(scan), roll=math.radians(round(degrees, 3)))
            scan = scan._after(_step("roll", "degrees", degrees, error, found, 3), beam=rolled)
        else:
            scan = _noting(scan, {"roll": f"{math.degrees(as_float(beam.roll)):g}°{_evidence(degrees, error)}"})
    return scan


def _step(name: str, key: str, value: float, error: float, found: Alignment, digits: int = 2) -> dict[str, Any]:
    return {"step": name, key: round(value, digits), "error": float(f"{error:.2g}"), "method": found.method}


def _evidence(value: float, error: float) -> str:
    return f"; the readings say {value:.2f} ± {error:.2f}" if math.isfinite(error) else "; the readings do not show it"


def _noting(scan: Scan, notes: dict[str, str]) -> Scan:
    return scan._with(assumed=scan.assumed | {key: f"{notes[key]}; {_OPTIONS[key]} gives it" for key in sorted(notes)})


def _cone(scan: Scan) -> ConeBeam:
    assert isinstance(scan.beam, ConeBeam)
    return scan.beam
