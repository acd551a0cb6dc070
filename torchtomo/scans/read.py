"""Read a scan from its files."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from ..geometry import Beam3D, ConeBeam
from ..io.readers.arrays import is_real
from ..io.readers.layout import arrange
from ..io.readers.limits import check_shape, check_slice
from ..io.readers.opening import open_raw
from ..io.readers.options import Options, clear_obstacles
from ..io.readers.orientation import orient
from ..io.readers.raw import RawScan
from .assembly.angles import find_angles
from .assembly.beams import build_beam, merge_geometry
from .assembly.helix import add_rise
from .assembly.matrix_beams import angles_of, beam_of, stated_matrices
from .assembly.shifts import checked_shifts
from .assembly.source import build_source
from .assembly.upright import upright
from .preprocessing.percentile import level_by_percentile
from .scan import ALIGNMENT, CORRECTIONS, Scan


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
    beam: Literal["parallel", "fan", "cone"] | None = None,
    row_size: float | None = None,
    central_row: float | None = None,
    roll: float | None = None,
    tilt: float | None = None,
    rise: float | None = None,
    rotation: Literal["as-given", "reversed"] | None = None,
    tilt_axis: float | None = None,
    shape: str | Sequence[int] | None = None,
    dtype: Any = None,
    header_bytes: int | None = None,
    lean: float | None = None,
    ignore_fields: str | Sequence[str] | None = None,
    matrices: Any = None,
) -> Scan:
    """Open a scan in HDF5, NeXus, TIFF, MRC, DICOM, MATLAB, NumPy, CSV, raw binary or a vendor's format.

    Slices are read when they are asked for, and intensities become line integrals on the way. An option overrides the
    TOML file, which overrides the scan's own file. The result's `found` and `assumed` say how it was understood.

    Parameters
    ----------
    path : path
        A file, or a folder of projections with their flats and darks. The geometry is read from a scanner's
        sidecar or a ``geometry.toml`` in the folder, and `path` may also name either.
    dataset : str, optional
        The name of the array in a file that has several, or a pattern such as ``"proj_*.tif"`` in a folder. By default
        the only candidate, or the only one with "sino" or "proj" in its name. Among a folder's scans it chooses by
        the sidecar, the folder or the images.
    layout : str, optional
        The array's dimensions, such as ``"views,slices,bins"`` or ``"bins,views"``. By default the format's custom
        and the number of angles decide. The axis runs along the slices: if it is level, give ``"views,bins,slices"``.
    kind : {"intensity", "line-integrals"}, optional
        Counts or transmissions, or their negative logarithm. By default intensities if there are flats or darks, and
        otherwise the air at the edges decides.
    angles : array, str or path, optional
        Radians in an array. Text is in degrees: ``"0:180"`` (end left out), ``"0..360"`` (end included),
        ``"0:180:0.5"`` (with a step) or ``"0,30,75"``. Or the name of a list in the scan's file, or of a text file,
        perhaps with a column and rows: ``"log.csv[theta][10:101]"``. They replace the file's own angles, and turn
        the same way as those. By default they come from the file, its images' names, or a list or log beside it.
    angle_unit : {"degrees", "radians"}, optional
        The unit of a list of angles, in place of what it says. One that says none is in radians if it spans at most 2π.
    flats, darks : path, pattern, array or number, optional
        By default those with a name such as flat, white, bright, ref or ob, and dark, dc or di. For TIFFs of counts
        they may lie in the folder around the projections. With no flats the open beam is measured at the detector's
        brighter end, and values below 1.3 there are taken for transmissions.
    geometry : path, optional
        A TOML file with any of the other options as its keys, and its angles in degrees. Or RTK's geometry file.
    bin_size, slice_spacing : float, optional
        The distance between bins on the detector, and between slices at the axis.
    unit : str, optional
        The unit of all lengths, such as "mm". Those in the scan's files and in the TOML file are converted to it.
    source_to_origin, source_to_detector : float, optional
        Together they make the beam a fan or a cone.
    detector : {"flat", "arc"}, optional
        The shape of a fan's detector.
    axis : float, optional
        The bin, counted from 0, on which the rotation axis falls. By default `preprocess` finds it. Bins and rows count
        as in the result, in which a scanner's images are as seen from the source.
    beam : {"parallel", "fan", "cone"}, optional
        A point source with several detector rows is by default a `ConeBeam`. "fan" takes each row as a slice of its
        own, with a warning, since that is exact only in the source's plane.
    row_size : float, optional
        The distance between rows on the detector. By default `bin_size`.
    central_row : float, optional
        The row of a cone's detector, counted from 0 at the top, that is level with the source. By default it is found.
    roll, tilt : float, optional
        As for `ConeBeam`, but in degrees. By default `preprocess` finds the roll.
    rise : float, optional
        How far a helix climbs in one turn.
    rotation : {"as-given", "reversed"}, optional
        Whether to negate the angles. By default `preprocess` does so if a cone's readings call for it.
    tilt_axis : float, optional
        Degrees between the rotation axis and the columns of the projections, which are turned to undo it. As in
        SerialEM, it is positive if the axis leans towards column 0 as the rows count up. 0 keeps them as they are.
    shape : sequence of int or str, optional
        That of a raw binary file, slowest dimension first, or that of each image in a folder of them.
    dtype : numpy.dtype or str, optional
        The type of a raw file's numbers, such as ``"uint16"``, or ``">u2"`` if big-endian. For other formats it can
        correct their sign.
    header_bytes : int, optional
        The bytes to skip at the start of each raw file.
    lean : float, optional
        Degrees by which the top of a cone's rotation axis leans away from the source, as in laminography. The
        distances and `central_row` are then those of the ray that meets the detector squarely.
    ignore_fields : str or sequence of str, optional
        The fields to do without, such as ``"Tilt"``. One that would change the result and cannot be applied is
        otherwise an error, which names it. The name of a sidecar or a TOML file passes over that whole file.
    matrices : array or path, optional
        A projection matrix for each view, as for `from_matrices`, in place of angles and distances. A file is .npy,
        text with 12 numbers for each view, or RTK's XML, which `geometry` also takes.

    Returns
    -------
    Scan
        In float32, of shape (views, bins) for a single sinogram and (slices, views, bins) otherwise.

    Raises
    ------
    ValueError, OSError
        With one line on what is missing, damaged or ambiguous, and on the option that settles it.

    Notes
    -----
    Pixels that are not square keep their sides, as the bin size and the slice spacing. Counts that have wrapped round
    in a signed type of 8 or 16 bits are read as unsigned, with a warning. HDF5 files with a detector's own compression,
    such as bitshuffle, need the package hdf5plugin. DICOM's sign of -1 is inverted within the stored bits, and its LOG
    is undone by the file's table. A collimator's shadow in the flats is masked.

    A list of angles may be UTF-8, UTF-16 or any Windows code page, with any line ending, a title, a header, comments,
    blank lines and an index column. Commas, semicolons, tabs or blanks separate its cells, which have decimal points or
    commas. A cell that is no finite number is an error that names its line. A list that is too long because its ends
    repeat, as they do while flats are taken, is trimmed. Angles that a file has but that cannot be used get a warning.

    Nothing is unpickled, and a file that claims more than these limits is refused before anything is allocated:

    - 1,048,576 along one dimension, and 268,435,456 readings in a slice.
    - 4 GiB for what is unpacked whole: a MATLAB file before 7.3, a compressed MetaImage, or one strip of a TIFF.
    - 16 MiB of text, or 256 MiB for a sinogram; 200,000 lines, or 100,000 in a sidecar; 1,000,000 cells of angles.
    - 4 MiB, 1,000 keys and 200,000 values of TOML.
    - 32 levels of nesting in TOML, HDF5 and MATLAB files, and 100,000 names in HDF5.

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
    given |= {"beam": beam, "row_size": row_size, "central_row": central_row, "roll": roll, "tilt": tilt}
    given |= {"rise": rise, "rotation": rotation, "tilt_axis": tilt_axis}
    given |= {
        "shape": shape,
        "dtype": dtype,
        "header_bytes": header_bytes,
        "lean": lean,
        "ignore_fields": ignore_fields,
        "matrices": matrices,
    }
    toml = None if geometry is None else Path(geometry).expanduser()
    path, raw, options = open_raw(Path(os.path.abspath(Path(path).expanduser())), toml, given)
    check_shape(f"the scan in {path}", raw.data.shape)
    if not is_real(raw.data):
        raise ValueError(f"{path} holds {raw.data.dtype}, but a scan is real numbers.")
    if placed := stated_matrices(raw, options):
        pending = angles_of(placed)
    else:
        pending = find_angles(options.get("angles"), options.get("angle_unit"), raw, path, options.folder("angles"))
    data = arrange(raw, options.get("layout"), pending.counts)
    data, turn = orient(raw, options, data)
    check_slice(path, data.length("views"), data.length("bins"))
    values = merge_geometry(raw, options)
    radians = pending.radians(data.length("views"))
    radians = -radians if values.get("rotation") == "reversed" else radians
    stored, steps = build_source(raw, options, data)
    source = upright(stored, turn, checked_shifts(raw, stored, turn, radians, values))
    add_rise(raw, stored, turn, radians, values)
    raw.warnings += clear_obstacles(raw.obstacles, options)
    rays = beam_of(raw, placed, values, data) if placed else build_beam(raw, values, radians, data)

    is_cone = isinstance(rays, Beam3D)
    batch = (data.length("slices"),) if is_cone or "slices" in data.order else ()
    scan = Scan._lazy(source, batch, rays, values.get("unit"), None if is_cone else values.get("slice_spacing"))._with(
        files=tuple(dict.fromkeys(raw.files)),
        found={"format": raw.format, "array": f"{raw.data.shape} of {raw.data.dtype.name}", **raw.found},
        assumed=raw.assumed,
        warnings=tuple(dict.fromkeys(raw.warnings)),
        steps=steps,
        _settled=CORRECTIONS if raw.is_corrected else frozenset(["find_axis"] * ("axis" in values and not is_cone)),
        _supposed=_supposed(raw, options) - set(values),
        _unaligned=frozenset({*ALIGNMENT, "central_row"} - set(values) if isinstance(rays, ConeBeam) else ()),
    )
    if (percentile := options.get("open_beam_percentile")) and options.get("flats") is None:
        return level_by_percentile(scan, percentile)
    return scan


def _supposed(raw: RawScan, options: Options) -> frozenset[str]:
    """Return what the readings may overrule, since neither the file nor the user has stated it."""
    orders = (raw.order, raw.tilt_axis, options.get("layout"), options.get("tilt_axis"))
    is_open = {
        "rotation": True,
        "beam": "beam" in raw.assumed,
        "angles": raw.guesses_angles,
        "layout": len(raw.data.shape) == 3 and all(order is None for order in orders),
    }
    return frozenset(name for name in is_open if is_open[name])
