"""HDF5 files in the Data Exchange layout."""

import math
import posixpath
import re

import numpy as np

from ...units import angle_unit, convert, length_unit
from ..arrays import is_real, whole
from ..raw import ANGLE_NAME, PROJECTIONS, AngleList, RawScan, Shifts, listing
from ..roles import role_of_name
from ..scales import apply_scales
from .hdf5_scales import scales_of
from .hdf5_tree import Dataset, Tree
from .named import choose_dataset, distinct, scalar, scan_among

_AXES = {"y": "slices", "x": "bins"}
_INSTRUMENT = r"measurement(?:_\d+)?/instrument/"
_DETECTOR = r"detector(?:_\d+)?/"
_OBJECTIVE = rf"(?:detection_system/|{_DETECTOR})?objective(?:_\d+)?/"
_LARGEST_PIXEL = 5e-3  # metres; a larger number without a unit is in some other one
_PLAN = r"(?:.*/)?(?:acquisition|setup)/(?:.*/)?"
_START = _PLAN + "(?:rotation_start(?:_angle)?|rotation/start)"
_STEP = _PLAN + "(?:angular_step|rotation_step|rotation/step)"
_END = _PLAN + "(?:rotation_end(?:_angle)?|rotation/end)"


def exchanges_in(tree: Tree) -> list[str]:
    return [name for name in [*tree.datasets, *tree.missing] if re.fullmatch(r"exchange(_?\d+)?/data", name)]


def read_exchange(tree: Tree, exchanges: list[str], dataset: str | None) -> RawScan:
    if not (present := [name for name in exchanges if name in tree.datasets]):
        raise tree.missing_error(exchanges)
    name = choose_dataset(tree.path, dataset, present, tree.datasets)
    group = posixpath.dirname(name)
    if lost := [part for part in (f"{group}/data_white", f"{group}/data_dark") if part in tree.missing]:
        raise tree.missing_error(lost)
    raw = scan_among("Data Exchange HDF5", tree.path, tree.datasets, name)
    raw.usual_order, raw.unusable_angles = PROJECTIONS, []
    axes = _read_axes(raw, tree.attribute(name, "axes"))
    views = raw.data.shape[(raw.order or PROJECTIONS).index("views")]
    _read_pixel(raw, tree)
    # Without the attribute the order stays a mere custom, which the number of angles may overrule.
    order = raw.order
    apply_scales(raw, scales_of(tree, name, axes))
    raw.order = order
    _read_angles(raw, tree, group, views)
    _read_shifts(raw, tree, group)
    _warn(raw, tree, views)
    return raw


def _read_axes(raw: RawScan, attribute: str) -> tuple[str, ...]:
    """Set the order of the dimensions, and return the names of their scales."""
    usual = ("theta", "y", "x")[:: 1 if len(raw.data.shape) == 3 else 2]
    axes = tuple(re.findall(r"\w+", attribute))
    order = tuple("views" if ANGLE_NAME.search(axis) else _AXES.get(axis, "") for axis in axes)
    if sorted(order) == sorted(PROJECTIONS[:: 1 if len(raw.data.shape) == 3 else 2]):
        raw.order = order
        return axes
    if axes:
        raw.refuse("axes", f"the order {attribute[:40]!r} of the axes", "layout")
    return usual


def _read_angles(raw: RawScan, tree: Tree, group: str, views: int) -> None:
    """Take theta, or else another record of the rotation. Say why, before the format's 0:180 takes their place."""
    theta = f"{group}/theta"
    raw.angles = [theta] if theta in raw.lists else [name for name in raw.angles if name.startswith(f"{group}/")]
    if theta in tree.missing:
        raw.unusable_angles.append(f"{theta} links to {tree.missing[theta]}, which is missing.")
        return
    if any(np.ptp(raw.lists[name].values) != 0 for name in raw.angles):
        return
    named = [name for name in tree.datasets if _is_about_angles(name) and name not in raw.angles]
    fitting = [name for name in named if name in raw.lists and len(raw.lists[name].values) == views]
    moving = [name for name in distinct(raw.lists, fitting) if np.ptp(raw.lists[name].values) > 0]
    if len(moving) == 1:
        raw.add_record(moving[0], raw.lists[moving[0]])
    elif (planned := _planned_angles(raw, tree, views)) is not None:
        raw.add_record(planned.origin, planned)
    else:
        raw.usual_angles = "0:180"
        named += [key for place in (group, f"{group}/data") for key in tree.file[place].attrs if _is_about_angles(key)]
        if named:
            raw.unusable_angles.append(f"It has {listing(named, 4)}, but no one list of a number for each view.")


def _is_about_angles(name: str) -> bool:
    return bool(ANGLE_NAME.search(name)) and role_of_name(posixpath.basename(name)) is None


