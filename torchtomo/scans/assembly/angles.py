"""Settle a scan's angles: from an option, from its file, or from a list beside it."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...geometry.values import as_table
from ...io.readers.arrays import Frames
from ...io.readers.matching import agree, match_files, places
from ...io.readers.raw import AngleList, RawScan, Series, listing
from ...io.readers.text.angle_files import angle_files_near, logs_near, read_angle_file
from ...io.units import in_degrees, is_within_a_turn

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
    angles = _own_angles(unit, raw, path) if given is None else _given_angles(given, unit, raw, folder)
    frames = raw.data.shape[0]
    if raw.has_closing_view and (frames not in angles.counts if angles.counts else ".." not in str(given)):
        _drop_closing_view(raw)
        angles = _given_angles(given, unit, raw, folder)

    def radians(views: int) -> np.ndarray:
        values = angles.radians(views)
        _compare_with_own(np.rad2deg(values), raw)
        if raw.turns_object:
            raw.found["sense"] = "the file's angles turn the object, so the beam has their negatives"
        return 0.0 - values if raw.turns_object else values

    return angles._replace(radians=radians)


def _drop_closing_view(raw: RawScan) -> None:
    raw.data = Frames(raw.data, np.arange(raw.data.shape[0] - 1))
    raw.assumed["last image"] = "left out, since it only closes the scan"
    if raw.series and raw.series.numbers is not None:
        raw.series = Series(raw.series.names[:-1], raw.series.numbers[:-1], None)
    if raw.shifts:
        raw.shifts = raw.shifts._replace(pixels=raw.shifts.pixels[:-1])


def _given_angles(given: Any, unit: str | None, raw: RawScan, folder: Path) -> Angles:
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
    rows = slice(int(start) if start else None, int(stop) if stop else None)
    if not len(found.values[rows]):
        raise ValueError(f"{text!r} chooses none of the {len(found.values)} angles of that file.")
    return _from_list(found._replace(values=found.values[rows], labels=found.labels[rows]), unit, raw)


def _own_angles(unit: str | None, raw: RawScan, path: Path) -> Angles:
    raw.angles = [name for name in raw.angles if _moves(raw.lists[name], raw)]
    candidates = raw.angles or [str(file) for file in angle_files_near(path)]
    if len(candidates) > 1:
        raise ValueError(f"the angles of {path} may be any of {listing(candidates)}. Choose with angles= (--angles).")
    if raw.angles:
        return _from_list(raw.lists[raw.angles[0]], unit, raw)
    if candidates:
        raw.assumed["angles"] = f"those in {candidates[0]}, which lies beside the scan; angles= (--angles) gives others"
        raw.files.append(Path(candidates[0]).absolute())
        return _from_list(read_angle_file(Path(candidates[0])), unit, raw)
    own = raw.lists.get(raw.usual_angles or "")
    if own is not None and not _moves(own, raw):
        own = raw.usual_angles = None
    if own is not None and not own.is_doubtful:
        return _from_list(own, unit, raw)
    if len(logs := logs_near(path)) > 1:
        raise ValueError(
            f"the angles of {path} may be in any of {listing(log.origin for log in logs)}. "
            "Choose with angles= (--angles)."
        )
    if logs:
        raw.assumed["angles"] = (
            f"those in {logs[0].origin}, which lies beside the scan; angles= (--angles) gives others"
        )
        raw.files.append(Path(logs[0].origin).absolute())
        return _from_list(logs[0], unit, raw)
    if own is not None:
        raw.warnings.append(
            f"the numbers in {own.origin} are taken for the angles, though nothing says that they are. "
            "If not, give angles= (--angles)."
        )
        return _from_list(own, unit, raw)
    passed_over = "".join(f" {sentence}" for sentence in raw.unusable_angles)
    if not raw.usual_angles:
        raise ValueError(
            f"{path} holds an array of shape {raw.data.shape} but no angles{' that can be used' * bool(passed_over)}. "
            f"Give angles= (--angles): {_HOW}.{passed_over}"
        )
    raw.assumed["angles"] = f"{raw.usual_angles}, as usual for {raw.format}; angles= (--angles) gives others"
    raw.guesses_angles = True
    if passed_over:
        raw.warnings.append(
            f"the file's angles cannot be used, so {raw.usual_angles} is assumed.{passed_over} "
            "Give the right ones with angles= (--angles)."
        )
    return _given_angles(raw.usual_angles, None, raw, path)


def _moves(angles: AngleList, raw: RawScan) -> bool:
    """Tell a record of the rotation from a field that nobody filled in, and note the latter."""
    values = _of_views(angles.values, raw)
    if not len(values) or np.ptp(values) != 0:
        return True
    raw.unusable_angles.append(f"In {angles.origin}, every view has the angle {values[0]:g}.")
    return False


def _compare_with_own(degrees: np.ndarray, raw: RawScan) -> None:
    """Warn if a header, or the files' names, give the views other angles than those that were taken."""
    for own in raw.records:
        theirs = in_degrees(own.values, own.unit)
        is_comparable = len(theirs) == len(degrees) and 0 < np.ptp(theirs) < math.inf and not own.is_doubtful
        if is_comparable and not agree(degrees, theirs):
            view = np.abs(degrees - theirs).argmax()
            raw.warnings.append(
                f"the angles disagree with those in {own.origin}: view {view} is taken to be at {degrees[view]:g}°, "
                f"and is there at {theirs[view]:g}°. Check their order, or choose with angles= (--angles)."
            )


