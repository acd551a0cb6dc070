"""Choose a few views of a full scan."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...arguments import check_count
from ...geometry.values import as_table
from ..scan import Scan
from .selection import with_views


def keep_views(scan: Scan, count: int) -> Scan:
    kept = choose_views(scan.beam.angles, count)
    step = {"step": "views", "kept": len(kept), "of": scan.beam.n_views}
    return with_views(scan, kept, step)


def choose_views(angles: Any, views: int) -> Tensor:
    """Return the indices of so many `views`, evenly spread over the first half turn or over all of a shorter scan.

    More views than the first half turn holds are spread over the whole scan.

    Parameters
    ----------
    angles : array of shape (views,)
        Radians, in any order.
    views : int

    Examples
    --------
    >>> choose_views(torch.arange(361).deg2rad(), 4).tolist(), choose_views(torch.arange(91).deg2rad(), 4).tolist()
    ([0, 45, 90, 135], [0, 30, 60, 90])
    """
    turned = from_start(as_table("angles", angles).detach().cpu().double().numpy())
    if check_count("views", views) > len(turned):
        raise ValueError(f"views= (--views) asks for {views} views, but the scan has only {len(turned)}.")
    gaps = np.diff(np.unique(turned.round(6)))
    step = np.median(gaps) if len(gaps) else 0.0
    # The view at 180° repeats the one at 0°, so a scan that comes close to it stops one interval short.
    if math.pi - turned.max() <= max(1.5 * step, math.pi / views / 2):
        targets, free = np.arange(views) * math.pi / views, turned < math.pi - step / 4
    else:
        targets, free = np.linspace(0, turned.max(), views), np.ones(len(turned), bool)
    if views > free.sum():
        chosen = turned.argsort(kind="stable")[np.arange(views) * len(turned) // views].tolist()
    else:
        chosen = []
        for target in targets:
            chosen.append(np.where(free, np.abs(turned - target).round(9), np.inf).argmin())
            free[chosen[-1]] = False
    return torch.tensor(sorted(chosen), device="cpu")


def from_start(angles: np.ndarray) -> np.ndarray:
    """Return how far each view is from the start of the scan, within one turn."""
    unwrapped = np.unwrap(angles)
    for direction in (1, -1):
        if (direction * np.diff(unwrapped) > -1e-4).all():
            angles = direction * unwrapped
            break
    return (angles - angles.min() + 1e-9) % (2 * math.pi)
