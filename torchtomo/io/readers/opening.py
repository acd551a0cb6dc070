"""Find what describes a scan besides its own file: a TOML file, or a scanner's sidecar."""

from pathlib import Path
from typing import Any

from .formats import read_raw
from .images.binary import stated_binary
from .options import Options, clear_obstacles, gather_options
from .raw import RawScan
from .scanners.sidecar_scans import read_scanner
from .text.geometry_files import geometry_file_of


def open_raw(path: Path, toml: Path | None, given: dict[str, Any]) -> tuple[Path, RawScan, Options]:
    """Return the file or folder that holds the scan's data, what it holds, and the options with the TOML file's."""
    if toml and toml.suffix.lower() == ".xml":
        toml, given = None, given | {"matrices": toml}
    own = gather_options(None, given)  # first, so that a bad option is not blamed on a file
    toml = toml or geometry_file_of(path)
    options = own if toml and toml.name.casefold() in (own.get("ignore_fields") or ()) else gather_options(toml, given)
    is_toml = path.suffix.lower() == ".toml" and path.is_file()
    if is_toml or (path.is_dir() and options.get("projections") and given["dataset"] is None):
        path = _projections(path.parent if is_toml else path, options)
    raw = read_scanner(path, options) or read_raw(path, options.get("dataset"), stated_binary(options))
    raw.found |= options.notes
    raw.warnings += clear_obstacles(raw.obstacles, options)
    return path, raw, options


def _projections(folder: Path, options: Options) -> Path:
    """Return the file or folder that the TOML file names. A pattern chooses among the files of `folder`."""
    name = options.get("projections")
    if name is not None and "*" in name:
        options.values.setdefault("dataset", name)
    return folder if name is None or "*" in name else folder / Path(name).expanduser()
