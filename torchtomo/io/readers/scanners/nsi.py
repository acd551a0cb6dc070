"""North Star Imaging: NAME.nsipro. It looks like XML, but only the tags that hold other tags are ever closed.

What its fields mean is as in mbirjax's reader.
"""

import re
from pathlib import Path, PureWindowsPath

import numpy as np

from ...units import convert
from ..raw import ScanError
from .settings import Entry, Settings, read_lines
from .sidecar import DIMENSIONS, Sidecar

_TAG = re.compile(r"\s*<(/?)([^<>]+)>(.*)")


def read_nsi(path: Path) -> Sidecar:
    settings = _read_tags(path)
    pattern = PureWindowsPath(settings.text("Object Radiograph/file") or "*")
    sidecar = Sidecar(
        "North Star Imaging",
        path,
        prefix=pattern.name.partition("*")[0],
        folder=pattern.parent.name,
        turns_object=settings.text("clockwise").lower() == "false",
        flips=(_is_true(settings, "Correction/flipV"), _is_true(settings, "Correction/flipH")),
        # The first gain image is taken at the scan's own current, and the others at less.
        flats=sorted(path.parent.glob("*/gain0.tif"))[:1],
        darks=sorted(path.parent.glob("*/offset.tif"))[:1],
    )
    sidecar.turn("rotate", settings.number("Correction/rotate", default=0))
    mm = convert(1.0, settings.text("Setup/units").strip("[]"), "mm")
    with sidecar.reading(*DIMENSIONS):
        shape = settings.count("Detector/height pixels"), settings.count("Detector/width pixels")
        row_size, bin_size = (settings.length(f"Detector/pixel {side} microns") / 1000 for side in ("height", "width"))
        if pitch := settings.numbers("Object Radiograph/pitch"):
            row_size, bin_size = mm * pitch[-1], mm * pitch[0]
        sidecar.pitches = dict.fromkeys([shape, shape[::-1]], (row_size, bin_size))
        if settings.has("Result/source") and settings.has("Result/reference"):
            halves = (np.array(shape) - 1) / 2 * (row_size, bin_size)
            _read_calibration(sidecar, settings, mm, *halves[:: -1 if sidecar.quarter_turns % 2 else 1])
        else:
            ends = (mm * settings.length(f"Setup/source to {end} distance") for end in ("table", "detector"))
            sidecar.source_to_origin, sidecar.source_to_detector = ends
    with sidecar.reading("angles"):
        views = settings.count("Object Radiograph/number", "Number of projections")
        even = settings.number("Rotation range", default=360) / views
        sidecar.degrees = settings.number("Object Radiograph/angleStep", default=even) * np.arange(views)
    sidecar.refuse_helix("Scan Type", settings.text("Scan Type"))
    return sidecar


def _read_calibration(sidecar: Sidecar, settings: Settings, mm: float, half_height: float, half_width: float) -> None:
    """Read the vectors that the scanner fitted to a scan of its calibration tool. The motors' distances are rougher."""

    def vector(name: str, *default: float) -> np.ndarray:
        values = np.array(settings.numbers(f"Result/{name}") or default)
        if len(values) != 3 or not (values.any() or name == "center"):
            raise ScanError(f"<{name}> under <Result> in {sidecar.path} is no vector. Copy it from the scanner again.")
        return values

    right, ahead = (one / np.linalg.norm(one) for one in (vector("horizontal", -1, 0, 0), vector("normal", 0, 0, 1)))
    frame = np.array([right, ahead, np.cross(right, ahead)])
    # From the source: the centre of the first pixel, and a point on the axis.
    corner, point = (mm * frame @ (one - vector("source")) for one in (vector("reference"), vector("center", 0, 0, 0)))
    axis = frame @ vector("axis", *frame[2])
    if min(corner[1], point[1]) <= 0 or not axis[2]:
        raise ScanError(f"the calibration under <Result> in {sidecar.path} is no cone beam. Calibrate it again.")
    point -= point[2] / axis[2] * axis
    sidecar.source_to_origin, sidecar.source_to_detector = float(point[1]), float(corner[1])
    sidecar.foot = float(-corner[0] - half_width), float(half_height - corner[2])
    sidecar.axis = sidecar.foot[0] + float(point[0]) * sidecar.magnification
    sidecar.set_axis_direction(*axis)


def _is_true(settings: Settings, name: str) -> bool:
    return settings.text(name).lower() == "true"


def _read_tags(path: Path) -> Settings:
    """Give each tag the innermost one around it as its section. The settings of the flat fields are left out."""
    matches = ((index, _TAG.match(line)) for index, line in enumerate(read_lines(path), 1))
    tags = [(index, match[1], match[2], match[3]) for index, match in matches if match]
    groups = {name for _, closes, name, _ in tags if closes}
    entries: list[Entry] = []
    around = [""]
    skipped = 0  # how many flat fields are open
    for index, closes, name, value in tags:
        if name == "Flat Field Status":
            skipped += -1 if closes else 1
        elif skipped > 0:
            continue
        elif closes:
            around = around[:-1] or [""]
        elif name in groups and not value.strip():
            around.append(name)
        else:
            entries.append(Entry(around[-1], name, value.removesuffix(f"</{name}>").strip(), index))
    return Settings(path, entries)
