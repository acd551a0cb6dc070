"""Sinograms in CSV and text files, with a line for each view."""

from pathlib import Path

import numpy as np

from .limits import LARGEST_TEXT_ARRAY, LONGEST_AXIS, check_shape
from .raw import ANGLE_NAME, AngleList, RawScan, ScanError
from .tables import content_of, find_separator, is_index, is_placeholder, number, split_cells
from .text import read_lines
from .units import angle_unit

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc")

_SAMPLE = 200  # lines, and cells of a line, that a table is judged by
_SAMPLE_CHARACTERS = 2000
_STANDS_OUT = 10
_LARGEST_INTEGRAL = 20


def read_text_array(path: Path, dataset: str | None) -> RawScan:
    values, names = _read_table(path)
    check_shape(path, values.shape)
    raw = RawScan("text", values, [path])
    if np.isnan(values[0, 0]) and _is_scale(values[:, 1:].T, is_row=True):  # a header of numbers, as pandas writes
        values = _without_first_row(raw, values, 1)
    for name in (*names, "", "")[:2]:  # an index, and the angles
        if not (ANGLE_NAME.search(name) or _is_scale(values, is_row=False)):
            break
        _note_first_column(raw, values[:, 0], name)
        values = values[:, 1:]
    if "first row" not in raw.lists and _is_scale(values.T, is_row=True):
        values = _without_first_row(raw, values, 0)
    if values.shape[1] < 2:
        raise ScanError(f"{path} holds a single column, but a sinogram has a line of readings for each view.")
    are_counts = (values == values.round()).all() and np.abs(values).max() < 2**31
    with np.errstate(over="ignore"):
        raw.data = values.astype(np.int32 if are_counts else np.float32)
    return raw


def _read_table(path: Path) -> tuple[np.ndarray, list[str]]:
    """Return the numbers, and the names of their columns if there is a header."""
    lines = read_lines(path, LARGEST_TEXT_ARRAY)
    content = {n: text for n, line in enumerate(lines, 1) if (text := content_of(line))}
    texts = list(content.values())
    separator = _separator(path, texts)
    for n, text in content.items():
        if len(text) > LONGEST_AXIS and len(text.split(separator, LONGEST_AXIS)) > LONGEST_AXIS:
            raise ScanError(f"line {n} of {path} has more than the limit of {LONGEST_AXIS:,} cells.")
    lower = texts[len(texts) // 2 :]
    usual = sorted((split_cells(text, separator) for text in lower[:: len(lower) // 3 or 1][:3]), key=len)
    cells = usual[len(usual) // 2] if usual else []
    width = len(cells)
    first = next((n for n, text in content.items() if _is_numbers(split_cells(text, separator), width)), None)
    if first is None:
        raise ScanError(f"{path} holds no table of numbers. A sinogram has a line of readings for each view.")

    headers = [split_cells(line.lstrip("#%/ "), separator) for line in lines[max(first - 4, 0) : first - 1]]
    names = next((header for header in headers if len(header) == width), [])
    labels = int(number(cells[0]) is None and not is_placeholder(cells[0]))  # a column of names, such as of files
    corner = split_cells(content[first], separator)[0]
    if not labels and number(corner) is None and not (corner and is_placeholder(corner)):
        names, content[first] = [corner], (separator or " ").join(["nan", *split_cells(content[first], separator)[1:]])
    rows = [_numbers(path, n, text, separator, width, labels) for n, text in content.items() if n >= first]
    return np.array(rows), names[labels:]


def _separator(path: Path, lines: list[str]) -> str | None:
    starts = [line[:_SAMPLE_CHARACTERS].rstrip(",") for line in lines[len(lines) // 2 :][:_SAMPLE]]
    return find_separator(path, starts)


def _is_numbers(cells: list[str], width: int) -> bool:
    """Tell a line of the table, even a faulty one, from a title or a header."""
    numbers = sum(number(cell) is not None for cell in cells[:_SAMPLE])
    return 2 * len(cells) > width and 2 * numbers > min(len(cells), _SAMPLE)


def _numbers(path: Path, line: int, text: str, separator: str | None, width: int, labels: int) -> np.ndarray:
    words = (text if separator == "," else text.replace(",", ".")).split(separator)
    try:
        if len(words) == width:
            return np.array(words[labels:], float)
    except ValueError:
        pass  # the slower way knows more spellings, and names the cell
    cells = split_cells(text, separator)
    if separator and len(cells) < width <= len(words):
        cells += [""] * (width - len(cells))
    if len(cells) != width:
        raise ScanError(
            f"line {line} of {path} has {len(cells)} cells, but others have {width}. Correct it, or start it with #."
        )
    values = [number(cell or "nan") for cell in cells[labels:]]
    if None in values:
        column = values.index(None) + labels
        raise ScanError(
            f"line {line} of {path} has {cells[column][:40]!r} in column {column + 1}, where a number should be. "
            "Correct it, or write nan for a reading that is missing."
        )
    return np.array(values)


def _is_scale(values: np.ndarray, *, is_row: bool) -> bool:
    """Tell whether the first column holds no readings, but an index, angles or positions."""
    if min(values.shape) < 3 or not np.isfinite(values[:, 0]).all():
        return False
    steps, second, third = np.diff(np.nan_to_num(values[:, :3], posinf=0, neginf=0), axis=0).T
    # The readings at the edge of a sinogram resemble those beside them, and a scale does not.
    if np.allclose(steps, second):
        return False
    if is_index(values[:, 0].tolist()) or (len(steps) > 3 and steps[0] and np.allclose(steps, steps[0], rtol=0.02)):
        return True
    stands_out = np.abs(steps - second).mean() > _STANDS_OUT * np.abs(second - third).mean()
    dwarfs = not is_row and np.ptp(values[:, 0]) > _LARGEST_INTEGRAL > np.nanmax(np.abs(values[:, 1:]))
    return bool(stands_out and (dwarfs or (steps > 0).all() or (steps < 0).all()))


def _note_first_column(raw: RawScan, values: np.ndarray, name: str) -> None:
    is_named = ANGLE_NAME.search(name) is not None
    raw.lists["first column"] = AngleList(values, angle_unit(name), "the first column", is_doubtful=not is_named)
    if is_named or not (name or is_index(values.tolist())):
        raw.usual_angles, raw.usual_order = "first column", ("views", "bins")
    else:
        raw.unusable_angles.append("If its first column holds them, give 'first column'.")
    (raw.found if is_named else raw.assumed)["first column"] = "not readings, but an index or the angles"


def _without_first_row(raw: RawScan, values: np.ndarray, corner: int) -> np.ndarray:
    raw.lists["first row"] = AngleList(values[0, corner:], None, "the first row")
    raw.unusable_angles.append("If its first row holds them, give 'first row'.")
    raw.assumed["first row"] = "not readings, but a header"
    return values[1:]
