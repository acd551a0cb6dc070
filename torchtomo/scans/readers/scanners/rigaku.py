"""Rigaku: Recon.prm, with the angles in Angle.prm."""

from pathlib import Path

import numpy as np

from ..text.angle_files import read_angle_file
from .settings import read_settings
from .sidecar import Sidecar, file_beside


def read_rigaku(path: Path) -> Sidecar:
    settings = read_settings(path)
    views = settings.count("PROJECTION")
    step = settings.number("ANGLE_RANGE", default=360) / views
    sidecar = Sidecar(
        "Rigaku",
        path,
        settings.length("MM_SOD"),
        settings.length("MM_SID"),
        {},
        settings.number("ANGLE_START", default=0) + step * np.arange(views),
        stated=settings.stated("DET_CU", "DET_CV", "DET_ROTATION", "ROT", "PROJECTION_MIRROR"),
    )
    # The images may be the detector's own, or those that the scanner cropped and resized to reconstruct from.
    for size, pitch in ("DET_N", "DET_P"), ("DET_CLIPFORRESIZE", "DET_P"), ("DET_RESIZE", "DET_RESIZEP"):
        if size == "DET_N" or settings.has(f"{size}U"):
            row_size, bin_size = (settings.length(pitch + side, f"DET_P{side}") for side in "VU")
            sidecar.pitches.setdefault((settings.count(f"{size}V"), settings.count(f"{size}U")), (row_size, bin_size))
    if settings.number("ANGLE_FILE_TYPE", default=1) and (table := file_beside(path, "Angle.prm")):
        sidecar.take_angles(table, np.rad2deg(read_angle_file(table).values))
    return sidecar
