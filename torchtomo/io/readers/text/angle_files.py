"""Lists of angles in text, CSV, .tlt and .npy files."""

import contextlib
import math
import re
from pathlib import Path, PureWindowsPath

import numpy as np

from ...units import angle_unit, stated_angles
from ..arrays import is_real, whole
from ..containers.numpy_files import open_npy
from ..limits import LARGEST_TEXT, LONGEST_AXIS
from ..raw import ANGLE_NAME, AngleList, listing
from .mdoc import SUFFIXES as MDOC_SUFFIXES
from .mdoc import mdoc_angles
from .tables import Row, Table, is_index, is_placeholder, number, read_cells, read_table

_INDEX = re.compile(r"\b(?:index|frame|view|number|no)\W*(?:$|[,;\t])", re.I)
# As in "Projection: 12  angle: 3.5", but not "start angle: 0".
_LOGGED = re.compile(
    r"(?:^|[,;|\t\d:.\]]|  |\.\w{3,4}) ?"
    r"((?:rotation[ _]|tilt[ _]?|sample[ _])?(?:angle|theta|omega)(?: ?[(\[]\w{1,8}[)\]])?)"
    r" ?[:=] {0,16}([^\s;|]{1,64})",
    re.I,
)
_IMAGE_NAME = re.compile(r"[^\s\"',;:=|/\\]{1,255}\.(?:tiff?|png|bmp|jpe?g|dcm|dm[34]|mrc|xrm|raw|bin)\b", re.I)
_LOG_SUFFIXES = (".txt", ".csv", ".tsv", ".log", ".dat")
_MOST_LOGS = 8
_BESIDE = (".tlt", ".rawtlt")
_IN_FOLDER = re.compile(r"(?:.*[-_ ])?(?:angles?|thetas?|tilts?)\.(?:txt|csv|dat)|.*\.(?:raw)?tlt", re.I)


def read_angle_file(path: Path, column: str | None = None) -> AngleList:
    """Read a list of angles. `column` is a name from the header, or a number from 1."""
    if path.suffix.lower() == ".npy":
        array = open_npy(path)
        if not is_real(array) or not 0 < math.prod(array.shape) == max(array.shape, default=0) <= LONGEST_AXIS:
            raise ValueError(f"{path} holds {array.dtype} of shape {array.shape}, not a list of angles.")
        return AngleList(whole(array).ravel().astype(float), None, str(path))
    if path.suffix.lower() in MDOC_SUFFIXES:
        return mdoc_angles(path)
    lines = read_cells(path)
    if column is None and (logged := _logged_angles(path, lines)) is not None:
        return logged
    return _tabled_angles(path, read_table(path, lines), column)


def _logged_angles(path: Path, lines: list[str]) -> AngleList | None:
    """Read a log in which each view has a line that says "angle: 3.5", among others."""
    found = [(n, match) for n, line in enumerate(lines, 1) if (match := _LOGGED.search(line.strip()))]
    if len(found) < 3:
        return None
    rows = [Row(n, [re.sub(r",(?!\d+$).*", "", match[2])]) for n, match in found]
    values = np.array([_angle(path, row, 0) for row in rows])
    _, first = found[0]
    unit = angle_unit(first[1]) or angle_unit(first.string[first.start(2) : first.end(2) + 8])
    images = [_IMAGE_NAME.search(match.string) for _, match in found]
    return AngleList(values, unit, str(path), tuple(image[0] if image else "" for image in images))


def _tabled_angles(path: Path, table: Table, column: str | None) -> AngleList:
    labels: tuple[str, ...] = ()
    if column is None and _is_running_list(table):
        cells = [(row, index) for row in table.rows for index in range(len(row.cells))]
        name = ""
    else:
        index = _angle_column(path, table) if column is None else _named_column(path, table, column)
        cells = [(row, index) for row in table.rows]
        label = _cell(table.rows[-1], 0)
        if index and re.search(
            r"[^\W\d]{3}" if table.numeric[0] == 0 else r"(?i)^(?:total|sum|mean|average)\W*$", label
        ):
            raise ValueError(f"line {table.rows[-1].line} of {path} is {label[:40]!r} and not a view. Start it with #.")
        name = table.names[index] if table.names else ""
        if files := [
            n for n, cell in enumerate(table.rows[0].cells) if n not in table.numeric and re.search(r"\d", cell)
        ]:
            chosen = next((n for n in files if _IMAGE_NAME.search(table.rows[0].cells[n])), files[0])
            labels = tuple(PureWindowsPath(_cell(row, chosen)).name for row in table.rows)
    values = np.array([_angle(path, row, index) for row, index in cells])
    row, index = cells[0]
    values, unit = stated_angles(values, name, row.cells[index], table.heading)
    title = "" if (top := table.last_title) is None else f"line {top.line}, {' '.join(top.cells)[:40]!r},"
    return AngleList(values, unit, str(path), labels, title)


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


def logs_near(path: Path) -> list[AngleList]:
    """Return the angles of the logs, under any name, that lie in a scan's folder or begin with its name.

    Nobody asked for these files, so each must call its angles by that name, and one that cannot be read is passed over.
    """
    beside = [file for file in sorted(path.parent.iterdir()) if file.name.startswith(path.stem) and file != path]
    beside = [file for file in beside if not file.name.removeprefix(path.stem).lstrip("-_ ")[:1].isdigit()]
    files = [*(sorted(path.iterdir()) if path.is_dir() else []), *beside]
    files = [file for file in files if file.suffix.lower() in _LOG_SUFFIXES and file.is_file() and file.name[0] != "."]
    found = []
    for file in [file for file in files if file.stat().st_size <= LARGEST_TEXT][:_MOST_LOGS]:
        with contextlib.suppress(ValueError, PermissionError):
            if (angles := _logged_angles(file, lines := read_cells(file))) is None:
                table = read_table(file, lines)
                if table.names and ANGLE_NAME.search(table.names[_angle_column(file, table)]):
                    angles = _tabled_angles(file, table, None)
            found += [angles] if angles is not None and np.ptp(angles.values) else []
    return found


def _is_for(file: Path, scan: Path) -> bool:
    return re.sub(r"[-_ ]?(?:tilt[-_ ]?)?(?:angles?|thetas?|tilts?)$", "", file.stem, flags=re.I) in ("", scan.stem)


def _is_running_list(table: Table) -> bool:
    """Tell whether the angles run along the lines, as in one long row or in a printed array."""
    cells = [cell for row in table.rows for cell in row.cells]
    numbers = [value for cell in cells if (value := number(cell)) is not None]
    if len(numbers) + sum(map(is_placeholder, filter(None, cells))) < len(cells):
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
        left = [index for index in left if index != varying[0] or set(np.diff(columns[index])) != {1}]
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
    if len(alike := [name for name in names if name.lower().replace(" ", "") == column.lower().replace(" ", "")]) == 1:
        return names.index(alike[0])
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
