"""Tell a scanner's sidecar by its name, and hand it to its vendor's reader."""

import re
from collections.abc import Callable
from pathlib import Path

from ..raw import ScanError, listing
from .nikon import read_nikon
from .nsi import read_nsi
from .projection_files import chosen_images, named_images
from .rigaku import read_rigaku
from .sidecar import Sidecar
from .skyscan import read_skyscan
from .tescan import read_tescan
from .waygate import read_waygate

_READERS: dict[str, Callable[[Path], Sidecar]] = {
    r".*\.xtek(?:helix)?ct": read_nikon,
    r".*\.log": read_skyscan,
    r".*\.pca": read_waygate,
    r"(?:acquisition|data ?(?:set)?)[ _]settings[ _]xre.*\.txt": read_tescan,
    r".*\.nsipro": read_nsi,
    r"recon\.prm": read_rigaku,
}
_LOG_HEAD = 2**16  # bytes in which a log has to show that it is a scanner's


def is_sidecar(path: Path) -> bool:
    return _reader(path) is not None


def sidecars_in(folder: Path) -> list[Path]:
    """Return the sidecars in a folder, without the copies that the vendors' reconstruction programs save."""
    files = sorted(
        filter(is_sidecar, folder.iterdir()), key=lambda file: (len(file.stem), "helix" not in file.suffix, file)
    )
    return [file for file in files if not _is_later_copy(file)] or files[:1]


def find_sidecar(path: Path, dataset: str | None = None) -> Sidecar | None:
    """Read the sidecar that `path` is, or that the folder `path` holds. Of several, `dataset` chooses by the images."""
    if not path.is_dir():
        return reader(path) if (reader := _reader(path)) else None
    sidecars = [sidecar for file in sidecars_in(path) if (sidecar := find_sidecar(file))]
    if len(sidecars) < 2:
        return next(iter(sidecars), None)
    scans = _distinct(sidecars)
    if len(scans) > 1 and dataset is not None:
        chosen = set(chosen_images(path, dataset))
        scans = [(sidecar, images) for sidecar, images in scans if images & chosen] or scans
    if len(scans) > 1:
        raise several_scans(path, [sidecar.path.name for sidecar, _ in scans])
    return scans[0][0]


class SeveralScans(ScanError):
    """A folder holds the scans that these `names` choose."""

    names: list[str]


def several_scans(folder: Path, names: list[str]) -> SeveralScans:
    error = SeveralScans(
        f"{folder} holds several scans: {listing(names)}. If they are stacked on one tall part, give --join, or use "
        f"join_scans(read_scans(folder)). Otherwise choose one with dataset= (--dataset), as in dataset={names[0]!r}."
    )
    error.names = names
    return error


def _distinct(sidecars: list[Sidecar]) -> list[tuple[Sidecar, set[Path]]]:
    """Return one sidecar for each scan, with its images. A longer name, such as scan_01.xtekct, may be either."""
    scans: list[tuple[Sidecar, set[Path]]] = []
    for sidecar in sidecars:
        images = set(named_images(sidecar))
        if not any(
            images == theirs or not images for one, theirs in scans if sidecar.path.stem.startswith(one.path.stem)
        ):
            scans.append((sidecar, images))
    # The log of a whole stack names no images, or those of all its parts.
    parts = [(one, theirs) for one, theirs in scans if theirs and not any(set() < other < theirs for _, other in scans)]
    return parts if len(parts) > 1 or (parts and parts[0][0].parts > 1) else scans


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
