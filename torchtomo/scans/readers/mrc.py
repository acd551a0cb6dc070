"""Tilt series in MRC files."""

import math
import warnings
from pathlib import Path

import mrcfile
import mrcfile.utils
import numpy as np

from .arrays import Stored
from .limits import check_shape
from .raw import PROJECTIONS, AngleList, RawScan, ScanError, parsing

_HEADER_BYTES = 1024
_IMOD_STAMP, _IMOD_AT = 1146047817, 152
_EXTENDED = "the extended header"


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
            dtype = mrcfile.utils.data_dtype_from_header(header)
            tilts = _tilts(mrc)
    shape = (int(header.nz), int(header.ny), int(header.nx))
    check_shape(path, shape)
    stamp, flags = np.frombuffer(start, header.dtype["nx"], 2, _IMOD_AT)
    if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype(np.uint8)  # IMOD's bytes are unsigned unless this flag says otherwise
    data = Stored(path, _HEADER_BYTES + int(header.nsymbt), shape[1:] if shape[0] == 1 else shape, dtype)
    raw = RawScan("MRC", data, [path], usual_order=PROJECTIONS if shape[0] > 1 else None)
    if tilts is not None and len(tilts) >= shape[0] and len(np.unique(tilts[: shape[0]])) > 1:
        raw.lists[_EXTENDED] = AngleList(tilts[: shape[0]].astype(float), "degrees", _EXTENDED)
        raw.usual_angles = _EXTENDED
    width, height = float(header.cella.x) / max(int(header.mx), 1), float(header.cella.y) / max(int(header.my), 1)
    # Programs that do not know the size write 0 or 1.
    if 0 < width < math.inf and 0 < height < math.inf and (width, height) != (1, 1):
        raw.geometry = {"bin_size": width, "slice_spacing": height, "unit": "angstrom"}
    return raw


def _tilts(mrc: mrcfile.mrcfile.MrcFile) -> np.ndarray | None:
    """Return the tilts that Thermo Fisher's (FEI's) microscopes record for each image."""
    if bytes(mrc.header.exttyp) in (b"FEI1", b"FEI2") and mrc.indexed_extended_header is not None:
        return mrc.indexed_extended_header["Alpha tilt"]
    return None
