"""Volume files that are created empty and then filled in any order, by any number of processes at once.

Zarr keeps every slice in files of its own. The others hold their pixels as one uncompressed block, so a writer needs
only the block's offset and never touches the file's structure.
"""

import math
import os
import re
import warnings
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile
from numpy.typing import DTypeLike

from ...geometry import Grid
from ..units import convert, length_unit
from .medical import create_medical, is_medical, medical_grid, medical_offset, read_medical
from .ome_zarr import create_image, first_voxel, read_attributes, read_image, write_image

SUFFIXES = {"tiff": ".tif", "hdf5": ".h5", "zarr": ".zarr", "nrrd": ".nrrd", "nifti": ".nii"}

_DATASET = "data"
_SIZES = ("slice_spacing", "row_spacing", "pixel_size")
_TIFF_SIZES = (1e-9, 1e9)  # pixels per unit are a ratio of two numbers of 32 bits


@dataclass(frozen=True)
class StoredVolume:
    """A file that `create_volume` made, as an array (slices, rows, cols) of which slices are read when asked for."""

    path: Path
    shape: tuple[int, ...]

    def __getitem__(self, slices: slice) -> np.ndarray:
        if self.shape[0] == 1:
            return read_volume(self.path).reshape(self.shape)[slices]
        if self.path.is_dir():
            return read_image(self.path, slices)
        if is_medical(self.path):
            return read_medical(self.path, slices)
        if ".h5" in self.path.suffixes:
            with h5py.File(self.path, "r", locking=False) as file:
                return file[_DATASET][slices]
        kept, size = range(self.shape[0])[slices], math.prod(self.shape[1:])
        start, dtype = self._tiff_block
        if start is None:  # another program has saved it again
            return tifffile.imread(self.path, key=kept).reshape(-1, *self.shape[1:])
        pixels = np.fromfile(self.path, dtype, len(kept) * size, offset=start + kept.start * size * dtype.itemsize)
        return pixels.astype(dtype.newbyteorder("="), copy=False).reshape(-1, *self.shape[1:])

    @cached_property
    def _tiff_block(self) -> tuple[int | None, np.dtype]:
        """Found once, since each opened file leaves cycles that stay in memory until the collector runs."""
        with tifffile.TiffFile(self.path) as tiff:
            return tiff.series[0].dataoffset, np.dtype(tiff.byteorder + tiff.series[0].dtype.char)


def create_volume(
    path: Path, shape: tuple[int, ...], dtype: DTypeLike, grid: Grid, unit: str | None, materials: int = 0
) -> None:
    """Create an empty image (rows, cols) or volume (slices, rows, cols) in the format that a suffix names.

    The `grid` has three axes, also for an image. Viewers count along a file's indices, so their axes are x, -y and -z:
    the same space, turned about x. A file of labels may name its `materials`.
    """
    stored = np.dtype(dtype).newbyteorder("<")
    sizes = dict(zip(_SIZES, grid.spacing, strict=True))
    attributes: dict[str, Any] = sizes | {"centre": list(grid.centre), "unit": unit or ""}
    if ".zarr" in path.suffixes:
        create_image(path, shape, stored, attributes, grid)
    elif is_medical(path):
        create_medical(path, stored, grid, unit, materials)
    elif ".h5" in path.suffixes:
        _create_hdf5(path, shape, stored, attributes)
    else:
        _create_tiff(path, shape, stored, grid, unit)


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
    if is_medical(path):
        volume = read_medical(path)
        return volume[0] if len(volume) == 1 else volume
    if ".h5" in path.suffixes:
        with h5py.File(path, "r", locking=False) as file:
            return file[_DATASET][...]
    return tifffile.imread(path)


def read_grid(path: Path) -> tuple[Grid, str | None] | None:
    """Return the grid of three axes and the unit that such a file states, or None if it states no voxel size."""
    if path.is_dir():
        shape, fields = read_attributes(path)
    elif is_medical(path):
        return medical_grid(path)
    elif ".h5" in path.suffixes:
        with h5py.File(path, "r", locking=False) as file:
            shape, fields = file[_DATASET].shape, dict(file[_DATASET].attrs)
    else:
        return _tiff_grid(path)
    if not {"pixel_size", "slice_spacing"} <= fields.keys():
        return None
    sizes = [fields.get(name, fields["pixel_size"]) for name in _SIZES]
    return Grid((1, *shape)[-3:], sizes, fields.get("centre", (0, 0, 0))), fields.get("unit") or None


