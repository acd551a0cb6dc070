"""A scan: line integrals, the beam that measured them, and what is known of their origin."""

import copy
import math
import warnings
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_tensor
from ..geometry import Beam, Beam3D, Grid
from ..geometry.detector import with_detector
from ..geometry.field import count_pixels
from ..geometry.values import as_float, as_length
from .readings import IGNORED, REPAIRED, InMemory, Mapped, Readings, Source, read_in_pieces, repair_warning

ALIGNMENT = frozenset({"axis", "roll", "central_row", "rotation"})  # what a cone's readings can show of its geometry
CORRECTIONS = frozenset(
    {"lost_views", "open_beam", "check_geometry", "find_axis", "outliers", "rings", "align_views", "pad"}
)

_COPIES = 6  # of a slice's readings, in float32, that reading and preprocessing hold at their peak
_SAMPLE_READINGS = 2**23
_PIECE = 2**28  # bytes that `load` works in, beside what it returns


class Scan:
    """A sinogram, a stack of them, or the detector rows of a beam in space, with the beam.

    A scan that comes from `read_scan` or `preprocess` is lazy: it reads and corrects slices when they are asked for.

    Parameters
    ----------
    sinogram : Tensor or array, (..., views, bins)
        Line integrals, ``(detector rows, views, bins)`` for a beam in space. Readings that are not finite are
        repaired, with a warning.
    beam : Beam or Beam3D
    ignore : bool Tensor or array, optional
        True for readings to leave out. It broadcasts to `sinogram`.
    unit : str, optional
        The name of the beam's length unit, such as "mm".
    slice_spacing : float, optional
        The distance between slices at the rotation axis. By default that between bins, or a detector's rows.

    Attributes
    ----------
    shape : tuple of int
        That of `sinogram`, known without reading it.
    files : tuple of Path
        The files that it reads from.
    found, assumed : dict of str
        What the files and options said, and what had to be supposed.
    steps : tuple of dict
        The preprocessing, in order: each has the name of its "step" and its figures.
    warnings : tuple of str
        What may be wrong with it.

    Examples
    --------
    >>> from torchtomo import ParallelBeam
    >>> scan = Scan(torch.ones(5, 3, 16), ParallelBeam([0.0, 1.0, 2.0], 16, bin_size=0.5), unit="mm")
    >>> scan.load(1, 3).shape, scan.default_grid()
    ((2, 3, 16), Grid(shape=(16, 16), pixel_size=0.5))
    """

    beam: Beam | Beam3D
    unit: str | None
    slice_spacing: float
    files: tuple[Path, ...] = ()
    found: dict[str, str]
    assumed: dict[str, str]
    steps: tuple[dict[str, Any], ...] = ()
    warnings: tuple[str, ...] = ()

    _source: Source
    _batch: tuple[int, ...]
    _margins = (0, 0)  # bins that padding added before and after the measured ones
    _settled: frozenset[str] = frozenset()  # the corrections that `preprocess` need not consider again
    _volume: tuple[int, ...] = ()  # (slices,) of the volume that a beam in space is to give, or () for one image
    _middle = 0.0  # the z of that volume's centre
    _roll = 0.0  # radians by which a stack's axis was found to lean, until its views are set upright
    _has_lifts = False  # whether the views were found to move along the axis
    _unaligned: frozenset[str] = frozenset()  # the parts of a cone's geometry that nobody has vouched for
    _supposed: frozenset[str] = frozenset()  # which of "angles", "beam" and "rotation" nothing has stated
    _doubts: tuple[tuple[Literal["doubtful", "failed"], str], ...] = ()  # warnings that bear on a result's verdict
    _view_numbers: Tensor | None = None  # in the scan as it was read, once some views are left out
    _bytes_read = 0  # for one slice, before any binning or cropping

    def __init__(
        self,
        sinogram: Any,
        beam: Beam | Beam3D,
        *,
        ignore: Any = None,
        unit: str | None = None,
        slice_spacing: float | None = None,
    ) -> None:
        sinogram = _as_sinogram(sinogram, beam)
        readings = Readings(sinogram.reshape(-1, *beam.shape[-2:]))
        if ignore is not None:
            readings = readings.without(_as_mask(ignore, sinogram).reshape(-1, *beam.shape[-2:]), IGNORED)
        readings = readings.finite()
        if readings.faults is not None and readings.faults.all():
            raise ValueError("every reading of the sinogram is ignored, NaN or infinite. Pass finite line integrals.")
        self._begin(InMemory(readings), tuple(sinogram.shape[:-2]), beam, unit, slice_spacing)
        if self.repaired:
            warnings.warn(repair_warning(self.repaired), stacklevel=2)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self._batch, *self.beam.shape[-2:])

    @property
    def n_slices(self) -> int:
        """The number of sinograms, which for a beam in space are its detector rows."""
        return math.prod(self._batch)

    @property
    def sinogram(self) -> Tensor:
        """All line integrals, ``(..., views, bins)``. This reads the whole scan; `load` reads a part."""
        return self._readings.sinogram.reshape(self.shape)

    @property
    def ignore(self) -> Tensor | None:
        """True where `sinogram` holds no measurement but a value filled in, or None if it nowhere does."""
        faults = self._readings.faults
        return None if faults is None or not faults.any() else (faults > 0).reshape(self.shape)

    @property
    def repaired(self) -> int:
        """How many readings were found unusable."""
        faults = self._readings.faults
        return 0 if faults is None else int((faults == REPAIRED).sum())

    @property
    def padding(self) -> Tensor:
        """True for each bin that padding added, ``(bins,)``."""
        bins = torch.arange(self.beam.n_bins, device="cpu")
        return (bins < self._margins[0]) | (bins >= self.beam.n_bins - self._margins[1])

    def default_grid(self, size: int | None = None, pixel_size: float | None = None) -> Grid:
        """Return a grid with square slices that holds all that the scan sees, as `beam.default_grid` does.

        For a beam in space it is a volume, as high as the detector or as the slices that `preprocess` chose.
        """
        beam, (before, after) = self.beam, self._margins
        if before or after:
            offset = as_float(getattr(beam, "offset", 0)) + (before - after) / 2 * as_float(beam.bin_size)
            beam = with_detector(beam, n_bins=beam.n_bins - before - after, offset=offset)
        field = beam._field()
        if beam.ndim == 3:
            height = math.prod(self._volume) * self.slice_spacing
            field = field._replace(centre=(*field.centre[:2], self._middle), height=height)
        return beam._grid_of(field, size, pixel_size)

    def load(self, start: int = 0, stop: int | None = None) -> "Scan":
        """Read the slices from `start` up to `stop` into a scan in memory, of shape ``(slices, views, bins)``."""
        stop = self.n_slices if stop is None else stop
        if not 0 <= start < stop <= self.n_slices:
            raise IndexError(f"cannot load the slices {start}:{stop} of a scan that has {self.n_slices}.")
        readings = read_in_pieces(self._source, range(start, stop), max(1, _PIECE // bytes_per_slice(self)))
        scan = self._with(_source=InMemory(readings), _batch=(stop - start,), files=(), _bytes_read=0)
        if stop - start == self.n_slices:
            return scan
        beam = self.beam.cropped(slice(start, stop)) if isinstance(self.beam, Beam3D) else self.beam
        return scan._with(beam=beam)

    def __repr__(self) -> str:
        return f"Scan(shape={self.shape}, beam={self.beam!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_readings"}

    @cached_property
    def _readings(self) -> Readings:
        readings = self._source.read(range(self.n_slices))
        if self.files and readings.faults is not None and (count := int((readings.faults == REPAIRED).sum())):
            warnings.warn(repair_warning(count), stacklevel=4)
        return readings

    @classmethod
    def _lazy(
        cls, source: Source, batch: tuple[int, ...], beam: Beam | Beam3D, unit: str | None, slice_spacing: float | None
    ) -> Self:
        scan = cls.__new__(cls)
        scan._begin(source, batch, beam, unit, slice_spacing)
        scan._bytes_read = 4 * beam.n_views * beam.n_bins
        return scan

    def _begin(
        self, source: Source, batch: tuple[int, ...], beam: Beam | Beam3D, unit: str | None, slice_spacing: float | None
    ) -> None:
        self._source, self._batch, self.beam, self.unit = source, batch, beam, unit
        pitch = as_float(beam.row_size if isinstance(beam, Beam3D) else beam.bin_size)
        spacing = pitch / beam.magnification if slice_spacing is None else slice_spacing
        self.slice_spacing = as_float(as_length("slice_spacing", spacing))
        self.found, self.assumed = {}, {}
        if isinstance(beam, Beam3D):
            vars(self).update(self._volume_of(beam))
            fields = {"axis": "offset", "central_row": "row_offset", "roll": "roll"}
            self._unaligned = ALIGNMENT - {name for name, field in fields.items() if as_float(getattr(beam, field, 0))}

    def _volume_of(self, beam: Beam3D) -> dict[str, Any]:
        """Return the volume that goes with a new beam. Slices that were chosen stay where they are on the detector."""
        field = beam._field()
        if any(step["step"] == "slices" for step in self.steps):
            return {"_middle": self._middle + field.middle - self.beam._field().middle}
        shape = count_pixels((field.height / self.slice_spacing, beam.n_bins, beam.n_bins), beam.shape)
        return {"_volume": shape[:1], "_middle": field.centre[2]}

    def _with(self, **changes: Any) -> Self:
        scan = copy.copy(self)
        vars(scan).update(changes)
        return scan

    def _doubted(self, verdict: Literal["doubtful", "failed"], sentence: str) -> Self:
        """Return the scan with a warning that allows no result a better verdict than this."""
        return self._with(warnings=(*self.warnings, sentence), _doubts=(*self._doubts, (verdict, sentence)))

    def _after(
        self, step: dict[str, Any], function: Callable[[Readings], Readings] | None = None, **changes: Any
    ) -> Self:
        """Return the scan with one more step, whose `function` is applied to slices as they are read.

        The volume follows a new beam, unless the changes say what it is.
        """
        if isinstance(beam := changes.get("beam"), Beam3D) and "_volume" not in changes:
            changes |= self._volume_of(beam)
        if function is not None:
            changes["_source"] = Mapped(self._source, function)
        bytes_read = max(self._bytes_read, 4 * self.beam.n_views * self.beam.n_bins)
        return self._with(steps=(*self.steps, step), _bytes_read=bytes_read, **changes)


def margin(scan: Scan) -> int:
    """Return the most bins that padding added at one end of the detector."""
    return max(scan._margins)


def bytes_per_slice(scan: Scan) -> int:
    """Return about how much memory `Scan.load` needs for each slice."""
    return _COPIES * max(scan._bytes_read, 4 * scan.beam.n_views * scan.beam.n_bins)


def bytes_to_load(scan: Scan, n_slices: int) -> int:
    """Return about how much memory `Scan.load` needs for so many slices, which it reads a few at a time."""
    each = bytes_per_slice(scan)
    return 5 * n_slices * scan.beam.n_views * scan.beam.n_bins + min(n_slices * each, max(_PIECE, each))


def spread(n_slices: int, readings_per_slice: int, most: int = 5) -> range:
    """Return a few evenly spaced slices to judge a stack by. A range is one pass over a file, however it is stored."""
    count = max(1, min(most, n_slices, _SAMPLE_READINGS // readings_per_slice))
    step = n_slices // count
    first = (n_slices - 1 - (count - 1) * step) // 2
    return range(first, first + (count - 1) * step + 1, step)


def _as_sinogram(sinogram: Any, beam: Beam | Beam3D) -> Tensor:
    if not isinstance(beam, Beam | Beam3D):
        raise TypeError(f"beam must be a ParallelBeam, FanBeam, ConeBeam or the like, but is a {type(beam).__name__}.")
    if not isinstance(sinogram, Tensor):
        array = np.asarray(sinogram)
        if array.dtype.kind not in "fiub":
            raise TypeError(
                f"the sinogram must hold real numbers, but holds {array.dtype}. To read a file, use read_scan."
            )
        is_double = array.dtype.kind == "f" and array.itemsize >= 8
        sinogram = torch.from_numpy(np.array(array, dtype=np.float64 if is_double else np.float32, order="C"))
    if sinogram.is_complex():
        raise TypeError(f"the sinogram must hold real numbers, but holds {sinogram.dtype}.")
    shape = tuple(sinogram.shape)
    if isinstance(beam, Beam3D) and shape != beam.shape:
        is_by_views = shape == (beam.n_views, beam.n_rows, beam.n_bins)
        way_out = "Swap its first two axes." if is_by_views else "It must be (rows, views, bins)."
        raise ValueError(
            f"the sinogram has shape {shape}, but this beam has {beam.n_rows} rows, {beam.n_views} views and "
            f"{beam.n_bins} bins. {way_out}"
        )
    if shape[-2:] != beam.shape[-2:] or 0 in shape:
        way_out = "Pass its transpose." if shape[:-3:-1] == beam.shape else "It must be (..., views, bins), not empty."
        raise ValueError(
            f"the sinogram has shape {shape}, but this beam has {beam.n_views} views of {beam.n_bins} bins. {way_out}"
        )
    return sinogram if sinogram.is_floating_point() else sinogram.float()


def _as_mask(ignore: Any, sinogram: Tensor) -> Tensor:
    mask = as_tensor(ignore)
    if mask.dtype != torch.bool:
        raise TypeError(f"ignore must be a boolean mask, True for readings to leave out, but holds {mask.dtype}.")
    try:
        return mask.to(sinogram.device).expand_as(sinogram)
    except RuntimeError:
        raise ValueError(
            f"ignore has shape {tuple(mask.shape)}, which does not broadcast to the sinogram's {tuple(sinogram.shape)}."
        ) from None
