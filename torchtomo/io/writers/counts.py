"""A simulated scan as a scanner would store it."""

from pathlib import Path

import h5py
import numpy as np
from torch import Tensor

from ...files import replacing
from ...geometry import ConeBeam, ParallelBeam


def write_counts(
    path: Path, counts: np.ndarray, flats: np.ndarray, darks: np.ndarray, beam: ParallelBeam | ConeBeam
) -> None:
    """Write images, each (rows, bins), to an HDF5 file with the beam's angles and its lengths in mm."""
    names = ("bin_size", "source_to_origin", "source_to_detector") if isinstance(beam, ConeBeam) else ("bin_size",)
    numbers = {name: getattr(beam, name) for name in names} | {"angles": beam.angles.rad2deg().numpy()}
    with replacing(path) as stream, h5py.File(stream, "w") as file:
        file["projections"], file["flats"], file["darks"] = counts, flats, darks
        for name, value in numbers.items():
            file[name] = value
            file[name].attrs["units"] = "degrees" if name == "angles" else "mm"


def write_simulated(path: Path, b: Tensor, beam: ConeBeam, photons: float) -> None:
    """Write noisy line integrals (rows, views, bins) as counts, under a flat field without noise."""
    counts = (photons * (-b).exp()).transpose(0, 1).numpy()
    write_counts(path, counts, np.full_like(counts[:1], photons), np.zeros_like(counts[:1]), beam)
