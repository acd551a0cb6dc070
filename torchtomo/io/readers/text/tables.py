"""Split a text or CSV file into rows of cells, finding its separator and its decimal sign."""

import csv
import re
import unicodedata
from collections import Counter
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

from ..limits import MOST_CELLS, read_text

_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][-+]?\d+)?|[-+]?(?:nan|inf))\s*(?:°|deg\w*|rad\w*)?", re.I)
_EXCEL_ERROR = r"(?:N/A|NV|VALUE!|WERT!|DIV/0!|REF!|NUM!|NAME\?|NULL!)"
_COMMENT = re.compile(rf"(?:^|(?<=\s))(?:#(?!{_EXCEL_ERROR})|%|//).*")
_PLACEHOLDER = re.compile(
    rf"#{_EXCEL_ERROR}|n[./ ]?[ad]\.?|null|none|nil|missing|unknown|undefined|invalid|failed|err(?:or)?|-{{0,2}}|\?+",
    re.I,
)
_DASHES = str.maketrans("−–", "--")
_LONGEST_NUMBER = 64


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    """The `rows` of numbers, the `names` of their columns, which of these are `numeric`, and all text above."""

    rows: list[Row]
    names: list[str]
    numeric: tuple[int, ...]
    heading: str
    last_title: Row | None


def number(cell: str) -> float | None:
    """Return the number in a cell, with a decimal point or comma and perhaps a unit, or None."""
    match = _NUMBER.fullmatch(cell) if len(cell) <= _LONGEST_NUMBER else None
    return float(match[1].lower().replace(",", ".").replace("d", "e")) if match else None


def is_index(values: list[float]) -> bool:
    return values[0] in (0, 1) and all(after - before == 1 for before, after in pairwise(values))


def is_placeholder(cell: str) -> bool:
    """Tell whether a cell stands for a number that is missing, as "n/a" does."""
    return _PLACEHOLDER.fullmatch(cell) is not None


def content_of(line: str) -> str:
    """Return a line without its comment and its brackets, or an empty one if it has no cells."""
    line = _plain(line)
    if "#" in line or "%" in line or "//" in line:
        line = _COMMENT.sub("", line)
    line = line.strip(" []")
    return line if line.strip(' \t,;|"') else ""


def read_cells(path: Path) -> list[str]:
    """Return the lines of a file that has no more cells than the limit."""
    text = read_text(path)
    beyond = islice(re.finditer(r"\S+", text), MOST_CELLS, None) if len(text) > MOST_CELLS else ()
    if sum(map(text.count, ",;|\t")) > MOST_CELLS or any(beyond):
        raise ValueError(f"{path} has more than the limit of {MOST_CELLS:,} cells. Save the angles on their own.")
    return text.split("\n")


def read_table(path: Path, lines: list[str]) -> Table:
    content = {n: text for n, line in enumerate(lines, 1) if (text := content_of(line))}
    separator = find_separator(path, list(content.values()))
    rows = [Row(n, split_cells(line, separator)) for n, line in content.items()]
    patterns = [tuple(i for i, cell in enumerate(row.cells) if number(cell) is not None) for row in rows]
    if not any(patterns):
        raise ValueError(f"{path} holds no numbers. It should list one angle for each view.")
    # Of two patterns that are as frequent the later one wins, since titles come first.
    usual = Counter(pattern for pattern in reversed(patterns) if pattern).most_common(1)[0][0]
    first = patterns.index(usual)
    # A row with a bad cell is still a row, and gets its error instead of passing for a title.
    width = len(rows[first].cells)
    while first and len((previous := rows[first - 1]).cells) <= width:
        starts_alike = patterns[first - 1][:1] == usual[:1] and len(usual) > 1 and previous.line + 1 == rows[first].line
        is_headed = first > 1 and not patterns[first - 2] and len(rows[first - 2].cells) == width > 2
        if not (starts_alike or (is_headed and patterns[first - 1]) or _lacks_a_number(previous, usual)):
            break
        first -= 1
    above = [_plain(line).lstrip("#%/ ") for line in lines[: rows[first].line - 1] if line.strip(' \t,;|"')]
    headers = [cells for line in reversed(above) if len(cells := split_cells(line, separator)) == width]
    # A row of units may stand between the names and the numbers.
    names = next((cells for cells in headers[:2] if any(map(_is_name, cells))), [])
    return Table(rows[first:], names, usual, " ".join(above), rows[first - 1] if first else None)


def _plain(line: str) -> str:
    return line if line.isascii() else unicodedata.normalize("NFKC", line).translate(_DASHES)


def _lacks_a_number(row: Row, numeric: tuple[int, ...]) -> bool:
    cells = [row.cells[index] for index in numeric if index < len(row.cells)]
    others = [cell for cell in cells if number(cell) is None]
    if len(row.cells) > 1 and not "".join(row.cells).strip("-"):  # a row of units that are none
        return False
    return len(cells) == len(numeric) and any(others) and all(map(is_placeholder, others))


def _is_name(cell: str) -> bool:
    return bool(re.search(r"[^\W\d]", cell)) and not re.fullmatch(r"\W*(?:deg\w*|rad\w*|m?s|[mu]?m)\W*", cell, re.I)


def split_cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = re.sub(r"(?<!\s)\s++(?=°|(?:deg|rad)\w*(?:\s|$)|[(\[])", "", line).split()
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:  # a cell of absurd length
            cells = [line]
    cells = [cell.strip().lstrip("=").strip("\"' ") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_separator(path: Path, lines: list[str]) -> str | None:
    """Return what separates the cells, or None for blanks."""
    body = [line for line in lines if re.search(r"\d", line)]
    body = [line for line in body if not re.search(r"[^\W\deE]", line)] or body
    for separator in ";|\t":
        if 2 * sum(separator in line.strip() for line in body) > len(body):
            return separator
    if not any("," in line for line in body):
        return None
    words = [word for line in body for word in line.replace("°", "").split()]
    if any(number(word) is None or word.endswith(",") or "." in word for word in words if re.search("[,.]", word)):
        return ","
    if len(words) > len(body) or not all(re.fullmatch(r"[-+]?\d+,\d+", word) for word in words):
        return None
    titles = [line for line in lines[: lines.index(body[0])] if not re.match(r"[-+]?\d", line)]
    return "," if _are_two_columns(path, words, titles[-1:]) else None


def _are_two_columns(path: Path, pairs: list[str], header: list[str]) -> bool:
    """Tell "3,45" as an index and an angle from "3,45" as an angle with a decimal comma."""
    left, right = zip(*(pair.split(",") for pair in pairs), strict=True)
    if any(len(digits) > 1 and digits.startswith("0") for digits in right):
        return False
    if header and re.fullmatch(r"[^,\d]*,[^,\d\s][^,\d]*", header[0].strip()):
        return True
    if len(set(right)) == 1 or not any(is_index(list(map(float, side))) for side in (left, right)):
        return False
    if len(set(map(len, right))) > 1:
        return True
    raise ValueError(
        f"{path} has lines such as {pairs[-1]!r}, which may be an index and an angle or an angle with a decimal comma. "
        "Add the header 'index,angle', or write decimal points."
    )
