"""MetaImage (.mha, .mhd), in which RTK keeps its projections.

The libraries that read it bring all of ITK, and load the whole stack at once.
"""

import math
import re
import zlib
from pathlib import Path

import numpy as np

from ..arrays import Stored
from ..limits import check_shape, check_whole
from ..raw import PROJECTIONS, Array, RawScan, ScanError, parsing

_HEADER = 2**16  # bytes
_TYPES = {"CHAR": "i1", "UCHAR": "u1", "SHORT": "i2", "USHORT": "u2", "INT": "i4", "UINT": "u4"}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}


def read_metaimage(path: Path, dataset: str | None = None) -> RawScan:
    with path.open("rb") as file:
        start = file.read(_HEADER)
    if not (last := re.search(rb"(?m)^ElementDataFile *= *([^\r\n]*)\r?\n?", start)):
        raise ScanError(f"{path} is truncated or no MetaImage, since it names no ElementDataFile. Copy it again.")
    header = dict(re.findall(r"(?m)^(\w+) *= *(.*?)\s*$", start[: last.end()].decode(errors="replace")))

    def numbers(*keys: str) -> list[float]:
        return [float(word) for word in next((header[key] for key in keys if key in header), "").split()]

    with parsing(path, "a MetaImage of one channel"):
        shape = tuple(int(size) for size in numbers("DimSize")[::-1])
        check_shape(path, shape)
        raw = RawScan("MetaImage", _array(path, header, shape, last.end()), [path])
        raw.order = PROJECTIONS if len(shape) == 3 else None
        if spacing := numbers("ElementSpacing", "ElementSize"):
            raw.set_pixel(spacing[0], spacing[1] if len(shape) == 3 else spacing[0])
        if origin := numbers("Offset", "Origin", "Position"):
            raw.origin = origin[0], origin[1]
        turn = numbers("TransformMatrix", "Rotation", "Orientation")
    if turn and not np.allclose(turn, np.eye(len(shape)).ravel()):
        raw.refuse("TransformMatrix", "images that are turned or mirrored (TransformMatrix)")
    return raw


def _array(path: Path, header: dict[str, str], shape: tuple[int, ...], offset: int) -> Array:
    name = header["ElementDataFile"]
    is_big = "true" in (header.get(key, "").lower() for key in ("BinaryDataByteOrderMSB", "ElementByteOrderMSB"))
    dtype = np.dtype("<>"[is_big] + _TYPES[header["ElementType"].removeprefix("MET_")])
    is_plain = header.get("BinaryData", "true").lower() == "true" and header.get("ElementNumberOfChannels", "1") == "1"
    if not is_plain or name.startswith("LIST") or "%" in name:
        raise ScanError(f"{path} is text, in colour or spread over several files. Save it as one grey .mha.")
    size = math.prod(shape) * dtype.itemsize
    if name.upper() != "LOCAL":
        path, offset = path.parent / name, int(header.get("HeaderSize", 0))
    if header.get("CompressedData", "").lower() != "true":
        return Stored(path, offset if offset >= 0 else max(path.stat().st_size - size, 0), shape, dtype)
    check_whole(path, shape, dtype.itemsize)
    return np.frombuffer(zlib.decompressobj(47).decompress(path.read_bytes()[offset:], size), dtype).reshape(shape)
