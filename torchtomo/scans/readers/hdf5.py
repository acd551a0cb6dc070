"""HDF5 files: Data Exchange, NeXus, and any other that holds a scan as a named array."""

import posixpath
import re
from pathlib import Path

from .hdf5_tree import Tree, open_hdf5
from .named import choose_dataset, scalar, scan_among
from .nexus import is_nexus, read_nexus
from .raw import PROJECTIONS, RawScan, parsing
from .units import convert, length_unit

_AXES = {"theta": "views", "y": "slices", "x": "bins"}
# The size of a pixel at the sample, where a file has it, comes before the size of the camera's.
_PIXEL_SIZES = (
    "detection_system/objective/resolution",
    "objective/resolution",
    "detector/actual_pixel_size_{}",
    "detector/{}_actual_pixel_size",
    "detector/pixel_size_{}",
    "detector/{}_pixel_size",
    "detector/pixel_size",
)


def read_hdf5(path: Path, dataset: str | None) -> RawScan:
    with parsing(path, "an HDF5 file"), open_hdf5(path) as file:
        tree = Tree(path, file)
        exchanges = [name for name in [*tree.datasets, *tree.missing] if re.fullmatch(r"exchange(_?\d+)?/data", name)]
        if dataset is not None and dataset.strip("/") in tree.missing:
            raise tree.missing_error([dataset.strip("/")])
        if exchanges:
            raw = _read_exchange(tree, exchanges, dataset)
        elif is_nexus(tree):
            raw = read_nexus(tree, dataset)
        else:
            if tree.missing and not any(len(array.shape) > 1 for array in tree.datasets.values()):
                raise tree.missing_error(list(tree.missing))
            raw = scan_among("HDF5", path, tree.datasets, dataset)
        raw.files += tree.files_of(raw.found["dataset"])
        return raw


def _read_exchange(tree: Tree, exchanges: list[str], dataset: str | None) -> RawScan:
    if not (present := [name for name in exchanges if name in tree.datasets]):
        raise tree.missing_error(exchanges)
    name = choose_dataset(tree.path, dataset, present, tree.datasets)
    group = posixpath.dirname(name)
    if lost := [part for part in (f"{group}/data_white", f"{group}/data_dark") if part in tree.missing]:
        raise tree.missing_error(lost)
    raw = scan_among("Data Exchange HDF5", tree.path, tree.datasets, name)
    raw.angles = [theta] if (theta := f"{group}/theta") in raw.lists else [a for a in raw.angles if a.startswith(group)]
    raw.usual_angles = None if theta in tree.missing else "0:180"
    raw.usual_order = PROJECTIONS
    order = tuple(_AXES.get(axis.strip(), "") for axis in tree.attribute(name, "axes").split(":"))
    if sorted(order) == sorted(PROJECTIONS[:: 1 if len(raw.data.shape) == 3 else 2]):
        raw.order = order
    for pattern in _PIXEL_SIZES:
        x, y = (tree.datasets.get("measurement/instrument/" + pattern.format(axis)) for axis in "xy")
        if x and (width := scalar(x) or 0) > 0:
            raw.geometry["bin_size"] = width
            if unit := length_unit(x.units):
                raw.geometry["unit"] = unit
            if y and (height := scalar(y) or 0) > 0:
                raw.geometry["slice_spacing"] = convert(height, y.units, unit)
            break
    return raw
