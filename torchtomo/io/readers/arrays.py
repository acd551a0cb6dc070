"""Arrays that stay on disk until a part of them is asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from .raw import Array, ScanError


@dataclass(frozen=True)
class Stored:
    """An uncompressed array in C order, at some offset in a file.

    It is read and not mapped: mapped pages count as the process's memory, and a file that shrinks would crash it.
    """

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __post_init__(self) -> None:
        needed, size = self.offset + math.prod(self.shape) * self.dtype.itemsize, self.path.stat().st_size
        if size < needed:
            raise ScanError(
                f"{self.path} is truncated: its header claims {needed:,} bytes for the shape {self.shape}, "
                f"but it has {size:,}. Copy it again."
            )

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        *_, n_frames, n_rows, n_columns = (1, 1, 1, *self.shape)
        *_, frames, rows, columns = (*[slice(None)] * 3, *key)
        chosen_frames, chosen_rows = range(n_frames)[frames], range(n_rows)[rows]
        out = np.empty((len(chosen_frames), len(chosen_rows), len(range(n_columns)[columns])), self.dtype)
        block = np.empty((len(chosen_rows), n_columns), self.dtype)
        runs = [(chosen_rows.start, block)] if chosen_rows.step == 1 else list(zip(chosen_rows, block, strict=True))
        with self.path.open("rb") as file:
            for target, frame in zip(out, chosen_frames, strict=True):
                for row, run in runs:
                    file.seek(self.offset + (frame * n_rows + row) * n_columns * self.dtype.itemsize)
                    if file.readinto(run.data) < run.nbytes:
                        raise ScanError(f"{self.path} has become shorter since it was opened. Read the scan again.")
                target[:] = block[:, columns]
        return out.reshape(out.shape[3 - len(self.shape) :])


@dataclass(frozen=True)
class Reversed:
    """An array with its dimensions in reverse order, which is how Fortran and MATLAB store theirs."""

    array: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[::-1]

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        return self.array[key[::-1]].T


@dataclass(frozen=True)
class Stack:
    """Images, and stacks of images, of one size that follow each other along the first dimension."""

    parts: tuple[Array, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(math.prod(part.shape[:-2]) for part in self.parts), *self.parts[0].shape[-2:])

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*{part.dtype for part in self.parts})

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        wanted, first, blocks = range(self.shape[0])[key[0]], 0, []
        for part in self.parts:
            count = math.prod(part.shape[:-2])
            skipped = len(range(wanted.start, first, wanted.step))
            here = range(wanted.start + skipped * wanted.step, min(wanted.stop, first + count), wanted.step)
            if here and len(part.shape) == 2:
                blocks.append(part[key[1:]][None])
            elif here:
                blocks.append(part[(slice(here.start - first, here.stop - first, here.step), *key[1:])])
            first += count
        return np.concatenate(blocks)


@dataclass(frozen=True)
class Frames:
    """Some of the frames of a stack, by their rising indices."""

    array: Array
    indices: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.indices), *self.array.shape[1:])

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        chosen = self.indices[key[0]]
        runs = np.split(chosen, np.flatnonzero(np.diff(chosen) != 1) + 1)
        blocks = [self.array[(slice(int(run[0]), int(run[-1]) + 1), *key[1:])] for run in runs]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


@dataclass(frozen=True)
class Calibrated:
    """An array whose stored numbers stand for others. The `function` must be one that can be pickled."""

    array: Array
    function: Callable[[np.ndarray], np.ndarray]
    dtype: np.dtype

    @classmethod
    def linear(cls, array: Array, slope: float, intercept: float) -> Array:
        """Return ``slope * array + intercept``. Counts that are only offset or inverted stay whole numbers."""
        if (slope, intercept) == (1, 0):
            return array
        are_counts = array.dtype.kind in "iu" and array.dtype.itemsize <= 2 and abs(slope) == 1
        dtype = np.int32 if are_counts and float(intercept).is_integer() and abs(intercept) < 2**30 else np.float32
        return cls(array, partial(np.polyval, [slope, intercept]), np.dtype(dtype))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        stored = np.asarray(self.array[key])
        values = np.empty(stored.shape, self.dtype)
        with np.errstate(all="ignore"):
            for index in np.ndindex(stored.shape[:-2]):  # an image at a time, since float64 is large
                values[index] = self.function(stored[index].astype(float))
        return values


def whole(array: Array) -> np.ndarray:
    return array[(slice(None),) * len(array.shape)]


def is_real(array: Array) -> bool:
    return array.dtype.kind in "fiu"
