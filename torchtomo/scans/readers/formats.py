"""Tell a file's format by its first bytes, and hand it to its reader."""

import glob
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from torch import Tensor

from .folders import in_order, open_tiffs, read_folder, read_tiff, tiffs_in
from .hdf5 import read_hdf5
from .matlab import read_matlab, read_matlab_hdf5
from .mrc import read_mrc
from .numpy_files import read_npy, read_npz
from .raw import Array, RawScan

_Reader = Callable[[Path, str | None], RawScan]
_SIGNATURES: dict[tuple[bytes, ...], _Reader] = {
    (b"MATLAB 7.3",): read_matlab_hdf5,
    (b"MATLAB",): read_matlab,
    (b"\x93NUMPY",): read_npy,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): read_tiff,
}
# For formats without a signature, and so that a damaged file gets the error of the format that it was meant to be.
_SUFFIXES: dict[tuple[str, ...], _Reader] = {
    (".h5", ".hdf", ".hdf5", ".nxs", ".nx"): read_hdf5,
    (".mat",): read_matlab,
    (".mrc", ".mrcs", ".st", ".ali", ".preali"): read_mrc,
    (".npy",): read_npy,
    (".npz",): read_npz,
    (".tif", ".tiff"): read_tiff,
}


def read_raw(path: Path, dataset: str | None) -> RawScan:
    if path.is_dir():
        return read_folder(path, dataset)
    if not path.is_file():
        raise FileNotFoundError(f"there is no file or folder {path}. Check its name.")
    reader = _reader(path)
    if dataset is not None and reader in (read_npy, read_tiff, read_mrc):
        raise ValueError(f"{path} holds a single array, so there is nothing for dataset= (--dataset) to choose.")
    return reader(path, dataset)


def open_field(role: str, given: Any, folder: Path, raw: RawScan) -> Array:
    """Return the "flats" or "darks" that an option gives: a number, an array, a file, a folder or a pattern."""
    raw.assumed.pop(role, None)
    raw.found[role] = str(given) if isinstance(given, str | Path | int | float) else "the option"
    if not isinstance(given, str | Path):
        return np.asarray(given.detach().cpu() if isinstance(given, Tensor) else given, np.float32)
    path = (folder / Path(given).expanduser()).absolute()
    if path.is_file():
        reader = _reader(path)
        raw.files.append(path)
        if reader is read_tiff:
            return open_tiffs([path])
        other = reader(path, None)
        return other.data if getattr(other, role) is None else getattr(other, role)
    try:
        if math.isfinite(level := float(str(given))):
            return np.asarray(level, np.float32)
    except ValueError:
        pass
    files = tiffs_in(path) if path.is_dir() else in_order([Path(name) for name in glob.glob(str(path))])
    if not files:
        raise FileNotFoundError(f"{role}= (--{role}) is {str(given)!r}, but no file or folder of TIFFs matches that.")
    raw.files += files
    return open_tiffs(files)


def _reader(path: Path) -> _Reader:
    with path.open("rb") as file:
        start = file.read(212)
    if not start:
        raise ValueError(f"{path} is empty. Copy it again.")
    for signatures, reader in _SIGNATURES.items():
        if start.startswith(signatures):
            return reader
    if h5py.is_hdf5(path):
        return read_matlab_hdf5 if path.suffix.lower() == ".mat" else read_hdf5
    if start[208:211] == b"MAP":
        return read_mrc
    for suffixes, reader in _SUFFIXES.items():
        if path.suffix.lower() in suffixes:
            return reader
    raise ValueError(
        f"{path} is in none of the formats that can be read: HDF5, NeXus, TIFF, MRC, MATLAB, .npy and .npz. "
        "Convert it to one of them."
    )
