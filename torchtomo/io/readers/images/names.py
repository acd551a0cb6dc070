"""What the names of a series of files say: their pattern, their counter, and perhaps their angles."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...units import angle_unit
from ..raw import ANGLE_NAME, AngleList

# Names spell -12.5 as "-12.5", "-12,5" or "m12p5". A dash may also be a mere separator.
_NUMBER = re.compile(r"(?P<sign>(?<![a-z])(?:minus|neg|plus|pos|[mp])|[-+]*)(?P<digits>\d+(?:[.,p]\d+)?)", re.I)
_MINUS = ("m", "minus", "neg")
_OTHER_UNIT = re.compile(r"[_ ]?(?:m?s|sec|min|h|k?ev|kv|[nuµmc]m|[um]a|[ck]|m?pa|k?n|x)(?![a-z])", re.I)
_LARGEST_ANGLE, _LARGEST_COUNT = 1e6, 1e15  # beyond the first lie dates and times
_USUAL_ANGLES = 720
_SPARSEST = 4  # numbers in a series for each file that is left of it


class _Column(NamedTuple):
    """The numbers at one place in all names, and the text around them in the first name."""

    values: np.ndarray
    is_whole: bool
    before: str
    after: str


def pattern_of(stem: str) -> str:
    """Return a name with a star for each number.

    Examples
    --------
    >>> pattern_of("tilt_-12.5_003"), pattern_of("tilt_m12p5")
    ('tilt_*_*', 'tilt_*')
    """
    return _NUMBER.sub("*", stem)


def split_last_number(stem: str) -> tuple[str, str]:
    """Return the name with a star for its last number, and that number."""
    *_, last = None, *_NUMBER.finditer(stem)
    if last is None:
        return stem, ""
    return f"{stem[: last.start('digits')]}*{stem[last.end() :]}", last[0]


def read_names(stems: Sequence[str]) -> tuple[np.ndarray | None, AngleList | None]:
    """Return each file's number in the series and its angle, as far as the names hold them.

    Examples
    --------
    >>> numbers, angles = read_names(["a_-30.0_2", "a_0.0_0", "a_30.0_1"])
    >>> numbers.tolist(), angles.values.tolist()
    ([2, 0, 1], [-30.0, 0.0, 30.0])
    """
    columns = [column for column in _columns(stems) if len(set(column.values)) > 1]
    counters = [column for column in columns if _counts(column)]
    counter = min(reversed(counters), key=lambda column: (np.ptp(column.values), _is_marked(column)), default=None)
    others = [column for column in columns if column is not counter and _may_be_angles(column, counter)]
    marked = [column for column in others if _is_marked(column)]
    # Alone, "tilt_0", "tilt_2" and so on are angles, while "tilt_0", "tilt_1" and so on are only counted.
    if not others and counter is not None and _is_marked(counter) and step_of(counter.values.astype(int)) != 1:
        marked = [counter]
    numbers = None if counter is None else counter.values.astype(int)
    if len(marked or others) != 1:
        return numbers, None
    column = (marked or others)[0]
    unit = _unit(column) or ("degrees" if column.is_whole else None)
    is_plain = np.ptp(column.values) > 20 and np.abs(column.values).max() <= _USUAL_ANGLES and not column.is_whole
    is_sure = bool(marked) or is_plain or column.values.min() < 0
    return numbers, AngleList(column.values, unit, "the files' names", is_doubtful=not is_sure)


def step_of(numbers: np.ndarray) -> int | None:
    """Return the step of a series of numbers from which some may be missing, or None if it has no regular one."""
    steps = np.diff(np.sort(numbers))
    step = int(np.gcd.reduce(steps))
    values, counts = np.unique(steps, return_counts=True)
    is_regular = step > 0 and values[counts.argmax()] == step and np.ptp(numbers) < _SPARSEST * step * len(numbers)
    return step if is_regular else None


def spans(numbers: Sequence[int], step: int = 1, most: int = 12) -> str:
    """Return rising numbers for a message.

    Examples
    --------
    >>> spans([17, 18, 19, 20, 55])
    '17, 18, 19, 20, 55'
    >>> spans([3, *range(10, 40)])
    '3, 10 to 39'
    """
    if len(numbers) <= most:
        return ", ".join(map(str, numbers))
    runs = np.split(np.array(numbers), np.flatnonzero(np.diff(numbers) != step) + 1)
    text = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[: 4 * most])
    return text + (" and more" if len(runs) > 4 * most else "")


def _columns(stems: Sequence[str]) -> list[_Column]:
    found = [list(_NUMBER.finditer(stem)) for stem in stems]
    if len({len(matches) for matches in found}) != 1:
        return []
    return [column for matches in zip(*found, strict=True) for column in _read_column(matches)]


def _read_column(matches: Sequence[re.Match[str]]) -> list[_Column]:
    first = matches[0]
    before, after = first.string[: first.start()], first.string[first.end() :]
    parts = [re.split(r"[.,p]", match["digits"].lower()) for match in matches]
    # In "run2.0001" the point only separates.
    if len({part[0] for part in parts}) == 1 and all(len(part) == 2 for part in parts):
        return [_Column(np.array([part[1] for part in parts], float), True, "", after)]
    dashes = np.array([match["sign"].count("-") for match in matches])
    separators = min(dashes.min(), 1) if before[-1:].isalnum() else 0
    is_negative = (dashes > separators) | np.array([match["sign"].lower() in _MINUS for match in matches])
    values = np.where(is_negative, -1, 1) * np.array([".".join(part) for part in parts], float)
    return [_Column(values, all(len(part) == 1 for part in parts), before, after)]


def _counts(column: _Column) -> bool:
    values = column.values
    if not (column.is_whole and values.min() >= 0 and values.max() < _LARGEST_COUNT and _unit(column) is None):
        return False
    is_clock = values.min() >= 10_000 and np.ptp(values // 100) > 0 and (values % 100 < 60).all()
    return len(np.unique(values)) == len(values) and not is_clock


def _may_be_angles(column: _Column, counter: _Column | None) -> bool:
    if np.abs(column.values).max() >= _LARGEST_ANGLE:
        return False
    if _unit(column):
        return True
    # Times of day, as in "12.30.45", and numbers with another unit are none. Nor are those that mostly repeat.
    if column.before.endswith(".") or re.match(r"\.\d", column.after) or _OTHER_UNIT.match(column.after):
        return False
    if 2 * len(np.unique(column.values)) <= len(column.values) or np.ptp(column.values) <= 1:
        return False
    if not column.is_whole or column.values.min() < 0:
        return True
    is_second_counter = counter is not None and np.ptp(column.values - counter.values) == 0
    return not is_second_counter and (_is_marked(column) or 60 <= column.values.max() <= 360)


def _unit(column: _Column) -> str | None:
    word = re.match(r"[_ ]?(°|[a-z]*)", column.after, re.I)
    return angle_unit(word[1]) if word else None


def _is_marked(column: _Column) -> bool:
    words = re.findall(r"[a-z]+", column.before.lower())
    return _unit(column) is not None or (bool(words) and ANGLE_NAME.search(words[-1]) is not None)
