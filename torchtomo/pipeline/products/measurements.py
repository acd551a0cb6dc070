"""How much there is of each material, and the pores and inclusions, each figure with a 90% interval."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..automatic.tuning import TUNING, IntervalTuning

_Z = 1.645  # standard deviations that hold 90%


class Measurement(NamedTuple):
    """One row of ``measurements.csv``. Lengths are in the scan's unit. What does not apply or is not known is None.

    Each ``_low`` and ``_high`` bound a 90% interval. A result without an uncertainty has none.

    Attributes
    ----------
    kind : {"material", "porosity", "pore", "inclusion"}
        A pore is a region of label 0, and an inclusion one of another label, that touches neither the air around the
        object nor the border of the grid. Pixels touch by their sides.
    label : int
    size, size_low, size_high : float
        The volume, or in a slice the area. For the porosity it is the pores' share of the object, pores included.
    unit : str
        That of `size`.
    diameter : float
        Of the ball or disc of that size.
    x, y, z, x_low, x_high, y_low, y_high, z_low, z_high : float
        The centre, from that of the grid: x to the right, y towards row 0, and z towards slice 0.
    probability : float
        That the pore or inclusion exists.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> beam = tt.ParallelBeam(torch.arange(48) * torch.pi / 48, 32)
    >>> ring = tt.simulation.disc(12.0) + tt.simulation.disc(4.0, -1.0, centre=(3.0, 0.0))
    >>> *_, pore = tt.reconstruct(tt.Scan(ring.project(beam), beam), method="fbp", levels=[0, 1]).measurements
    >>> pore.kind, round(pore.diameter), round(pore.x)
    ('pore', 8, 3)
    """

    kind: str
    label: int
    size: float
    size_low: float | None
    size_high: float | None
    unit: str
    diameter: float | None = None
    x: float | None = None
    x_low: float | None = None
    x_high: float | None = None
    y: float | None = None
    y_low: float | None = None
    y_high: float | None = None
    z: float | None = None
    z_low: float | None = None
    z_high: float | None = None
    probability: float | None = None


class _Regions(NamedTuple):
    """The enclosed regions of one label, in pixels. A region's doubt is the uncertainty summed in and next to it."""

    label: int
    sizes: np.ndarray
    centres: np.ndarray
    doubts: np.ndarray
    probabilities: np.ndarray


def measure(
    labels: np.ndarray,
    uncertainty: np.ndarray | None,
    report: Mapping[str, Any],
    tuning: IntervalTuning = TUNING.intervals,
) -> tuple[Measurement, ...]:
    """Return the materials, the porosity, and then each label's pores or inclusions from the largest down."""
    grid = report["grid"]
    shape = labels.shape[-2:] if labels.size == math.prod(labels.shape[-2:]) else (-1, *labels.shape[-2:])
    labels = labels.reshape(shape)
    doubt = np.zeros(labels.shape, np.float32) if uncertainty is None else uncertainty.reshape(shape)
    steps = signed_steps(grid, labels.ndim)
    ruler = _Ruler(labels.shape, steps, grid["unit"], None if uncertainty is None else tuning)

    materials = range(1, len(report["levels"]))
    rows = [ruler.material(label, labels == label, doubt) for label in materials]
    is_outside = _outside(labels == 0)
    near_outside = ndimage.binary_dilation(is_outside, border_value=1)
    regions = [_enclosed(label, labels, doubt, near_outside) for label in (0, *materials)]
    rows.append(ruler.porosity(regions[0], labels.size - int(is_outside.sum())))
    return (*rows, *(row for each in regions for row in ruler.regions(each)))


def signed_steps(grid: Mapping[str, Any], dims: int) -> np.ndarray:
    """Return how z, y and x change from one slice, row and column of a report's grid to the next: the last `dims`."""
    return np.array([-grid["slice_spacing"], -grid["pixel_size"], grid["pixel_size"]][-dims:])


