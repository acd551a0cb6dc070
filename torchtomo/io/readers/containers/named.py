"""Find a scan among named arrays, which is all that .npz, MATLAB and plain HDF5 files are."""

import math
import posixpath
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...units import convert, length_unit, stated_angles
from ..arrays import is_real, whole
from ..limits import LONGEST_AXIS, check_shape
from ..raw import ANGLE_NAME, AngleList, Array, RawScan, ScanError, listing
from ..roles import role_of_name

_SCAN_NAME = re.compile(r"sino|proj", re.I)
_SIZE_NAME = re.compile(r"(?:pixel|voxel).?(?:size|pitch|spacing)", re.I)
_LENGTHS = ("bin_size", "row_size", "slice_spacing", "source_to_origin", "source_to_detector")


def scan_among(format: str, path: Path, arrays: Mapping[str, Array], dataset: str | None) -> RawScan:
    """Return the scan, with the angles, flats, darks and geometry that are stored beside it."""
    arrays = {name: array for name, array in arrays.items() if is_real(array)}
    images = [name for name, array in arrays.items() if len(array.shape) <= 3 < 2 + sum(n > 1 for n in array.shape)]
    roles = {name: role_of_name(posixpath.basename(name)) for name in arrays}
    candidates = [name for name in images if roles[name] is None]
    likely = [name for name in candidates if _SCAN_NAME.search(name)]
    name = choose_dataset(path, dataset, likely if len(likely) == 1 else candidates, arrays)
    check_shape(f"{name} in {path}", arrays[name].shape)
    raw = RawScan(format, arrays[name], [path], found={"dataset": name})
    if dataset is None and (others := [other for other in candidates if other != name]):
        raw.assumed["dataset"] = f"{name}, and not {listing(others)}; dataset= (--dataset) chooses"

    group = posixpath.dirname(name)
    beside = {posixpath.basename(other): other for other in arrays if posixpath.dirname(other) == group}
    for role in ("flats", "darks"):
        fields = [other for other in beside.values() if roles[other] == role and other != name]
        fields = [other for other in fields if math.prod(arrays[other].shape) > 0 and not ANGLE_NAME.search(other)]
        if len(fields) == 1:
            setattr(raw, role, arrays[fields[0]])
            raw.found[role] = fields[0]
        elif fields:
            raw.warnings.append(
                f"{path} has several {role}, {listing(fields)}, and none is used. Give {role}= (--{role})."
            )
    _take_geometry(raw, {key: arrays[other] for key, other in beside.items()})

    raw.lists = lists_among(arrays, set(raw.data.shape))
    named = [other for other in raw.lists if ANGLE_NAME.search(other) and roles[other] is None]
    named = [other for other in named if other.startswith(group)] or named
    unusable = [other for other in arrays if ANGLE_NAME.search(posixpath.basename(other)) and other not in raw.lists]
    if unusable := [other for other in unusable if other != name and roles[other] is None]:
        raw.unusable_angles.append(f"It has {_described(unusable[:4], arrays)}, which is no list of angles.")
    raw.angles = distinct(
        raw.lists, [other for other in named if len(raw.lists[other].values) in raw.data.shape] or named
    )
    return raw


def _take_geometry(raw: RawScan, beside: Mapping[str, Array]) -> None:
    """Take the numbers that are named like options, in the unit of the first that has one."""
    units = {key: getattr(beside[key], "units", None) for key in _LENGTHS if key in beside}
    if unit := next(filter(None, map(length_unit, units.values())), None):
        raw.geometry["unit"] = unit
    for key in (*_LENGTHS, "axis"):
        if (value := scalar(beside.get(key))) is not None:
            raw.geometry[key] = convert(value, units.get(key), unit)
    if sizes := [key for key, array in beside.items() if _SIZE_NAME.search(key) and 0 < math.prod(array.shape) <= 3]:
        raw.doubtful_size = f"{' × '.join(f'{size:g}' for size in np.ravel(whole(beside[sizes[0]])))} in {sizes[0]!r}"


def choose_dataset(path: Path, dataset: str | None, candidates: list[str], arrays: Mapping[str, Array]) -> str:
    """Return the name that the option gives, in full or by its end, or else that of the only candidate."""
    if dataset is not None:
        wanted = dataset.strip("/")
        matches = [name for name in arrays if f"/{name}".endswith((f"/{wanted}", f"/{wanted.replace('.', '/')}"))]
        matches = [wanted] if wanted in arrays else matches or [n for n in candidates if n.startswith(f"{wanted}/")]
        if not matches:
            raise ScanError(
                f"{path} has no array {dataset!r}. It has {_described(candidates or list(arrays), arrays)}."
            )
        candidates = matches
    if not candidates:
        raise ScanError(
            f"{path} holds no array of 2 or 3 dimensions to read as a scan, but {_described(list(arrays), arrays)}."
        )
    if len(candidates) > 1:
        raise ScanError(
            f"the scan in {path} may be any of {_described(candidates, arrays)}. Choose with dataset= (--dataset)."
        )
    return candidates[0]


def lists_among(arrays: Mapping[str, Array], lengths: set[int]) -> dict[str, AngleList]:
    """Read the vectors that could be angles, by their length or their name."""
    lists = {}
    for name, array in arrays.items():
        size = math.prod(array.shape)
        is_vector = is_real(array) and 1 < size == max(array.shape) <= LONGEST_AXIS
        if is_vector and (size in lengths or ANGLE_NAME.search(name)):
            values, unit = whole(array).ravel().astype(float), getattr(array, "units", None) or ""
            lists[name] = AngleList(*stated_angles(values, unit, posixpath.basename(name)), name)
    return lists


def distinct(lists: Mapping[str, AngleList], names: list[str]) -> list[str]:
    """Drop the lists that repeat another, in either unit, and those that stand still while another moves."""
    kept: list[str] = []
    for name in sorted(names, key=lambda name: lists[name].unit is None):
        forms = [scale * lists[name].values for scale in (1, 180 / math.pi, math.pi / 180)]
        known = [lists[other].values for other in kept if len(lists[other].values) == len(forms[0])]
        if not any(np.allclose(form, values, atol=1e-5, equal_nan=True) for form in forms for values in known):
            kept.append(name)
    return [name for name in kept if len(np.unique(lists[name].values)) > 1] or kept


def scalar(array: Array | None) -> float | None:
    """Return the number that an array holds once, or repeats for each frame."""
    if array is None or not is_real(array) or len(array.shape) > 2 or not 0 < math.prod(array.shape) <= LONGEST_AXIS:
        return None
    values = np.ravel(whole(array)).astype(float)
    return float(values[0]) if np.isfinite(values).all() and np.allclose(values, values[0], atol=0) else None


def _described(names: list[str], arrays: Mapping[str, Array]) -> str:
    return listing(f"{name} {arrays[name].shape}" for name in names).replace("'", "") or "nothing"
