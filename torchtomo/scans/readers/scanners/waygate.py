"""GE and Waygate phoenix: NAME.pca, with the angles in NAME.pcp."""

from pathlib import Path

import numpy as np

from ..text.angle_files import read_angle_file
from .settings import read_settings
from .sidecar import Sidecar, file_beside


def read_waygate(path: Path) -> Sidecar:
    settings = read_settings(path)
    origin, detector = settings.length("FOD"), settings.length("FDD")
    # The voxel's size takes in every kind of binning, which the detector's pixel size does not.
    if settings.has("VoxelSizeX"):
        row_size, bin_size = (settings.length(f"VoxelSize{xy}", "VoxelSizeX") * detector / origin for xy in "YX")
    else:
        row_size, bin_size = (settings.length(f"Pixelsize{xy}", "PixelsizeX") for xy in "YX")
    views = settings.count("CT/NumberImages")
    sidecar = Sidecar(
        "GE / Waygate",
        path,
        origin,
        detector,
        # Where the detector shifts from view to view, the scanner stores the part that all views share.
        {(settings.count("DimY"), settings.count("DimX")): (row_size, bin_size)},
        settings.number("RotationSector", default=360) / views * np.arange(views),
        prefix=path.stem,
        open_beam=settings.number("FreeRay", default=0) or None,
        stated=settings.stated("CalibValue", "cx", "cy", "DetectorRot", "Tilt"),
    )
    if table := file_beside(path, f"{path.stem}.pcp"):
        sidecar.take_angles(table, read_angle_file(table, "RotPos").values)
    return sidecar
