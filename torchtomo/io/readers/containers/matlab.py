"""MATLAB files, old and 7.3, and among them those of the Helsinki Tomography Challenge (HTC) 2022."""

import posixpath
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ..arrays import Reversed, whole
from ..limits import DEEPEST, check_whole
from ..raw import Array, RawScan, ScanError, parsing
from .hdf5_tree import Tree, open_hdf5
from .named import scalar, scan_among

_HEADER_BYTES, _COMPRESSED = 128, 15
_LONGEST_TEXT = 256


def read_matlab(path: Path, dataset: str | None) -> RawScan:
    """Read a file of version 4 to 7, which can only be read whole."""
    with parsing(path, "a MATLAB file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _check_sizes(path)
        for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
            if kind != "sparse":
                check_whole(f"{name} in {path}", shape)
        variables = scipy.io.loadmat(path, appendmat=False)
    arrays = {name: array for key, value in variables.items() for name, array in _fields(path, key, value)}
    texts = {name: str(array.item()) for name, array in arrays.items() if array.dtype.kind == "U" and array.size == 1}
    return _scan("MATLAB", path, dict(arrays), texts, dataset)


def read_matlab_hdf5(path: Path, dataset: str | None) -> RawScan:
    """Read a file of version 7.3, which is HDF5 with every array transposed."""
    arrays: dict[str, Array] = {}
    texts = {}
    with parsing(path, "a MATLAB 7.3 file"), open_hdf5(path) as file:
        tree = Tree(path, file)
        for name, array in tree.datasets.items():
            if name.startswith("#") or tree.attribute(name, "MATLAB_empty"):
                continue
            if tree.attribute(name, "MATLAB_class") != "char":
                arrays[name] = Reversed(array)
            elif np.prod(array.shape) <= _LONGEST_TEXT:
                texts[name] = "".join(map(chr, whole(array).ravel()))
    return _scan("MATLAB 7.3", path, arrays, texts, dataset)


def _scan(format: str, path: Path, arrays: dict[str, Array], texts: dict[str, str], dataset: str | None) -> RawScan:
    raw = scan_among(format, path, arrays, dataset)
    parameters = posixpath.join(posixpath.dirname(raw.found["dataset"]), "parameters")

    def value(name: str) -> float | None:
        return scalar(arrays.get(f"{parameters}/{name}"))

    if f"{parameters}/distanceSourceOrigin" not in arrays:
        return raw
    # pixelSize is the camera's pitch, before the binning that the sinogram has had.
    pitch = value("pixelSizePost") or (value("pixelSize") or 0) * (value("binningPost") or 1)
    origin, detector = value("distanceSourceOrigin"), value("distanceSourceDetector")
    if not (pitch and origin and detector):
        raise ScanError(
            f"{parameters} in {path} needs the numbers pixelSizePost, distanceSourceOrigin and distanceSourceDetector."
        )
    raw.format, raw.kind, raw.is_corrected = f"{format} (HTC 2022 layout)", "line-integrals", True
    raw.geometry = {"bin_size": pitch, "source_to_origin": origin, "source_to_detector": detector}
    raw.geometry["unit"] = texts.get(f"{parameters}/distanceUnit", "mm")
    if (angles := f"{parameters}/angles") in raw.lists:
        raw.lists[angles], raw.angles = raw.lists[angles]._replace(unit="degrees"), [angles]
    if len(raw.data.shape) == 2:
        raw.usual_order = ("views", "bins")
    return raw


def _fields(path: Path, name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the arrays inside structs and cells, named like paths."""
    if not isinstance(value, np.ndarray) or name.startswith("__"):
        return
    if not value.dtype.hasobject:
        yield name, value
        return
    if depth >= DEEPEST:
        raise ScanError(f"{path} nests structs or cells deeper than the limit of {DEEPEST}. Save the scan alone.")
    for index, item in enumerate(value.ravel(order="F"), 1):
        prefix = name if value.size == 1 else f"{name}/{index}"
        if value.dtype.names is None:
            yield from _fields(path, prefix, item, depth + 1)
        for key in value.dtype.names or ():
            yield from _fields(path, f"{prefix}/{key}", item[key], depth + 1)


def _check_sizes(path: Path) -> None:
    """Add up what the variables claim to unpack to, without unpacking them."""
    size, total = path.stat().st_size, 0
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if 0 in header[:4]:  # version 4, which has no compression
            return
        tag = struct.Struct("<II" if header[-2:] == b"IM" else ">II")
        while (start := file.tell() + tag.size) <= size:
            kind, length = tag.unpack(file.read(tag.size))
            if start + length > size:
                raise ScanError(f"{path} is truncated: it has {size:,} of {start + length:,} bytes. Copy it again.")
            if kind == _COMPRESSED:
                total += tag.unpack(zlib.decompressobj().decompress(file.read(min(length, 4096)), tag.size))[1]
            else:
                total += length
            check_whole(path, [total])
            file.seek(start + length)