def _tiff_grid(path: Path) -> tuple[Grid, str | None] | None:
    with tifffile.TiffFile(path) as tiff:
        fields, shape, page = tiff.imagej_metadata or {}, (1, *tiff.series[0].shape)[-3:], tiff.pages.first
        if (unit := str(fields.get("unit", "pixel"))).startswith("pixel"):
            return None
        width, height = (1 / count for count in page.resolution)
    grid = Grid(shape, (fields.get("spacing", 1.0), height, width))
    # ImageJ leaves out an origin of 0, and release 0.1 gave none for a grid about the origin.
    if any(name in fields for name in _imagej_origin(grid)):
        z, y, x = (
            (fields.get(name, 0) - middle) * size
            for (name, middle), size in zip(_imagej_origin(grid).items(), grid.spacing, strict=True)
        )
        grid = replace(grid, centre=(-x, y, z))
    return grid, None if unit == "unit" else length_unit(unit) or unit


def _imagej_origin(grid: Grid) -> dict[str, float]:
    """Return where the origin lies. ImageJ counts slices from the first one's middle, and pixels from its corner."""
    z, y, x = (0 - place / size for place, size in zip(first_voxel(grid), grid.spacing, strict=True))
    return {"zorigin": z, "yorigin": y + 0.5, "xorigin": x + 0.5}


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


def _create_tiff(path: Path, shape: tuple[int, ...], dtype: np.dtype, grid: Grid, unit: str | None) -> None:
    # ITK takes the resolution only in the unit of the TIFF's own tag, which is centimetres or inches. ImageJ takes the
    # same numbers in the unit of its header. So both say centimetres.
    is_length = length_unit(unit) is not None
    depth, height, width = (convert(size, unit, "cm") for size in grid.spacing)
    if not _TIFF_SIZES[0] <= min(height, width) <= max(height, width) <= _TIFF_SIZES[1]:
        raise ValueError(
            f"a TIFF cannot hold the pixel size {grid.spacing[-1]:g} {unit or 'units'}. "
            "Give another unit if that one is wrong, or use hdf5 or zarr."
        )
    name = "cm" if is_length else _imagej_text(unit or ("pixel" if grid.spacing[1:] == (1, 1) else "unit"))
    with warnings.catch_warnings():
        # Past 4 GB an ImageJ file has one directory for all slices. That is its format, and loses nothing.
        warnings.filterwarnings("ignore", ".*truncating ImageJ file")
        tifffile.imwrite(
            path,
            shape=shape,
            dtype=dtype,
            byteorder="<",
            imagej=True,
            resolution=(_per_length(width), _per_length(height)),
            resolutionunit="CENTIMETER" if is_length else "NONE",
            metadata={"axes": "ZYX"[-len(shape) :], "spacing": depth, "unit": name} | _imagej_origin(grid),
        )


def _per_length(size: float) -> tuple[int, int]:
    """Return the nearest ratio of 32-bit numbers to 1 / `size`. Most releases of tifffile round it more coarsely."""
    ratio = Fraction(min(size, 1 / size)).limit_denominator(2**32 - 1).as_integer_ratio()
    return ratio if size > 1 else ratio[::-1]


def _block_offset(path: Path) -> int:
    if is_medical(path):
        return medical_offset(path)
    if ".h5" in path.suffixes:
        with h5py.File(path, "r", locking=False) as file:
            return file[_DATASET].id.get_offset()
    with tifffile.TiffFile(path) as file:
        return file.pages.first.dataoffsets[0]


def _imagej_text(text: str) -> str:
    """Escape as ImageJ does, whose header holds only lines of ASCII, each with one equals sign."""
    return "".join(letter if " " <= letter <= "~" and letter != "=" else f"\\u{ord(letter):04X}" for letter in text)
