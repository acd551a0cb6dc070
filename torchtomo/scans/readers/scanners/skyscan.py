"""Bruker SkyScan: PREFIX.log."""

from pathlib import Path

import numpy as np

from .settings import read_settings
from .sidecar import Sidecar, file_beside, refuse_helix


def read_skyscan(path: Path) -> Sidecar:
    settings = read_settings(path)
    refuse_helix(path, settings.text("Scanning Trajectory"))
    origin = settings.length("Object to Source (mm)")
    has_camera = settings.has("Camera to Source (mm)")
    # Early logs lack the camera's distance. A detector at the axis then gives the same rays.
    detector = settings.length("Camera to Source (mm)") if has_camera else origin
    shape = settings.count("Number of Rows"), settings.count("Number of Columns")
    # The camera's own pixel size is nominal, and does not give the cone angle that the log reports.
    pitch = settings.length("Image Pixel Size (um)", "Scaled Image Pixel Size (um)") / 1000 * detector / origin
    prefix = settings.text("Filename Prefix") or path.stem
    sidecar = Sidecar(
        "Bruker SkyScan",
        path,
        origin,
        detector,
        {shape: (pitch, pitch)},
        settings.number("Rotation Step (deg)") * np.arange(settings.count("Number of Files")),
        prefix=prefix,
        open_beam=settings.number("Reference Intensity", default=0) or None,
        stated=settings.stated("Rotation Direction", "Optical Axis (line)", "Image Rotation", "Postalignment"),
    )
    if line := settings.number("Optical Axis (line)", default=0):
        sidecar.hints["central_row"] = shape[0] - 1 - line  # lines count from the bottom, as its sections do
    if (parts := settings.number("Number of connected scans", default=1)) > 1:
        sidecar.warnings.append(f"{path.name} is one of {parts:g} scans at different heights, which are not joined.")
    if drift := file_beside(path, f"{prefix}_TS.csv"):
        sidecar.stated["drift"] = f"in {drift.name}, not applied"
    return sidecar
