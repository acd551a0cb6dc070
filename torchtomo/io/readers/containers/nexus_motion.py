"""How a NeXus file's detector is mirrored and how its sample moves, and the fields of both that are not honoured."""

import posixpath

import numpy as np

from ...units import angle_unit, convert
from ..arrays import is_real, whole
from ..limits import LONGEST_AXIS
from ..orientation import pixel_at_axis
from ..raw import RawScan, Shifts
from .hdf5_tree import Dataset, Tree

_SAME_ANGLE = 0.01  # degrees
_ALIGNED_ANGLE = 2  # degrees by which a stage may be out of true, which the alignment finds


def read_motion(raw: RawScan, tree: Tree, entry: str, detectors: list[str]) -> None:
    """`entry` ends in a slash, and `detectors` are the groups that may describe the detector."""
    # NeXus has x across the beam, y up and z along it. The ESRF's files had x along it and z up until their version 2.
    is_older = tree.attribute(entry.rstrip("/"), "version").startswith(("0.", "1."))
    is_older &= any(posixpath.basename(name) == "image_key_control" for name in tree.datasets)
    across, up, along = "yzx" if is_older else "xyz"
    _read_translations(raw, tree, [f"{entry}sample/{axis}_translation" for axis in (across, up, along)])

    def field(key: str) -> Dataset | None:
        return next(filter(None, (tree.datasets.get(posixpath.join(group, key)) for group in detectors)), None)

    for key, side in ("x_flipped", "bins"), ("y_flipped", "slices"):
        if (flag := field(key)) and tree.text(flag.name).lower() in ("true", "1", "1.0", "yes"):
            raw.flipped ^= {side}
    # Half a turn about one axis mirrors what lies along the other two.
    mirrors = {across: {"slices"}, up: {"bins"}, along: {"bins", "slices"}}
    for array in _transformations(tree, detectors):
        degrees, axis = _of_views(raw, array), _axis(tree, array.name)
        if _is_rotation(tree, array) and axis and np.allclose(np.abs(_degrees(array, degrees)), 180, atol=_SAME_ANGLE):
            raw.flipped ^= mirrors[axis]
        else:
            _warn_of(raw, tree, array, "detector")
    for array in _transformations(tree, [f"{entry}sample"]):
        is_taken = any(array == tree.datasets[name] for name in raw.angles) or array.name.endswith("_translation")
        if not is_taken and not (_is_rotation(tree, array) and _axis(tree, array.name) == up):
            _warn_of(raw, tree, array, "sample")
    if raw.flipped:
        raw.found["mirrored"] = f"the {' and the '.join(sorted(raw.flipped))} are reversed, to undo the detector's flip"

    if (tilt := field("tilt_angle")) and _of_views(raw, tilt).any():
        _note_rotation(raw, tilt, tilt.name)
    if (axis_place := field("x_rotation_axis_pixel_position")) and len(place := _of_views(raw, axis_place)):
        raw.ignore(f"the axis at {place[0]:g} ({axis_place.name})", "It is found from the data, or by axis= (--axis).")
    if (gains := field("flatfield")) and not ((done := field("flatfield_applied")) and _of_views(raw, done).any()):
        if raw.flats is None:
            raw.refuse(gains.name, f"the gains {gains.name}", "flats")
        else:
            raw.ignore(gains.name, "The flats hold the same gains.")
    if (mask := field("pixel_mask")) and mask.shape == raw.data.shape[1:] and mask.dtype.kind in "iub":
        raw.dead, raw.found["pixel mask"] = mask, mask.name
    for exposures in filter(None, (field("count_time"), tree.datasets.get(f"{entry}control/data"))):
        raw.check_exposures(exposures.name, _of_views(raw, exposures))


def _read_translations(raw: RawScan, tree: Tree, names: list[str]) -> None:
    """`names` are those of the sample's place across the beam, upwards and along the beam."""
    columns = {}
    for side, array in enumerate(map(tree.datasets.get, names)):
        if array is None or not len(places := _of_views(raw, array)) or np.ptp(places) == 0:
            continue
        if side == 2:
            if "source_to_origin" in raw.geometry:
                raw.ignore(f"the movement along the beam ({array.name})")
        elif "bin_size" not in raw.geometry:
            raw.ignore(f"the movement in {array.name}", "It needs the pixel size in the file.")
        else:
            pixel = convert(pixel_at_axis(raw.geometry)[side], raw.geometry.get("unit"), array.units)
            columns[side] = (places - np.median(places)) / pixel * (-1 if side else 1)  # rows count downwards
    raw.shifts = Shifts.of(columns, " and ".join(names[side] for side in columns))


def _transformations(tree: Tree, groups: list[str]) -> list[Dataset]:
    inside = tuple(f"{group}/" for group in groups)
    found = {array: None for name, array in tree.datasets.items() if name.startswith(inside)}
    return [
        array for array in found if tree.attribute(array.name, "transformation_type") in ("rotation", "translation")
    ]


def _warn_of(raw: RawScan, tree: Tree, array: Dataset, part: str) -> None:
    """A translation that stays the same only moves the axis, which is found."""
    values = _of_views(raw, array)
    if _is_rotation(tree, array) and np.abs(_degrees(array, values)).max(initial=0) > _SAME_ANGLE:
        _note_rotation(raw, array, f"the {part}'s rotation {array.name}")
    elif not _is_rotation(tree, array) and len(values) and np.ptp(values) > 0:
        raw.ignore(f"the {part}'s movement {array.name}")


def _note_rotation(raw: RawScan, array: Dataset, what: str) -> None:
    if np.abs(_degrees(array, _of_views(raw, array))).max() > _ALIGNED_ANGLE:
        raw.refuse(array.name, what, "tilt_axis", *["lean"] * ("source_to_origin" in raw.geometry))
    else:
        raw.ignore(what, "tilt_axis= (--tilt-axis) undoes one about the beam.")


def _is_rotation(tree: Tree, array: Dataset) -> bool:
    return tree.attribute(array.name, "transformation_type") == "rotation"


def _axis(tree: Tree, name: str) -> str | None:
    """Return "x", "y" or "z" if a transformation's vector lies along one of them."""
    vector = np.ravel(tree.file[name].attrs.get("vector", ()))
    is_plain = vector.shape == (3,) and is_real(vector) and np.count_nonzero(vector) == 1
    return "xyz"[np.flatnonzero(vector)[0]] if is_plain else None


def _degrees(array: Dataset, values: np.ndarray) -> np.ndarray:
    return np.rad2deg(values) if angle_unit(array.units) == "radians" else values


def _of_views(raw: RawScan, array: Dataset) -> np.ndarray:
    """Return a field's numbers, without those of the flats and darks."""
    if array.dtype.kind not in "fiub" or np.prod(array.shape) > LONGEST_AXIS:
        return np.empty(0)
    values = np.ravel(whole(array)).astype(float)
    return values[raw.is_view] if raw.is_view is not None and len(values) == len(raw.is_view) else values
