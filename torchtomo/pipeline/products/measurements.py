"""How much there is of each material, and the pores and inclusions, each figure with a 90% interval."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...geometry import Grid
from ..chunks import Memory
from ..grids import plane_of, recorded_grid
from .regions import Census, take_census
from .slabs import Stack

_Z = 1.645  # standard deviations that hold 90%


@dataclass(frozen=True)
class IntervalTuning:
    """The intervals of measurements, each in an image and in a volume. experiments/fit_intervals.py fits them all."""

    # Of the expected wrong pixels at a material's edges: the standard deviation of those that err the same way.
    material: tuple[float, float] = (0.15, 0.46)
    # The same for one pore or inclusion, whose edge may be too far in or out all round.
    region: tuple[float, float] = (0.26, 0.97)
    # The same for all pores together.
    porosity: tuple[float, float] = (0.16, 0.85)
    # Of the object: what pores too small to be found may add.
    missed_porosity: tuple[float, float] = (0.0, 4.4e-5)
    # Of a region's expected wrong pixels over its surface: the standard deviation of its centre along an axis.
    centre: tuple[float, float] = (0.74, 0.61)


INTERVALS = IntervalTuning()


class Measurement(NamedTuple):
    """One row of ``measurements.csv``. Lengths are in the scan's unit. What does not apply or is not known is None.

    Each ``_low`` and ``_high`` bound a 90% interval. It follows from the uncertainty in and next to the region, of
    which a fitted share is taken to err the same way. A result without an uncertainty has none.

    Attributes
    ----------
    kind : {"material", "porosity", "pore", "inclusion", "cut pore", "cut inclusion"}
        A pore is a region of label 0, and an inclusion one of another label, that touches neither the air around the
        object nor the end of the grid or the view. A cut one runs into that end, and may go on. Pixels touch by their
        sides. A hollow at the end counts if its walls have over 1.5 times the area of its opening, so the air beside a
        part does not; the region with the widest opening is always the part's surroundings.
    label : int
    size, size_low, size_high : float
        The volume, or in a slice the area. For the porosity it is the pores' share of the object, pores included.
        That counts the closed pores. If there are cut ones it is `at_least` so much, and `size_high` includes them.
    unit : str
        That of `size`.
    diameter : float
        Of the ball or disc of that size.
    x, y, z, x_low, x_high, y_low, y_high, z_low, z_high : float
        The centre, in the beam's coordinates: x to the right, y towards row 0, and z towards slice 0.
    probability : float
        That the pore or inclusion exists: the probability of its surest voxel's label.
    at_least : bool
        Whether the grid or the view cuts off a part of what is measured, so that `size` is a lower bound. A volume's
        `size_high` is then infinite.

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
    at_least: bool = False


def measure(
    arrays: Mapping[str, Stack],
    report: Mapping[str, Any],
    memory: Memory = None,
    tuning: IntervalTuning = INTERVALS,
) -> Iterator[Measurement]:
    """Yield the materials, the porosity, and then each label's pores or inclusions from the largest down."""
    materials, cut, uncertainty = len(report["levels"]), report.get("cut", ()), arrays.get("uncertainty")
    census = take_census(arrays["labels"], uncertainty, arrays.get("unseen"), materials, bool(cut), memory)
    grid = recorded_grid(report["grid"])
    grid = grid if grid.shape[0] > 1 else plane_of(grid)
    ruler = _Ruler(
        census, grid, report["grid"]["unit"], None if uncertainty is None else tuning, report.get("smallest_pore")
    )
    yield from (ruler.material(label, label in cut) for label in range(1, materials))
    yield ruler.porosity()
    yield from ruler.regions()


def positions(grid: Grid, indices: np.ndarray) -> np.ndarray:
    """Return x, y and perhaps z of (n, axes) places that count a grid's slices, rows and columns."""
    steps = np.array(grid.spacing[::-1]) * [1, -1, -1][: grid.ndim]
    return (indices - (np.array(grid.shape) - 1) / 2)[:, ::-1] * steps + grid.centre


