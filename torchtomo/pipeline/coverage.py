"""Whether a result holds the whole part: where the grid or the view cuts it, and what the scan never measured."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..geometry import Grid
from ..geometry.base import BaseBeam
from ..verdict import Finding
from .sight import Shadows, beyond_edges, lacks_lines, may_lack_lines, pixels_of, rays_through, spread_indices

_SOLID = 0.3  # of a grey image's typical value
_LINES, _POINTS = 40, 128  # along each axis that are searched for the part, and of the part that are looked at
_FAINT = 0.02  # of the largest reading: the shadow of a thin piece that is known to touch the grid's face
_PAST = 1.5  # bins beyond the grid's face, where the nearest bin is clear of a part that ends on that face
_FAR, _GROWTH = 4, 1.6  # widths of the grid within which air is looked for, and the ratio of the steps there
_NEAR, _AT_THE_EDGE = 2, 0.25  # voxels past a point at the edge of the view, and the share of views that lose that
_TRIED = 8  # of a label's outermost points that it is looked for from, and as many others
_GOES_ON = 1 / 3  # of the part's section; a corner that is cut off narrows beyond the face
_EDGE_ON = math.sin(math.radians(25))  # rays that cross a face more steeply do not show on which side a thing lies
_MOST_UNMEASURED = 0.02  # of the part
_EMPTY = 0.03  # of the scan's largest reading: a chunk with none larger shows only air
_PLACES = {(0, -1): "top", (0, 1): "bottom"}  # by the axis and the way along it; the others are sides


class Cut(NamedTuple):
    """A label that goes on beyond the "grid" or the "view", at its "top", "bottom" or "side"."""

    label: int
    by: str
    place: str


@dataclass(frozen=True)
class Coverage:
    """A solved chunk, ``(slices, rows, cols)``, beside the shadows that it was made from.

    `values` are labels or a grey image on the `grid`, of which the `window` is kept. `ends` say whether that holds the
    result's top and bottom, and `edges` whether the shadows hold the detector's.
    """

    values: Tensor
    grid: Grid
    window: tuple[slice, slice, slice]
    shadows: Shadows
    ends: tuple[bool, bool]
    edges: tuple[bool, bool]

    @cached_property
    def cuts(self) -> list[Cut]:
        """Where the part goes on beyond the result."""
        rays = rays_through(self.shadows.beam, torch.tensor([self.grid.centre], dtype=torch.float64, device="cpu"))
        slopes = torch.nn.functional.normalize(rays[:, 0], dim=1).abs().amin(0).flip(0)
        return sorted({cut for axis in range(3) if slopes[axis] < _EDGE_ON for cut in self._cuts_along(axis)})

    def unmeasured(self, beam: BaseBeam, *, but_for_the_arc: bool) -> float:
        """Return the share of the part through which lines were never measured, or of its shadows that is cut off."""
        if not self.shadows.touched[2:].any() and not may_lack_lines(beam, but_for_the_arc=but_for_the_arc):
            return 0.0
        points = self._part[spread_indices(len(self._part), _POINTS)]
        points = points[~self.shadows.show_air(points)]
        lacking = lacks_lines(beam, points, but_for_the_arc=but_for_the_arc).double().mean() if len(points) else 0.0
        return max(float(lacking), 0.0 if but_for_the_arc else self.shadows.truncated)

    def unseen(self, beam: BaseBeam, grid: Grid) -> Tensor:
        """Return the voxels of a grid that no ray of the whole beam sees, past an edge at which the part leaves."""
        mask = torch.zeros(grid.shape, dtype=torch.uint8, device="cpu")
        if self.shadows.touched.any() and (self.cuts or not len(self._part)):
            x, y, z = grid.centres()
            for layer, height in zip(mask, z, strict=True):
                points = torch.cartesian_prod(height[None], y, x).flip(1)
                layer.view(-1)[unseen_points(beam, points, self.shadows.touched)] = 1
        return mask

    def _cuts_along(self, axis: int) -> Iterator[Cut]:
        for end, way in enumerate((-1, 1)):
            may_leave = self.edges[end] and self.shadows.touched[end] if axis == 0 else self.shadows.touched[2:].any()
            place = _PLACES.get((axis, way), "side")
            leaving = self._leaving_the_view(axis, way) if may_leave else set()
            crossing = self._crossing_the_face(axis, way) if axis or self.ends[end] else set()
            yield from (Cut(label, "view" if leaving else "grid", place) for label in leaving | crossing)

    def _crossing_the_face(self, axis: int, way: int) -> set[int]:
        """Return the labels on a face of the result, if no view shows the part to end there."""
        indices = self._indices(None)
        indices[axis] = indices[axis][[0 if way < 0 else -1]]
        further = [*indices[:axis], (indices[axis] + way).clamp(0, self.grid.shape[axis] - 1), *indices[axis + 1 :]]
        labels = self._labels(indices)
        if not len(found := labels.nonzero()):
            return set()
        found = found[spread_indices(len(found), _POINTS)]
        points, beam = self._points(indices, found), self.shadows.beam
        is_part = ~self.shadows.show_air(points, _FAINT)
        past = self.grid.spacing[axis] / 2 + _PAST * float(beam.bin_size) / beam.magnification
        goes_on = is_part & ~self.shadows.show_air(points + past * _heading(axis, way), _FAINT)
        goes_on &= self._labels(further)[*found.T] > 0
        return set(labels[*found[goes_on].T].tolist()) if goes_on.sum() > _GOES_ON * is_part.sum() else set()

    def _leaving_the_view(self, axis: int, way: int) -> set[int]:
        """Return the labels that reach the edge of the view along an axis, with no air at any distance beyond."""
        indices = self._indices(_LINES)
        indices[axis] = self._indices(None)[axis].flip(0) if way > 0 else self._indices(None)[axis]
        labels = self._labels(indices)
        found = ((labels > 0) & ((labels > 0).cumsum(axis) == 1)).nonzero()
        points, heading, labels = self._points(indices, found), _heading(axis, way), labels[*found.T]
        reaches, leaving = points @ heading, set()
        steps = math.ceil(math.log(_FAR * max(self.grid.extent) / self.grid.spacing[axis], _GROWTH))
        distances = self.grid.spacing[axis] * (_GROWTH ** torch.arange(steps + 1, device="cpu") - 1)
        for label in labels.unique().tolist():
            own = (labels == label).nonzero()[:, 0]
            own = own[torch.cat([reaches[own].argsort()[-_TRIED:], spread_indices(len(own), _TRIED)])]
            # The steps grow. So they also start level with the outermost point, beyond which the air may be thin.
            starts = torch.stack([points[own], points[own] + (reaches.max() - reaches[own])[:, None] * heading])
            path = starts + distances[:, None, None, None] * heading
            is_open = ~self.shadows.show_air(path.view(-1, 3)).view(-1, len(own)).any(0)
            # A whole part may rest on a holder that is too light to be labelled, and whose shadow goes on.
            lost = self.shadows.share_lost(points[own] + _NEAR * self.grid.spacing[axis] * heading)
            if (is_open & (lost >= _AT_THE_EDGE)).any():
                leaving.add(label)
        return leaving

    @cached_property
    def _part(self) -> Tensor:
        indices = self._indices(_LINES)
        return self._points(indices, self._labels(indices).nonzero())

    @cached_property
    def _least_solid(self) -> float:
        sample = self._values(self._indices(_LINES)).double().clamp(min=0)
        return _SOLID * float((sample.square().sum() / sample.sum()).nan_to_num(0))

    def _indices(self, most: int | None) -> list[Tensor]:
        return [kept.start + spread_indices(n := kept.stop - kept.start, most or n) for kept in self.window]

    def _values(self, indices: Sequence[Tensor]) -> Tensor:
        slices, rows, cols = indices
        return self.values[slices[:, None, None], rows[:, None], cols].cpu()

    def _labels(self, indices: Sequence[Tensor]) -> Tensor:
        values = self._values(indices)
        return (values > self._least_solid).to(torch.uint8) if values.is_floating_point() else values

    def _points(self, indices: Sequence[Tensor], found: Tensor) -> Tensor:
        axes = zip(self.grid.centres(), indices[::-1], found.flip(1).T, strict=True)
        return torch.stack([centres[chosen[at]] for centres, chosen, at in axes], 1)


def unseen_points(beam: BaseBeam, points: Tensor, edges: Tensor | None = None) -> Tensor:
    """Return the indices of the points that no view sees, and that lie past one of these edges in some view."""
    indices = torch.arange(len(points), device="cpu")
    is_past = torch.zeros(len(points), dtype=torch.bool, device="cpu")
    n_rows = beam.shape[0] if beam.ndim == 3 else 2**62
    groups = math.ceil(beam.n_views / 4)  # of views far apart, the first of which leave few points for the others
    for first in range(groups):
        beyond = beyond_edges(*pixels_of(beam[first::groups], points[indices]), n_rows, beam.n_bins)
        is_past[indices] |= (beyond if edges is None else beyond[edges]).any(0).any(0)
        if not len(indices := indices[beyond.any(0).all(0)]):
            break
    return indices[is_past[indices]]


def may_be_unseen(beam: BaseBeam, grid: Grid) -> bool:
    """Say whether a grid has voxels that no ray sees, by a lattice of them."""
    lattice = (centres[spread_indices(len(centres), 9)] for centres in grid.centres())
    return bool(len(unseen_points(beam, torch.cartesian_prod(*lattice))))


def gather(chunks: Sequence[Mapping[str, Any]]) -> tuple[list[Cut], float]:
    """Return the cuts in the figures of all chunks, and the share of the part that lacks lines."""
    known = [chunk for chunk in chunks if "largest" in chunk]  # those of release 0.1 have no such figures
    largest = max((chunk["largest"] for chunk in known), default=0)
    known = [chunk for chunk in known if chunk["largest"] > _EMPTY * largest]
    signal = sum(chunk["signal"] for chunk in known) or 1
    cuts = sorted({Cut(*cut) for chunk in known for cut in chunk["cuts"]})
    return cuts, sum(chunk["unmeasured"] * chunk["signal"] for chunk in known) / signal


def about_cuts(cuts: Sequence[Cut], *, bends_the_rest: bool) -> list[Finding]:
    """Tell where the part is cut. A cut at the side `bends_the_rest` if the method had to fit what lies beyond it."""
    findings = []
    for by in sorted({cut.by for cut in cuts}):
        places = [place for place in ("top", "bottom", "side") if any(cut[1:] == (by, place) for cut in cuts)]
        where = "at the " + " and ".join(filter(None, [", ".join(places[:-1]), places[-1]]))
        sentence = {
            "view": f"The part leaves the view {where}, so it is cut off there and may be larger than it is measured.",
            "grid": f"The part reaches beyond the grid {where}, so it is cut off there and may be larger than it is "
            "measured. A larger grid= (--size) holds more of it.",
        }[by]
        findings.append(Finding("doubtful" if bends_the_rest and "side" in places else "sound", sentence))
    return findings


def about_lines(unmeasured: float) -> list[Finding]:
    if unmeasured <= _MOST_UNMEASURED:
        return []
    sentence = (
        "Some lines through the object were never measured: it leaves the detector at a side, or the views stop short. "
        "A fan or a cone needs 180° plus its own angle, and an axis to one side a full turn. Check the axis."
    )
    return [Finding("doubtful", sentence)]


def _heading(axis: int, way: int) -> Tensor:
    """Return the direction in space of rising or falling slices, rows or columns."""
    return way * torch.tensor([[0, 0, -1], [0, -1, 0], [1, 0, 0]][axis], dtype=torch.float64, device="cpu")
