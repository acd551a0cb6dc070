"""Tescan (XRE): "Acquisition settings XRE.txt", or the "data settings XRE.txt" of earlier software."""

from pathlib import Path

import numpy as np

from .settings import Settings, read_settings
from .sidecar import Sidecar, refuse_helix


def read_tescan(path: Path) -> Sidecar:
    settings = read_settings(path)
    refuse_helix(path, settings.text("Vertical mode"))
    shape = (settings.count("Rows"), settings.count("Columns")) if settings.has("Rows") else None
    pitch = settings.length("Pixel size", "Binned pixelsize (mm)")
    sidecar = Sidecar(
        "Tescan",
        path,
        settings.length("SOD"),
        settings.length("SDD"),
        {shape: (pitch, pitch)},
        _degrees(settings),
        prefix=settings.text("basename", "File base name") or "scan_",
        flats=sorted(path.parent.glob("io[0-9]*.tif*")),
        darks=sorted(path.parent.glob("di[0-9]*.tif*")),
        stated=settings.stated("COR", "HC", "VC", "Tilt", "Direction"),
    )
    # These count from the image's edge: an aligned detector of 960 columns has its centre at 480.
    for hint, key in ("axis", "COR"), ("central_row", "VC"):
        if place := settings.number(key, default=0):
            sidecar.hints[hint] = place - 0.5
    return sidecar


def _degrees(settings: Settings) -> np.ndarray:
    views = settings.count("total projections", "number projections", "import projections")
    start = settings.number("CT start angle", "Start angle", default=0)
    arc = settings.number("CT stop angle", "Last angle", default=start + 360) - start
    if settings.has("projs_per_360"):
        return start + np.copysign(360 / settings.length("projs_per_360"), arc) * np.arange(views)
    # A full turn has an even number of steps, so an odd number of views includes its end.
    return start + np.linspace(0, arc, views, endpoint=abs(arc) != 360 or views % 2 == 1)
