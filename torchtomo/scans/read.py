"""Read a scan from its files."""

from pathlib import Path

import numpy as np
import scipy.io

from ..geometry import FanBeam
from .readers.raw import parsing
from .scan import Scan


def read_scan(path: str | Path) -> Scan:
    """Read a file of the Helsinki Tomography Challenge 2022, full or limited."""
    with parsing(Path(path), "a MATLAB file"):
        variables = scipy.io.loadmat(path, simplify_cells=True)
        struct = variables.get("CtDataFull") or variables["CtDataLimited"]
    parameters = struct["parameters"]
    beam = FanBeam(
        np.deg2rad(parameters["angles"].astype(float)),
        struct["sinogram"].shape[1],
        parameters["pixelSizePost"],
        source_to_origin=parameters["distanceSourceOrigin"],
        source_to_detector=parameters["distanceSourceDetector"],
    )
    return Scan(struct["sinogram"].astype(np.float32), beam, unit=parameters["distanceUnit"])
