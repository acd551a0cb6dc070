"""OME-Zarr images with their pyramids and labels, as https://ngff.openmicroscopy.org/0.4/ lays them out.

Version 0.4 is stored as Zarr 2, which napari and Fiji's readers all open. Only rows and columns are halved from one
level of the pyramid to the next, so each slice has files of its own and writers need not wait for each other.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ...files import write_whole
from ...geometry import Grid
from ..units import length_unit

LABELS = "labels/materials"  # within the image that they belong to

_VERSION = "0.4"
_TILE = 1024
_THUMBNAIL = 256  # the last level is no larger
_COMPRESSOR = {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1}
_UNITS = {"m": "meter", "cm": "centimeter", "mm": "millimeter", "um": "micrometer", "nm": "nanometer"}
_UNITS |= {"pm": "picometer", "angstrom": "angstrom", "inch": "inch"}


def is_zarr(path: Path) -> bool:
    return (path / ".zgroup").is_file() or (path / "zarr.json").is_file()


def first_voxel(grid: Grid) -> tuple[float, float, float]:
    """Return -z, -y and x at the centre of a volume's first voxel. These rise with its slices, rows and columns."""
    x, y, z = (float(centres[0]) for centres in grid.centres())
    return 0 - z, 0 - y, x


def create_image(path: Path, shape: tuple[int, ...], dtype: np.dtype, attributes: dict[str, Any], grid: Grid) -> None:
    """Create an empty image on a grid of three axes. Among its `attributes` is "unit"."""
    import zarr

    files: dict[str, Any] = {}
    group = zarr.open_group(files, mode="w", zarr_format=2)
    shapes = [shape]
    while len(shapes) == 1 or max(shapes[-1][-2:]) > _THUMBNAIL:
        shapes.append((*shape[:-2], *(-(-length // 2) for length in shapes[-1][-2:])))
    for level, size in enumerate(shapes):
        group.create_array(
            str(level),
            shape=size,
            dtype=dtype,
            chunks=(1, *(min(length, _TILE) for length in size[-2:]))[-len(size) :],
            compressors=_COMPRESSOR,  # type: ignore[arg-type]
            chunk_key_encoding={"name": "v2", "separator": "/"},
            fill_value=0,
        )
    unit = _UNITS.get(length_unit(attributes["unit"]) or "")
    pyramid: dict[str, Any] = {
        "version": _VERSION,
        "name": path.name.partition(".")[0],
        "axes": [{"name": axis, "type": "space"} | ({"unit": unit} if unit else {}) for axis in "zyx"[-len(shape) :]],
        "datasets": [_describe(level, len(shape), grid) for level in range(len(shapes))],
        "type": "mode" if dtype.kind in "iu" else "mean",
        "metadata": {"description": "Each pixel stands for 2 x 2 of the level before, within one slice."},
    }
    group.attrs.update({"multiscales": [pyramid], **attributes})
    _save(path, files)


def create_labels(image: Path, dtype: np.dtype, grid: Grid) -> None:
    """Add empty labels to an image, at `LABELS`."""
    import zarr

    source, labels = zarr.open_group(image, mode="r"), image / LABELS
    files: dict[str, Any] = {}
    zarr.open_group(files, mode="w", zarr_format=2, attributes={"labels": [labels.name]})
    _save(labels.parent, files)
    attributes = {name: value for name, value in source.attrs.items() if name != "multiscales"}
    attributes["image-label"] = {"version": _VERSION, "source": {"image": "../../"}}
    create_image(labels, zarr.open_array(image / "0", mode="r").shape, dtype, attributes, grid)


def write_image(path: Path, start: int, slices: np.ndarray) -> None:
    """Write (slices, rows, cols) to every level, and return once they are on the disk."""
    import zarr

    for level, dataset in enumerate(_datasets(path)):
        slices = _halved(slices) if level else slices
        array = zarr.open_array(dataset, mode="r+", zarr_format=2)
        if array.ndim == 2:
            array[...], folders = slices[0], [dataset]
        else:
            array[start : start + len(slices)] = slices
            folders = [dataset / str(index) for index in range(start, start + len(slices))]
        for tile in (tile for folder in folders for tile in folder.glob("*/*")):
            with tile.open("r+b") as file:
                os.fsync(file.fileno())


def read_image(path: Path, slices: slice = slice(None)) -> np.ndarray:
    """Read the finest level of an image, or the plain Zarr array that release 0.1 wrote in its place."""
    import zarr

    return np.asarray(zarr.open_array(path if (path / "zarr.json").exists() else _datasets(path)[0], mode="r")[slices])


def read_attributes(path: Path) -> tuple[tuple[int, ...], dict[str, Any]]:
    """Return the shape and the attributes of an image, or of such a plain array."""
    import zarr

    node: Any = zarr.open(path, mode="r")
    return (node if isinstance(node, zarr.Array) else node["0"]).shape, dict(node.attrs)


def _save(path: Path, files: dict[str, Any]) -> None:
    """Write metadata that Zarr has made in memory. Its own writes go on in the background after one has failed."""
    for name, content in files.items():
        write_whole(path / name, content.to_bytes())


def _datasets(path: Path) -> list[Path]:
    import zarr

    pyramids: Any = zarr.open_group(path, mode="r", zarr_format=2).attrs["multiscales"]
    return [path / str(level) for level in range(len(pyramids[0]["datasets"]))]


def _describe(level: int, ndim: int, grid: Grid) -> dict[str, Any]:
    """Return a level's entry, whose translation is the centre of its first pixel."""
    finest = np.array(grid.spacing)
    sizes = finest * [1, 2**level, 2**level]
    transformations = [
        {"type": "scale", "scale": sizes.tolist()[-ndim:]},
        {"type": "translation", "translation": (first_voxel(grid) + (sizes - finest) / 2).tolist()[-ndim:]},
    ]
    return {"path": str(level), "coordinateTransformations": transformations}


def _halved(slices: np.ndarray) -> np.ndarray:
    """Return the mean of every 2 × 2 values, or the most common of such labels. An odd last row or column repeats."""
    even = np.pad(slices, [(0, 0), *((0, length % 2) for length in slices.shape[1:])], "edge")
    a, b, c, d = (even[:, row::2, col::2] for row in (0, 1) for col in (0, 1))
    if slices.dtype.kind == "f":
        return (a + b + c + d) / 4
    return np.where((a == b) | (a == c) | (a == d), a, np.where((b == c) | (b == d), b, c))
