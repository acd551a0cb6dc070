"""Nikon (X-Tek): NAME.xtekct, with the angles in _ctdata.txt or NAME.ang."""

import math
import re
from pathlib import Path

import numpy as np

from ..raw import ScanError
from ..text.tables import number
from .settings import read_lines, read_settings
from .sidecar import Sidecar, file_beside


def read_nikon(path: Path) -> Sidecar:
    settings = read_settings(path)
    shape = settings.count("DetectorPixelsY"), settings.count("DetectorPixelsX")
    pitch = settings.length("DetectorPixelSizeY", "DetectorPixelSizeX"), settings.length("DetectorPixelSizeX")
    steps = settings.number("AngularStep") * np.arange(settings.count("Projections"))
    name = settings.text("InputName", "XTekCT/Name") or path.stem
    sidecar = Sidecar(
        "Nikon",
        path,
        settings.length("SrcToObject"),
        settings.length("SrcToDetector"),
        {shape: pitch},
        settings.number("InitialAngle", default=0) + steps,
        prefix=name + settings.text("InputSeparator"),
        folder=settings.text("InputFolderName"),
        open_beam=settings.number("WhiteLevel", default=0) or None,
        stated=settings.stated(
            "ObjectOffsetX",
            "ObjectRoll",
            "ObjectTilt",
            "CentreOfRotationTop",
            "CentreOfRotationBottom",
            "DetectorOffsetX",
            "DetectorOffsetY",
        ),
    )
    # With the sign that CIL's reader gives it.
    magnification = sidecar.source_to_detector / sidecar.source_to_origin
    if offset := settings.number("ObjectOffsetX", default=0) * magnification:
        sidecar.hints["axis"] = (shape[1] - 1) / 2 + offset / pitch[1]
    names = [stem + ending for ending in ("_ctdata.txt", ".ang") for stem in (name, path.stem, "")]
    if table := file_beside(path, *names):
        sidecar.take_angles(table, _logged_angles(table))
    return sidecar


def _logged_angles(path: Path) -> np.ndarray:
    """Read each view's number and angle from below the heading "Angle". Above it may stand a table of other numbers."""
    lines = read_lines(path)
    first = next((index + 1 for index, line in enumerate(lines) if "angle" in line.lower()), 0)
    angles = []
    for index, line in enumerate(lines[first:], first + 1):
        if cells := re.findall(r'[^\s:;"]+', line):
            angle = number(cells[1]) if len(cells) > 1 else None
            if angle is None or not math.isfinite(angle):
                raise ScanError(
                    f"line {index} of {path} is {line[:40]!r} where a view's number and angle should be. Correct it, "
                    "or move the file away to take the views as evenly spaced."
                )
            angles.append(angle)
    return np.array(angles)
