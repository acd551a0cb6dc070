"""Tilt series in MRC files."""

import re
import warnings
from pathlib import Path
from typing import Any

import mrcfile
import mrcfile.utils
import numpy as np

from ..arrays import Stored
from ..limits import check_shape
from ..raw import PROJECTIONS, RawScan, ScanError, parsing
from ..signs import clearly_more, crossings
from ..text.mdoc import apply_mdoc, axis_in_title, mdoc_beside
from .mrc_extended import apply_extended_header

_HEADER_BYTES = 1024
_IMOD_STAMP, _IMOD_AT, _IMOD_SIGNED = 1146047817, 152, 1
_MRC2014 = range(20140, 30000)  # the year times ten, and a count
_AXES = {1: "bins", 2: "slices", 3: "views"}
_ALIGNED = re.compile(r"[._]ali(?:gned)?(?:\.|$)", re.I)


def read_mrc(path: Path, dataset: str | None) -> RawScan:
    with parsing(path, "an MRC file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # microscopes write headers that are readable but break the standard
        with path.open("rb") as file:
            start = file.read(_HEADER_BYTES)
        if start.startswith((b"\x1f\x8b", b"BZh")) and start[208:211] != b"MAP":
            raise ScanError(f"{path} is compressed, and cannot be read by slices. Unpack it first.")
        if min(int.from_bytes(start[92:96], order) for order in ("little", "big")) > path.stat().st_size:
            raise ScanError(f"{path} is truncated or not an MRC file: its header claims more than the file holds.")
        with mrcfile.open(path, permissive=True, header_only=True) as mrc:
            header = mrc.header
            shape = (int(header.nz), int(header.ny), int(header.nx))
            check_shape(path, shape)
            dtype = mrcfile.utils.data_dtype_from_header(header)
            data = Stored(path, _HEADER_BYTES + int(header.nsymbt), shape[shape[0] == 1 :], dtype)
            raw = RawScan("MRC", data, [path], is_electrons=True)
            if dtype == np.int8:
                _settle_bytes(raw, data, header, start)
            _read_axes(raw, header)
            labels = [bytes(label).decode("latin-1") for label in header.label]
            raw.tilt_axis = axis_in_title(" ".join(labels))
            apply_extended_header(raw, mrc, start, shape[0])
    if len(data.shape) == 3 and (mdoc := mdoc_beside(path)):
        apply_mdoc(raw, mdoc, rows_rise=True)
    if raw.tilt_axis and _ALIGNED.search(path.name):
        raw.assumed["tilt axis"] = "upright, as in any aligned stack; tilt_axis= (--tilt-axis) says otherwise"
        raw.tilt_axis = None
    return raw


def _settle_bytes(raw: RawScan, data: Stored, header: Any, start: bytes) -> None:
    """Bytes were mostly unsigned until the standard of 2014 made them signed, and IMOD says which with a flag."""
    stamp, flags = np.frombuffer(start, header.dtype["nx"], 2, _IMOD_AT)
    if stamp == _IMOD_STAMP:
        raw.may_be_offset = is_signed = bool(flags & _IMOD_SIGNED)
    elif int(header.nversion) in _MRC2014:
        is_signed = True
    else:
        middle = [slice(length // 2, length // 2 + 1) for length in data.shape[:-2]]
        over_top, over_zero = crossings(data[(*middle, slice(None), slice(None))])
        is_signed = clearly_more(over_zero, over_top)
        raw.assumed["bytes"] = (
            f"{'signed, by their values' if is_signed else 'unsigned'}, in a file older than MRC2014; "
            "dtype= (--dtype) says otherwise"
        )
    if not is_signed:
        raw.data = Stored(data.path, data.offset, data.shape, np.dtype(np.uint8))


def _read_axes(raw: RawScan, header: Any) -> None:
    """The header says which of x, y and z runs along each dimension, and gives the spacing in x, y and z."""
    order = tuple(_AXES.get(int(axis), "") for axis in (header.maps, header.mapr, header.mapc))
    if len(raw.data.shape) == 3:
        raw.usual_order = order if sorted(order) == sorted(PROJECTIONS) else PROJECTIONS
    width, height = float(header.cella.x) / max(int(header.mx), 1), float(header.cella.y) / max(int(header.my), 1)
    # Programs that do not know the size write 0 or 1.
    if (width, height) != (1, 1):
        raw.set_pixel(width, height, "angstrom")
    if (gamma := float(header.cellb.gamma)) not in (0, 90):
        raw.refuse("gamma", f"an angle of {gamma:g}° between the rows and the columns")
