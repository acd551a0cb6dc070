"""Line integrals of some slices, and the sources that supply them on demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from ..solvers.gaps import fill_gaps

IGNORED, REPAIRED = 1, 2


class Readings(NamedTuple):
    """A finite sinogram of shape (slices, views, bins), and for each reading 0, `IGNORED` or `REPAIRED`.

    Most scans have no fault at all, and `faults` is then None, so that nothing downstream pays for a mask.
    """

    sinogram: Tensor
    faults: Tensor | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Readings":
        """Rearrange the sinogram and its faults alike."""
        return Readings(function(self.sinogram), None if self.faults is None else function(self.faults))

    def all_faults(self) -> Tensor:
        """Return the `faults`, as zeros if there are none."""
        return torch.zeros_like(self.sinogram, dtype=torch.uint8) if self.faults is None else self.faults

    def without(self, bad: Tensor, fault: int = REPAIRED) -> "Readings":
        """Mark more readings as faulty, and replace every faulty one."""
        if not bad.any():
            return self
        faults = bad.to(torch.uint8) * fault
        if self.faults is not None:
            faults = torch.where(self.faults > 0, self.faults, faults)
        return Readings(repair(self.sinogram, faults > 0), faults)

    def finite(self) -> "Readings":
        """Repair the readings that are NaN or infinite."""
        # One sum is several times cheaper than a mask.
        return self if self.sinogram.sum().isfinite() else self.without(~self.sinogram.isfinite())


class Source(Protocol):
    """Supplies slices. A source can be pickled, and holds no open file."""

    def read(self, slices: range) -> Readings: ...


@runtime_checkable
class ViewSource(Protocol):
    """A source that may be able to supply some views without reading the others."""

    def of_views(self, views: Tensor) -> Source | None: ...


@dataclass(frozen=True)
class InMemory:
    readings: Readings

    def read(self, slices: range) -> Readings:
        if len(slices) == len(self.readings.sinogram):
            return self.readings
        # A copy, since a pickled view would take the whole stack with it.
        return self.readings.map(lambda tensor: tensor[as_slice(slices)].clone())


@dataclass(frozen=True)
class Mapped:
    """Another source's slices, each changed by a function that does not depend on which are read together."""

    source: Source
    function: Callable[[Readings], Readings]

    def read(self, slices: range) -> Readings:
        return self.function(self.source.read(slices))


def concatenate(parts: Sequence[Readings], dim: int = 0) -> Readings:
    """Join readings along their slices (0) or their views (1)."""
    is_faultless = all(part.faults is None for part in parts)
    faults = None if is_faultless else torch.cat([part.all_faults() for part in parts], dim)
    return Readings(torch.cat([part.sinogram for part in parts], dim), faults)


def read_in_pieces(source: Source, slices: range, size: int) -> Readings:
    """Read `size` slices at a time, since corrections make several copies of what they are given."""
    if len(slices) <= size or isinstance(source, InMemory):
        return source.read(slices)
    sinogram = faults = None
    for first in range(0, len(slices), size):
        piece = source.read(slices[first : first + size])
        if sinogram is None:
            sinogram = piece.sinogram.new_empty(len(slices), *piece.sinogram.shape[1:])
        sinogram[first : first + size] = piece.sinogram
        if piece.faults is not None:
            faults = piece.faults.new_zeros(sinogram.shape) if faults is None else faults
            faults[first : first + size] = piece.faults
    assert sinogram is not None
    return Readings(sinogram, faults)


def as_slice(indices: range) -> slice:
    return slice(indices.start, indices.stop, indices.step)


def repair(sinogram: Tensor, bad: Tensor) -> Tensor:
    """Replace bad readings by a straight line between the nearest good bins of their view.

    A view with no good bin is taken from the nearest good views, and a slice with no good reading becomes zero.

    Parameters
    ----------
    sinogram : Tensor, (..., views, bins)
    bad : bool Tensor that broadcasts to `sinogram`

    Examples
    --------
    >>> b = torch.tensor([[1.0, torch.nan, 3.0, torch.inf]])
    >>> repair(b, ~b.isfinite())
    tensor([[1., 2., 3., 3.]])
    """
    bad = bad.expand_as(sinogram)
    sinogram = fill_gaps(sinogram, bad)
    lost = bad.all(-1, keepdim=True)
    return fill_gaps(sinogram.mT, lost.mT).mT if lost.any() else sinogram


def repair_warning(count: int) -> str:
    """Return the sentence that tells how many readings were repaired.

    Examples
    --------
    >>> repair_warning(3)[:24]
    '3 readings were unusable'
    """
    return (
        f"{count} reading{' was' if count == 1 else 's were'} unusable (not finite, not above the dark field, "
        "or from a dead or hot pixel): masked, and filled in from the neighbouring bins."
    )
