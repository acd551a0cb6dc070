"""NeXus files, with or without the NXtomo definition.

The package nxtomo reads only entries that follow that definition, and many beamlines' files do not.
"""

import posixpath
import re

import numpy as np

from ...units import convert, length_unit
from ..arrays import Frames, is_real, whole
from ..limits import check_shape
from ..raw import ANGLE_NAME, PROJECTIONS, RawScan, ScanError
from .hdf5_tree import Dataset, Tree
from .named import choose_dataset, distinct, lists_among, scalar, scan_among
from .nexus_motion import read_motion

_VIEW, _FLAT, _DARK = 0, 1, 2
_ALIGNMENT, _INVALID = -1, 3
# In image_key the extra views that check the alignment pass for ordinary ones; image_key_control tells them apart.
_KEYS = ("image_key_control", "image_key")
_NOT_MEASURED = re.compile(r"(?:^|[/_.])(?:set|demand|target|min|max)$")


def is_nexus(tree: Tree) -> bool:
    groups = {name.split("/")[0] for name in [*tree.datasets, *tree.missing] if "/" in name}
    has_keys = any(posixpath.basename(name) in _KEYS for name in tree.datasets)
    return has_keys or any(tree.attribute(group, "NX_class") == "NXentry" for group in groups)


def read_nexus(tree: Tree, dataset: str | None) -> RawScan:
    stacks = [name for name, array in tree.datasets.items() if len(array.shape) == 3 and is_real(array)]
    keyed = [name for name in stacks if _is_keyed(tree, name)]
    lost = [name for name in tree.missing if posixpath.basename(name) == "data"]
    lost_keyed = [name for name in lost if _is_keyed(tree, name)]
    if dataset is None and not keyed and (lost_keyed or (lost and not stacks)):
        raise tree.missing_error(lost_keyed or lost)
    if not stacks:
        return scan_among("NeXus", tree.path, tree.datasets, dataset)
    unique = {tree.datasets[name]: name for name in reversed(keyed or stacks)}
    name = choose_dataset(tree.path, dataset, sorted(unique.values()), tree.datasets)
    data = tree.datasets[name]
    check_shape(f"{name} in {tree.path}", data.shape)

    # Groups in which to look for what belongs to the data: its own under each of its names, then those around them.
    aliases = [alias for alias, array in tree.datasets.items() if array == data]
    groups = [posixpath.dirname(alias) for alias in aliases]
    entry = next(filter(None, (_tomo_entry(tree, alias) for alias in aliases)), None)
    inside = f"{entry or name.split('/')[0]}/" if "/" in name else ""
    members = {other: array for other, array in tree.datasets.items() if other.startswith(inside)}

    raw = RawScan("NeXus (NXtomo)" if entry else "NeXus", data, [tree.path], found={"dataset": name})
    raw.usual_order = PROJECTIONS
    key_names = [posixpath.join(group, key) for key in _KEYS for group in groups]
    key_names += [other for key in _KEYS for other in members if posixpath.basename(other) == key]
    if key_name := next((other for other in key_names if other in tree.datasets), None):
        _split_frames(raw, tree.datasets[key_name])
    _find_angles(raw, tree, members, {data.shape[0], raw.data.shape[0]})
    detectors = [*groups, f"{inside}instrument/detector"]
    _find_geometry(raw, members, detectors, inside)
    read_motion(raw, tree, inside, detectors)
    return raw


def _tomo_entry(tree: Tree, name: str) -> str | None:
    while name := posixpath.dirname(name):
        if tree.text(f"{name}/definition") == "NXtomo":
            return name
    return None


def _is_keyed(tree: Tree, name: str) -> bool:
    return posixpath.join(posixpath.dirname(name), "image_key") in tree.datasets or bool(_tomo_entry(tree, name))


def _split_frames(raw: RawScan, dataset: Dataset) -> None:
    stack, where = raw.data, f"{dataset.name} in {dataset.path}"
    if not is_real(dataset) or np.prod(dataset.shape) != stack.shape[0]:
        raise ScanError(
            f"{where} holds {dataset.dtype} of shape {dataset.shape}, not a number for each of the {stack.shape[0]} "
            "frames. Was the scan cut short?"
        )
    keys = np.ravel(whole(dataset))
    if len(unknown := np.setdiff1d(keys, [_VIEW, _FLAT, _DARK, _ALIGNMENT, _INVALID])):
        raise ScanError(f"{where} holds {unknown[0]:g}, but 0 is a projection, 1 a flat, 2 a dark and 3 invalid.")
    raw.order, raw.is_view = PROJECTIONS, keys == _VIEW
    raw.data = Frames(stack, np.flatnonzero(keys == _VIEW))
    for role, key in (("flats", _FLAT), ("darks", _DARK)):
        if key in keys:
            setattr(raw, role, Frames(stack, np.flatnonzero(keys == key)))
            raw.found[role] = dataset.name
    if skipped := np.isin(keys, [_ALIGNMENT, _INVALID]).sum():
        raw.found["skipped frames"] = f"{skipped}, marked as invalid or for alignment"


def _find_angles(raw: RawScan, tree: Tree, members: dict[str, Dataset], lengths: set[int]) -> None:
    raw.lists = lists_among(members, lengths)
    named = [name for name in raw.lists if ANGLE_NAME.search("/".join(name.split("/")[1:][-2:]) or name)]
    named = [name for name in named if len(raw.lists[name].values) in lengths] or named
    standard = [name for name in named if posixpath.basename(name) == "rotation_angle"]
    raw.angles = distinct(raw.lists, standard or [name for name in named if not _NOT_MEASURED.search(name)] or named)
    raw.files += [tree.datasets[name].holder for name in raw.angles]


def _find_geometry(raw: RawScan, members: dict[str, Dataset], detectors: list[str], inside: str) -> None:
    def length(key: str, groups: list[str]) -> tuple[float, str | None]:
        for dataset in filter(None, (members.get(posixpath.join(group, key)) for group in groups)):
            if value := scalar(dataset):
                return abs(value), length_unit(dataset.units)
            if not is_real(dataset):
                raw.assumed[key] = f"not known, since {dataset.name} is not a number"
        return 0.0, None

    at_sample = length("x_pixel_size", [f"{inside}sample"])[0] > 0
    groups = [f"{inside}sample"] if at_sample else detectors
    (width, unit), (height, height_unit) = (length(f"{axis}_pixel_size", groups) for axis in "xy")
    if not width:
        width, unit = height, height_unit
    if not width:
        return
    source = convert(*length("distance", [f"{inside}instrument/source"]), unit)
    behind = convert(*length("distance", detectors), unit)
    magnification = (source + behind) / source if source else 1.0
    shrink = 1.0 if at_sample else magnification
    raw.set_pixel(width / shrink, (convert(height, height_unit, unit) or width) / shrink, unit)
    # A synchrotron's source is so far away that no ray strays by half a bin from a parallel one.
    half_width = raw.data.shape[-1] / 2
    if source and unit and half_width**2 * width / (source * shrink) > 0.5:
        raw.set_point_source(source, source + behind)
