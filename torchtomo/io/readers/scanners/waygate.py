"""GE and Waygate phoenix: NAME.pca, with the angles in NAME.pcp."""

from pathlib import Path

import numpy as np

from ..text.angle_files import read_angle_file
from .settings import read_settings
from .sidecar import DIMENSIONS, Sidecar, file_beside

_NEGLIGIBLE_TILT = 0.01  # degrees, which move the rim of 4,000 voxels by a third of one


def read_waygate(path: Path) -> Sidecar:
    settings = read_settings(path)
    sidecar = Sidecar(
        "GE / Waygate",
        path,
        prefix=path.stem,
        roll=settings.number("DetectorRot", default=0),
        open_beam=settings.number("FreeRay", default=0) or None,
        stated=settings.stated("CalibValue", "cx", "cy", "DetectorRot"),
    )
    sidecar.turn("Rotation", settings.number("Rotation", default=0))
    with sidecar.reading(*DIMENSIONS):
        sidecar.source_to_origin, sidecar.source_to_detector = settings.length("FOD"), settings.length("FDD")
        # The voxel's size takes in every kind of binning, which the detector's pixel size does not.
        key, scale = ("VoxelSize", sidecar.magnification) if settings.has("VoxelSizeX") else ("Pixelsize", 1.0)
        row_size, bin_size = (scale * settings.length(key + xy, f"{key}X") for xy in "YX")
        # Where the detector shifts from view to view, the scanner stores the part that all views share.
        rows, bins = settings.count("DimY"), settings.count("DimX")
        sidecar.pitches[rows, bins] = row_size, bin_size
        if sidecar.quarter_turns % 2:
            sidecar.pitches.setdefault((bins, rows), (bin_size, row_size))
        elif not sidecar.quarter_turns:
            sidecar.axis = (settings.number("cx", default=(bins - 1) / 2) - (bins - 1) / 2) * bin_size
            sidecar.central_row = ((rows - 1) / 2 - settings.number("cy", default=(rows - 1) / 2)) * row_size
    with sidecar.reading("angles"):
        views = settings.count("CT/NumberImages")
        sidecar.degrees = settings.number("RotationSector", default=360) / views * np.arange(views)
        if table := file_beside(path, f"{path.stem}.pcp"):
            sidecar.take_angles(table, read_angle_file(table, "RotPos").values)
    if abs(tilt := settings.number("Tilt", default=0)) > _NEGLIGIBLE_TILT:
        sidecar.refuse("Tilt", f"{tilt:g}", "a leaning axis whose direction no public reader knows", "lean", "tilt")
    if settings.number("Trajectory/Active", default=0):
        sidecar.refuse("Trajectory", "active", "a helix or another path that cannot be read from it", "rise")
    return sidecar