def _of_views(values: np.ndarray, raw: RawScan) -> np.ndarray:
    return values[raw.is_view] if raw.is_view is not None and len(values) == len(raw.is_view) else values


def _from_range(match: re.Match[str], raw: RawScan) -> Angles:
    start, stop, closed = float(match[1]), float(match[3]), match[2] == ".."
    step = float(match[4]) if match[4] else None
    intervals = 1.0 if step is None else (stop - start) / step if step else 0.0
    if start == stop or not math.isfinite(stop - start) or not 0 < intervals < math.inf:
        raise ValueError(f"the range of angles {match[0]!r} is empty. It is START:STOP or START:STOP:STEP, in degrees.")
    # With a step, the number of views tells whether the end was measured.
    counts = set() if step is None else {math.ceil(intervals - 1e-6), math.floor(intervals + 1e-6) + 1}
    series = raw.series
    place = None if series is None else places(series)
    if place is not None and place.max() + 1 in counts:
        counts.add(len(place))

    def spread(views: int) -> np.ndarray:
        return np.linspace(start, stop, views, endpoint=closed) if step is None else start + step * np.arange(views)

    def radians(views: int) -> np.ndarray:
        if counts and views not in counts:
            raise ValueError(
                f"the range {match[0]!r} has {min(counts)} angles, but the scan has {views} views. "
                "It is START:STOP:STEP; leave out the step to spread the views evenly."
            )
        degrees, how = spread(views), "evenly spaced"
        if series and place is not None and views == len(place) and (not counts or place.max() + 1 in counts):
            numbered = spread(place.max() + 1)[place]
            if series.degrees is None or agree(numbered, series.degrees) or not agree(degrees, series.degrees):
                degrees, how = numbered, how if place.max() < views else f"{how} but for the missing files"
        elif series and series.numbers is not None and place is None and views == len(series.numbers):
            raw.assumed["spacing of the views"] = "even, though that of the files' numbers is not"
        raw.found["angles"] = f"{views} from {degrees[0]:g}° to {degrees[-1]:g}°, {how}"
        return np.deg2rad(degrees)

    return Angles(counts, radians)


def _from_list(angles: AngleList, unit: str | None, raw: RawScan) -> Angles:
    values, origin = _of_views(angles.values, raw), angles.origin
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
    runs = [range(len(values))[rows] for rows, _ in options.values()]
    match = raw.series and match_files(raw.series, np.rad2deg(values), angles.labels, runs)
    # The files may also be sinograms, of which the list fits another dimension.
    if match and match.warning and set(options) & set(raw.data.shape[1:]):
        match = None

    def radians(views: int) -> np.ndarray:
        if match and views == len(match.rows):
            chosen = values[match.rows]
            raw.warnings += [match.warning] if match.warning else []
            if not np.array_equal(chosen, values):
                raw.assumed["rows of the angles"] = match.reason
        elif views in options:
            rows, reason = options[views]
            chosen = values[rows]
            if reason:
                raw.assumed["rows of the angles"] = (
                    f"{rows.start} to {rows.stop - 1} (from 0) of {len(values)}: {reason}"
                )
        elif angles.title and views == len(values) + 1:
            raise ValueError(
                f"{origin} has {len(values)} angles for {views} views, and its {angles.title} was taken for a title. "
                "If that is the first view, correct its angle."
            )
        else:
            raise ValueError(
                f"{origin} has {len(values)} angles, but the scan of shape {raw.data.shape} has {views} views. Choose "
                f"rows with angles= (--angles), as in 'angles.txt[0:{views}]', or give layout= (--layout)."
            )
        raw.found["angles"] = f"{views} from {np.rad2deg(chosen[0]):g}° to {np.rad2deg(chosen[-1]):g}°, in {origin}"
        return chosen

    return Angles({*options, *([len(match.rows)] if match else [])}, radians)


def _in_radians(values: np.ndarray, unit: str | None, origin: str, raw: RawScan) -> np.ndarray:
    within_a_turn = is_within_a_turn(values)
    if unit is None:
        unit = "radians" if within_a_turn else "degrees"
        raw.assumed["unit of the angles"] = f"{unit}, by their range; angle_unit= (--angle-unit) says otherwise"
    elif unit == "degrees" and within_a_turn:
        raw.warnings.append(
            f"the angles in {origin} span only {np.ptp(values):.3g}°. If they are radians, say so with angle_unit= "
            "(--angle-unit)."
        )
    return np.deg2rad(values) if unit == "degrees" else values
