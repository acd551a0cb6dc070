"""Read a scan from its files."""

import os
from pathlib import Path
from typing import Any, Literal

from .readers.angles import find_angles
from .readers.arrays import is_real
from .readers.beams import build_beam, merge_geometry
from .readers.formats import read_raw
from .readers.layout import arrange
from .readers.limits import check_shape, check_slice
from .readers.options import gather_options
from .readers.source import build_source
from .scan import CORRECTIONS, Scan


def read_scan(
    path: str | os.PathLike[str],
    *,
    dataset: str | None = None,
    layout: str | None = None,
    kind: Literal["intensity", "line-integrals"] | None = None,
    angles: Any = None,
    angle_unit: Literal["degrees", "radians"] | None = None,
    flats: Any = None,
    darks: Any = None,
    geometry: str | os.PathLike[str] | None = None,
    bin_size: float | None = None,
    slice_spacing: float | None = None,
    unit: str | None = None,
    source_to_origin: float | None = None,
    source_to_detector: float | None = None,
    detector: Literal["flat", "arc"] | None = None,
    axis: float | None = None,
) -> Scan:
    """Open a scan in HDF5 (Data Exchange, NeXus or plain), TIFF, MRC, MATLAB, .npy or .npz.

    Slices are read when they are asked for, and intensities become line integrals on the way. An option overrides the
    TOML file, which overrides the scan's own file. The result's `found` and `assumed` say how it was understood.

    Parameters
    ----------
    path : path
        A file, or a folder of TIFF projections with their flats and darks.
    dataset : str, optional
        The name of the array in a file that has several, or a pattern such as ``"proj_*.tif"`` in a folder.
    layout : str, optional
        The array's dimensions, such as ``"views,slices,bins"`` or ``"bins,views"``.
    kind : {"intensity", "line-integrals"}, optional
        Counts or transmissions, or their negative logarithm.
    angles : array, str or path, optional
        Radians in an array. Text is in degrees: ``"0:180"`` (end left out), ``"0..360"`` (end included),
        ``"0:180:0.5"`` (with a step) or ``"0,30,75"``. Or the name of a list in the scan's file, or of a text file,
        perhaps with a column and rows: ``"log.csv[theta][10:101]"``.
    angle_unit : {"degrees", "radians"}, optional
        The unit of a list of angles, in place of what it says or suggests.
    flats, darks : path, pattern, array or number, optional
    geometry : path, optional
        A TOML file with any of the other options as its keys.
    bin_size, slice_spacing : float, optional
        The distance between bins on the detector, and between slices at the axis.
    unit : str, optional
        The unit of all lengths, such as "mm". Those in the file are converted to it.
    source_to_origin, source_to_detector : float, optional
        Together they make the beam a fan.
    detector : {"flat", "arc"}, optional
        The shape of a fan's detector.
    axis : float, optional
        The bin, counted from 0, on which the rotation axis falls. By default `preprocess` finds it.

    Returns
    -------
    Scan
        In float32, of shape (views, bins) for a single sinogram and (slices, views, bins) otherwise.

    Raises
    ------
    ValueError, OSError
        With one line on what is missing, damaged or ambiguous, and on the option that settles it.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/scan.npy", np.tile([1000, 1000, 368, 1000, 1000], (4, 1)))
    ...     scan = read_scan(f"{folder}/scan.npy", angles="0:180")
    ...     scan.beam.angles.rad2deg().tolist(), scan.sinogram[0].abs().round(decimals=2).tolist()
    ([0.0, 45.0, 90.0, 135.0], [0.0, 0.0, 1.0, 0.0, 0.0])
    """
    given = {"dataset": dataset, "layout": layout, "kind": kind, "angles": angles, "angle_unit": angle_unit}
    given |= {"flats": flats, "darks": darks, "bin_size": bin_size, "slice_spacing": slice_spacing, "unit": unit}
    given |= {"source_to_origin": source_to_origin, "source_to_detector": source_to_detector}
    given |= {"detector": detector, "axis": axis}
    options = gather_options(None if geometry is None else Path(geometry).expanduser(), given)
    path = Path(os.path.abspath(Path(path).expanduser()))

    raw = read_raw(path, options.get("dataset"))
    check_shape(f"the scan in {path}", raw.data.shape)
    if not is_real(raw.data):
        raise ValueError(f"{path} holds {raw.data.dtype}, but a scan is real numbers.")
    pending = find_angles(options.get("angles"), options.get("angle_unit"), raw, path, options.folder("angles"))
    data = arrange(raw, options.get("layout"), pending.counts)
    check_slice(path, data.length("views"), data.length("bins"))
    values = merge_geometry(raw, options)
    beam = build_beam(raw, values, pending.radians(data.length("views")), data)
    source, steps = build_source(raw, options, data)

    batch = (data.length("slices"),) if "slices" in data.order else ()
    return Scan._lazy(source, batch, beam, values.get("unit"), values.get("slice_spacing"))._with(
        files=tuple(dict.fromkeys(raw.files)),
        found={"format": raw.format, "array": f"{raw.data.shape} of {raw.data.dtype.name}", **raw.found},
        assumed=raw.assumed,
        warnings=tuple(raw.warnings),
        steps=steps,
        _settled=CORRECTIONS if raw.is_corrected else frozenset(["find_axis"] if "axis" in values else []),
    )
