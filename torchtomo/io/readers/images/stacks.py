"""Files of one image each, of any format, stacked into a scan."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..arrays import Stack
from ..raw import PROJECTIONS, RawScan, ScanError, Shifts, listing
from .binary import HOW, Binary, read_binary
from .bitmaps import read_picture
from .dicom import is_dicom, read_dicom
from .gatan import read_gatan
from .mrc import read_mrc
from .tiff import read_tiff_file
from .zeiss import read_zeiss

Reader = Callable[[Path, str | None], RawScan]
TIFF_SUFFIXES = (".tif", ".tiff")
BINARY_SUFFIXES = (".raw", ".bin")
# In the order in which a folder's files are preferred: scanners leave small pictures beside their projections.
IMAGE_SUFFIXES: dict[tuple[str, ...], Reader] = {
    TIFF_SUFFIXES: read_tiff_file,
    (".dcm", ".dicom", ".ima"): read_dicom,
    (".dm3", ".dm4"): read_gatan,
    (".xrm",): read_zeiss,
    (".mrc",): read_mrc,
    (".png",): read_picture,
    (".bmp",): read_picture,
    (".jpg", ".jpeg"): read_picture,
}


def read_images(files: list[Path], binary: Binary | None = None) -> RawScan:
    """Stack the images of these files. `files` of the result has their order, which DICOM's headers may change."""
    parts = [_read_image(file, binary) for file in files]
    numbers = [int(part.numbers[0]) for part in parts if part.numbers is not None]
    if is_numbered := len(set(numbers)) == len(parts):
        parts = [parts[index] for index in np.argsort(numbers)]
    first = parts[0]
    if len(parts) == 1:
        return first
    for part in parts:
        if part.data.shape[-2:] != first.data.shape[-2:]:
            raise ScanError(
                f"{part.files[0]} has images of shape {part.data.shape[-2:]}, but {first.files[0].name} has "
                f"{first.data.shape[-2:]}. Move it away, or choose the files with a pattern in dataset= (--dataset)."
            )
    data = Stack(tuple(part.data for part in parts))
    if data.shape[0] > len(parts) and first.format not in ("TIFF", "raw binary"):
        raise ScanError(
            f"each of {listing(file.name for file in files)} in {files[0].parent} may be a scan. Name one of them."
        )
    raw = replace(first, data=data, files=[part.files[0] for part in parts], usual_order=PROJECTIONS)
    raw.order = PROJECTIONS if first.format == "Zeiss" else None
    raw.warnings = list(dict.fromkeys(warning for part in parts for warning in part.warnings))
    raw.obstacles = list({obstacle.field: obstacle for part in parts[::-1] for obstacle in part.obstacles}.values())
    raw.lists, raw.records, raw.usual_angles, raw.shifts = {}, [], None, None
    raw.numbers = np.sort(numbers) if is_numbered else None
    if first.usual_angles is not None:
        lists = [part.lists[first.usual_angles].values for part in parts if first.usual_angles in part.lists]
        if len(degrees := np.concatenate(lists)) == data.shape[0] and np.ptp(degrees):
            raw.add_angles(first.usual_angles, degrees)
        else:
            raw.unusable_angles.append(f"In {first.usual_angles}, the views do not each have an angle of their own.")
    if shifted := [part.shifts for part in parts if part.shifts is not None]:
        pixels = [np.zeros((1, 2)) if part.shifts is None else part.shifts.pixels for part in parts]
        raw.shifts = Shifts(np.concatenate(pixels), shifted[0].origin)
    if other := next((part for part in parts if not _has_same_geometry(part, first)), None):
        raw.warnings.append(
            f"{other.files[0].name} and {first.files[0].name} differ in their geometry. The latter's is taken."
        )
    return raw


def _read_image(path: Path, binary: Binary | None) -> RawScan:
    suffix = path.suffix.lower()
    reader = next((reader for suffixes, reader in IMAGE_SUFFIXES.items() if suffix in suffixes), None)
    if reader is not None:
        return reader(path, None)
    if binary is not None:
        return read_binary(path, binary.images(path))
    if suffix in BINARY_SUFFIXES:
        raise ScanError(f"{path} does not say what it holds. For raw binary, {HOW}.")
    return (read_dicom if is_dicom(path) else read_tiff_file)(path, None)


def _has_same_geometry(one: RawScan, other: RawScan) -> bool:
    pairs = [(value, other.geometry[key]) for key, value in one.geometry.items() if key in other.geometry]
    return all(a == b or (not isinstance(a, str) and math.isclose(a, float(b), rel_tol=1e-3)) for a, b in pairs)
