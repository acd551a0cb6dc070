"""Lists of angles in text, CSV, .tlt and .npy files."""

import math
import re
from pathlib import Path

import numpy as np

from .arrays import is_real, whole
from .limits import LONGEST_AXIS
from .numpy_files import open_npy
from .raw import ANGLE_NAME, AngleList, listing
from .tables import Row, Table, is_index, number, read_table
from .units import angle_unit

_INDEX = re.compile(r"\b(?:index|frame|view|number|no)\W*(?:$|[,;\t])", re.I)
_BESIDE = (".tlt", ".rawtlt")
_IN_FOLDER = re.compile(r"(?:.*[-_ ])?(?:angles?|thetas?|tilts?)\.(?:txt|csv|dat)|.*\.(?:raw)?tlt", re.I)


def read_angle_file(path: Path, column: str | None = None) -> AngleList:
    """Read a list of angles. `column` is a name from the header, or a number from 1."""
    if path.suffix.lower() == ".npy":
        array = open_npy(path)
        if not is_real(array) or not 0 < math.prod(array.shape) == max(array.shape, default=0) <= LONGEST_AXIS:
            raise ValueError(f"{path} holds {array.dtype} of shape {array.shape}, not a list of angles.")
        return AngleList(whole(array).ravel().astype(float), None, str(path))
    table = read_table(path)
    if column is None and _is_running_list(table):
        cells = [(row, index) for row in table.rows for index in range(len(row.cells))]
        name = ""
    else:
        index = _angle_column(path, table) if column is None else _named_column(path, table, column)
        cells = [(row, index) for row in table.rows]
        if table.numeric[0] == 0 < index and re.search(r"[^\W\d]{3}", label := _cell(table.rows[-1], 0)):
            raise ValueError(f"line {table.rows[-1].line} of {path} is {label[:40]!r} and not a view. Start it with #.")
        name = table.names[index] if table.names else ""
    values = np.array([_angle(path, row, index) for row, index in cells])
    row, index = cells[0]
    return AngleList(values, angle_unit(name) or angle_unit(row.cells[index]) or angle_unit(table.heading), str(path))


def angle_files_near(path: Path) -> list[Path]:
    """Return the lists that may belong to a scan: one with its name, or else those in its folder or the one above."""
    for suffix in _BESIDE if path.name else ():
        for beside in (path.with_suffix(suffix), path.with_name(path.name + suffix)):
            if beside.is_file():
                return [beside]
    for folder in [path, path.parent] if path.is_dir() else [path.parent]:
        lists = [file for file in sorted(folder.iterdir()) if _IN_FOLDER.fullmatch(file.name) and file.is_file()]
        # Outside the scan's own folder, a list with a name of its own belongs to another scan.
        lists = [file for file in lists if folder == path or _is_for(file, path)]
        if lists := [file for file in lists if not file.name.startswith(".")]:
            return lists
    return []


def _is_for(file: Path, scan: Path) -> bool:
    return re.sub(r"[-_ ]?(?:tilt[-_ ]?)?(?:angles?|thetas?|tilts?)$", "", file.stem, flags=re.I) in ("", scan.stem)


def _is_running_list(table: Table) -> bool:
    """Tell whether the angles run along the lines, as in one long row or in a printed array."""
    values = [number(cell) for row in table.rows for cell in row.cells]
    numbers = [value for value in values if value is not None]
    if len(numbers) < len(values):
        return False
    steps = np.diff(numbers)
    return len(table.rows) == 1 or (len(table.rows[0].cells) > 2 and bool((steps > 0).all() or (steps < 0).all()))


def _angle_column(path: Path, table: Table) -> int:
    columns = {
        index: [value for row in table.rows if (value := number(_cell(row, index))) is not None]
        for index in table.numeric
    }
    varying = [index for index, values in columns.items() if len(set(values)) > 1] or list(columns)
    named = [index for index in varying if table.names and ANGLE_NAME.search(table.names[index])]
    left = [index for index in named or varying if not is_index(columns[index])] or (named or varying)[-1:]
    if len(left) > 1:
        # Frame numbers may start anywhere.
        left = [index for index in left if index != min(varying) or set(np.diff(columns[index])) != {1}]
    if len(left) == 1:
        if not named and is_index(columns[left[0]]) and _INDEX.search(table.heading):
            raise ValueError(f"{path} has an index, but no column of angles. Export it again.")
        return left[0]
    names = [table.names[index] if table.names else str(index + 1) for index in left]
    raise ValueError(
        f"the angles in {path} may be any of the columns {listing(names)}. "
        f"Choose with angles= (--angles), as in '{path}[{names[0]}]'."
    )


def _named_column(path: Path, table: Table, column: str) -> int:
    names = table.names or [str(index + 1) for index in range(len(table.rows[0].cells))]
    if column in names:
        return names.index(column)
    if column.isdecimal() and 1 <= int(column) <= len(names):
        return int(column) - 1
    raise ValueError(f"{path} has no column {column!r}, only {listing(names)}.")


def _cell(row: Row, index: int) -> str:
    return row.cells[index] if index < len(row.cells) else ""


def _angle(path: Path, row: Row, index: int) -> float:
    value = number(_cell(row, index))
    if value is None or not math.isfinite(value):
        raise ValueError(
            f"line {row.line} of {path} has {_cell(row, index)[:40]!r} where a finite angle should be. "
            "Correct the line, or start it with #."
        )
    return value
