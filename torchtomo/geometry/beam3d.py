"""What all beams in space share, and the vector form that each of them can take."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal, Self

import torch
from torch import Tensor

from ..arguments import check_count
from .base import BaseBeam
from .field import FieldOfView, is_upright, level_field, overhead_field, upright_field
from .grid import Grid
from .values import as_float, as_length, as_table, on_cpu

_EVERY = slice(None)
_EDGE_ON = 1e-6  # the sine of the angle between the rays and the detector; float32 holds 90° no better
_WOBBLE = 0.02  # of the field of view's width, by which a source on a circle may move up and down
SLIGHT_LEAN = math.radians(10)  # of a detector that `fbp` takes as upright
_FLAT = 0.2  # how far rays may leave a plane, for their spread in it; and the sine of an upright plane's lean


class Beam3D(BaseBeam):
    """The rays of a scan in space: ``n_views`` views on a flat detector of ``n_rows`` rows of ``n_bins`` bins.

    Each view is four vectors, which `poses` returns, and the projectors need nothing else from a beam. The pixel in
    row ``i`` and bin ``j`` is centred at
    ``centre + (j - (n_bins - 1) / 2) * bin_step + (i - (n_rows - 1) / 2) * row_step``.

    Attributes
    ----------
    kind : {"cone", "parallel"}
        Whether the rays of a view come from a point or are parallel.
    bin_size, row_size : float
        The distances between the detector's bins and between its rows.
    """

    ndim: ClassVar[int] = 3

    kind: Literal["cone", "parallel"]
    n_rows: int
    row_size: float

    @abstractmethod
    def poses(self) -> Tensor:
        """Return each view's source or ray direction, detector centre, bin step and row step: float64 (views, 4, 3)."""

    @abstractmethod
    def shifted(self, right: float | Tensor = 0.0, up: float | Tensor = 0.0) -> Self:
        """Return the beam with its detector moved in its own plane, by lengths towards its last bin and first row."""

    @abstractmethod
    def raised(self, height: float) -> Self:
        """Return the beam with its source and detector moved along z."""

    @abstractmethod
    def resized(self, n_rows: int, n_bins: int, row_factor: int = 1, bin_factor: int = 1) -> Self:
        """Return the beam with so many pixels about the same centre, each so many times as high and as wide."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the data: (detector rows, views, bins)."""
        return self.n_rows, self.n_views, self.n_bins

    def to_vectors(self) -> "VectorBeam3D":
        """Return the same rays as a `VectorBeam3D`."""
        return VectorBeam3D(self.poses().flatten(1), self.n_rows, self.n_bins, self.kind)

    def matrices(self) -> Tensor:
        """Return each view's projection matrix: float64, (views, 3, 4).

        It takes a point ``(x, y, z, 1)`` to ``(bin * w, row * w, w)``, where whole numbers are the centres of the
        detector's pixels. In a cone ``w`` is 0 at the source and 1 on the detector. In a parallel beam it is 1.
        """
        first, centre, bin_step, row_step = self.poses().unbind(1)
        corner = centre - (self.n_bins - 1) / 2 * bin_step - (self.n_rows - 1) / 2 * row_step
        origin, ray = (first, corner - first) if self.kind == "cone" else (corner, first)
        inverse = torch.linalg.inv(torch.stack([bin_step, row_step, ray], dim=-1))
        matrices = torch.cat([inverse, -inverse @ origin[..., None]], dim=-1)
        if self.kind == "cone":
            return matrices
        return torch.cat([matrices[:, :2], matrices.new_tensor([0, 0, 0, 1]).expand(self.n_views, 1, 4)], dim=1)

    def cropped(self, rows: slice = _EVERY, bins: slice = _EVERY) -> Self:
        """Return the beam of ``data[..., rows, :, bins]``."""
        kept_rows, kept_bins = _run("rows", rows, self.n_rows), _run("bins", bins, self.n_bins)
        right = (kept_bins.start + kept_bins.stop - self.n_bins) / 2 * as_float(self.bin_size)
        down = (kept_rows.start + kept_rows.stop - self.n_rows) / 2 * as_float(self.row_size)
        return self.shifted(right, -down).resized(len(kept_rows), len(kept_bins))

    def binned(self, factor: int, row_factor: int | None = None) -> Self:
        """Return the beam whose pixels each join ``factor`` bins and as many rows, or ``row_factor`` rows.

        The last rows and bins are dropped if they do not fill a pixel, as ``avg_pool2d`` drops them.
        """
        factor = check_count("factor", factor, most=self.n_bins)
        row_factor = check_count("row_factor", factor if row_factor is None else row_factor, most=self.n_rows)
        n_rows, n_bins = self.n_rows // row_factor, self.n_bins // factor
        whole = self.cropped(slice(n_rows * row_factor), slice(n_bins * factor))
        return whole.resized(n_rows, n_bins, row_factor, factor)

    def slab(self, grid: Grid, slices: slice) -> tuple[Self, Grid, slice]:
        """Return the beam and the grid of some slices of a volume, and the detector rows that they can reach.

        The slab's projection is those rows of the projection of a volume that is empty outside the slab. The
        back-projection of those rows is the slab's part of the whole back-projection, and on a cone the same holds for
        `fbp`. A slab that no ray meets gets the nearest row.
        """
        kept = _run("slices", slices, grid.shape[0])
        part = replace(grid, shape=(len(kept), *grid.shape[1:]))
        beam = self.raised((kept.start + kept.stop - grid.shape[0]) / 2 * grid.spacing[0])
        # Interpolation reaches a voxel beyond the slab, and three rows beyond its shadow.
        matrices, angles = beam.matrices().detach(), on_cpu(beam.angles).detach()
        shadow = matrices @ corners(part, margin=1).T
        # On any but a level orbit that faces its axis, `fbp` lays out its filter by the whole detector.
        normals = torch.nn.functional.normalize(torch.linalg.cross(*beam.poses().detach()[:, 2:].unbind(1)))
        is_plain = keeps_its_height(self) and normals[:, 2].abs().max() <= math.sin(SLIGHT_LEAN)
        if (shadow[:, 2] <= 0).any() or not is_plain:
            return beam, part, slice(0, self.n_rows)
        # FDK filters along the level line through each point, which crosses the rows of a rolled detector.
        level = matrices[..., :2] @ torch.stack([angles.cos(), angles.sin()], 1)[..., None]
        per_bin, per_row, constant = torch.linalg.cross(shadow, level, dim=1).unbind(1)
        ends = [-(constant + per_bin * end) / per_row for end in (0, self.n_bins - 1)]
        reached = torch.stack([shadow[:, 1] / shadow[:, 2], *ends]).nan_to_num(0).clamp(-3, self.n_rows + 3)
        first = min(max(math.floor(reached.min()) - 3, 0), self.n_rows - 1)
        rows = slice(first, max(min(math.ceil(reached.max()) + 4, self.n_rows), first + 1))
        return beam.cropped(rows), part, rows

    def _field(self) -> FieldOfView:
        first, centre, bin_step, row_step = self.poses().detach()[:, :, None].unbind(1)
        right, down = self.n_bins / 2 * bin_step, self.n_rows / 2 * row_step
        points = torch.cat([centre, centre - right, centre + right, centre - down, centre + down], 1)
        rays = points - first if self.kind == "cone" else first.expand_as(points)
        normals, matrices = torch.linalg.cross(bin_step, row_step)[:, 0], self.matrices().detach()
        if not is_upright(normals):
            return overhead_field(points, rays, normals, matrices, (self.n_rows, self.n_bins))
        on_its_side = lies_on_its_side(self)
        points, rays = (both[:, [0, 3, 4] if on_its_side else [0, 1, 2]] for both in (points, rays))
        across = torch.nn.functional.normalize(torch.stack([rays[..., 1], -rays[..., 0]], -1), dim=-1)
        lines = torch.cat([across, (across * points[..., :2]).sum(-1, keepdim=True)], -1)
        # A cone's depth is zero on the plane through its source. This is that plane at the detector's height.
        sweeps = torch.cat([matrices[:, 2, :2], -matrices[:, 2, 3:] - matrices[:, 2, 2:3] * centre[..., 2]], 1)
        pitch, row_pitch = (as_float(size) / self.magnification for size in (self.bin_size, self.row_size))
        level = level_field(lines, sweeps, self.n_bins * pitch, pitch)
        maps, count = (matrices[:, ::2], self.n_bins) if on_its_side else (matrices[:, 1:], self.n_rows)
        return upright_field(maps, count, level, self.n_rows * row_pitch)

    def _check_detector(self) -> None:
        first, centre, bin_step, row_step = self.poses().detach().unbind(1)
        ray, normal = centre - first if self.kind == "cone" else first, torch.linalg.cross(bin_step, row_step)
        area = normal.norm(dim=1)
        flat = area <= _EDGE_ON * bin_step.norm(dim=1) * row_step.norm(dim=1)
        if flat.any():
            raise ValueError(
                f"the detector of view {int(flat.nonzero()[0])} has no area: the steps between its bins and between "
                "its rows are parallel or zero. Check its vectors."
            )
        edge_on = (ray * normal).sum(dim=1).abs() <= _EDGE_ON * ray.norm(dim=1) * area
        if edge_on.any():
            raise ValueError(
                f"the detector of view {int(edge_on.nonzero()[0])} is edge-on: its rays do not cross it. "
                "Check its vectors or its tilt."
            )


