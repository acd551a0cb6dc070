"""What a scan's views see of points in space, and which points their shadows show to be air.

A point is ``(x, y, z)``. For a beam in a plane, whose detector rows are the slices of a stack, z is minus the row.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..geometry import Beam, Beam3D, ParallelBeam
from ..geometry.base import BaseBeam
from ..segmentation.directions import DENSE_GAP
from ..segmentation.readings import WeightedReadings
from ..solvers.noise import roughness

SHADOW = 0.06  # of the largest reading; scatter and an uneven open beam stay below that

_VIEWS = 48  # whose shadows are kept
_DIRECTIONS = 180  # views that show the gaps between all to two degrees
_NOISE = 3.0  # standard deviations that a reading of air may lie above zero
_SAMPLE = 2**13  # readings that the largest one and the noise are taken from
_ALIKE = 0.8  # the shorter side of a detector over its longer one, if it is no half fan
_SAME_ANGLE = 1e-4  # radians


def spread_indices(count: int, most: int) -> Tensor:
    """Return at most so many evenly spread indices, with the first and the last."""
    return torch.linspace(0, count - 1, min(count, most), device="cpu").round().long()


def rays_through(beam: BaseBeam, points: Tensor) -> Tensor:
    """Return a vector along each view's ray through each point: (views, points, 3)."""
    if isinstance(beam, Beam3D):
        first = beam.poses().detach()[:, :1]
        return points - first if beam.kind == "cone" else first.expand(-1, len(points), -1)
    assert isinstance(beam, Beam)
    base, sweep = beam.pencil().detach()[:, :, None].unbind(1)
    nx, ny, _ = (base + _coordinates(beam, points)[..., None] * sweep).unbind(-1)
    return torch.stack([-ny, nx, torch.zeros_like(nx)], -1)


