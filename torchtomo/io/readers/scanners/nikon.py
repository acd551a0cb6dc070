"""Nikon (X-Tek): NAME.xtekct or NAME.xtekhelixct, with the angles in _ctdata.txt or NAME.ang.

The images are seen from behind the detector. That, and the sign of each field, is as in CIL's reader.
"""

import math
import re
from pathlib import Path

import numpy as np

from ...units import convert, length_unit
from ..raw import ScanError, Shifts
from ..text.tables import content_of, find_separator, number, split_cells
from .settings import Settings, read_lines, read_settings
from .sidecar import DIMENSIONS, Sidecar, file_beside

_HELIX_ENDS = ("ObjectOffsetXStart", "ObjectOffsetXEnd")


def read_nikon(path: Path) -> Sidecar:
    settings = read_settings(path)
    name = settings.text("InputName", "XTekCT/Name", "XTekHelixCT/Name") or path.stem
    sidecar = Sidecar(
        "Nikon",
        path,
        prefix=name + settings.text("InputSeparator"),
        folder=settings.text("InputFolderName"),
        flips=(False, True),
        open_beam=settings.number("WhiteLevel", default=0) or None,
        stated=settings.stated("ObjectOffsetX", "ObjectRoll", "CentreOfRotationTop", "CentreOfRotationBottom"),
    )
    unit = settings.text("Units") or "mm"
    if length_unit(unit) is None:
        sidecar.refuse("Units", unit, "which is no known unit of length")
    mm, height = convert(1.0, unit, "mm"), math.nan
    with sidecar.reading(*DIMENSIONS):
        sidecar.source_to_origin = mm * settings.length("SrcToObject")
        sidecar.source_to_detector = mm * settings.length("SrcToDetector")
        rows, bins = (settings.count(f"DetectorPixels{xy}") for xy in "YX")
        row_size, bin_size = (mm * settings.length(f"DetectorPixelSize{xy}", "DetectorPixelSizeX") for xy in "YX")
        sidecar.pitches[rows, bins], height = (row_size, bin_size), rows * row_size
    with sidecar.reading("angles"):
        _read_angles(sidecar, settings, name)
    _read_pose(sidecar, settings, mm, height)
    if path.suffix.lower() == ".xtekhelixct":
        _read_helix(sidecar, settings, mm)
    return sidecar


def _read_angles(sidecar: Sidecar, settings: Settings, name: str) -> None:
    views, step = settings.count("Projections"), settings.number("AngularStep")
    sidecar.degrees = settings.number("InitialAngle", default=0) + step * np.arange(views)
    names = [stem + ending for ending in ("_ctdata.txt", ".ang") for stem in (name, sidecar.path.stem, "")]
    if table := file_beside(sidecar.path, *names):
        logged = np.unwrap(_logged_angles(table), period=360)
        # The sense is settled for AngularStep, while readers disagree on that of the lists.
        sidecar.take_angles(table, -logged if step * np.diff(logged).sum() < 0 else logged)


def _read_pose(sidecar: Sidecar, settings: Settings, mm: float, height: float) -> None:
    def length(name: str) -> float:
        return mm * settings.number(name, default=0)

    # The file's x runs to the left, as the stored columns do.
    sidecar.foot = length("DetectorOffsetX"), -length("DetectorOffsetY")
    top, bottom = length("CentreOfRotationTop"), length("CentreOfRotationBottom")  # older files, on the detector
    at_object = sum(map(length, _HELIX_ENDS)) / 2 or length("ObjectOffsetX")
    sidecar.axis = sidecar.foot[0] - (sidecar.magnification * at_object if at_object else (top + bottom) / 2)
    roll = math.radians(settings.number("ObjectRoll", default=0))
    if not roll and top != bottom:
        roll = math.atan2(bottom - top, height)
    tilt = math.radians(settings.number("ObjectTilt", default=0))
    sidecar.set_axis_direction(math.sin(roll), math.cos(roll) * math.sin(tilt), math.cos(roll) * math.cos(tilt))
    if length("ObjectOffsetY"):
        why = "whose direction no public reader knows"
        sidecar.refuse("ObjectOffsetY", settings.text("ObjectOffsetY"), why, "source_to_origin")


def _read_helix(sidecar: Sidecar, settings: Settings, mm: float) -> None:
    sidecar.pitch = mm * abs(settings.number("Pitch", default=0))
    if not sidecar.pitch:
        sidecar.refuse("Pitch", settings.text("Pitch") or "nothing", "but describes a helical scan", "rise")
    # The stage's travel is not quite along the axis, which so wanders sideways.
    start, end = (mm * settings.number(name, default=0) for name in _HELIX_ENDS)
    if start != end and sidecar.pitches:
        ((_, bin_size),) = sidecar.pitches.values()
        right = (start - end) * sidecar.magnification / bin_size * np.linspace(-0.5, 0.5, len(sidecar.degrees))
        sidecar.shifts = Shifts.of({0: right}, " and ".join(_HELIX_ENDS))


def _logged_angles(path: Path) -> np.ndarray:
    """Read the column under the last heading "Angle", or else the second. Other tables may stand above it."""
    lines = [re.sub(r"^(\s*\d+)\s*:(?!\d\d:)", r"\1\t", line) for line in read_lines(path)]  # "12: 3.5" is two cells
    named = [index for index, line in enumerate(lines) if "angle" in line.lower()]
    heading = max(named or [index for index, line in enumerate(lines) if re.match(r"\W*[^\W\d]", line)], default=-1)
    rows = {index: text for index, line in enumerate(lines, 1) if index > heading + 1 and (text := content_of(line))}
    separator = find_separator(path, list(rows.values()))
    cells = [split_cells(text, separator) for text in rows.values()]
    names = split_cells(lines[heading], separator) if named else []
    width = len(cells[0]) if cells else 0
    places = [column for column, name in enumerate(names) if "angle" in name.lower() and len(names) == width]
    column = next(iter(places), min(1, width - 1))
    angles = [number(row[column]) if column < len(row) else None for row in cells]
    for (index, text), angle in zip(rows.items(), angles, strict=True):
        if angle is None or not math.isfinite(angle):
            raise ScanError(
                f"line {index} of {path} is {text[:40]!r} where a view's number and angle should be. Correct it, "
                "or move the file away to take the views as evenly spaced."
            )
    return np.array(angles, float)