def _planned_angles(raw: RawScan, tree: Tree, views: int) -> AngleList | None:
    """Return the angles that the acquisition's setup gives by their start, and their step or their end."""
    fields = [_find(tree, pattern) for pattern in (_START, _STEP, _END)]
    start, step, end = map(scalar, fields)
    if start is None or not (step or (end is not None and end != start)):
        return None
    unit = next(filter(None, (angle_unit(field.units) for field in fields if field)), "degrees")
    if not step and end is not None:
        # The format's own example has 1441 views from 0 to 180, so an odd number is taken to include the end.
        step = (end - start) / (views - views % 2 or 1)
        raw.warnings.append(
            f"the file gives only the first angle and the last, {start:g} and {end:g}. The last is taken to be "
            f"{'included' if views % 2 else 'left out'}; angles= (--angles) gives others."
        )
    return AngleList(start + (step or 0) * np.arange(views), unit, "the acquisition's setup")


def _read_pixel(raw: RawScan, tree: Tree) -> None:
    """The size of a pixel at the sample, where a file has it, comes before what the camera and its lens give."""
    sides = [_pixel_side(tree, axis) for axis in "xy"]
    if not (across := sides[0] or sides[1]):
        return
    (width, field), (height, height_field) = across, sides[1] or across
    unit = length_unit(field.units)
    if field.units is None and (scalar(field) or 0) < _LARGEST_PIXEL:
        unit = "m"
        raw.assumed["unit"] = f"m, the format's default, since {field.name} has none"
    elif unit is None:
        raw.warnings.append(
            f"{field.name} is {scalar(field):g}, in no unit that is known or likely. Give it with unit= (--unit)."
        )
    raw.set_pixel(width, convert(height, height_field.units, unit), unit)


def _pixel_side(tree: Tree, axis: str) -> tuple[float, Dataset] | None:
    """Return one side of a stored pixel at the sample, and the field in whose unit it is."""

    def field(pattern: str) -> tuple[float, Dataset] | None:
        found = _find(tree, _INSTRUMENT + pattern)
        return (value, found) if found and (value := scalar(found) or 0) > 0 else None

    def sided(name: str) -> tuple[float, Dataset] | None:
        return field(f"{_DETECTOR}(?:{name}_{axis}|{axis}_{name})") or field(_DETECTOR + name)

    binning, lens = (found[0] if found else 1.0 for found in (sided("binning"), field(_OBJECTIVE + "magnification")))
    camera, resolution = sided("pixel_size"), field(_OBJECTIVE + "resolution")
    if not (actual := resolution or sided("actual_pixel_size")):
        return camera and (camera[0] * binning / lens, camera[1])
    # Some beamlines state it for the camera's own pixels, before their binning.
    if camera and math.isclose(convert(camera[0], camera[1].units, actual[1].units) / lens, actual[0], rel_tol=0.02):
        return actual[0] * binning, actual[1]
    if resolution and (across := field(f"{_DETECTOR}(?:binning_x|x_binning)")):  # which holds along x
        return resolution[0] * binning / across[0], resolution[1]
    return actual


def _read_shifts(raw: RawScan, tree: Tree, group: str) -> None:
    fields = [tree.datasets.get(f"{group}/data_shift_{axis}") for axis in "xy"]
    columns = {}
    for side, (key, field) in enumerate(zip(("bin_size", "slice_spacing"), fields, strict=True)):
        if field is None:
            continue
        is_length = length_unit(field.units) is not None
        if not is_real(field) or len(field.shape) != 1 or (is_length and "unit" not in raw.geometry):
            raw.refuse(field.name, field.name, advice="It must be a list of pixels, or of lengths with a pixel size.")
            continue
        pixel = convert(float(raw.geometry[key]), raw.geometry["unit"], field.units) if is_length else 1
        columns[side] = whole(field) / pixel
    raw.shifts = Shifts.of(columns, f"{group}/data_shift")


def _warn(raw: RawScan, tree: Tree, views: int) -> None:
    exposures = _find(tree, f"{_INSTRUMENT}{_DETECTOR}exposure_time")
    if exposures and is_real(exposures) and exposures.shape == (views,):
        raw.check_exposures(exposures.name, whole(exposures))
    if basis := _find(tree, f"{_INSTRUMENT}{_DETECTOR}basis_vectors"):
        raw.ignore(basis.name, "The detector is taken to be upright and to face the beam.")
    source = _find(tree, f"{_INSTRUMENT}source/distance")
    if source and "unit" in raw.geometry and (distance := abs(scalar(source) or 0)):
        pixel = convert(float(raw.geometry["bin_size"]), raw.geometry["unit"], source.units or "m")
        if (raw.data.shape[-1] / 2) ** 2 * pixel / distance > 0.5:  # the bins by which a ray strays from a parallel one
            raw.refuse(source.name, f"a near source in {source.name}", "source_to_origin", "beam")


def _find(tree: Tree, pattern: str) -> Dataset | None:
    matches = re.compile(pattern).fullmatch
    return next((array for name, array in tree.datasets.items() if matches(name)), None)