def pixels_of(beam: BaseBeam, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the row and the bin in which each view sees each point, (views, points). They may be off the detector."""
    if isinstance(beam, Beam3D):
        matrices = beam.matrices().detach()
        bins, rows, w = (matrices[..., :3] @ points.T + matrices[..., 3:]).unbind(1)
        w = w.clamp(min=1e-9)  # what lies behind the source is far off the detector
        return (rows / w).round().long(), (bins / w).round().long()
    assert isinstance(beam, Beam)
    centres, half = beam.bin_centres().detach(), float(beam.bin_size) / 2
    edges = beam.coordinates(torch.cat([centres - half, centres[-1:] + half])).detach()
    bins = torch.bucketize(_coordinates(beam, points), edges) - 1
    return (-points[:, 2]).round().long().expand_as(bins), bins


def beyond_edges(rows: Tensor, bins: Tensor, n_rows: int, n_bins: int) -> Tensor:
    """Return which pixels lie above the first row, below the last, before the first bin and after the last."""
    return torch.stack([rows < 0, rows >= n_rows, bins < 0, bins >= n_bins])


def lacks_lines(beam: BaseBeam, points: Tensor, *, but_for_the_arc: bool = False) -> Tensor:
    """Return the points through which a whole wedge of lines was never measured.

    That is a gap in the directions of their rays that is wider than the step between views by more than a dense scan
    may have. `but_for_the_arc` allows the gaps that a detector without edges would leave too. Only a helix loses lines
    above and below its detector: on a circle that is where the volume ends.
    """
    beam = beam if _climbs(beam) else beam[_turned(beam).indices[spread_indices(beam.n_views, _DIRECTIONS)]]
    x, y, _ = rays_through(beam, points).unbind(-1)
    directions, (rows, bins) = torch.atan2(y, x) % math.pi, pixels_of(beam, points)
    beyond = beyond_edges(rows, bins, beam.shape[0], beam.n_bins)
    is_seen = ~(beyond if _climbs(beam) else beyond[2:]).any(0)
    steps = _turned(beam).values.diff()
    allowed = DENSE_GAP + steps[steps > _SAME_ANGLE].median().nan_to_num(math.pi)
    any_seen = directions.masked_fill(~is_seen, 0).amax(0)
    gaps = _widest_gaps(torch.where(is_seen, directions, any_seen))
    return gaps > allowed + (_widest_gaps(directions) if but_for_the_arc else 0)


def may_lack_lines(beam: BaseBeam, *, but_for_the_arc: bool) -> bool:
    """Say whether `lacks_lines` can hold of a part that stays between the detector's sides, in a dense scan."""
    angles = _turned(beam).values
    is_full_turn = angles.diff(append=angles[:1] + math.tau).max() <= DENSE_GAP
    return _climbs(beam) or not (but_for_the_arc or is_full_turn or isinstance(beam, ParallelBeam))


class Shadows:
    """Some views of the readings ``(rows, views, bins)``, without padding.

    Past an edge of the detector there is only air, unless the object leaves there in some view.
    """

    def __init__(self, beam: BaseBeam, b: Tensor) -> None:
        views = spread_indices(beam.n_views, _VIEWS)
        self.beam, self._b = beam[views], b.detach()[:, views].to("cpu", torch.float32)
        lines = self._b.flatten(0, 1)
        sample = lines[spread_indices(len(lines), max(_SAMPLE // beam.n_bins, _VIEWS))]
        self.largest = WeightedReadings(sample, torch.ones_like(sample)).largest
        # That of air matters, and the details of an object would pass for more.
        self.noise = float(roughness(sample, sample < self.largest / 2).nanmedian().nan_to_num(0))

    def dark(self, share: float = SHADOW) -> float:
        """Return the reading above which a ray has met the object."""
        return max(share * self.largest, _NOISE * self.noise)

    @cached_property
    def touched(self) -> Tensor:
        """At which edges the object leaves the detector, in the order of `beyond_edges`."""
        ends = torch.stack([self._b[:2].amin(0).max(), self._b[-2:].amin(0).max()]) > self.dark()
        # What is too wide for the side further from the axis is so for the other too.
        sides = self._at_sides.flatten(1).any(1) | (self._at_sides[self._is_outer].any() & ~self._is_outer)
        return torch.cat([ends, sides])

    @property
    def truncated(self) -> float:
        """The readings of the object at the detector's outer side, over the largest of each row and view."""
        at_sides = (self._b[..., [0, -1]].movedim(-1, 0) * self._at_sides)[self._is_outer].amax(0)
        return float((at_sides.sum() / self._b.amax(-1).clamp(min=0).sum()).nan_to_num(0))

    @cached_property
    def _at_sides(self) -> Tensor:
        """Which rows of which views are dark at the first and at the last bin. Two must be, since one may be noise."""
        return torch.stack([self._b[..., :2].amin(-1), self._b[..., -2:].amin(-1)]) > self.dark()

    @cached_property
    def _is_outer(self) -> Tensor:
        """Whether the first and the last bin are about as far from the axis as any."""
        axis = pixels_of(self.beam, torch.zeros(1, 3, dtype=torch.float64, device="cpu"))[1].median()
        reaches = torch.stack([axis + 1, self.beam.n_bins - axis])
        return reaches >= _ALIKE * reaches.max()

    def share_lost(self, points: Tensor) -> Tensor:
        """Return the share of the views in which each point is off the detector."""
        n_rows, _, n_bins = self._b.shape
        return beyond_edges(*pixels_of(self.beam, points), n_rows, n_bins).any(0).double().mean(0)

    def show_air(self, points: Tensor, share: float = SHADOW) -> Tensor:
        """Return which points some view shows to be air."""
        n_rows, n_views, n_bins = self._b.shape
        rows, bins = pixels_of(self.beam, points)
        beyond, views = beyond_edges(rows, bins, n_rows, n_bins), torch.arange(n_views, device="cpu")[:, None]
        is_bright = self._b[rows.clamp(0, n_rows - 1), views, bins.clamp(0, n_bins - 1)] <= self.dark(share)
        return ((is_bright & ~beyond.any(0)) | beyond[~self.touched].any(0)).any(0)


def _coordinates(beam: Beam, points: Tensor) -> Tensor:
    places = torch.cat([points[:, :2], -points.new_ones(len(points), 1)], 1)
    base, sweep = (beam.pencil().detach() @ places.T).unbind(1)
    return -base / sweep


def _turned(beam: BaseBeam) -> torch.return_types.sort:
    return (beam.angles.detach().cpu().double() % math.tau).sort()


def _climbs(beam: BaseBeam) -> bool:
    if not isinstance(beam, Beam3D):
        return False
    lowest, highest = beam.poses().detach()[:, 1, 2].aminmax()
    return bool(highest - lowest > beam.n_rows * beam.row_size / beam.magnification / 2)


def _widest_gaps(directions: Tensor) -> Tensor:
    rising = directions.T.contiguous().sort().values
    return rising.diff(append=rising[:, :1] + math.pi).amax(1)
