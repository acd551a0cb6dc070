"""Zeiss's (Xradia's) .txrm and .xrm files, which are OLE containers, read with olefile.

Row 0 is the bottom of an image and the angles turn the object, as in CIL's reader.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..limits import check_shape
from ..raw import PROJECTIONS, RawScan, ScanError, Shifts, parsing

_WHAT = "a Zeiss .txrm file"
_TYPES = {2: "i1", 3: "u1", 4: "<i2", 5: "<u2", 10: "<f4", 11: "<f8"}
_CONE = 1  # in XrayGeometry. A zone-plate microscope has another number, and distances that mean nothing.
_STEADY = 1e-3  # the share by which the magnification may vary, which is half a pixel in 500


@dataclass(frozen=True)
class _Streams:
    """Images that each fill one stream of the container."""

    path: Path
    names: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        names = self.names[key[0]] if len(self.shape) == 3 else self.names
        with parsing(self.path, _WHAT), _open(self.path) as file:
            images = [
                np.frombuffer(file.openstream(name).read(), self.dtype).reshape(self.shape[-2:])[key[-2:]].copy()
                for name in names
            ]
        return np.stack(images) if len(self.shape) == 3 else images[0]


def read_zeiss(path: Path, dataset: str | None) -> RawScan:
    if path.suffix.lower() == ".txm":
        raise ScanError(f"{path} is a reconstructed volume. The projections are in the .txrm file of the scan.")
    with parsing(path, _WHAT), _open(path) as file:
        if not file.exists("ImageInfo/ImageWidth"):
            raise ScanError(f"{path} is an OLE file, as old Excel files are, but no Zeiss scan. Save a table as CSV.")
        names = ["/".join(name) for name in file.listdir()]
        data = _images(path, file, _numbered(names, r"ImageData\d+/Image(\d+)"), "ImageInfo")
        views = len(data.names)
        raw = RawScan("Zeiss", data, [path], order=PROJECTIONS if views > 1 else None)
        raw.flipped, raw.turns_object = {"slices"}, True
        # An interrupted scan keeps the angles and shifts of the images that it never took.
        raw.add_angles("ImageInfo/Angles", _values(file, "ImageInfo/Angles")[:views])
        if (planned := int(_value(file, "ImageInfo/NoOfImages", "<u4"))) > views:
            raw.warnings.append(f"the scan stops after {views} of its {planned} images.")
        for group, pattern in ("ReferenceData", "Image()"), ("MultiReferenceData", r"Image(\d+)"):
            if raw.flats is None and (flats := _numbered(names, f"{group}/{pattern}")):
                raw.flats, raw.found["flats"] = _images(path, file, flats, group), group
        across, down = (_values(file, f"Alignment/{axis}-Shifts")[:views] for axis in "XY")
        if len(across) == len(down) and (across.any() or down.any()):
            # They say how far to move each stored image, so the object lies the other way.
            raw.shifts = Shifts(np.column_stack([-across, down]), "Alignment/X-Shifts and Y-Shifts")
        _read_geometry(raw, file)
    return raw


def _read_geometry(raw: RawScan, file: Any) -> None:
    pixel = _value(file, "ImageInfo/PixelSize") / 1000  # at the axis, and in micrometres, while distances are in mm
    raw.set_pixel(pixel, pixel, "mm")
    source, behind = (abs(_value(file, f"ImageInfo/{name}toRADistance")) for name in "SD")
    if raw.has_pixels and source > 0 and _values(file, "ImageInfo/XrayGeometry", "<i4")[:1].tolist() in ([], [_CONE]):
        raw.set_point_source(source, source + behind)
        for name, size in ("StoRADistance", source), ("DtoRADistance", source + behind):
            distances = _values(file, f"ImageInfo/{name}")[: math.prod(raw.data.shape[:-2])]
            if len(distances) and np.ptp(distances) > _STEADY * size:
                raw.refuse(name, f"a {name} that changes from view to view")
    if shift := _value(file, "AutoRecon/CenterShift") or _value(file, "ReconSettings/CenterShift"):  # as in mbirjax
        raw.found["CenterShift"] = f"{shift:g}"
        if 0 <= (axis := (raw.data.shape[-1] - 1) / 2 - shift) <= raw.data.shape[-1] - 1:
            raw.hints["axis"] = axis
    if max(_value(file, f"ImageInfo/Mosiac{side}", "<i4") for side in ("Rows", "Columns")) > 1:
        raw.refuse("mosaic", "the division of the images into a mosaic")
    raw.check_exposures("ImageInfo/ExpTimes", _values(file, "ImageInfo/ExpTimes"))


def _images(path: Path, file: Any, names: list[str], group: str) -> _Streams:
    size = [int(_value(file, f"ImageInfo/Image{side}", "<u4")) for side in ("Height", "Width")]
    shape = (len(names), *size)[len(names) == 1 :]
    check_shape(path, shape)
    places = (f"{group}/DataType", f"{group}/ImageInfo/DataType", "ImageInfo/DataType")
    code = next((int(code) for place in places if (code := _value(file, place, "<u4"))), 0)
    if code not in _TYPES:
        raise ScanError(f"{path} holds images of the unknown DataType {code}. Export them as TIFF.")
    dtype = np.dtype(_TYPES[code])
    for name in names:
        if file.get_size(name) != size[0] * size[1] * dtype.itemsize:
            raise ScanError(f"{name} in {path} does not hold the {size[0]} × {size[1]} {dtype.name} that it claims.")
    if file.get_size(names[0]) * len(names) > path.stat().st_size:
        raise ScanError(f"{path} is truncated: it claims the shape {shape}. Copy it again.")
    return _Streams(path, tuple(names), shape, dtype)


def _numbered(names: list[str], pattern: str) -> list[str]:
    found = {name: int(match[1] or 0) for name in names if (match := re.fullmatch(pattern, name, re.I))}
    return sorted(found, key=found.__getitem__)


def _values(file: Any, name: str, dtype: str = "<f4") -> np.ndarray:
    content = file.openstream(name).read() if file.exists(name) else b""
    return np.frombuffer(content, dtype, len(content) // 4).astype(float)


def _value(file: Any, name: str, dtype: str = "<f4") -> float:
    """Return the first number of a stream, which may hold one for each image, or 0 if there is none."""
    return next(map(float, _values(file, name, dtype)), 0.0)


def _open(path: Path) -> Any:
    import olefile

    return olefile.OleFileIO(path, raise_defects=olefile.DEFECT_FATAL)
