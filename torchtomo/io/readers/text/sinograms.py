"""Sinograms in CSV and text files, with a line for each view."""

import re
from pathlib import Path

import numpy as np

from ...units import stated_angles
from ..limits import LARGEST_TEXT_ARRAY, LONGEST_AXIS, check_shape, read_text
from ..raw import ANGLE_NAME, AngleList, RawScan, ScanError
from .tables import content_of, find_separator, is_index, is_placeholder, number, split_cells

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
    if len(named := [column for column, name in enumerate(names) if ANGLE_NAME.search(name)]) == 1:
        name = names[named[0]]
        raw.add_record(name, AngleList(*stated_angles(values[:, named[0]], name), f"the column {name!r}"))
        values, raw.usual_order = np.delete(values, named[0], 1), ("views", "bins")
    if _is_scale(values, is_row=False):
        values = _without_first_column(raw, values, is_named=bool(names))
    if "first row" not in raw.lists and _is_scale(values.T, is_row=True):
        values = _without_first_row(raw, values, 0)
    if values.shape[1] < 2:
        raise ScanError(f"{path} holds a single column, but a sinogram has a line of readings for each view.")
    are_counts = (values == values.round()).all() and np.abs(values).max() < 2**31
    with np.errstate(over="ignore"):
        raw.data = values.astype(np.int32 if are_counts else np.float32)
    return raw


def _read_table(path: Path) -> tuple[np.ndarray, list[str]]:
    """Return the columns that hold numbers, and their names as far as a header gives them."""
    lines = read_text(path, LARGEST_TEXT_ARRAY).split("\n")
    content = {n: text for n, line in enumerate(lines, 1) if (text := content_of(line))}
    lower = list(content.values())[len(content) // 2 :]  # which is clear of the titles
    separator = find_separator(path, [text[:_SAMPLE_CHARACTERS].rstrip(",") for text in lower[:_SAMPLE]])
    for n, text in content.items():
        if len(text) > LONGEST_AXIS and len(text.split(separator, LONGEST_AXIS)) > LONGEST_AXIS:
            raise ScanError(f"line {n} of {path} has more than the limit of {LONGEST_AXIS:,} cells.")
    sample = [split_cells(text, separator) for text in lower[:: len(lower) // 3 or 1][:3]] or [[]]
    width = sorted(map(len, sample))[len(sample) // 2]
    sample = [cells for cells in sample if len(cells) == width]
    # Files' names and remarks may stand before and after the readings.
    is_text = [width > 2 and all(_is_text(cells[end]) for cells in sample) for end in (0, -1)]
    columns, count = slice(is_text[0], width - is_text[1]), width - sum(is_text)
    first = next((n for n, text in content.items() if _is_numbers(split_cells(text, separator)[columns], count)), None)
    if first is None:
        example = f", but cells such as {sample[0][0][:40]!r}" if width else ""
        raise ScanError(f"{path} holds no table of numbers{example}. A sinogram has a line of readings for each view.")
    content = {n: text for n, text in content.items() if n >= first}
    _check_thousands(path, content, separator, sample[0])

    headers = [split_cells(line.lstrip("#%/ "), separator) for line in lines[max(first - 4, 0) : first - 1]]
    names = next((cells for cells in headers if len(cells) == width or (separator and len(cells) == width + 1)), [])
    if len(names) > width:
        raise ScanError(f"the column {names[-1][:40]!r} of {path} holds no readings. Export it again.")
    corner, *rest = split_cells(content[first], separator)
    if not (names or is_text[0]) and _is_text(corner) and _is_rising([number(cell) for cell in rest[: width - 2]]):
        names, content[first] = [corner], (separator or " ").join(["nan", *rest])
    rows = [_numbers(path, n, text, separator, width, columns) for n, text in content.items()]
    return np.array(rows), names[columns]


def _is_text(cell: str) -> bool:
    return cell[:1].isalpha() and number(cell) is None and not is_placeholder(cell)


def _is_rising(values: list[float | None]) -> bool:
    return bool((np.diff(np.array(values, float)) > 0).all())


def _is_numbers(cells: list[str], width: int) -> bool:
    """Tell a line of the table, even a faulty one, from a title or a header."""
    numbers = sum(number(cell) is not None for cell in cells[:_SAMPLE])
    return 2 * len(cells) > width and 2 * numbers > min(len(cells), _SAMPLE)


def _check_thousands(path: Path, content: dict[int, str], separator: str | None, sample: list[str]) -> None:
    """Refuse counts such as "30,012" and "980", of which only the former would be read a thousand times too small."""
    marked = [cell for cell in sample if "." in cell or "," in cell]
    if not marked or not all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked):
        return
    for n, text in content.items():
        if small := [cell for cell in split_cells(text, separator)[1:] if re.fullmatch(r"\d{3}", cell)]:
            raise ScanError(
                f"{path} has {small[0]!r} in line {n}, and numbers such as {marked[0]!r}, which may be decimals or "
                "thousands. Save it without separators between thousands."
            )


def _numbers(path: Path, line: int, text: str, separator: str | None, width: int, columns: slice) -> np.ndarray:
    words = (text if separator == "," else text.replace(",", ".")).split(separator)
    try:
        if len(words) == width:
            return np.array(words[columns], float)
    except ValueError:
        pass  # the slower way knows more spellings, and names the cell
    cells = split_cells(text, separator)
    if separator and len(cells) < width <= len(words):
        cells += [""] * (width - len(cells))
    if len(cells) != width:
        raise ScanError(
            f"line {line} of {path} has {len(cells)} cells, but others have {width}. Correct it, or start it with #."
        )
    values = [number(cell or "nan") for cell in cells[columns]]
    if None in values:
        column = values.index(None) + columns.start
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


def _without_first_column(raw: RawScan, values: np.ndarray, *, is_named: bool) -> np.ndarray:
    raw.lists["first column"] = AngleList(values[:, 0], None, "the first column", is_doubtful=True)
    if is_named or is_index(values[:, 0].tolist()):
        raw.unusable_angles.append("If its first column holds them, give 'first column'.")
    else:
        raw.usual_angles, raw.usual_order = "first column", ("views", "bins")
    raw.assumed["first column"] = "not readings, but an index or the angles"
    return values[:, 1:]


def _without_first_row(raw: RawScan, values: np.ndarray, corner: int) -> np.ndarray:
    raw.lists["first row"] = AngleList(values[0, corner:], None, "the first row")
    raw.unusable_angles.append("If its first row holds them, give 'first row'.")
    raw.assumed["first row"] = "not readings, but a header"
    return values[1:]