@dataclass(frozen=True, eq=False, repr=False)
class VectorBeam3D(Beam3D):
    """A flat detector and a source, placed freely in space in each view.

    Parameters
    ----------
    vectors : array of shape (views, 12)
        For each view: the source's position or the rays' direction, the detector's centre, the step from one bin to
        the next, and the step from one row to the next, each as x, y, z. With row 0 on top, the last points down.
    n_rows, n_bins : int
        The number of detector rows, and of bins in each.
    kind : {"cone", "parallel"}
        Whether the first vector is a source or a direction.

    Attributes
    ----------
    angles
        The direction of the first vector about z: ``a`` for ``(sin a, -cos a)``. If the rays swing in an upright plane,
        as in tomosynthesis, it is the angle in that plane from straight above, towards rising x or else y.
    bin_size, row_size
        The mean lengths of the two steps.

    Examples
    --------
    >>> beam = VectorBeam3D([[0, -30, 0, 0, 30, 0, 1, 0, 0, 0, 0, -1]], n_rows=4, n_bins=6)
    >>> beam.shape, beam.magnification, beam.default_grid()
    ((4, 1, 6), 2.0, Grid(shape=(4, 6, 6), pixel_size=0.5))
    """

    _per_view: ClassVar[tuple[str, ...]] = ("vectors", "angles")

    vectors: Tensor
    n_rows: int
    n_bins: int
    kind: Literal["cone", "parallel"] = "cone"
    angles: Tensor = field(init=False)
    bin_size: float = field(init=False)
    row_size: float = field(init=False)

    def __post_init__(self) -> None:
        self._set("vectors", as_table("vectors", self.vectors))
        for name in ("n_rows", "n_bins"):
            self._set(name, check_count(name, getattr(self, name)))
        if self.vectors.ndim != 2 or self.vectors.shape[1] != 12 or len(self.vectors) == 0:
            raise ValueError(f"vectors must have shape (views, 12), but have shape {tuple(self.vectors.shape)}.")
        if self.kind not in ("cone", "parallel"):
            raise ValueError(f"kind must be 'cone' or 'parallel', but is {self.kind!r}.")
        self._check_detector()
        first, centre, bin_step, row_step = self.poses().detach().unbind(1)
        self._set("angles", _angles(first, centre - first if self.kind == "cone" else first))
        self._set("bin_size", float(bin_step.norm(dim=1).mean()))
        self._set("row_size", float(row_step.norm(dim=1).mean()))

    @property
    def magnification(self) -> float:
        if self.kind == "parallel":
            return 1.0
        source, centre, bin_step, row_step = self.poses().detach().unbind(1)
        normal = torch.linalg.cross(bin_step, row_step)
        to_detector, to_origin = ((vector * normal).sum(dim=1) for vector in (centre - source, -source))
        if not (to_detector * to_origin > 0).any():  # the part is not at the origin, and may lie on the detector
            return 1.0
        return float(to_detector.abs().mean() / to_origin.abs().mean())

    def poses(self) -> Tensor:
        return on_cpu(self.vectors).reshape(-1, 4, 3)

    def shifted(self, right: float | Tensor = 0.0, up: float | Tensor = 0.0) -> Self:
        first, centre, bin_step, row_step = self.poses().unbind(1)
        bins, rows = on_cpu(right) / self.bin_size, on_cpu(up) / self.row_size
        centre = centre + bins * bin_step - rows * row_step
        return replace(self, vectors=torch.cat([first, centre, bin_step, row_step], dim=1))

    def raised(self, height: float) -> Self:
        height = as_length("height", height, positive=False)
        move = [0, 0, height if self.kind == "cone" else 0, 0, 0, height, 0, 0, 0, 0, 0, 0]
        return replace(self, vectors=on_cpu(self.vectors) + on_cpu(move))

    def resized(self, n_rows: int, n_bins: int, row_factor: int = 1, bin_factor: int = 1) -> Self:
        poses = self.poses() * on_cpu([1, 1, bin_factor, row_factor])[:, None]
        return replace(self, vectors=poses.flatten(1), n_rows=n_rows, n_bins=n_bins)


