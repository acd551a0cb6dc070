"""Tescan (XRE): "Acquisition settings XRE.txt", or the "data settings XRE.txt" of earlier software."""

from pathlib import Path

import numpy as np

from .settings import Settings, read_settings
from .sidecar import DIMENSIONS, Sidecar


def read_tescan(path: Path) -> Sidecar:
    settings = read_settings(path)
    sidecar = Sidecar(
        "Tescan",
        path,
        prefix=settings.text("basename", "File base name") or "scan_",
        turns_object=settings.number("Direction", default=0) != 0,
        roll=settings.number("Tilt", default=0),
        flats=sorted(path.parent.glob("io[0-9]*.tif*")),
        darks=sorted(path.parent.glob("di[0-9]*.tif*")),
        stated=settings.stated("COR", "HC", "VC", "Tilt"),
    )
    axis, row = (settings.number(key, default=0) for key in ("COR", "VC"))
    with sidecar.reading(*DIMENSIONS):
        sidecar.source_to_origin, sidecar.source_to_detector = settings.length("SOD"), settings.length("SDD")
        shape = (settings.count("Rows"), settings.count("Columns")) if settings.has("Rows") else None
        pitch = settings.length("Pixel size", "Binned pixelsize (mm)")
        sidecar.pitches[shape] = pitch, pitch
        # These count from the image's edge: an aligned detector of 960 columns has its centre at 480.
        sidecar.axis, sidecar.central_row, sidecar.counts_from_centre = axis * pitch, -row * pitch, False
    with sidecar.reading("angles"):
        sidecar.degrees = _degrees(settings)
    sidecar.refuse_helix("Vertical mode", settings.text("Vertical mode"))
    if settings.text("import use slope/offset").lower() == "true" and settings.number("Offset", default=0):
        sidecar.refuse("Offset", settings.text("Offset"), "so that the stored values are not the counts", "darks")
    return sidecar


def _degrees(settings: Settings) -> np.ndarray:
    views = settings.count("total projections", "number projections", "import projections")
    start = settings.number("CT start angle", "Start angle", default=0)
    arc = settings.number("CT stop angle", "Last angle", default=start + 360) - start
    if settings.has("projs_per_360"):
        return start + np.copysign(360 / settings.length("projs_per_360"), arc) * np.arange(views)
    # A full turn has an even number of steps, so an odd number of views includes its end.
    return start + np.linspace(0, arc, views, endpoint=abs(arc) != 360 or views % 2 == 1)
