"""Hold the pitch of a helix against its projections, since its file does not say which way it climbs."""

import math
from typing import Any

import numpy as np

from ...io.readers.raw import RawScan
from ...io.units import convert
from .shifts import sample_views
from .source import FileSource

_PAIRS = 12  # of views that are compared
_APART = 1 / 8  # the share of the detector's height by which the object should move between the two of a pair
_FEWEST_ROWS = 4  # that both must see
_RIVALS = (0, 0.5, -0.5, 2, -2)  # multiples of the pitch, any of which would show that it means something else
_CLEARLY_LESS = 0.5


def add_rise(raw: RawScan, source: FileSource, turn: np.ndarray, radians: np.ndarray, geometry: dict[str, Any]) -> None:
    """Give `geometry` the "rise" that the projections bear out, or else note an obstacle. `turn` sets them upright."""
    if not raw.pitch or "rise" in geometry or "source_to_origin" not in geometry:
        return
    pitch, n_rows = convert(raw.pitch, "mm", geometry["unit"]), source.data.length("slices")
    row_size = geometry.get("row_size", geometry["bin_size"])
    rows = radians / math.tau * pitch / row_size * geometry["source_to_detector"] / geometry["source_to_origin"]
    step = np.abs(np.diff(rows)).mean() if len(rows) > 1 else 0
    apart = int(np.clip(_APART * n_rows / step, 1, max(len(rows) // 2, 1))) if step else 0
    first = np.unique(np.linspace(0, len(rows) - 1 - apart, _PAIRS).round().astype(int))
    views, places = np.unique([first, first + apart], return_inverse=True)
    masses = sample_views(source, views, n_rows).sum(2, dtype=float).T[:, :: int(np.sign(turn[1, 1]))]
    pairs = list(zip(*masses[places.reshape(2, -1)], rows[first + apart] - rows[first], strict=True))
    misfits = {
        factor: sum(_misfit(before, after, factor * sunk) for before, after, sunk in pairs)
        for factor in (1, -1, *_RIVALS)
    }
    best = min(misfits, key=misfits.__getitem__)
    if abs(best) == 1 and misfits[best] < _CLEARLY_LESS * min(misfits[0], misfits[-best]):
        geometry["rise"] = best * pitch
        raw.found["helix"] = "by the sidecar's pitch, in the direction that the projections show"
    else:
        advice = "The projections do not show the object moving by that much in a turn, either up or down."
        raw.refuse("Pitch", f"a helix with a Pitch of {raw.pitch:g} mm", "rise", advice=advice)


def _misfit(before: np.ndarray, after: np.ndarray, rows: float) -> float:
    """The slices sink by so many rows as the source climbs, and their masses only change all together."""
    places = np.arange(len(before))
    shared = places[(places + rows >= 0) & (places + rows <= places[-1])]
    if len(shared) < _FEWEST_ROWS:
        return math.inf
    return float(np.var(np.interp(shared + rows, places, after) - before[shared]))
