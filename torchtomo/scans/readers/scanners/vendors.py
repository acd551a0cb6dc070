"""Tell a scanner's sidecar by its name, and hand it to its vendor's reader."""

import re
from collections.abc import Callable
from pathlib import Path

from ..raw import ScanError, listing
from .nikon import read_nikon
from .nsi import read_nsi
from .rigaku import read_rigaku
from .sidecar import Sidecar
from .skyscan import read_skyscan
from .tescan import read_tescan
from .waygate import read_waygate

_READERS: dict[str, Callable[[Path], Sidecar]] = {
    r".*\.xtekct": read_nikon,
    r".*\.log": read_skyscan,
    r".*\.pca": read_waygate,
    r"(?:acquisition|data ?(?:set)?)[ _]settings[ _]xre.*\.txt": read_tescan,
    r".*\.nsipro": read_nsi,
    r"recon\.prm": read_rigaku,
}
_LOG_HEAD = 2**16  # bytes in which a log has to show that it is a scanner's


def is_sidecar(path: Path) -> bool:
    return _reader(path) is not None


def find_sidecar(path: Path) -> Sidecar | None:
    """Read the sidecar that `path` is, or that the folder `path` holds."""
    if not path.is_dir():
        return reader(path) if (reader := _reader(path)) else None
    # The vendors' reconstruction programs save copies under longer names, such as scan_rec.log and scan_01.xtekct.
    files = sorted(filter(is_sidecar, path.iterdir()), key=lambda file: (_is_later_copy(file), len(file.name), file))
    if not files:
        return None
    first, *others = files
    others = [file for file in others if not _is_later_copy(file) and not file.stem.startswith(first.stem + "_")]
    if others:
        raise ScanError(f"{path} holds several scans: {listing(file.name for file in (first, *others))}. Name one.")
    return find_sidecar(first)


def _is_later_copy(path: Path) -> bool:
    return bool(re.search(r"_rec(?:on)?\w*$|^data.*settings|copy|\(\d\)$", path.stem, re.I))


def _reader(path: Path) -> Callable[[Path], Sidecar] | None:
    reader = next((reader for name, reader in _READERS.items() if re.fullmatch(name, path.name, re.I)), None)
    if reader is None or path.name.startswith(".") or not path.is_file():
        return None
    if reader is read_skyscan:
        with path.open("rb") as file:
            return reader if b"object to source" in file.read(_LOG_HEAD).replace(b"\0", b"").lower() else None
    return reader