def csv_bytes(measurements: Iterable[Measurement]) -> bytes:
    """Return the rows under their header, as UTF-8."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(Measurement._fields)
    for row in measurements:
        # A spreadsheet would run a unit that begins like a formula.
        row = row._replace(unit="'" + row.unit) if row.unit.startswith(tuple("=+-@\t\r")) else row
        writer.writerow(f"{cell:.7g}" if isinstance(cell, float) else cell for cell in row)
    return text.getvalue().encode(errors="replace")


def _outside(is_air: np.ndarray) -> np.ndarray:
    """Return the air that is connected to the border."""
    numbers, count = ndimage.label(is_air)
    is_open = np.zeros(count + 1, bool)
    for axis in range(numbers.ndim):
        is_open[numbers.take([0, -1], axis)] = True
    is_open[0] = False
    return np.stack([is_open[part] for part in numbers])


def _enclosed(label: int, labels: np.ndarray, doubt: np.ndarray, near_outside: np.ndarray) -> _Regions:
    is_own = labels == label
    numbers, count = ndimage.label(is_own & ~near_outside if label == 0 else is_own)
    is_enclosed = np.arange(count + 1) > 0
    is_enclosed[numbers[near_outside & is_own]] = False
    count = int(is_enclosed.sum())
    if not count:
        return _Regions(label, np.zeros(0), np.zeros((0, labels.ndim)), np.zeros(0), np.zeros(0))
    renumbered = (is_enclosed.cumsum() * is_enclosed).astype(numbers.dtype)
    for part in numbers:
        part[...] = renumbered[part]
    places = numbers.nonzero()
    own = numbers[places] - 1
    sizes = np.bincount(own, minlength=count)
    centres = np.stack([np.bincount(own, along) / sizes for along in places], 1)
    least_doubts = np.ones(count)
    np.minimum.at(least_doubts, own, doubt[places])
    widened = ndimage.maximum_filter(numbers, 3)
    near = widened.nonzero()
    return _Regions(label, sizes, centres, np.bincount(widened[near] - 1, doubt[near], count), 1 - least_doubts)


class _Ruler(NamedTuple):
    """Turns counts of pixels into rows. `steps` are the signed lengths of a pixel. Without `tuning`, no intervals."""

    shape: tuple[int, ...]
    steps: np.ndarray
    unit: str | None
    tuning: IntervalTuning | None

    def material(self, label: int, is_own: np.ndarray, doubt: np.ndarray) -> Measurement:
        doubt_near = float(doubt.sum(where=ndimage.maximum_filter(is_own, 3), dtype=np.float64))
        return Measurement("material", label, *self._size(int(is_own.sum()), doubt_near, "material"), self._size_unit)

    def porosity(self, pores: _Regions, whole: int) -> Measurement:
        size, whole = float(pores.sizes.sum()), max(whole, 1)
        if not self.tuning:
            return Measurement("porosity", 0, size / whole, None, None, "")
        reach = self._reach(float(pores.doubts.sum()), "porosity")
        missed = self.tuning.missed_porosity[len(self.shape) - 2] * whole
        low, high = max(size - reach, 0), min(size + reach + missed, whole)
        return Measurement("porosity", 0, size / whole, low / whole, high / whole, "")

    def regions(self, regions: _Regions) -> Iterator[Measurement]:
        dims = len(self.shape)
        for index in np.argsort(-regions.sizes, kind="stable"):
            count, doubt = int(regions.sizes[index]), float(regions.doubts[index])
            size = self._size(count, doubt, "region")
            # A centre is as unsure as the edge is on average, which is the doubt over the surface.
            surface = dims * count / (_diameter(count, dims) / 2)
            reach = self.tuning and _Z * self.tuning.centre[dims - 2] * doubt / surface
            places: list[Any] = []
            centre = (regions.centres[index] - (np.array(self.shape) - 1) / 2) * self.steps
            for place, step in zip(centre[::-1].tolist(), np.abs(self.steps[::-1]).tolist(), strict=True):
                places += [place, None, None] if reach is None else [place, place - reach * step, place + reach * step]
            kind = "inclusion" if regions.label else "pore"
            row = Measurement(kind, regions.label, *size, self._size_unit, _diameter(size[0], dims), *places)
            yield row._replace(probability=float(regions.probabilities[index])) if self.tuning else row

    @property
    def _size_unit(self) -> str:
        return f"{self.unit}^{len(self.shape)}" if self.unit else ""

    def _size(self, count: int, doubt: float, kind: str) -> tuple[float, float | None, float | None]:
        pixel = abs(float(self.steps.prod()))
        if not self.tuning:
            return count * pixel, None, None
        reach = self._reach(doubt, kind)
        return count * pixel, max(count - reach, 0) * pixel, (count + reach) * pixel

    def _reach(self, doubt: float, kind: str) -> float:
        """Return half of a count's interval. Of its expected wrong pixels some err together, and all by chance."""
        together = getattr(self.tuning, kind)[len(self.shape) - 2]
        return _Z * math.sqrt((together * doubt) ** 2 + doubt)


def _diameter(size: float, dims: int) -> float:
    return (2 * dims * size / math.pi) ** (1 / dims)
