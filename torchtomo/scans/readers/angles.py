"""Settle a scan's angles: from an option, from its file, or from a list beside it."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...geometry.values import as_table
from .angle_files import angle_files_near, read_angle_file
from .raw import AngleList, RawScan, listing

_NUMBER = r"\s*([-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_RANGE = re.compile(rf"{_NUMBER}(:|\.\.){_NUMBER}(?::{_NUMBER})?")
_CHOICE = re.compile(r"(.+?)(?:\[([^\[\]:]+)\])?(?:\[(-?\d*):(-?\d*)\])?", re.S)
_HOW = "a range in degrees such as '0:180' (end left out) or '0..360' (end included), or a text file"


class Angles(NamedTuple):
    """Angles that wait for the number of views: `counts` are those that they would fit, or empty for any."""

    counts: set[int]
    radians: Callable[[int], np.ndarray]


def find_angles(given: Any, unit: str | None, raw: RawScan, path: Path, folder: Path) -> Angles:
    """Return the angles that the option gives, or else the scan's own. A file's name is relative to `folder`."""
    if given is None:
        return _own_angles(unit, raw, path)
    if not isinstance(given, str | Path | AngleList):
        values = np.atleast_1d(as_table("angles", given).detach().cpu().double().numpy().squeeze())
        if values.ndim != 1 or not len(values):
            raise ValueError(f"angles must be a list of at least one angle, but have shape {values.shape}.")
        given = AngleList(values, "radians", "the option")
    if isinstance(given, AngleList):
        return _from_list(given, unit, raw)
    text = str(given)
    if match := _RANGE.fullmatch(text):
        return _from_range(match, raw)
    if re.fullmatch(rf"{_NUMBER}(?:,{_NUMBER})+,?", text):
        return _from_list(AngleList(np.array(text.rstrip(",").split(","), float), "degrees", "the option"), unit, raw)
    if text.strip("/") in raw.lists:
        return _from_list(raw.lists[text.strip("/")], unit, raw)
    choice = _CHOICE.fullmatch(text)
    name, column, start, stop = choice.groups() if choice and not (folder / text).is_file() else (text, *[None] * 3)
    file = folder / Path(str(name)).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"there is no file of angles {text!r}. angles= (--angles) takes {_HOW}.")
    found = read_angle_file(file, column)
    raw.files.append(file.absolute())
    rows = found.values[int(start) if start else None : int(stop) if stop else None]
    if not len(rows):
        raise ValueError(f"{text!r} chooses none of the {len(found.values)} angles of that file.")
    return _from_list(found._replace(values=rows), unit, raw)


def _own_angles(unit: str | None, raw: RawScan, path: Path) -> Angles:
    candidates = raw.angles or [str(file) for file in angle_files_near(path)]
    if len(candidates) > 1:
        raise ValueError(f"the angles of {path} may be any of {listing(candidates)}. Choose with angles= (--angles).")
    if raw.angles:
        return _from_list(raw.lists[raw.angles[0]], unit, raw)
    if candidates:
        raw.assumed["angles"] = f"those in {candidates[0]}, which lies beside the scan; angles= (--angles) gives others"
        raw.files.append(Path(candidates[0]).absolute())
        return _from_list(read_angle_file(Path(candidates[0])), unit, raw)
    if raw.usual_angles:
        raw.assumed["angles"] = f"{raw.usual_angles}, as usual for {raw.format}; angles= (--angles) gives others"
        return find_angles(raw.usual_angles, None, raw, path, path)
    raise ValueError(f"{path} holds an array of shape {raw.data.shape} but no angles. Give angles= (--angles): {_HOW}.")


def _from_range(match: re.Match[str], raw: RawScan) -> Angles:
    start, stop, closed = float(match[1]), float(match[3]), match[2] == ".."
    step = float(match[4]) if match[4] else None
    intervals = 1.0 if step is None else (stop - start) / step if step else 0.0
    if start == stop or not math.isfinite(stop - start) or not 0 < intervals < math.inf:
        raise ValueError(f"the range of angles {match[0]!r} is empty. It is START:STOP or START:STOP:STEP, in degrees.")
    # With a step, the number of views tells whether the end was measured.
    counts = set() if step is None else {math.ceil(intervals - 1e-6), math.floor(intervals + 1e-6) + 1}

    def radians(views: int) -> np.ndarray:
        if counts and views not in counts:
            raise ValueError(
                f"the range {match[0]!r} has {min(counts)} angles, but the scan has {views} views. "
                "It is START:STOP:STEP; leave out the step to spread the views evenly."
            )
        degrees = np.linspace(start, stop, views, endpoint=closed) if step is None else start + step * np.arange(views)
        raw.found["angles"] = f"{views} from {degrees[0]:g}° to {degrees[-1]:g}°, evenly spaced"
        return np.deg2rad(degrees)

    return Angles(counts, radians)


def _from_list(angles: AngleList, unit: str | None, raw: RawScan) -> Angles:
    values, origin = angles.values, angles.origin
    if raw.is_view is not None and len(values) == len(raw.is_view):
        values = values[raw.is_view]
    if (bad := ~np.isfinite(values)).any():
        raise ValueError(
            f"{bad.sum()} of the angles in {origin} are NaN or infinite, the first in view {bad.argmax()}. "
            "Give the right ones with angles= (--angles)."
        )
    values = _in_radians(values, unit or angles.unit, origin, raw)
    options = {len(values): (slice(None), "")}
    # Flats and darks are taken while the stage stands still, before the first view and after the last.
    moves = np.flatnonzero(np.abs(np.diff(values)) > 1e-5)
    if len(moves):
        rows = slice(int(moves[0]), int(moves[-1]) + 2)
        options.setdefault(len(values[rows]), (rows, "the others repeat the first and the last angle"))
    if angles.values[0] == len(values) - 1:
        options.setdefault(len(values) - 1, (slice(1, len(values)), "the first is their number"))

    def radians(views: int) -> np.ndarray:
        if views not in options:
            raise ValueError(
                f"{origin} has {len(values)} angles, but the scan of shape {raw.data.shape} has {views} views. Choose "
                f"rows with angles= (--angles), as in 'angles.txt[0:{views}]', or give layout= (--layout)."
            )
        rows, reason = options[views]
        if reason:
            raw.assumed["rows of the angles"] = f"{rows.start} to {rows.stop - 1} (from 0) of {len(values)}: {reason}"
        degrees = np.rad2deg(values[rows])
        raw.found["angles"] = f"{views} from {degrees[0]:g}° to {degrees[-1]:g}°, in {origin}"
        return values[rows]

    return Angles(set(options), radians)


def _in_radians(values: np.ndarray, unit: str | None, origin: str, raw: RawScan) -> np.ndarray:
    within_a_turn = 0 < np.ptp(values) <= 2.02 * math.pi and np.abs(values).max() <= 4 * math.pi
    if unit is None:
        unit = "radians" if within_a_turn else "degrees"
        raw.assumed["unit of the angles"] = f"{unit}, by their range; angle_unit= (--angle-unit) says otherwise"
    elif unit == "degrees" and within_a_turn:
        raw.warnings.append(
            f"the angles in {origin} span only {np.ptp(values):.3g}°. If they are radians, say so with angle_unit= "
            "(--angle-unit)."
        )
    return np.deg2rad(values) if unit == "degrees" else values
