"""Volume files that are created empty and then filled in any order, by any number of processes at once.

TIFF and HDF5 hold their pixels as one uncompressed block, so a writer needs only the block's offset and never touches
the file's structure. Zarr keeps every slice in files of its own.
"""

import os
import re
import warnings
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile
from numpy.typing import DTypeLike

from .ome_zarr import create_image, read_image, write_image

SUFFIXES = {"tiff": ".tif", "hdf5": ".h5", "zarr": ".zarr"}

_DATASET = "data"


def create_volume(
    path: Path, shape: tuple[int, ...], dtype: DTypeLike, *, pixel_size: float, slice_spacing: float, unit: str | None
) -> None:
    """Create an empty image (rows, cols) or volume (slices, rows, cols) in the format that a suffix names."""
    stored = np.dtype(dtype).newbyteorder("<")
    attributes: dict[str, Any] = {"pixel_size": pixel_size, "slice_spacing": slice_spacing, "unit": unit or ""}
    if ".zarr" in path.suffixes:
        create_image(path, shape, stored, attributes)
    elif ".h5" in path.suffixes:
        _create_hdf5(path, shape, stored, attributes)
    else:
        _create_tiff(path, shape, stored, pixel_size, slice_spacing, unit)


def write_slices(path: Path, start: int, slices: np.ndarray) -> None:
    """Write (slices, rows, cols) of the file's dtype from slice `start` on, and return once they are on the disk."""
    if path.is_dir():
        write_image(path, start, slices)
        return
    block = np.ascontiguousarray(slices, slices.dtype.newbyteorder("<"))
    with path.open("r+b") as file:
        file.seek(_block_offset(path) + start * block[0].nbytes)
        file.write(block.data)
        file.flush()
        os.fsync(file.fileno())


def read_volume(path: Path) -> np.ndarray:
    """Read all of a file that `create_volume` made."""
    if path.is_dir():
        return read_image(path)
    if ".h5" in path.suffixes:
        with h5py.File(path, "r", locking=False) as file:
            return file[_DATASET][...]
    return tifffile.imread(path)


def read_thinned(path: Path, shape: tuple[int, ...], dtype: DTypeLike, step: int) -> np.ndarray:
    """Read every so many pixels along each axis of such a file, with one whole slice in memory at a time."""
    if len(shape) == 2 or step == 1:
        return read_volume(path).reshape(shape)[(slice(None, None, step),) * len(shape)]
    stored, count = np.dtype(dtype).newbyteorder("<"), shape[1] * shape[2]
    first = 0 if path.is_dir() else _block_offset(path)

    def read(index: int) -> np.ndarray:
        if path.is_dir():
            return read_image(path, slice(index, index + 1))
        return np.fromfile(path, stored, count, offset=first + index * count * stored.itemsize)

    return np.stack([read(index).reshape(shape[1:])[::step, ::step].copy() for index in range(0, shape[0], step)])


def _create_hdf5(path: Path, shape: tuple[int, ...], dtype: np.dtype, attributes: dict[str, Any]) -> None:
    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    try:
        with h5py.File(path, "w", locking=False) as file:
            file.create_dataset(_DATASET, shape, dtype, dcpl=early, fill_time="never").attrs.update(attributes)
    except (OSError, RuntimeError, ValueError) as error:
        # HDF5 gives the system's reason, such as a full disk, only in its text, and closing may then fail as well.
        if number := re.search(r"errno = (\d+)", f"{error.__context__} {error}"):
            raise OSError(int(number[1]), os.strerror(int(number[1])), str(path)) from error
        raise


def _create_tiff(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, pixel_size: float, slice_spacing: float, unit: str | None
) -> None:
    if unit == "m" and pixel_size < 1e-9:  # pixels per unit must fit in 32 bits
        pixel_size, slice_spacing, unit = pixel_size * 1e9, slice_spacing * 1e9, "nm"
    if not 1e-9 <= pixel_size <= 1e9:
        raise ValueError(
            f"a TIFF cannot hold the pixel size {pixel_size:g}. Give lengths in another unit, or use hdf5 or zarr."
        )
    name = _imagej_text(unit or ("pixel" if pixel_size == 1 else "unit"))
    with warnings.catch_warnings():
        # Past 4 GB an ImageJ file has one directory for all slices. That is its format, and loses nothing.
        warnings.filterwarnings("ignore", ".*truncating ImageJ file")
        tifffile.imwrite(
            path,
            shape=shape,
            dtype=dtype,
            byteorder="<",
            imagej=True,
            resolution=(1 / pixel_size, 1 / pixel_size),
            metadata={"axes": "ZYX"[-len(shape) :], "spacing": slice_spacing, "unit": name},
        )


def _block_offset(path: Path) -> int:
    if ".h5" in path.suffixes:
        with h5py.File(path, "r", locking=False) as file:
            return file[_DATASET].id.get_offset()
    with tifffile.TiffFile(path) as file:
        return file.pages.first.dataoffsets[0]


def _imagej_text(text: str) -> str:
    """Escape as ImageJ does, whose header holds only lines of ASCII."""
    return "".join(letter if " " <= letter <= "~" else f"\\u{ord(letter):04X}" for letter in text)
