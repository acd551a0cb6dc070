"""Go through a result's arrays a few slices at a time."""

from typing import NamedTuple, Protocol

import numpy as np

from ..chunks import DEFAULT_BUDGET, Memory, missing_chunks, parse_bytes

# A slab that has so many voxels, and is so many halos thick, would be no faster if it were larger.
_AMPLE_VOXELS, _AMPLE_HALOS = 2**22, 16


class Stack(Protocol):
    """An array of shape (slices, rows, cols), in memory or in a file."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, slices: slice, /) -> np.ndarray: ...


class Slab(NamedTuple):
    """Some slices, and those together with the neighbours that they depend on."""

    own: slice
    wide: slice

    @property
    def inner(self) -> slice:
        """Where its own slices lie among the wide ones."""
        return slice(self.own.start - self.wide.start, self.own.stop - self.wide.start)


def voxels_that_fit(memory: Memory, bytes_per_voxel: int) -> int:
    return parse_bytes(DEFAULT_BUDGET if memory is None else memory) // bytes_per_voxel


def cut_slabs(shape: tuple[int, ...], voxels: int, halo: int = 0) -> list[Slab]:
    """Cut a stack into slabs of at most so many `voxels`, with `halo` more slices on each side.

    A slab has at least one slice of its own, since a finished result is not to be lost to its budget.
    """
    n_slices, rows, cols = shape
    fitting = min(voxels // (rows * cols), max(_AMPLE_VOXELS // (rows * cols), _AMPLE_HALOS * halo))
    runs = missing_chunks(n_slices, n_slices if fitting >= n_slices else max(fitting - 2 * halo, 1))
    return [
        Slab(slice(run.start, run.stop), slice(max(run.start - halo, 0), min(run.stop + halo, n_slices)))
        for run in runs
    ]
