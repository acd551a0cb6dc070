"""The datasets of an HDF5 file, with its links followed and the broken ones noted."""

import contextlib
import importlib
import os
import posixpath
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..limits import DEEPEST
from ..raw import ScanError, listing, parsing

# Where it is installed, importing this makes the compressions of detectors readable.
with contextlib.suppress(ImportError):
    importlib.import_module("hdf5plugin")

_MOST_NAMES = 100_000


@dataclass(frozen=True)
class Dataset:
    """A dataset whose file is open only during a read. Two that are equal are one array under two names."""

    path: Path = field(compare=False)
    name: str = field(compare=False)
    shape: tuple[int, ...]
    dtype: np.dtype
    holder: Path  # the file that the links lead to
    address: int
    units: str | None

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        with parsing(self.holder, "an HDF5 file"), open_hdf5(self.path) as file:
            return file[self.name][key]


class Tree:
    """`datasets` and `missing` files by the names that lead to them, and the open `file`."""

    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path, self.file = path, file
        self.datasets: dict[str, Dataset] = {}
        self.missing: dict[str, str] = {}
        # A group is walked under each of its names, but never inside itself.
        queue = deque([("", file["/"], frozenset[Any]())])
        count = 0
        while queue:
            prefix, group, above = queue.popleft()
            for key in group:
                if (count := count + 1) > _MOST_NAMES:
                    raise ScanError(
                        f"{path} has more than the limit of {_MOST_NAMES:,} names. Save the scan on its own."
                    )
                name, item = posixpath.join(prefix, as_text(key)), _follow(group, key)
                if isinstance(item, h5py.Group):
                    if len(above) >= DEEPEST:
                        raise ScanError(f"{path} nests groups deeper than the limit of {DEEPEST}. Save the scan alone.")
                    if item.id not in (inside := above | {group.id}):
                        queue.append((name, item, inside))
                elif isinstance(item, h5py.Dataset) and item.shape is not None:
                    holder, address = Path(item.file.filename).absolute(), h5py.h5o.get_info(item.id).addr
                    units = as_text(item.attrs.get("units", item.attrs.get("unit"))) or None
                    self.datasets[name] = Dataset(path, name, item.shape, item.dtype, holder, address, units)
                elif isinstance(link := group.get(key, getlink=True), h5py.ExternalLink):
                    self.missing[name] = link.filename

    def text(self, name: str) -> str:
        """Return the text that a dataset holds, or an empty one."""
        dataset = self.datasets.get(name)
        return as_text(self.file[name][()]) if dataset and np.prod(dataset.shape) == 1 else ""

    def attribute(self, name: str, key: str) -> str:
        return as_text(self.file[name or "/"].attrs.get(key))

    def missing_error(self, names: list[str]) -> FileNotFoundError:
        return _missing_error(self.path, names[0], [self.missing[name] for name in names])

    def files_of(self, name: str) -> list[Path]:
        """Return the files that hold a dataset, after checking that all of it can be read."""
        dataset, holder = self.file[name], self.datasets[name].holder
        properties = dataset.id.get_create_plist()
        for code, _, _, label in map(properties.get_filter, range(properties.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise ScanError(
                    f"{name} in {self.path} is compressed with the HDF5 filter {code} ({as_text(label)[:20]!r}). "
                    "Install the package hdf5plugin to read it."
                )
        if not dataset.is_virtual:
            if dataset.size and not dataset.id.get_storage_size() and not dataset.external:
                raise ScanError(f"{name} in {self.path} claims the shape {dataset.shape}, but was never written.")
            return [holder]
        # HDF5 fills in the parts of a virtual dataset whose files are absent, without a word.
        sources = {}
        for source in sorted({source.file_name for source in dataset.virtual_sources()} - {"."}):
            folders = [str(holder.parent), *filter(None, os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep))]
            places = [Path(folder, part) for folder in folders for part in (source, Path(source).name)]
            sources[source] = [place for place in places if place.is_file()][:1]
        if absent := [source for source, places in sources.items() if not places and "%b" not in source]:
            raise _missing_error(self.path, name, absent)
        return [holder, *(place for places in sources.values() for place in places)]


def open_hdf5(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except BlockingIOError:
        raise ScanError(f"{path} is locked by a program that is writing it. Close that, or read a copy.") from None


def as_text(value: Any) -> str:
    """Return a string, bytes, or an array of either, as text."""
    if isinstance(value, np.ndarray):
        return ":".join(map(as_text, value.ravel()[:8].tolist()))
    if isinstance(value, bytes):
        try:
            return value.decode().strip("\0 ")
        except UnicodeDecodeError:
            return value.decode("latin-1").strip("\0 ")
    return "" if value is None else str(value).strip()


def _follow(group: h5py.Group, key: str) -> Any:
    try:
        return group[key]
    except (KeyError, OSError, RuntimeError):
        return None


def _missing_error(path: Path, name: str, files: list[str]) -> FileNotFoundError:
    return FileNotFoundError(
        f"{path} keeps its data ({name}) in {listing(dict.fromkeys(files), 4)}, which is missing or lacks them. "
        "Put that file back, or beside this one."
    )