def corners(grid: Grid, margin: float = 0.0) -> Tensor:
    """Return the corners of a volume, widened by a margin in voxels, as eight rows ``(x, y, z, 1)``."""
    axes = zip(grid.shape[::-1], grid.spacing[::-1], grid.centre, strict=True)
    return torch.cartesian_prod(*(on_cpu([-1, 1]) * (n / 2 + margin) * size + at for n, size, at in axes), on_cpu([1]))


def keeps_its_height(beam: Beam3D) -> bool:
    """Say whether the source keeps its z, give or take a wobble. Parallel rays keep their slope."""
    first = beam.poses().detach()[:, 0]
    if beam.kind == "cone":
        heights, width = first[:, 2], beam.n_bins * as_float(beam.bin_size) / beam.magnification
    else:
        heights, width = torch.nn.functional.normalize(first)[:, 2], 1.0
    return bool(heights.max() - heights.min() <= _WOBBLE * width)


def lies_on_its_side(beam: Beam3D) -> bool:
    """Say whether the detector's bins run more nearly up and down than its rows do."""
    steps = torch.nn.functional.normalize(beam.poses().detach()[:, 2:], dim=-1)
    bins_climb, rows_climb = steps[..., 2].abs().mean(0)
    return bool(bins_climb > rows_climb)


def _angles(first: Tensor, rays: Tensor) -> Tensor:
    """Return the angles of the sources or directions `first`, about z unless the rays swing in an upright plane."""
    rays = torch.nn.functional.normalize(rays)
    spreads, axes = torch.linalg.eigh(rays.T @ rays)
    x, y, z = axes[:, 0].tolist()
    is_swing = spreads[0] < _FLAT**2 * spreads[1] and spreads[1] > _EDGE_ON**2 * spreads[2]
    if not is_swing or abs(z) > _FLAT:
        return torch.atan2(first[:, 0], -first[:, 1])
    level = first.new_tensor([y, -x, 0]) / math.copysign(math.hypot(x, y), y if abs(y) >= abs(x) else -x)
    return torch.atan2(first @ level, first[:, 2])


def _run(name: str, chosen: slice, count: int) -> range:
    if not isinstance(chosen, slice):
        raise TypeError(f"{name} must be a slice, but is {chosen!r}.")
    run = range(count)[chosen]
    if run.step != 1 or len(run) == 0:
        raise ValueError(f"{name} must be one or more neighbours out of {count}, but is {chosen!r}.")
    return run