class _Ruler(NamedTuple):
    """Turns counts of pixels into rows. Without `tuning` there are no intervals."""

    census: Census
    grid: Grid
    unit: str | None
    tuning: IntervalTuning | None
    smallest_pore: float | None = None

    def material(self, label: int, is_cut: bool) -> Measurement:
        count, doubt = float(self.census.material_sizes[label]), float(self.census.material_doubts[label])
        size = self._size(count, doubt, "material", is_cut)
        return Measurement("material", label, *size, self._size_unit, at_least=is_cut)

    def porosity(self) -> Measurement:
        """Return the closed pores' share of what the result holds. Cut ones may be closed too, so they bound it."""
        census, is_pore = self.census, self.census.labels == 0
        is_closed = is_pore & ~census.is_cut
        size, cut = float(census.sizes[is_closed].sum()), float(census.sizes[is_pore & census.is_cut].sum())
        whole = max(float(census.material_sizes[1:].sum()) + size, 1)
        row = Measurement("porosity", 0, size / whole, None, None, "", at_least=cut > 0)
        if not self.tuning:
            return row
        reach = self._reach(float(census.doubts[is_closed].sum()), "porosity")
        missed = self.tuning.missed_porosity[self.grid.ndim - 2] * whole
        if self.smallest_pore:
            # Pores grow more common as they get smaller, so those that are missed hold about as much as those up to
            # twice as wide. And three can hide where none is found, at this confidence.
            dims = self.grid.ndim
            limit = math.pi / (2 * dims) * self.smallest_pore**dims / math.prod(self.grid.spacing)
            missed += 3 * limit + float(census.sizes[is_closed & (census.sizes < 2**dims * limit)].sum())
        low, high = max(size - reach, 0), min(size + reach + missed, whole)
        return row._replace(size_low=low / whole, size_high=(high + cut) / (whole + cut))

    def regions(self) -> Iterator[Measurement]:
        census, dims = self.census, self.grid.ndim
        centres = positions(self.grid, census.centres[:, -dims:])
        for index in np.lexsort((-census.sizes, census.is_cut, census.labels)):
            count, doubt = float(census.sizes[index]), float(census.doubts[index])
            label, is_cut = int(census.labels[index]), bool(census.is_cut[index])
            size = self._size(count, doubt, "region", is_cut)
            # A centre is as unsure as the edge is on average, which is the doubt over the surface.
            surface = dims * count / (_diameter(count, dims) / 2)
            reach = _Z * self.tuning.centre[dims - 2] * doubt / surface if self.tuning and not is_cut else None
            places: list[Any] = []
            for place, step in zip(centres[index].tolist(), self.grid.spacing[::-1], strict=True):
                places += [place, None, None] if reach is None else [place, place - reach * step, place + reach * step]
            kind = "cut " * is_cut + ("inclusion" if label else "pore")
            probability = 1 - float(census.least_doubts[index]) if self.tuning else None
            row = Measurement(kind, label, *size, self._size_unit, _diameter(size[0], dims), *places)
            yield row._replace(probability=probability, at_least=is_cut)

    @property
    def _size_unit(self) -> str:
        return f"{self.unit}^{self.grid.ndim}" if self.unit else ""

    def _size(self, count: float, doubt: float, kind: str, is_cut: bool) -> tuple[float, float | None, float | None]:
        pixel, low, high = math.prod(self.grid.spacing), None, None
        if self.tuning:
            reach = self._reach(doubt, kind)
            low, high = max(count - reach, 0) * pixel, (count + reach) * pixel
        return count * pixel, low, math.inf if is_cut else high

    def _reach(self, doubt: float, kind: str) -> float:
        """Return half of a count's interval. Of its expected wrong pixels some err together, and all by chance."""
        together = getattr(self.tuning, kind)[self.grid.ndim - 2]
        return _Z * math.sqrt((together * doubt) ** 2 + doubt)


def _diameter(size: float, dims: int) -> float:
    return (2 * dims * size / math.pi) ** (1 / dims)
