"""The options of `read_scan`, checked, and completed from a TOML file."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..units import angle_unit
from .limits import LONGEST_AXIS
from .raw import KINDS, AngleList, Obstacle, ScanError, listing
from .text.geometry_files import read_geometry_file

LENGTHS = ("bin_size", "row_size", "slice_spacing", "source_to_origin", "source_to_detector")
DETECTOR_POSE = ("axis", "central_row", "roll", "tilt", "lean", "rise")

_CHOICES = {
    "kind": KINDS,
    "angle_unit": ("degrees", "radians"),
    "beam": ("parallel", "fan", "cone"),
    "detector": ("flat", "arc"),
    "rotation": ("as-given", "reversed"),
}
_TEXTS = ("dataset", "layout", "unit")
_BINARY = ("shape", "dtype", "header_bytes")
_KEYS = (*LENGTHS, *DETECTOR_POSE, *_CHOICES, *_TEXTS, "angles", "flats", "darks", "tilt_axis", *_BINARY)
_KEYS += ("ignore_fields", "matrices")
_SIGNED = (*DETECTOR_POSE, "tilt_axis", "first_angle", "angle_step")
_LARGEST = {"views": LONGEST_AXIS, "open_beam_percentile": 100}


@dataclass
class Options:
    """The `values` that were given, and for each that names a file the folder that it is relative to.

    `notes` say what was taken from a TOML file, and what was not. `folders` has the keys that come from it, whose
    lengths are in `file_unit`.
    """

    values: dict[str, Any] = field(default_factory=dict)
    folders: dict[str, Path] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)
    file_unit: str | None = None

    def get(self, key: str) -> Any:
        return self.values.get(key)

    def folder(self, key: str) -> Path:
        return self.folders.get(key, Path())


def gather_options(toml: Path | None, given: dict[str, Any]) -> Options:
    """Return the options that are not None, over those of the TOML file."""
    options = Options()
    if toml is not None:
        values, foreign = read_geometry_file(toml, _KEYS)
        for key, value in values.items():
            options.values[key], options.folders[key] = _checked(key, value, f"{key} in {toml}"), toml.parent
        options.notes["geometry"] = toml.name + "".join(f", without its table [{name}]" for name in foreign)
        options.file_unit = options.get("unit")
        _step_angles(options, toml)
    for key, value in given.items():
        if value is not None:
            options.values[key] = _checked(key, value, f"{key}= (--{key.replace('_', '-')})")
            options.folders.pop(key, None)
    return options


def clear_obstacles(obstacles: list[Obstacle], options: Options) -> list[str]:
    """Raise for the first that the user has not overridden. Otherwise empty the list, and return warnings of them."""
    warnings = []
    for name, sentence, replacements in obstacles:
        choices = [option.partition("=")[::2] for option in replacements]
        if any(options.get(key) is not None and (not value or options.get(key) == value) for key, value in choices):
            continue
        if name and name.casefold() in (options.get("ignore_fields") or ()):
            warnings.append(f"{name} is ignored, as was asked: {sentence}")
            continue
        flags = " or ".join(f"{key}={value and repr(value)} (--{key.replace('_', '-')})" for key, value in choices)
        ways = [f"{flags} in its place"] * bool(flags)
        ways += [f"ignore_fields={name!r} (--ignore-fields) to do without it"] * bool(name)
        raise ScanError(f"{sentence} {'Give' if name else 'Or give'} {', or '.join(ways)}.")
    obstacles.clear()
    return warnings


def _step_angles(options: Options, toml: Path) -> None:
    first, step, views = (options.get(key) for key in ("first_angle", "angle_step", "views"))
    if first is None and step is None:
        return
    if not step or views is None:
        raise ValueError(f'{toml} needs both views and an angle_step that is not 0, or else angles = "0:360".')
    options.values["angles"] = AngleList((first or 0.0) + step * np.arange(views), "degrees", toml.name)


def _checked(key: str, value: Any, name: str) -> Any:
    if key in (*LENGTHS, *_SIGNED, *_LARGEST):
        return _number(key, value, name)
    if key in _CHOICES:
        word = str(value).strip().lower().replace("_", "-").replace(" ", "-")
        word = angle_unit(word) or word
        if word not in _CHOICES[key]:
            raise ValueError(f"{name} must be one of {listing(_CHOICES[key])}, but is {value!r}.")
        return word
    if key in _BINARY:
        return {"shape": _shape, "dtype": _dtype, "header_bytes": _byte_count}[key](value, name)
    if key == "ignore_fields":
        names = value if isinstance(value, list | tuple | set) else str(value).split(",")
        return {str(name).strip().casefold() for name in names}
    if key == "layout" and isinstance(value, list | tuple):
        return ",".join(map(str, value))
    if key not in (*_TEXTS, "projections"):
        return value
    if not (isinstance(value, str) and value.strip()):
        raise ValueError(f"{name} must be a text that is not empty, but is {value!r}.")
    return value.strip()


def _shape(value: Any, name: str) -> tuple[int, ...]:
    words = re.split(r"[\sx×*,;]+", value.strip(" ()[],")) if isinstance(value, str) else value
    if not isinstance(words, list | tuple) or not all(re.fullmatch(r"[0-9]{1,18}", str(word)) for word in words):
        raise ValueError(f"{name} must be whole numbers such as 360,1024,1024, but is {value!r:.80}.")
    return tuple(map(int, words))


def _dtype(value: Any, name: str) -> np.dtype:
    # To NumPy "float" and "int" have 64 bits, but to those who write raw files they mostly have 32.
    is_sized = not isinstance(value, str) or re.fullmatch(r"[<>=|]?[uif][1248]|(?:u?int|float)\d\d?", value.strip())
    try:
        if is_sized and (dtype := np.dtype(value.strip() if isinstance(value, str) else value)).kind in "uif":
            return dtype
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"{name} must be a type such as 'uint16' or 'float32', or '>u2' if big-endian, but is {value!r:.80}."
    )


def _byte_count(value: Any, name: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", str(value).strip()):
        raise ValueError(f"{name} must be a whole number that is not negative, but is {value!r:.80}.")
    return int(value)


def _number(key: str, value: Any, name: str) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or (key not in _SIGNED and number <= 0):
        raise ValueError(f"{name} must be a {'' if key in _SIGNED else 'positive '}number, but is {value!r}.")
    if number > _LARGEST.get(key, math.inf):
        raise ValueError(f"{name} must be at most {_LARGEST[key]:,}, but is {value!r}.")
    if key == "views" and not number.is_integer():
        raise ValueError(f"{name} must be a whole number, but is {value!r}.")
    return int(number) if key == "views" else number
