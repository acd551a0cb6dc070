"""Tell a file's format by its first bytes, and hand it to its reader."""

import glob
import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from torch import Tensor

from .containers.hdf5 import read_hdf5
from .containers.matlab import read_matlab, read_matlab_hdf5
from .containers.numpy_files import read_npy, read_npz
from .images.binary import HOW, Binary, read_binary
from .images.bitmaps import read_picture
from .images.dicom import read_dicom
from .images.folders import images_in, in_order, read_folder, read_tiff
from .images.metaimage import read_metaimage
from .images.mrc import read_mrc
from .images.stacks import BINARY_SUFFIXES, IMAGE_SUFFIXES, Reader, read_images
from .images.zeiss import read_zeiss
from .raw import Array, RawScan
from .text.sinograms import TEXT_SUFFIXES, read_text_array

_SIGNATURES: dict[tuple[bytes, ...], Reader] = {
    (b"MATLAB 7.3",): read_matlab_hdf5,
    (b"MATLAB",): read_matlab,
    (b"\x93NUMPY",): read_npy,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): read_tiff,
    (b"\x89PNG",): read_picture,
    (b"\xd0\xcf\x11\xe0",): read_zeiss,
}
# For formats without a signature, and so that a damaged file gets the error of the format that it was meant to be.
_SUFFIXES: dict[tuple[str, ...], Reader] = {
    **IMAGE_SUFFIXES,
    (".h5", ".hdf", ".hdf5", ".nxs", ".nx", ".emd"): read_hdf5,
    (".txrm",): read_zeiss,
    TEXT_SUFFIXES: read_text_array,
    (".mat",): read_matlab,
    (".mrc", ".mrcs", ".st", ".ali", ".preali"): read_mrc,
    (".mha", ".mhd"): read_metaimage,
    (".npy",): read_npy,
    (".npz",): read_npz,
    (".tif", ".tiff"): read_tiff,
}


_CONTAINERS = (read_hdf5, read_matlab, read_matlab_hdf5, read_npz)


def read_raw(path: Path, dataset: str | None, binary: Binary | None = None) -> RawScan:
    if path.is_dir():
        return read_folder(path, dataset, binary)
    if not path.is_file():
        raise FileNotFoundError(f"there is no file or folder {path}. Check its name.")
    if binary is not None:
        return read_binary(path, binary)
    reader = _reader(path)
    if dataset is not None and reader not in _CONTAINERS:
        raise ValueError(f"{path} holds a single array, so there is nothing for dataset= (--dataset) to choose.")
    return reader(path, dataset)


def open_field(role: str, given: Any, folder: Path, raw: RawScan, binary: Binary | None) -> Array:
    """Return the "flats" or "darks" that an option gives: a number, an array, a file, a folder or a pattern."""
    raw.assumed.pop(role, None)
    raw.found[role] = str(given) if isinstance(given, str | Path | int | float) else "the option"
    if not isinstance(given, str | Path):
        return np.asarray(given.detach().cpu() if isinstance(given, Tensor) else given, np.float32)
    path = (folder / Path(given).expanduser()).absolute()
    if path.is_file():
        raw.files.append(path)
        if binary is not None and path.suffix.lower() in (*BINARY_SUFFIXES, raw.files[0].suffix.lower()):
            return read_binary(path, binary.images(path)).data
        other = (reader := _reader(path))(path, None)
        return getattr(other, role) if reader in _CONTAINERS and getattr(other, role) is not None else other.data
    try:
        if math.isfinite(level := float(str(given))):
            return np.asarray(level, np.float32)
    except ValueError:
        pass
    files = images_in(path, binary) if path.is_dir() else in_order([Path(name) for name in glob.glob(str(path))])
    if not files:
        raise FileNotFoundError(f"{role}= (--{role}) is {str(given)!r}, but no file or folder of images matches that.")
    raw.files += files
    return read_images(files, binary).data


def _reader(path: Path) -> Reader:
    with path.open("rb") as file:
        start = file.read(212)
    if not start:
        raise ValueError(f"{path} is empty. Copy it again.")
    if start[128:132] == b"DICM":  # before the others, since it may also pass for a TIFF
        return read_dicom
    for signatures, reader in _SIGNATURES.items():
        if start.startswith(signatures):
            return reader
    if h5py.is_hdf5(path):
        return read_matlab_hdf5 if path.suffix.lower() == ".mat" else read_hdf5
    if start[208:211] == b"MAP":
        return read_mrc
    if path.suffix.lower() in BINARY_SUFFIXES or (path.suffix.lower() == ".dat" and not _is_text(start)):
        raise ValueError(f"{path} does not say what it holds. For raw binary, {HOW}.")
    for suffixes, reader in _SUFFIXES.items():
        if path.suffix.lower() in suffixes:
            return reader
    raise ValueError(
        f"{path} is in none of the formats that can be read: HDF5, NeXus, EMD, TIFF, PNG, BMP, DICOM, MRC, MATLAB, "
        f".npy, .npz, .mha, .txrm, .dm3, .dm4, CSV and text. Convert it to one of them, or if it is raw binary, {HOW}."
    )


def _is_text(start: bytes) -> bool:
    return any(start.replace(b"\0", b"")) and all(byte == 0 or byte >= 32 or byte in b"\t\n\r" for byte in start)
