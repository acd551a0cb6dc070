"""The options of `read_scan`, checked, and completed from a TOML file."""

import difflib
import math
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .kinds import KINDS
from .raw import AngleList, listing
from .text import read_text
from .units import angle_unit

LENGTHS = ("bin_size", "slice_spacing", "source_to_origin", "source_to_detector")

_CHOICES = {"kind": KINDS, "angle_unit": ("degrees", "radians"), "detector": ("flat", "arc")}
_TEXTS = ("dataset", "layout", "unit")
_KEYS = (*LENGTHS, *_CHOICES, *_TEXTS, "axis", "angles", "flats", "darks")


@dataclass
class Options:
    """The `values` that were given, and for each that names a file the folder that it is relative to."""

    values: dict[str, Any] = field(default_factory=dict)
    folders: dict[str, Path] = field(default_factory=dict)

    def get(self, key: str) -> Any:
        return self.values.get(key)

    def folder(self, key: str) -> Path:
        return self.folders.get(key, Path())


def gather_options(toml: Path | None, given: dict[str, Any]) -> Options:
    """Return the options that are not None, over those of the TOML file."""
    options = Options()
    if toml is not None:
        for key, value in _read_toml(toml).items():
            options.values[key], options.folders[key] = _checked(key, value, f"{key} in {toml}"), toml.parent
    for key, value in given.items():
        if value is not None:
            options.values[key] = _checked(key, value, f"{key}= (--{key.replace('_', '-')})")
            options.folders.pop(key, None)
    return options


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        document = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(
            f'{path} is not valid TOML: {error}. Write lines such as bin_size = 0.2 and unit = "mm", with decimal '
            "points and straight quotes, and file names with / or in single quotes."
        ) from None
    values: dict[str, Any] = {}
    # Headings such as [geometry] only group the keys.
    for heading, table in document.items():
        for name, value in table.items() if isinstance(table, dict) else [(heading, table)]:
            key = name.lower().replace("-", "_")
            if key not in _KEYS:
                close = difflib.get_close_matches(key, _KEYS, 1)
                hint = f"Did you mean {close[0]!r}?" if close else f"The keys are {listing(_KEYS, len(_KEYS))}."
                raise ValueError(f"{path} has the unknown key {name!r}. {hint}")
            if key in values:
                raise ValueError(f"{path} gives {key} twice. Remove one.")
            values[key] = value
    if not values:
        raise ValueError(f"{path} holds no settings. Write lines such as bin_size = 0.2, or leave the file out.")
    angles = values.get("angles", "")
    if not isinstance(angles, str):
        if not (isinstance(angles, list) and angles and all(type(angle) in (int, float) for angle in angles)):
            raise ValueError(f'angles in {path} must be a list of degrees, a range such as "0:180", or a file\'s name.')
        values["angles"] = AngleList(np.array(angles, float), "degrees", str(path))
    return values


def _checked(key: str, value: Any, name: str) -> Any:
    if key in (*LENGTHS, "axis"):
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not math.isfinite(number) or (key != "axis" and number <= 0):
            raise ValueError(f"{name} must be a {'' if key == 'axis' else 'positive '}number, but is {value!r}.")
        return number
    if key in _CHOICES:
        word = str(value).strip().lower().replace("_", "-").replace(" ", "-")
        word = angle_unit(word) or word
        if word not in _CHOICES[key]:
            raise ValueError(f"{name} must be one of {listing(_CHOICES[key])}, but is {value!r}.")
        return word
    if key == "layout" and isinstance(value, list | tuple):
        return ",".join(map(str, value))
    if key in _TEXTS and not (isinstance(value, str) and value.strip()):
        raise ValueError(f"{name} must be a text that is not empty, but is {value!r}.")
    return value.strip() if key in _TEXTS else value
