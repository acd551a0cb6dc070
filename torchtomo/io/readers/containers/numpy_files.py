"""NumPy's .npy and .npz files. Only their headers are parsed, so nothing is ever unpickled."""

import math
import struct
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from ..arrays import Reversed, Stored
from ..limits import check_shape
from ..raw import Array, RawScan, ScanError, parsing
from .named import scan_among

_ZIP_HEADER = struct.Struct("<26xHH")  # the lengths of a member's name and extra field, which precede its data


@dataclass(frozen=True)
class _Deflated:
    """A compressed member of an archive. It is unpacked as a stream, so that only the part asked for is kept."""

    path: Path
    member: str
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        stacked = len(self.shape) == 3
        frame = self.shape[stacked:]
        size = math.prod(frame) * self.dtype.itemsize
        blocks = []
        with (
            parsing(self.path, "a .npz file"),
            zipfile.ZipFile(self.path) as archive,
            archive.open(self.member) as file,
        ):
            for index in range(self.shape[0])[key[0]] if stacked else [0]:
                file.seek(self.offset + index * size)
                blocks.append(np.frombuffer(file.read(size), self.dtype).reshape(frame)[key[stacked:]].copy())
        return np.stack(blocks) if stacked else blocks[0]


def open_npy(path: Path) -> Array:
    with parsing(path, "a .npy file"), path.open("rb") as file:
        shape, is_fortran, dtype = _header(file)
        if dtype.hasobject:
            raise ScanError(
                f"{path} holds pickled Python objects, which are never loaded. Save a plain array of numbers."
            )
        array = Stored(path, file.tell(), shape, dtype)
    return Reversed(array) if is_fortran else array


def read_npy(path: Path, dataset: str | None) -> RawScan:
    array = open_npy(path)
    check_shape(path, array.shape)
    return RawScan("NumPy array", array, [path])


def read_npz(path: Path, dataset: str | None) -> RawScan:
    arrays: dict[str, Array] = {}
    pickled = []
    with parsing(path, "a .npz file"), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                if (array := _open_member(path, archive, member)) is None:
                    pickled.append(member.filename)
                else:
                    arrays[member.filename.removesuffix(".npy")] = array
    if pickled and not any(len(array.shape) > 1 for array in arrays.values()):
        raise ScanError(f"{path} holds pickled Python objects, which are never loaded. Save plain arrays of numbers.")
    return scan_among("NumPy archive", path, arrays, dataset)


def _open_member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array | None:
    with archive.open(member) as file:
        shape, is_fortran, dtype = _header(file)
        offset = file.tell()
    if dtype.hasobject:
        return None
    if offset + math.prod(shape) * dtype.itemsize > member.file_size:
        raise ScanError(f"{member.filename} in {path} claims the shape {shape}, but is truncated. Save it again.")
    array: Array
    if member.compress_type == zipfile.ZIP_STORED:
        with path.open("rb") as raw:
            raw.seek(member.header_offset)
            start = member.header_offset + _ZIP_HEADER.size + sum(_ZIP_HEADER.unpack(raw.read(_ZIP_HEADER.size)))
        array = Stored(path, start + offset, shape, dtype)
    else:
        array = _Deflated(path, member.filename, offset, shape, dtype)
    return Reversed(array) if is_fortran else array


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return the shape as it is stored, whether it is meant in reverse, and the type."""
    formats = np.lib.format
    read = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, is_fortran, dtype = read(file)
    return (shape[::-1] if is_fortran else shape), is_fortran, dtype
