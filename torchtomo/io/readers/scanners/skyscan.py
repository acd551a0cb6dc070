"""Bruker SkyScan: PREFIX.log, with the drift of the source in PREFIX_TS.csv."""

from pathlib import Path

import numpy as np

from ..raw import Obstacle, Shifts
from ..text.tables import number, read_cells, read_table
from .settings import read_settings
from .sidecar import DIMENSIONS, Sidecar, file_beside


def read_skyscan(path: Path) -> Sidecar:
    settings = read_settings(path)
    sidecar = Sidecar(
        "Bruker SkyScan",
        path,
        prefix=settings.text("Filename Prefix") or path.stem,
        turns_object=settings.text("Rotation Direction").upper() == "CW",
        parts=round(settings.number("Number of connected scans", default=1)),
        open_beam=settings.number("Reference Intensity", default=0) or None,
        stated=settings.stated("Optical Axis (line)", "Image Rotation", "Postalignment"),
    )
    line = settings.number("Optical Axis (line)", default=0)
    with sidecar.reading(*DIMENSIONS):
        sidecar.source_to_origin = settings.length("Object to Source (mm)")
        # Early logs lack the camera's distance. A detector at the axis then gives the same rays.
        sidecar.source_to_detector = settings.length("Camera to Source (mm)", "Object to Source (mm)")
        rows, bins = settings.count("Number of Rows"), settings.count("Number of Columns")
        # The camera's own pixel size is nominal, and does not give the cone angle that the log reports.
        pitch = settings.length("Image Pixel Size (um)", "Scaled Image Pixel Size (um)") / 1000 * sidecar.magnification
        sidecar.pitches[rows, bins] = pitch, pitch
        sidecar.central_row = line and (line - (rows - 1) / 2) * pitch  # lines count from the bottom, as sections do
    with sidecar.reading("angles"):
        sidecar.degrees = settings.number("Rotation Step (deg)") * np.arange(settings.count("Number of Files"))
    sidecar.refuse_helix("Scanning Trajectory", settings.text("Scanning Trajectory"))
    if table := file_beside(path, f"{sidecar.prefix}_TS.csv", f"{path.stem}_TS.csv"):
        try:
            sidecar.shifts = _drift(table, len(sidecar.degrees))
        except ValueError as error:
            sidecar.obstacles.append(Obstacle("drift", str(error)))
    return sidecar


def _drift(path: Path, views: int) -> Shifts:
    """Read each view's name or number, and the pixels by which to move it in x and y, as TIGRE's reader does."""
    table = read_table(path, read_cells(path))
    cells = [
        [row.cells[column] if column < len(row.cells) else "" for column in table.numeric[-2:]] for row in table.rows
    ]
    pixels = np.array([[number(cell) for cell in pair] for pair in cells], float)
    # The log may count a closing view, or the montage, for which there is no shift.
    if pixels.shape[1:] != (2,) or not np.isfinite(pixels).all() or (views and abs(len(pixels) - views) > 1):
        raise ValueError(f"{path} is a table of drift, but does not end in two shifts for each view.")
    return Shifts(-pixels, path.name, is_drift=True)
