"""Choose a few views of a full scan, over as much of its path as the object needs."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...arguments import check_count
from ...geometry import Beam, Beam3D, ConeBeam
from ...geometry.values import as_float, as_table
from ..scan import Scan, spread
from .profiles import median_of_five
from .selection import with_views

_LEVEL = math.radians(10)  # the steepest rays for which opposite views count as repeating each other
_LEAST_CLIMB = 0.1  # of the detector's height; an orbit that climbs less is a circle
_STRIDES = 9  # that are tried along a path
_PROBES = 16  # views around the turn that show a half fan; even, so that each has its opposite
_STEP = math.tau / _PROBES
_SHADOW = 0.05  # of the contrast of their mean, above its lowest bin
_COVERED = 0.15  # of that contrast, between the detector's ends; an uneven beam makes less
_ASYMMETRY = 0.03  # of that contrast, as a root mean square
# Of the object's radius, that the detector's shorter side must see for half a turn to do. There the two spans gave
# plates with holes about the same error, from 8 to 24 parallel views.
_LEAST_SHARE = 0.9


def keep_views(scan: Scan, count: int) -> Scan:
    """Keep so many views: along the whole of a path that is no circle, or else over the half or full turn needed."""
    beam = scan.beam
    _check_views(count, beam.n_views)
    if isinstance(beam, Beam3D) and not _is_circle(beam):
        kept = _along_path(beam, count)
    else:
        is_steep = isinstance(beam, Beam3D) and float(_elevations(beam).mean().abs()) > _LEVEL
        kept = choose_views(beam.angles, count, span=math.tau if is_steep or _is_half_fan(scan) else math.pi)
    return with_views(scan, kept, {"step": "views", "kept": len(kept), "of": beam.n_views})


def choose_views(angles: Any, views: int, *, span: float = math.pi) -> Tensor:
    """Return the indices of so many `views`, evenly spread over the first `span` or over all of a shorter scan.

    More views than that span holds are spread over the whole scan.

    Parameters
    ----------
    angles : array of shape (views,)
        Radians, in any order.
    views : int
    span : float
        Radians, up to a full turn. Half a turn sees every line through an object that is wholly in view.

    Examples
    --------
    >>> choose_views(torch.arange(361).deg2rad(), 4).tolist(), choose_views(torch.arange(91).deg2rad(), 4).tolist()
    ([0, 45, 90, 135], [0, 30, 60, 90])
    >>> choose_views(torch.arange(361).deg2rad(), 4, span=2 * torch.pi).tolist()
    [0, 90, 180, 270]
    """
    turned = _turned(angles)
    _check_views(views, len(turned))
    if not 0 < span <= math.tau:
        raise ValueError(f"span is {span!r}, but must be above 0 and at most a full turn. It is in radians.")
    gaps = np.diff(np.unique(turned.round(6)))
    step = np.median(gaps) if len(gaps) else 0.0
    # The view at the span's end repeats the first, so a scan that comes close to it stops one interval short.
    if span - turned.max() <= max(1.5 * step, span / views / 2):
        targets, free = np.arange(views) * span / views, turned < span - step / 4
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


def _check_views(views: int, n_views: int) -> None:
    if check_count("views", views) > n_views:
        raise ValueError(f"views= (--views) asks for {views} views, but the scan has only {n_views}.")


def _turned(angles: Any) -> np.ndarray:
    return from_start(as_table("angles", angles).detach().cpu().double().numpy())


def _directions(beam: Beam3D) -> Tensor:
    """Return the unit vector along each view's ray to the detector's centre."""
    first, centre = beam.poses().detach()[:, :2].unbind(1)
    return torch.nn.functional.normalize(centre - first if beam.kind == "cone" else first)


def _elevations(beam: Beam3D) -> Tensor:
    return _directions(beam)[:, 2].clamp(-1, 1).asin()


def _is_circle(beam: Beam3D) -> bool:
    """Tell whether the views differ by little but a turn about z, so that their angles stand for them."""
    poses = beam.poses().detach()
    climb, swing = np.ptp(poses[:, 1, 2].numpy()), np.ptp(_elevations(beam).numpy())
    return bool(climb < _LEAST_CLIMB * beam.n_rows * as_float(beam.row_size) and swing < _LEVEL)


def _along_path(beam: Beam3D, count: int) -> Tensor:
    """Return views at an even stride from one end of the path to the other, or up to half a stride short of both.

    A stride of a half or a whole turn would see a helix from one direction only. So that stride is taken whose views
    look along the most different lines.
    """
    last, directions = beam.n_views - 1, _directions(beam)
    order = (
        beam.angles.cpu().argsort(stable=True) if isinstance(beam, ConeBeam) else torch.arange(last + 1, device="cpu")
    )

    def variety(views: Tensor) -> float:
        cosines = (directions[views] @ directions[views].T).abs().fill_diagonal_(0)
        return round(float(cosines.amax(1).clamp(max=1).acos().sum()), 6)

    margins = np.linspace(0, (last + 1) / count - 1, _STRIDES) / 2
    choices = (order[np.floor(np.linspace(margin, last - margin, count) + 0.5).astype(int)] for margin in margins)
    return max(choices, key=variety).sort().values


def _is_half_fan(scan: Scan) -> bool:
    """Tell whether much of the object lies beyond one end of the detector, where only the opposite view sees it."""
    beam, last = scan.beam, scan.beam.n_bins - 1
    axis = _stated_axis(beam)
    is_aside = min(axis, last - axis) < _LEAST_SHARE * max(axis, last - axis)
    # An axis that nobody stated shows only over a full turn, and up to half of one there is nothing to choose.
    gap = np.diff(np.sort(_turned(beam.angles)), append=math.tau).max()
    if gap > (math.pi - _STEP if is_aside else max(_STEP, 1.5 * math.tau / beam.n_views)):
        return False
    profile = _mean_profile(scan)
    shadow = np.flatnonzero(profile > _SHADOW)
    if not len(shadow):
        return is_aside
    axes = np.array([axis]) if is_aside else np.arange(2 * shadow[0], 2 * shadow[-1] + 1) / 2
    reaches = np.maximum(axes - shadow[0], shadow[-1] - axes)
    central = axes[np.minimum(axes, last - axes) >= _LEAST_SHARE * reaches]
    if is_aside:
        return not len(central)
    # Over a full turn the mean view of any object is symmetric about the axis, which need not be known yet.
    return bool(abs(profile[0] - profile[-1]) > _COVERED) and all(
        _asymmetry(profile, axis) > _ASYMMETRY for axis in central
    )


def _stated_axis(beam: Beam | Beam3D) -> float:
    """Return the bin on which the beam puts the axis. Free poses in a plane state none, and get the middle."""
    if isinstance(beam, Beam3D):
        bins, _, depths = beam.matrices().detach()[..., 3].unbind(1)
        return float((bins / depths).median())
    return (beam.n_bins - 1) / 2 - as_float(getattr(beam, "offset", 0.0)) / as_float(beam.bin_size)


def _mean_profile(scan: Scan) -> np.ndarray:
    """Return each bin's mean over a few slices and views around the turn, from 0 at the lowest to 1 at the highest."""
    beam = scan.beam
    probe = with_views(scan, choose_views(beam.angles, min(_PROBES, beam.n_views), span=math.tau), {})
    sinogram = probe._source.read(spread(scan.n_slices, probe.beam.n_views * beam.n_bins)).sinogram
    profile = median_of_five(sinogram.detach().mean((0, 1))).to("cpu", torch.float64).numpy()
    return (profile - profile.min()) / (np.ptp(profile) or 1)


def _asymmetry(profile: np.ndarray, axis: float) -> float:
    """Return the root mean square of the differences between bins that mirror each other about a whole or half bin."""
    twice = round(2 * axis)
    both_sides = profile[max(twice - len(profile) + 1, 0) : twice + 1]
    both_sides = both_sides[2:-2] if len(both_sides) > 4 else both_sides  # the running median reflects at the ends
    return float(np.sqrt(np.mean((both_sides - both_sides[::-1]) ** 2)))
