"""The TOML file that describes a scan."""

import difflib
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..limits import DEEPEST, LARGEST_TOML, MOST_KEYS, MOST_LINES, read_text
from ..raw import AngleList, listing

# Only a file has these, since it stands for one scan where an option serves any.
FILE_KEYS = ("projections", "views", "first_angle", "angle_step", "open_beam_percentile")

_SYNONYMS = {"pixel_size": "bin_size", "axis_column": "axis"}
_STRING_OR_COMMENT = re.compile(
    r"""#.*|"{3}(?s:\\.|.)*?(?:"{3,5}|\Z)|'{3}(?s:.)*?(?:'{3,5}|\Z)|"(?:\\.|[^"\\\n])*+"?|'[^'\n]*+'?"""
)
_LONGEST_NAME = 100  # characters of a key that are compared and quoted
_COMMON_WORDS = {"shape", "dtype"}  # keys that a table about something else may have too
_USUAL_NAME = "geometry.toml"


def geometry_file_of(path: Path) -> Path | None:
    """Return the TOML file that `path` is, that its folder holds, or that lies beside it and names it."""
    if path.is_dir():
        return path / _USUAL_NAME if (path / _USUAL_NAME).is_file() else None
    if path.suffix.lower() == ".toml":
        return path
    beside = sorted(path.parent.glob("geometry*.toml")) if path.is_file() else []
    return next((file for file in beside if _names(file, path)), None)


def read_geometry_file(path: Path, keys: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """Return the values of these keys and of `FILE_KEYS`, and the headings of tables about other things."""
    known = (*keys, *FILE_KEYS, *_SYNONYMS)
    values: dict[str, Any] = {}
    foreign = []
    # Headings such as [geometry] only group the keys.
    for heading, table in parse_toml(path).items():
        if isinstance(table, dict) and table and _is_foreign(table, known):
            foreign.append(heading)
            continue
        for name, value in table.items() if isinstance(table, dict) else [(heading, table)]:
            if (key := _key(name)) not in known:
                close = difflib.get_close_matches(key, known, 1)
                hint = f"Did you mean {close[0]!r}?" if close else f"The keys are {listing(known, len(known))}."
                raise ValueError(f"{path} has the unknown key {name[:_LONGEST_NAME]!r}. {hint}")
            if (key := _SYNONYMS.get(key, key)) in values:
                raise ValueError(f"{path} gives {key} twice. Remove one.")
            values[key] = value
    if not values:
        raise ValueError(f"{path} holds no settings. Write lines such as bin_size = 0.2, or leave the file out.")
    if "angles" in values and {"first_angle", "angle_step"} & set(values):
        raise ValueError(f"{path} gives angles, and also first_angle or angle_step. Remove one or the other.")
    angles = values.get("angles", "")
    if not isinstance(angles, str):
        if not (isinstance(angles, list) and angles and all(type(angle) in (int, float) for angle in angles)):
            raise ValueError(f'angles in {path} must be a list of degrees, a range such as "0:180", or a file\'s name.')
        values["angles"] = AngleList(np.array(angles, float), "degrees", str(path))
    return values, foreign


def parse_toml(path: Path, example: str = "bin_size = 0.2") -> dict[str, Any]:
    _check_limits(path, text := read_text(path, LARGEST_TOML))
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise ValueError(
            f'{path} is not valid TOML: {error!s:.200}. Write lines such as {example} and unit = "mm", with '
            "decimal points and straight quotes, and file names with / or in single quotes."
        ) from None


def _check_limits(path: Path, text: str) -> None:
    """Refuse what would take the parser long, since its time grows with the square of a key's parts."""
    if sum(map(text.count, "\"'#")) > 2 * MOST_LINES:
        raise ValueError(f"{path} has more than the limit of {MOST_LINES:,} texts and comments.")
    bare = _STRING_OR_COMMENT.sub("", text)
    marks = np.frombuffer(bare.encode(), np.uint8)
    depths = np.cumsum(np.isin(marks, list(b"[{")).astype(np.int32) - np.isin(marks, list(b"]}")))
    if depths.max(initial=0) > DEEPEST or re.search(rf"\.(?:[^.,=\n]*+\.){{{DEEPEST - 1}}}", bare):
        raise ValueError(f"{path} nests keys, tables or lists deeper than the limit of {DEEPEST}. Write plain keys.")
    if sum(map(bare.count, "=[{")) > MOST_KEYS or bare.count(",") > MOST_LINES:
        raise ValueError(
            f"{path} has more than the limit of {MOST_KEYS:,} keys and tables, or of {MOST_LINES:,} values. "
            "Save long lists as .npy."
        )


def _names(file: Path, scan: Path) -> bool:
    try:
        return parse_toml(file).get("projections") == scan.name
    except ValueError:  # nobody asked for this file
        return False


def _key(name: str) -> str:
    return name[:_LONGEST_NAME].lower().replace("-", "_")


def _is_foreign(table: dict[str, Any], known: Sequence[str]) -> bool:
    """Tell a user's own notes from settings, of which some may be misspelt."""
    names = [_key(name) for name in table]
    misspelt = sum(bool(difflib.get_close_matches(name, known, 1)) for name in names[:100])
    return len(names) > 1 and not (set(names) - _COMMON_WORDS) & set(known) and 2 * misspelt < min(len(names), 100)
