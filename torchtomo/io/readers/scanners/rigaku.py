"""Rigaku: Recon.prm, with the angles in Angle.prm. The file's own comments say what its fields mean."""

from pathlib import Path

import numpy as np

from ..text.angle_files import read_angle_file
from .settings import read_settings
from .sidecar import DIMENSIONS, Sidecar, file_beside

_UPRIGHT = (0, 2)  # in DET_ROTATION. A real file with 2 has its rows along the volume's slices.


def read_rigaku(path: Path) -> Sidecar:
    settings = read_settings(path)
    sidecar = Sidecar(
        "Rigaku",
        path,
        turns_object=settings.number("ROT", default=1) < 0,
        flips=(False, settings.number("PROJECTION_MIRROR", default=0) != 0),
        axis=settings.number("DET_CU", default=0),
        central_row=-settings.number("DET_CV", default=0),
        stated=settings.stated("DET_CU", "DET_CV", "DET_ROTATION"),
    )
    with sidecar.reading(*DIMENSIONS):
        sidecar.source_to_origin, sidecar.source_to_detector = settings.length("MM_SOD"), settings.length("MM_SID")
        # The images may be the detector's own, or those that the scanner cropped and resized to reconstruct from.
        for size, pitch in ("DET_N", "DET_P"), ("DET_CLIPFORRESIZE", "DET_P"), ("DET_RESIZE", "DET_RESIZEP"):
            if size == "DET_N" or settings.has(f"{size}U"):
                row_size, bin_size = (settings.length(pitch + side, f"DET_P{side}") for side in "VU")
                shape = settings.count(f"{size}V"), settings.count(f"{size}U")
                sidecar.pitches.setdefault(shape, (row_size, bin_size))
    with sidecar.reading("angles"):
        views = settings.count("PROJECTION")
        step = settings.number("ANGLE_RANGE", default=360) / views
        sidecar.degrees = settings.number("ANGLE_START", default=0) + step * np.arange(views)
        if settings.number("ANGLE_FILE_TYPE", default=1) and (table := file_beside(path, "Angle.prm")):
            sidecar.take_angles(table, np.rad2deg(read_angle_file(table).values))
    if (code := settings.number("DET_ROTATION", default=0)) not in _UPRIGHT:
        sidecar.refuse("DET_ROTATION", f"{code:g}", "a turn of the images that no public reader knows", "layout")
    if settings.number("SAG_FILE_TYPE", default=0):
        sidecar.refuse(
            "SAG_FILE_TYPE", settings.text("SAG_FILE_TYPE"), "a table of the gantry's sag, which is not read"
        )
    return sidecar
