"""Exchange the rows and the bins of views that were stored on their side."""

from dataclasses import dataclass

import torch

from ...alignment.parameters import Geometry
from ...geometry import ConeBeam
from ...geometry.detector import with_axis, with_central_row, with_detector
from ..readings import Readings, Source, as_slice, read_in_pieces
from ..scan import Scan, bytes_per_slice

_PIECE = 2**28  # bytes


@dataclass(frozen=True)
class _Columns:
    """Some bins of another source, as its slices."""

    source: Source
    bins: range

    def read(self, slices: range) -> Readings:
        return self.source.read(slices).map(lambda tensor: tensor[..., as_slice(self.bins)])


@dataclass(frozen=True)
class _Transposed:
    """Any slice takes a pass over all `n_slices` of the source, so many `at_once`."""

    source: Source
    n_slices: int
    at_once: int

    def read(self, slices: range) -> Readings:
        columns = read_in_pieces(_Columns(self.source, slices), range(self.n_slices), self.at_once)
        return columns.map(lambda tensor: torch.permute(tensor, (2, 1, 0)).contiguous())


def transposed(scan: Scan, geometry: Geometry) -> Scan:
    """Return the scan of the transposed views, whose axis and central row are those of this `geometry`."""
    beam, source = scan.beam, _Transposed(scan._source, scan.n_slices, max(_PIECE // bytes_per_slice(scan), 1))
    if isinstance(beam, ConeBeam):
        beam = with_central_row(with_detector(beam, n_rows=geometry.n_rows), geometry.row)
    beam = with_axis(with_detector(beam, n_bins=geometry.n_bins), geometry.axis)
    fresh = Scan._lazy(source, (geometry.n_rows,), beam, scan.unit, scan.slice_spacing)
    shape = {name: getattr(fresh, name) for name in ("_source", "_batch", "beam", "_volume", "_middle")}
    return scan._after({"step": "layout", "views": "transposed"}, **shape)
