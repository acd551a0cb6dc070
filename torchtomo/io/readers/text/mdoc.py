"""SerialEM's .mdoc and .idoc files: titles, and a section of ``key = value`` lines for each image.

The package mdocfile would replace only `_read_sections`, and bring pandas and pydantic for it. It also gives no line
numbers for errors, and reads neither UTF-16 nor decimal commas.
"""

import math
import re
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np

from ..limits import read_text
from ..matching import rows_by_name
from ..raw import AngleList, RawScan
from .tables import number

SUFFIXES = (".mdoc", ".idoc")

_IMAGES = ("zvalue", "image", "frameset")
_SERIALEM_AXIS = re.compile(r"Tilt axis angle *= *([-+]?\d+(?:\.\d+|,\d+(?=[, ]|$))?)", re.I)
_THERMO_AXIS = re.compile(r"TiltAxisAngle *= *([-+]?\d+(?:[.,]\d+)?)", re.I)
_ROUNDING = 0.11  # degrees


class _Section(NamedTuple):
    """Each value is a line's number and its text."""

    kind: str
    name: str
    line: int
    values: dict[str, tuple[int, str]]

    def numbers(self, key: str) -> list[float]:
        words = self.values.get(key.lower(), (0, ""))[1].split()
        return [value for word in words if (value := number(word)) is not None and math.isfinite(value)]


def mdoc_beside(path: Path) -> Path | None:
    """Return the file that describes a stack, or the only one in a folder of images."""
    if path.is_dir():
        files = [file for file in path.iterdir() if file.suffix.lower() in SUFFIXES and file.name[0] != "."]
        return files[0] if len(files) == 1 else None
    names = [f"{path.name}.mdoc", f"{path.stem}.mdoc", f"{path.stem}.mrc.mdoc", f"{path.stem}.st.mdoc"]
    return next((file for name in names if (file := path.with_name(name)).is_file()), None)


def mdoc_angles(path: Path) -> AngleList:
    return _angles(path, _read_sections(path))


def apply_mdoc(raw: RawScan, path: Path, *, rows_rise: bool) -> None:
    """Add what the scan's own header lacks. The rows of an MRC file rise, while those of a TIFF fall."""
    raw.files.append(path)
    try:
        sections = _read_sections(path)
    except ValueError as error:
        raw.warnings.append(f"{path.name} is ignored: {error}")
        return
    try:
        angles = _angles(path, sections)
        if raw.series and (rows := rows_by_name(raw.series, angles.labels)) is not None:
            angles = angles._replace(values=angles.values[rows], labels=raw.series.names)
        raw.add_record(path.name, angles)
    except ValueError as error:
        raw.unusable_angles.append(f"The .mdoc is faulty: {error}")

    def first(key: str) -> list[float]:
        return next(filter(None, (section.numbers(key) for section in sections)), [])

    if raw.tilt_axis is None and (axis := _tilt_axis(sections, first("RotationAngle"))) is not None:
        raw.tilt_axis = axis if rows_rise else -axis
    if "bin_size" not in raw.geometry and (spacing := first("PixelSpacing")):
        width, height = (*first("ImageSize"), 0, 0)[:2]
        binning = width / raw.data.shape[-1] or 1
        if math.isclose(binning, height / raw.data.shape[-2] or 1, rel_tol=0.02) and (binning == 1 or binning > 1.9):
            raw.set_pixel(spacing[0] * binning, spacing[0] * binning, "angstrom")
        else:
            raw.ignore(f"PixelSpacing in {path.name}", "Its ImageSize is another. Give bin_size= (--bin-size).")
    if any(first("Montage")):
        raw.refuse("Montage", f"Montage in {path.name}", advice="Each piece would be a view: blend them first.")
    images = [section for section in sections if section.kind in _IMAGES]
    raw.check_exposures(path.name, np.array([time for image in images for time in image.numbers("ExposureTime")[:1]]))


def axis_in_title(title: str) -> float | None:
    """Return the degrees by which a title of SerialEM's puts the tilt axis anticlockwise from the vertical.

    Examples
    --------
    >>> axis_in_title("    Tilt axis angle = 85.3, binning = 1  spot = 8  camera = 0")
    85.3
    """
    return number(match[1]) if (match := _SERIALEM_AXIS.search(title)) else None


def _tilt_axis(sections: list[_Section], rotation: list[float]) -> float | None:
    titles = " ".join(section.name for section in sections if section.kind == "t")
    if (axis := axis_in_title(titles)) is not None:
        return axis
    if not (match := _THERMO_AXIS.search(titles)):
        return rotation[0] - 90 if rotation else None
    # Thermo Fisher's Tomography has written its title in three ways, which IMOD also tells apart by RotationAngle.
    stated = float(match[1].replace(",", "."))
    if rotation and abs(rotation[0] + 90 + stated) < _ROUNDING:
        return rotation[0]
    return -stated if rotation and abs(rotation[0] - 90 + stated) < _ROUNDING else stated


def _angles(path: Path, sections: list[_Section]) -> AngleList:
    images = [section for section in sections if section.kind in _IMAGES]
    if not images:
        raise ValueError(f"{path} has no section such as [ZValue = 0] with a TiltAngle.")
    if all(image.kind == "zvalue" and image.name.isdecimal() and len(image.name) < 9 for image in images):
        images.sort(key=lambda image: int(image.name))
        if len({int(image.name) for image in images}) < len(images):
            raise ValueError(f"{path} has two sections with the same ZValue. Remove those that are out of date.")
    degrees = []
    for image in images:
        line, text = image.values.get("tiltangle", (image.line, "no TiltAngle"))
        if (angle := number(text)) is None or not math.isfinite(angle):
            raise ValueError(f"line {line} of {path} has {text[:40]!r} where a finite angle should be. Correct it.")
        degrees.append(angle)
    files = [image.name if image.kind == "image" else image.values.get("subframepath", (0, ""))[1] for image in images]
    return AngleList(np.array(degrees), "degrees", str(path), tuple(PureWindowsPath(file).name for file in files))


def _read_sections(path: Path) -> list[_Section]:
    sections = [_Section("", "", 0, {})]
    for line, text in enumerate(read_text(path).split("\n"), 1):
        key, _, value = (part.strip() for part in text.partition("="))
        if key.startswith("["):
            sections.append(_Section(key[1:].strip().lower(), value.removesuffix("]").strip(), line, {}))
        elif key and key[0] != "#":
            sections[-1].values[key.lower()] = line, value
    return sections
