"""Crop the bins and rows that lie in a collimator's shadow."""

import numpy as np
import torch

from ...geometry import Beam3D
from ...geometry.detector import Circular
from ..readings import ViewSource, as_slice
from ..scan import Scan, spread
from .selection import _Chosen, keep_bins, keep_slices
from .shadows import LEAST_DEPTH, lit_lines, openness

_VIEWS = 16  # that are judged by
_MOST_LINES = 256  # rows, and bins of each, in the sample that shows the blades above and below
_FEWEST_BINS = 2  # in a shadow, since a single dark bin is a dead one


def crop_collimator(scan: Scan) -> Scan:
    """Return the part of a scan that no blade shades. The slices of a stack stay if they were chosen."""
    if not isinstance(scan.beam, Circular | Beam3D) or scan.padding.any():
        return scan
    n_rows, n_bins, done = scan.n_slices, scan.beam.n_bins, {step["step"] for step in scan.steps}
    views = torch.linspace(0, scan.beam.n_views - 1, _VIEWS, device="cpu").round().long().unique()
    few = scan._source.of_views(views) if isinstance(scan._source, ViewSource) else None

    def read(rows: range, bins: range) -> np.ndarray:
        b, faults = (
            (few or scan._source).read(rows).map(lambda one: one[:, slice(None) if few else views, as_slice(bins)])
        )
        # Of counts, those that are masked were too few. Line integrals may be masked for any reason.
        b = b if faults is None or "logarithm" not in done else b.masked_fill(faults > 0, torch.inf)
        return b.detach().to("cpu", torch.float32).numpy()

    sample = read(spread(n_rows, scan.beam.n_views * n_bins), range(n_bins))
    bins, rows = lit_lines(sample), range(n_rows)
    bins = range(bins.start * (bins.start >= _FEWEST_BINS), bins.stop if n_bins - bins.stop >= _FEWEST_BINS else n_bins)
    if len(scan._batch) == 1 and n_rows > 1 and (isinstance(scan.beam, Beam3D) or "slices" not in done):
        thinned = bins[:: -(-len(bins) // _MOST_LINES)]
        outer, inner = (
            openness(np.nan_to_num(b, posinf=1e3).T)
            for b in (read(range(0, n_rows, n_rows - 1), thinned), sample[..., as_slice(thinned)])
        )
        if outer.max() - inner.min() >= LEAST_DEPTH:
            stride = -(-n_rows // _MOST_LINES)
            lit = lit_lines(np.concatenate([read(part, thinned) for part in _pieces(n_rows, stride)]).T)
            rows = range(lit.start * stride, n_rows if lit.stop * stride >= n_rows else (lit.stop - 1) * stride + 1)
    if (len(rows), len(bins)) == (n_rows, n_bins):
        return scan

    step = {"step": "collimator", "bins": f"{bins.start}:{bins.stop}", "rows": f"{rows.start}:{rows.stop}"}
    scan = scan._after(step)
    scan = keep_bins(scan, as_slice(bins)) if len(bins) < n_bins else scan
    if len(rows) < n_rows and isinstance(scan.beam, Beam3D):
        return scan._with(
            _source=_Chosen(scan._source, rows), _batch=(len(rows),), beam=scan.beam.cropped(as_slice(rows))
        )
    return keep_slices(scan, as_slice(rows)) if len(rows) < n_rows else scan


def _pieces(n_rows: int, stride: int) -> list[range]:
    """Return every so many rows in short runs, since a source may have to read all views of each."""
    rows = range(0, n_rows, stride)
    return [rows[first : first + _VIEWS] for first in range(0, len(rows), _VIEWS)]
