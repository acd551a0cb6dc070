"""Gatan's DigitalMicrograph files, .dm3 and .dm4, read with Nion's parser."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Calibrated, Stored
from ..limits import check_shape, check_whole
from ..raw import PROJECTIONS, RawScan, ScanError, parsing, require
from ..scales import Scale, apply_scales

_TYPES = {1: "<i2", 2: "<f4", 6: "u1", 7: "<i4", 9: "i1", 10: "<u2", 11: "<u4", 12: "<f8", 39: "<i8", 40: "<u8"}


class _Watched(io.BufferedReader):
    """A file that refuses to be read past its end, and notes where the last read of each size began.

    The parser loads every array. Knowing where the image was lets it be dropped, and read by slices later.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(path))
        self.path, self.size = path, path.stat().st_size
        self.starts: dict[int, list[int]] = {}

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or not 0 <= size <= self.size - self.tell():
            raise ScanError(f"{self.path} is truncated: a tag claims more than the file holds. Copy it again.")
        self.starts.setdefault(size, []).append(self.tell())
        return super().read(size)


def read_gatan(path: Path, dataset: str | None) -> RawScan:
    parser = require("nionswift_plugin.DM_IO.parse_dm3", path, "gatan")
    check_whole(path, [path.stat().st_size])
    with parsing(path, "a DigitalMicrograph file"), _Watched(path) as file:
        image = parser.dm_read_header(file)["ImageList"][-1]  # a thumbnail may come before it
        fields, tags = image["ImageData"], image.get("ImageTags") or {}
        if fields["DataType"] not in _TYPES:
            raise ScanError(f"{path} holds a complex, binary or colour image, but a scan is real numbers.")
        shape, dtype = tuple(fields["Dimensions"][::-1]), np.dtype(_TYPES[fields["DataType"]])
        check_shape(path, shape)
        data = Stored(path, _start_of(file, fields["Data"], math.prod(shape) * dtype.itemsize), shape, dtype)

        calibrations = fields.get("Calibrations") or {}
        origin, step, _ = _calibration(calibrations.get("Brightness") or {})
        raw = RawScan("DigitalMicrograph", Calibrated.linear(data, step, -origin * step), [path], is_electrons=True)
        raw.usual_order = PROJECTIONS if len(shape) == 3 else None
        scales = [
            Scale("the calibration", (np.arange(length) - origin) * step, unit)
            for length, (origin, step, unit) in zip(
                shape, map(_calibration, (calibrations.get("Dimension") or [])[::-1]), strict=False
            )
        ]
        raw.add_angles("the file's tags", _tilts(tags, shape))
        if len(scales) == len(shape):
            apply_scales(raw, scales)
        if _text(_inside(tags, "Meta Data", "Format")).lower().startswith("spectrum"):
            raw.warnings.append("the file's tags say that it holds spectra, and not projections.")
    return raw


def _start_of(file: _Watched, values: Any, size: int) -> int:
    head = memoryview(values).cast("B")[:4096].tobytes()
    for start in reversed(file.starts.get(size, [])):
        file.seek(start)
        if io.BufferedReader.read(file, len(head)) == head:
            return start
    raise ValueError("the image does not have the size that its dimensions claim")


def _tilts(tags: dict[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    """Return the tilts that the tomography module planned for a stack, or the stage's tilt in a single image."""
    if len(shape) == 2:
        alpha = _inside(tags, "Microscope Info", "Stage Position", "Stage Alpha")
        return np.array([] if alpha is None else [alpha], float)
    plan = _inside(tags, "Tomography", "Tomography setup", "Tilt angles") or {}
    low, high, step = (
        plan.get(f"{name} (deg)") for name in ("Minimum tilt angle", "Maximum tilt angle", "Tilt angle step")
    )
    if low is None or high is None or not step or abs(high - low) > 4 * shape[0] * abs(step):
        return np.empty(0)
    return low + abs(step) * np.arange(round((high - low) / abs(step)) + 1)


def _calibration(tags: dict[str, Any]) -> tuple[float, float, str]:
    return float(tags.get("Origin", 0)), float(tags.get("Scale", 1)) or 1.0, _text(tags.get("Units"))


def _inside(tags: Any, *names: str) -> Any:
    for name in names:
        tags = tags.get(name) if isinstance(tags, dict) else None
    return tags


def _text(characters: Any) -> str:
    return characters if isinstance(characters, str) else "".join(map(chr, characters or ()))
