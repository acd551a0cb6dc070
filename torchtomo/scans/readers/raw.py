"""What a reader takes from a file, before options complete it."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

Order = tuple[str, ...]
PROJECTIONS: Order = ("views", "slices", "bins")
ANGLE_NAME = re.compile(r"angle|theta|tilt|rotation|omega|(?<![a-z])(?:rot|phi|deg|degrees|rad|radians)(?![a-z])", re.I)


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
    is_view: np.ndarray | None = None  # for each frame of a stack that also holds flats and darks
    flats: Array | None = None
    darks: Array | None = None
    geometry: dict[str, float | str] = field(default_factory=dict)
    hints: dict[str, float] = field(default_factory=dict)  # a cone's geometry, where the data have the last word
    is_corrected: bool = False  # by its authors, the axis included
    found: dict[str, str] = field(default_factory=dict)
    assumed: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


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


def listing(names: Iterable[object], most: int = 12) -> str:
    """Return names for a message of one line."""
    every = [repr(str(name)) for name in names]
    return ", ".join(every[:most]) + (f" and {len(every) - most} more" if len(every) > most else "")
