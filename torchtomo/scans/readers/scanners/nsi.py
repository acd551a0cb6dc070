"""North Star Imaging: NAME.nsipro. It looks like XML, but only the tags that hold other tags are ever closed."""

import re
from pathlib import Path, PureWindowsPath

import numpy as np

from ..raw import ScanError
from ..units import convert
from .settings import Entry, Settings, read_lines
from .sidecar import Sidecar, refuse_helix

_TAG = re.compile(r"\s*<(/?)([^<>]+)>(.*)")


def read_nsi(path: Path) -> Sidecar:
    settings = _read_tags(path)
    refuse_helix(path, settings.text("Scan Type"))
    unit = settings.text("Setup/units").strip("[]")
    origin, detector = (settings.length(f"Setup/source to {end} distance") for end in ("table", "detector"))
    shape = settings.count("Detector/height pixels"), settings.count("Detector/width pixels")
    row_size, bin_size = (settings.length(f"Detector/pixel {side} microns") / 1000 for side in ("height", "width"))
    if pitch := settings.numbers("Object Radiograph/pitch"):
        row_size, bin_size = (convert(size, unit, "mm") for size in (pitch[-1], pitch[0]))
    views = settings.count("Object Radiograph/number", "Number of projections")
    step = settings.number(
        "Object Radiograph/angleStep", default=settings.number("Rotation range", default=360) / views
    )
    turn = settings.number("Correction/rotate", default=0)
    if turn % 90:
        raise ScanError(f"{path} turns its images by {turn:g}°, but only quarter turns can be undone.")
    pattern = PureWindowsPath(settings.text("Object Radiograph/file") or "*")
    return Sidecar(
        "North Star Imaging",
        path,
        convert(origin, unit, "mm"),
        convert(detector, unit, "mm"),
        dict.fromkeys([shape, shape[::-1]], (row_size, bin_size)),
        step * np.arange(views),
        prefix=pattern.name.partition("*")[0],
        folder=pattern.parent.name,
        # The first gain image is taken at the scan's own current, and the others at less.
        flats=sorted(path.parent.glob("*/gain0.tif"))[:1],
        darks=sorted(path.parent.glob("*/offset.tif"))[:1],
        flips=(_is_true(settings, "Correction/flipV"), _is_true(settings, "Correction/flipH")),
        quarter_turns=round(turn / 90) % 4,
        stated=settings.stated("clockwise", "Result/source", "Result/reference", "Result/axis"),
    )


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
