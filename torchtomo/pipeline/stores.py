"""Where finished chunks go: into tensors, or into files that outlive the run."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..files import replacing, write_whole
from ..io.writers import LABELS, SUFFIXES, StoredVolume, create_labels, create_volume, read_image, write_slices
from .grids import recorded_grid
from .views import Views, joined_views

DTYPES = {
    "image": np.float32,
    "labels": np.uint8,
    "uncertainty": np.float32,
    "difference": np.uint8,
    "unseen": np.uint8,
}
NESTED_LABELS = f"image.zarr/{LABELS}"
SEGMENTS = "labels.seg.nrrd"  # 3D Slicer opens a file of this ending as a segmentation
START = "start.npy"


@dataclass(frozen=True)
class Chunk:
    """Finished slices: their arrays by name, each (slices, rows, cols), and their figures for the report."""

    slices: range
    arrays: dict[str, Tensor]
    figures: dict[str, Any]
    views: Views | None = None


class Shared(NamedTuple):
    """What the chunks of a run share: the method's estimates, and perhaps a coarse volume to start from or its file."""

    estimates: dict[str, Any]
    start: Tensor | Path | None = None


class MemoryStore:
    """Gathers the chunks of a stack in tensors."""

    def __init__(self, n_slices: int) -> None:
        self.arrays: dict[str, Tensor] = {}
        self._n_slices = n_slices
        self._figures: dict[range, dict[str, Any]] = {}
        self._views: list[Views | None] = []

    def shared(self) -> Shared | None:
        return None

    def share(self, shared: Shared) -> Shared:
        return shared

    def figures(self) -> dict[range, dict[str, Any]]:
        return self._figures

    def put(self, chunk: Chunk) -> None:
        for name, array in chunk.arrays.items():
            if name not in self.arrays:
                self.arrays[name] = array.new_empty((self._n_slices, *array.shape[1:]))
            self.arrays[name][chunk.slices.start : chunk.slices.stop] = array
        self._figures[chunk.slices] = chunk.figures
        self._views.append(chunk.views)

    def views(self) -> np.ndarray | None:
        return joined_views(self._views)


