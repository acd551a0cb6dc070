"""Where the rows of a system come from."""

from typing import NamedTuple

import numpy as np

PADDING = 16  # a row is filled up with zero weights to a multiple of this length
SNAP = 1e-11  # as in the projector, a slope this small is zero, and a ray this close to a pixel's edge is on it


class Rows(NamedTuple):
    """Where rows come from: the CSR arrays, the `lines` in a plane or the `rays` in space, whichever is not empty.

    A line ``(p, q, c)`` is ``p * column + q * row = c``, in pixels from the middle of the image. `rays` are as the 3D
    projectors take them, and each view has `n_bins` to a detector row. The sweeps' image has this `shape`, (slices,
    rows, cols), and `spacing`, and its rows start `pitch` apart. `interpolate` gives lines the joseph model.
    """

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    lines: np.ndarray
    rays: np.ndarray
    n_bins: int
    shape: tuple[int, int, int]
    pitch: int
    spacing: tuple[float, float, float]
    interpolate: bool

    def capacity(self) -> int:
        """Return how long the buffers of `read_row` must be."""
        return PADDING + (int(np.diff(self.starts).max()) if len(self.starts) else 4 * max(self.shape))
