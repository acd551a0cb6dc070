"""What a reader takes from a file, before options complete it."""

import importlib
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, Protocol

import numpy as np

Order = tuple[str, ...]
PROJECTIONS: Order = ("views", "slices", "bins")
KINDS = ("intensity", "line-integrals")
ANGLE_NAME = re.compile(r"angle|theta|tilt|rotation|omega|(?<![a-z])(?:rot|phi|deg|degrees|rad|radians)(?![a-z])", re.I)

_EVEN_EXPOSURE = 0.02  # the most by which exposures may differ, as a share, without a warning


class Array(Protocol):
    """An array that is read in parts, with one slice for each dimension. It can be pickled."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, key: tuple[slice, ...], /) -> np.ndarray: ...


class AngleList(NamedTuple):
    """Angles as a file has them. `unit` is "degrees", "radians", or None if the file does not say."""

    values: np.ndarray
    unit: str | None
    origin: str
    labels: tuple[str, ...] = ()  # the image that each row names
    title: str = ""  # says which line above the list was passed over
    is_doubtful: bool = False  # the numbers may be something else


class Series(NamedTuple):
    """The `names` of the files that hold one image each, and if they give them, their `numbers` and `degrees`."""

    names: tuple[str, ...]
    numbers: np.ndarray | None
    degrees: np.ndarray | None


class Shifts(NamedTuple):
    """How far the object lies from its usual place in each view, (views, 2): `pixels` right and down, at the axis."""

    pixels: np.ndarray
    origin: str
    is_drift: bool = False  # so that it is no helix, and its signs are not settled

    @classmethod
    def of(cls, sides: dict[int, np.ndarray], origin: str) -> "Shifts | None":
        """Join the shifts to the right (0) and down (1), of which either may be absent. NaN pads the shorter."""
        if not sides:
            return None
        pixels = np.zeros((max(map(len, sides.values())), 2))
        for side, values in sides.items():
            pixels[:, side] = np.pad(values.astype(float), (0, len(pixels) - len(values)), constant_values=np.nan)
        return cls(pixels, origin)


class Obstacle(NamedTuple):
    """A `field` that cannot be applied. It is an error unless it is ignored by name or one of `options` is given."""

    field: str
    sentence: str
    options: tuple[str, ...] = ()  # each a name, or "name=value" if only that value will do


@dataclass
class RawScan:
    """The contents of a file. Whatever it does not say is None, or absent from `geometry`.

    `order` is binding, while `usual_order` is only the custom of the format. `flats` and `darks` are laid out like
    `data`, or are one frame. `geometry` has the names of `read_scan`'s options, with lengths in its "unit".
    """

    format: str
    data: Array
    files: list[Path]
    order: Order | None = None
    usual_order: Order | None = None
    kind: str | None = None
    lists: dict[str, AngleList] = field(default_factory=dict)  # every list that the option may name as the angles
    angles: list[str] = field(default_factory=list)  # those of them that seem to be the angles
    usual_angles: str | None = None  # a range or a list's name, for when no list lies beside the file either
    records: list[AngleList] = field(default_factory=list)  # one angle for each view, to hold those taken against
    unusable_angles: list[str] = field(default_factory=list)  # a sentence on each record of them that was passed over
    series: Series | None = None
    numbers: np.ndarray | None = None  # that the headers give the images
    has_closing_view: bool = False  # after those that the file counts, which given angles may or may not include
    is_view: np.ndarray | None = None  # for each frame of a stack that also holds flats and darks
    flats: Array | None = None
    darks: Array | None = None
    dead: Array | None = None  # one frame, which is not zero where a pixel cannot be trusted
    is_electrons: bool = False  # so that the object may be brighter than its background
    may_be_offset: bool = False  # signed counts are often stored less half their range
    has_pixels: bool = False  # so that "bin_size" and "slice_spacing" are the sides of the stored images' pixels
    doubtful_size: str = ""  # a pixel size that the file states and that is not used, to warn of if there is no other
    origin: tuple[float, float] | None = None  # where the first pixel lies on the detector, as ITK has it
    tilt_axis: float | None = None  # degrees from the images' columns, as the option of that name
    flipped: set[str] = field(default_factory=set)  # "bins" or "slices", where the detector stores a mirror image
    turns_object: bool = False  # rising angles turn it anticlockwise, seen from above, where ours turn the source so
    pitch: float = 0.0  # how far a helix climbs in one turn, if the file does not say which way
    shifts: Shifts | None = None
    geometry: dict[str, float | str] = field(default_factory=dict)
    hints: dict[str, float] = field(default_factory=dict)  # a cone's geometry, where the data have the last word
    is_corrected: bool = False  # by its authors, the axis included
    guesses_angles: bool = False  # so that the readings may overrule them
    found: dict[str, str] = field(default_factory=dict)
    assumed: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    obstacles: list[Obstacle] = field(default_factory=list)

    def add_angles(self, origin: str, degrees: np.ndarray) -> None:
        """Note a header's angles, if it has any."""
        if len(degrees):
            self.add_record(origin, AngleList(np.asarray(degrees, float), "degrees", origin))

    def add_record(self, name: str, angles: AngleList) -> None:
        """Note angles that the scan itself gives. The first that are noted are used, unless a list lies beside it."""
        self.lists[name], self.usual_angles = angles, self.usual_angles or name
        self.records.append(angles)

    def set_pixel(self, width: float | None, height: float, unit: str | None = None) -> None:
        """Note the sides of a pixel, unless they are not positive. With no `width`, `height` is their ratio."""
        if 0 < height < math.inf and (width is None or 0 < width < math.inf):
            self.has_pixels = True
            self.geometry["slice_spacing"] = height
            self.geometry |= {key: value for key, value in {"bin_size": width, "unit": unit}.items() if value}

    def set_point_source(self, to_axis: float, to_detector: float) -> None:
        """Note the source's distances. The pixel that was set is taken to be that at the rotation axis."""
        self.geometry["bin_size"] = float(self.geometry["bin_size"]) * to_detector / to_axis
        self.geometry |= {"source_to_origin": to_axis, "source_to_detector": to_detector}

    def ignore(self, what: str, advice: str = "") -> None:
        """Warn of a field that the result does not need: the data show as much, or it only says how to display them."""
        self.warnings.append(f"{what}, which the file states, is ignored. {advice}".strip())

    def refuse(self, name: str, what: str, *options: str, advice: str = "") -> None:
        """Note a field that changes the result and cannot be applied, and the options that replace it."""
        sentence = f"the scan's file states {what}, which cannot be applied. {advice}"
        self.obstacles.append(Obstacle(name, sentence.strip(), options))

    def check_exposures(self, origin: str, exposures: np.ndarray) -> None:
        """Warn if the views were not all exposed alike."""
        exposures = exposures[np.isfinite(exposures) & (exposures > 0)]
        if len(exposures) and (change := exposures.max() / exposures.min() - 1) > _EVEN_EXPOSURE:
            self.ignore(
                f"the change of {change:.0%} in exposure between views ({origin})",
                "The open-beam correction evens it out, if the views have air beside the object.",
            )


class ScanError(ValueError):
    """An error that already names its cause, and that `parsing` lets through."""


@contextmanager
def parsing(path: Path, what: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one line that names the file."""
    try:
        yield
    except (ScanError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split()).rstrip(".")[:200] or type(error).__name__
        raise ScanError(f"{path} is truncated, damaged or not {what} ({detail}). Copy or export it again.") from error


def require(module: str, path: Path, extra: str) -> ModuleType:
    """Import the library that reads a format, which an extra of this package installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ScanError(
            f"reading {path} needs a package that is not installed ({error}). "
            f'In the clone of torchtomo, run: pip install ".[{extra}]"'
        ) from error


def listing(names: Iterable[object], most: int = 12) -> str:
    """Return names for a message of one line."""
    every = [repr(str(name)) for name in names]
    return ", ".join(every[:most]) + (f" and {len(every) - most} more" if len(every) > most else "")