@dataclass(frozen=True)
class FileStore:
    """Gathers chunks in a folder, from any number of processes.

    A chunk is finished once its receipt exists, which is written after its pixels are on the disk. The receipt also
    holds the chunk's part of three cuts through the volume, so that the preview need not read the volume again.
    """

    path: Path
    names: tuple[str, ...]
    shape: tuple[int, ...]
    format: str
    water: float | None = None  # the attenuation that is 0 HU, if the image is to be stored so

    @property
    def files(self) -> dict[str, str]:
        """The final path of each array in the output folder. OME-Zarr keeps labels inside their image."""
        files = {name: name + SUFFIXES[self.format] for name in self.names}
        labels = {"zarr": NESTED_LABELS, "nrrd": SEGMENTS}.get(self.format)
        return files | {"labels": labels} if labels and "labels" in files else files

    def partial(self, file: str) -> Path:
        """Return where `file` is until the result is whole, under a name that no viewer takes for an image."""
        entry, _, inner = file.partition("/")
        return self.path / f"{entry}.partial" / inner

    def create(self, record: Mapping[str, Any], materials: int = 0) -> None:
        """Create the empty arrays, on the grid that a report records so."""
        grid = recorded_grid(record)
        for name, file in self.files.items():
            if file != NESTED_LABELS:
                named = materials if name == "labels" else 0
                create_volume(self.partial(file), self.shape, DTYPES[name], grid, record["unit"], named)
        if NESTED_LABELS in self.files.values():
            create_labels(self.partial(self.files["image"]), np.dtype(DTYPES["labels"]), grid)

    def shared(self) -> Shared | None:
        path, start = self.path / "estimates.json", self.path / START
        return Shared(json.loads(path.read_bytes()), start if start.exists() else None) if path.exists() else None

    def share(self, shared: Shared) -> Shared:
        """Keep what the chunks share, and return it as the workers are to get it."""
        if isinstance(shared.start, Tensor):
            with replacing(self.path / START) as stream:
                np.save(stream, shared.start.cpu().numpy())
            shared = shared._replace(start=self.path / START)
        write_whole(self.path / "estimates.json", json.dumps(shared.estimates).encode())
        return shared

    def figures(self) -> dict[range, dict[str, Any]]:
        return {slices: json.loads(receipt["figures"].item()) for slices, receipt in self._receipts()}

    def put(self, chunk: Chunk) -> None:
        middle = (self.shape[0] // 2 if len(self.shape) == 3 else 0) - chunk.slices.start
        receipt: dict[str, Any] = {"figures": json.dumps(chunk.figures)}
        if chunk.views:
            receipt |= {"views": chunk.views.readings, "view_rows": chunk.views.rows}
        for name, file in self.files.items():
            array = chunk.arrays[name].to("cpu", torch.uint8 if DTYPES[name] is np.uint8 else torch.float32).numpy()
            if self.water and name == "image":
                array = in_hounsfield(array, self.water)
            write_slices(self.partial(file), chunk.slices.start, array)
            receipt[f"{name}_row"] = array[:, array.shape[1] // 2]
            receipt[f"{name}_column"] = array[:, :, array.shape[2] // 2]
            if 0 <= middle < len(array):
                receipt[f"{name}_slice"] = array[middle]
        with replacing(self.path / f"slices-{chunk.slices.start}-{chunk.slices.stop}.npz") as stream:
            np.savez(stream, **receipt)

    def views(self) -> np.ndarray | None:
        """Return the measured and predicted views of all chunks, as `Views.readings`, if each has kept them."""
        return joined_views(Views(r["views"], r["view_rows"]) if "views" in r else None for _, r in self._receipts())

    def arrays(self) -> dict[str, StoredVolume]:
        """Return the arrays, once they are whole."""
        return {name: StoredVolume(self.partial(file), (1, *self.shape)[-3:]) for name, file in self.files.items()}

    def take_over(self, earlier: Path) -> None:
        """Copy the finished chunks from the folder of a run that kept them in plain Zarr arrays."""
        old = replace(self, path=earlier)
        if (shared := old.shared()) is not None:
            self.share(shared)
        for slices, figures in old.figures().items():
            part = slice(slices.start, slices.stop) if len(self.shape) == 3 else slice(None)
            arrays = {name: torch.from_numpy(read_image(old.partial(f"{name}.zarr"), part)) for name in self.names}
            self.put(Chunk(slices, {name: a.reshape(-1, *self.shape[-2:]) for name, a in arrays.items()}, figures))

    def cuts(self) -> dict[str, list[np.ndarray]]:
        """Return the middle slice of each array and, for a stack, its cuts along the middle row and column."""
        cuts = {}
        for name in self.names:
            shapes = self.shape[-2:], (self.shape[0], self.shape[-1]), (self.shape[0], self.shape[-2])
            cuts[name] = [np.zeros(shape, DTYPES[name]) for shape in shapes]
        for slices, receipt in self._receipts():
            for name, (middle, row, column) in cuts.items():
                row[slices], column[slices] = receipt[f"{name}_row"], receipt[f"{name}_column"]
                if f"{name}_slice" in receipt:
                    middle[...] = receipt[f"{name}_slice"]
        stack = len(self.shape) == 3 and self.shape[0] > 1
        return {name: three if stack else three[:1] for name, three in cuts.items()}

    def _receipts(self) -> Iterator[tuple[range, Mapping[str, np.ndarray]]]:
        for path in receipts(self.path):
            with np.load(path) as receipt:
                yield range(*map(int, path.stem.split("-")[1:])), receipt


def in_hounsfield(image: Any, water: float) -> Any:
    return image * (1000 / water) - 1000


def bytes_of(shape: Sequence[int], names: Iterable[str]) -> int:
    """Return the size of the named arrays."""
    return math.prod(shape) * sum(np.dtype(DTYPES[name]).itemsize for name in names)


def receipts(folder: Path) -> list[Path]:
    """Return the receipts of the finished chunks in the folder of a `FileStore`."""
    return list(folder.glob("slices-*.npz"))
