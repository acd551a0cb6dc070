"""Find what describes a scan besides its own file: a TOML file, or a scanner's sidecar."""

from pathlib import Path
from typing import Any

from .formats import read_raw
from .images.binary import stated_binary
from .options import Options, gather_options
from .raw import RawScan
from .scanners.folder import read_scanner
from .text.geometry_files import geometry_file_of


def open_raw(path: Path, toml: Path | None, given: dict[str, Any]) -> tuple[Path, RawScan, Options]:
    """Return the file or folder that holds the scan's data, what it holds, and the options with the TOML file's.

    Someone who gives the angles may be describing the scan on their own. A description that they did not ask for and
    that cannot be used then gives a warning, and no error.
    """
    gather_options(None, given)  # so that a bad option is not blamed on a file
    warnings = []
    try:
        options = gather_options(toml or geometry_file_of(path), given)
    except ValueError as error:
        if toml or given["angles"] is None or not path.is_dir():
            raise
        options = gather_options(None, given)
        warnings.append(f"the scan's TOML file was ignored: {error}")
    is_toml = path.suffix.lower() == ".toml" and path.is_file()
    if is_toml or (path.is_dir() and options.get("projections") and given["dataset"] is None):
        path = _projections(path.parent if is_toml else path, options)
    try:
        raw = read_scanner(path, options)
    except (ValueError, FileNotFoundError) as error:
        if options.get("angles") is None or not path.is_dir():
            raise
        raw = None
        warnings.append(f"the scanner's sidecar was ignored: {error}")
    raw = raw or read_raw(path, options.get("dataset"), stated_binary(options))
    raw.found |= options.notes
    raw.warnings += warnings
    return path, raw, options


def _projections(folder: Path, options: Options) -> Path:
    """Return the file or folder that the TOML file names. A pattern chooses among the files of `folder`."""
    name = options.get("projections")
    if name is not None and "*" in name:
        options.values.setdefault("dataset", name)
    return folder if name is None or "*" in name else folder / Path(name).expanduser()
