"""A scan whose rays are given by a projection matrix for each view."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry import VectorBeam3D
from ...geometry.matrices import from_matrices
from ...io.readers.layout import Arranged
from ...io.readers.options import DETECTOR_POSE, Options
from ...io.readers.raw import RawScan, listing
from ...io.readers.text.matrix_files import Matrices, read_matrices
from .angles import Angles

_REPLACED = ("angles", "source_to_origin", "source_to_detector", "beam", "detector", "rotation", *DETECTOR_POSE)


def from_rtk(
    path: str | os.PathLike[str],
    n_rows: int,
    n_bins: int,
    spacing: float | tuple[float, float],
    origin: tuple[float, float] | None = None,
) -> VectorBeam3D:
    """Return the beam of one of RTK's geometry files.

    Our ``(x, y, z)`` is RTK's ``(x, -z, y)``. Its stack of projections, as an array ``(views, rows, bins)``, is the
    beam's data once its first two axes are swapped. `read_scan` reads the two together.

    Parameters
    ----------
    path : path
        The XML file. A cylindrical detector is refused.
    n_rows, n_bins : int
    spacing, origin : float or (float, float)
        Those of the projections, as ITK gives them: along the bins, then along the rows. By default they are centred.
    """
    matrices = read_matrices(Path(path).expanduser())
    if not matrices.in_lengths:
        raise ValueError(f"{path} is a list of matrices and not RTK's XML. Load it, and pass it to from_matrices.")
    width, height = np.broadcast_to(spacing, 2).tolist() if np.size(spacing) < 3 else tuple(np.ravel(spacing)[:2])
    if not min(width, height) > 0:
        raise ValueError(f"spacing must be positive, but is {spacing!r}.")
    return _rtk_beam(matrices, n_rows, n_bins, width, height, origin)


def stated_matrices(raw: RawScan, options: Options) -> Matrices | None:
    if (given := options.get("matrices")) is None:
        return None
    if others := [key for key in _REPLACED if options.get(key) is not None]:
        raise ValueError(f"projection matrices place every ray, so leave out {listing(others)}.")
    if not isinstance(given, str | Path):
        return Matrices(given)
    raw.files.append(path := (options.folder("matrices") / Path(given).expanduser()).absolute())
    return read_matrices(path)


def angles_of(matrices: Matrices) -> Angles:
    """Return stand-ins that count the views, since the beam will have angles of its own."""

    def radians(views: int) -> np.ndarray:
        if views != len(matrices.values):
            raise ValueError(f"the scan has {views} views, but there are {len(matrices.values)} projection matrices.")
        return np.zeros(views)

    return Angles({len(matrices.values)}, radians)


def beam_of(raw: RawScan, matrices: Matrices, values: dict[str, Any], data: Arranged) -> VectorBeam3D:
    n_rows, n_bins, width = data.length("slices"), data.length("bins"), values.get("bin_size")
    raw.found["beam"] = "placed by projection matrices; its axis is not searched for"
    if not matrices.in_lengths:
        return from_matrices(matrices.values, n_rows, n_bins, width)
    if width is None:
        raise ValueError("RTK's geometry file does not hold the size of the pixels. Give bin_size= (--bin-size).")
    height = values.get("row_size", values.get("slice_spacing", width))
    if raw.origin is None:
        raw.assumed["origin"] = "the images are centred on the detector's origin, and their rows count upwards"
    return _rtk_beam(matrices, n_rows, n_bins, width, height, raw.origin)


def _rtk_beam(
    matrices: Matrices, n_rows: int, n_bins: int, width: float, height: float, origin: tuple[float, float] | None
) -> VectorBeam3D:
    first = (width * (1 - n_bins) / 2, height * (1 - n_rows) / 2) if origin is None else (origin[0], origin[1])
    return from_matrices(matrices.to_pixels(first, (width, height)), n_rows, n_bins, width)
