"""Find a sidecar's projections among the slices, previews and calibration images that lie around them."""

import glob
import re
from collections import defaultdict
from dataclasses import replace
from itertools import product
from pathlib import Path, PureWindowsPath
from string import digits

import numpy as np

from ..images.folders import in_order
from ..images.stacks import BINARY_SUFFIXES, IMAGE_SUFFIXES
from ..raw import ScanError, listing
from ..roles import role_of_words, words
from .sidecar import Sidecar, file_beside

_SUFFIXES = (*IMAGE_SUFFIXES, BINARY_SUFFIXES)
# From a name's first character that is not ASCII to its last, and the next byte, which in Shift-JIS may belong to that.
_FOREIGN = re.compile(r"[^ -~](?:.*[^ -~])?.?", re.S)
_RECONSTRUCTED = {"rec", "recon", "reconstruction", "slice", "slices", "preview", "geom", "geometry"}


def find_images(sidecar: Sidecar, pattern: str | None) -> list[Path]:
    """Return the files that `pattern` chooses, or those that the sidecar names, or else the series that fits it."""
    top = sidecar.path.parent
    named = named_images(sidecar)
    if pattern is not None:
        if not (files := chosen_images(top, pattern)):
            raise FileNotFoundError(f"no file in {top} matches dataset= (--dataset) {pattern!r}.")
        return named if named and set(named) <= set(files) else files
    if named:
        return named
    series = _renamed_series(top)
    fitting = [name for name, files in series.items() if len(files) - len(sidecar.degrees) in (0, 1)]
    candidates = fitting or [name for name, files in series.items() if len(files) > 1] or list(series)
    if len(candidates) > 1:
        raise ScanError(
            f"the projections of {sidecar.path} may be any of {listing(candidates)}. Choose with dataset= (--dataset)."
        )
    if not candidates:
        raise FileNotFoundError(
            f"{sidecar.path} describes {len(sidecar.degrees)} projections, but no images of them lie beside it. "
            "Copy them there, or export them from the scanner as TIFF."
        )
    return series[candidates[0]]


def chosen_images(folder: Path, pattern: str) -> list[Path]:
    if (folder / pattern).is_dir():
        return _images_in(folder / pattern)
    files = in_order(list(folder.glob(pattern)))
    return [file for file in files if any(file.suffix.lower() in ends for ends in _SUFFIXES)] or files


def named_images(sidecar: Sidecar) -> list[Path]:
    """Return the numbered images that the sidecar names.

    A name in the scanner's own code page is garbled, and may also be on the disk. Any characters then stand for its
    foreign ones, and the sidecar's own name chooses among the series that fit.
    """
    top, names = sidecar.path.parent, [re.escape(sidecar.prefix)] * bool(sidecar.prefix)
    if foreign := not sidecar.prefix.isascii():
        names += [".+".join(map(re.escape, _FOREIGN.split(sidecar.prefix))), re.escape(sidecar.path.stem)]
    for name, separator in product(names, ("", "[-_ ]")):
        for folder in top / PureWindowsPath(sidecar.folder).name, top:
            files = _images_in(folder, re.compile(rf"{name}{separator}\d+", re.I)) if folder.is_dir() else []
            if len({file.stem.rstrip(digits).lower() for file in files}) == 1 or (files and not foreign):
                return files
    return []


def other_parts(sidecar: Sidecar) -> list[str]:
    """Return a pattern for the images of each part of a stack of scans, whose prefixes end in 00, 01 and so on."""
    if sidecar.parts == 1 or not sidecar.prefix[-2:].isdecimal():
        return []
    prefixes = [f"{sidecar.prefix[:-2]}{part:02}" for part in range(min(sidecar.parts, 100))]
    patterns: dict[Path, str] = {}
    for prefix in prefixes:
        for file in named_images(replace(sidecar, prefix=prefix))[:1]:
            name = "*".join(map(glob.escape, _FOREIGN.split(prefix)))
            patterns.setdefault(file, f"{name}[0-9]*{file.suffix}")
    return list(patterns.values())


def views_of_images(sidecar: Sidecar, files: list[Path], frames: int) -> np.ndarray:
    """Return which of the sidecar's views the frames are. A frame that only closes the turn is left off the end."""
    degrees, numbers = sidecar.degrees, _numbers(files, sidecar.prefix) if len(files) == frames else None
    places = np.arange(frames) if numbers is None else numbers - numbers[0]
    if frames - len(degrees) in (0, 1) and places[-1] > len(degrees):
        places = np.arange(frames)  # they are numbered by something else, such as the angle
    # Some SkyScan logs count the montage that the scanner saves beside the projections.
    counted = len(degrees) - (
        file_beside(sidecar.path, f"{sidecar.prefix}arc.tif", f"{sidecar.path.stem}arc.tif") is not None
    )
    closes = len(degrees) > 2 and abs(abs(degrees[-1] - degrees[0]) - 360) < abs(degrees[1] - degrees[0]) / 4
    last, stride = min(counted, len(degrees) - closes) - 1, np.diff(places).min() if frames > 1 else 1
    if not last - stride < places[-1] <= len(degrees):
        raise ScanError(
            f"{sidecar.path} describes {len(degrees)} projections, but there are {frames} in {files[0].name}"
            f"{f' to {files[-1].name}' * (len(files) > 1)}. Copy the scan again, or give their angles= (--angles)."
        )
    return places[places < len(degrees) - closes]


def _images_in(folder: Path, name: re.Pattern[str] | None = None) -> list[Path]:
    """Return the images of the format that is the likeliest to hold measurements, of those that have such a name."""
    files = [file for file in folder.iterdir() if name is None or name.fullmatch(file.stem)]
    formats = (in_order([file for file in files if file.suffix.lower() in ends]) for ends in _SUFFIXES)
    series = [images for images in formats if images]
    return next((images for images in series if len(images) > 1), series[0] if series else [])


def _numbers(files: list[Path], prefix: str) -> np.ndarray | None:
    ends = [re.search(r"\d{1,15}$", file.stem.removeprefix(prefix)) for file in files]
    numbers = np.array([int(end[0]) for end in ends if end])
    return numbers if len(numbers) == len(files) and (np.diff(numbers) > 0).all() else None


def _renamed_series(top: Path) -> dict[str, list[Path]]:
    series = defaultdict(list)
    for folder in [top, *sorted(path for path in top.iterdir() if path.is_dir() and path.name[0] != ".")]:
        for file in _images_in(folder):
            name = folder.relative_to(top) / f"{file.stem.rstrip('0123456789')}*{file.suffix.lower()}"
            found = words(name.as_posix())
            if not found & _RECONSTRUCTED and role_of_words(found) is None and "gain" not in found:
                series[name.as_posix()].append(file)
    return series
