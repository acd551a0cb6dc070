"""Units of length and angle, in the many ways that files spell them."""

import math
import re
import unicodedata

import numpy as np

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "angstrom": 1e-10, "pm": 1e-12, "inch": 0.0254}
_PREFIXES = {"": "m", "centi": "cm", "milli": "mm", "micro": "um", "nano": "nm", "pico": "pm"}
_SPELLINGS = {"micron": "um", "μm": "um", "\\u00b5m": "um", "å": "angstrom", "ångström": "angstrom", "in": "inch"}
_SPELLINGS |= {prefix + metre: unit for prefix, unit in _PREFIXES.items() for metre in ("meter", "metre")}


def length_unit(text: object) -> str | None:
    """Return the short name of a unit of length, or None if the text is not one."""
    name = unicodedata.normalize("NFKC", str(text)).strip().lower().rstrip(".").removesuffix("s")
    name = _SPELLINGS.get(name, name)
    return name if name in _METRES else None


def convert(length: float, unit: object, to: object) -> float:
    """Convert a length. If either unit is unknown the two are taken to be the same."""
    unit, to = length_unit(unit), length_unit(to)
    return length if unit is None or to is None or unit == to else length * _METRES[unit] / _METRES[to]


def angle_unit(text: object) -> str | None:
    """Return "degrees" or "radians" if a unit or a column's name mentions one, as "theta_rad" does."""
    words = re.findall(r"°|[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(text)).lower())
    if {"°", "deg", "degs", "degree", "degrees"} & set(words):
        return "degrees"
    return "radians" if {"rad", "rads", "radian", "radians"} & set(words) else None


def stated_angles(values: np.ndarray, *texts: str) -> tuple[np.ndarray, str | None]:
    """Return angles with their unit, by the first text that mentions one. Milliradians become radians."""
    for text in texts:
        if re.search(r"(?<![a-z])(?:m_?|milli)rad", text, re.I):
            return values / 1000, "radians"
        if unit := angle_unit(text):
            return values, unit
    return values, None


def is_within_a_turn(angles: np.ndarray) -> bool:
    """Tell whether angles of no stated unit are small enough to be radians."""
    return bool(0 < np.ptp(angles) <= 2.02 * math.pi and np.abs(angles).max() <= 4 * math.pi)


def in_degrees(angles: np.ndarray, unit: str | None) -> np.ndarray:
    return np.rad2deg(angles) if unit == "radians" or (unit is None and is_within_a_turn(angles)) else angles
