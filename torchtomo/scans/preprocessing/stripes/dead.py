"""Find runs of bins that do not follow the object: they are stuck, or they flutter."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ....solvers.noise import median
from ..profiles import is_mirrored

_MOST_VIEWS = 64  # to judge by
_RATIO = 3.5  # by which such bins vary less or more than those beside them
_WIDEST_FLUTTER = 5  # bins
_LEAST_ERROR = 0.005  # of the contrast
_ROUNDING = 0.01  # of that error: a bin that swings by less stands still too


def find_dead_stripes(b: Tensor, scale: Tensor, axes: Tensor) -> Tensor:
    """Return True for the dead bins, (slices, 1, bins), of a sinogram whose slices have the contrast `scale`."""
    n_views = b.shape[1]
    views = torch.arange(1, n_views - 1, max(1, n_views // _MOST_VIEWS), device=b.device)
    few = b[:, views]
    before, after = few - b[:, views - 1], b[:, views + 1] - few
    steps, bends = (median(values.abs(), 1).cpu().numpy() for values in (after, after - before))
    least, readings = _LEAST_ERROR * scale.flatten().cpu().numpy(), few.cpu().numpy()

    # Noise turns from view to view, while an object moves on.
    usual = ndimage.median_filter(bends, (1, 2 * _WIDEST_FLUTTER + 1), mode="mirror")
    is_dead = (bends > _RATIO * usual) & (bends > 1.2 * steps) & (bends > 2 * least[:, None])
    found = torch.from_numpy(is_dead)[:, None].to(b.device)
    found = found & ~is_mirrored(found, axes) if is_dead.any() else found
    # No tube makes a run stand still, since what moves on either side of it would show through it.
    for row, one, smallest in zip(found[:, 0], readings, least, strict=True):
        for run in _stuck_runs(one, smallest):
            row[run] = True
    return found


def _stuck_runs(b: np.ndarray, least: float) -> list[slice]:
    """Return the runs of bins that stand still between two that do not, and so stray from them by over `least`."""
    swing, runs = b.std(0), []
    stops = np.flatnonzero(swing[1:] > _RATIO * swing[:-1]) + 1
    for start in np.flatnonzero(swing[:-1] > _RATIO * swing[1:]) + 1:
        for stop in stops[(stops > start) & (stops <= start + len(swing) // 8)]:
            if max(_RATIO * swing[start:stop].max(), _ROUNDING * least) < swing[[start - 1, stop]].min():
                sides = b[:, [start - 1, stop]]
                strays = np.maximum(sides.min(1) - b[:, start], b[:, start] - sides.max(1))
                if np.median(strays) > least:
                    runs.append(slice(start, stop))
                break
    return runs
