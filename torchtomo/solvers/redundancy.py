"""How much each ray counts in filtered back-projection, so that every line through the object counts once."""

import math

import torch
from torch import Tensor

from ..geometry import FanBeam, ParallelBeam
from ..geometry.values import as_float

FAINT = 1e-3  # the weight of views that see only the middle of a slice, against those that see all of it

_SAME_ANGLE = 1e-5
_LEAST_HOLE = math.radians(10)
_ANGLE_TAPER = math.radians(30)
_BIN_TAPER = 32


def fan_angles(beam: FanBeam, positions: Tensor) -> Tensor:
    """Return the angle from the central ray to each position along the detector."""
    ratio = positions / beam.source_to_detector
    return ratio.atan() if beam.detector == "flat" else ratio


def ray_shares(beam: ParallelBeam | FanBeam) -> Tensor:
    """Return the angle that each ray stands for, ``(views, bins)``. Over the lines through the axis they sum to π.

    A line can be measured from both ends. The two rays share it in proportion to a window that falls smoothly to zero
    at the ends of the scan and of the detector, as in Noo, Defrise, Clackdoyle and Kudo, "Image reconstruction from
    fan-beam projections on less than a short scan".
    """
    positions = beam.bin_centres()
    turn = _Coverage(beam.angles, 2 * math.pi)
    if isinstance(beam, ParallelBeam) and (
        len(turn.holes) or abs(as_float(beam.offset)) < beam.bin_size or turn.is_sparse
    ):
        widths = _Coverage(beam.angles, math.pi).widths
        return (widths * math.pi / widths.sum())[:, None].expand(beam.shape)

    def share(positions: Tensor) -> Tensor:
        angles = beam.angles[:, None]
        opposite = angles + math.pi - (2 * fan_angles(beam, positions) if isinstance(beam, FanBeam) else 0)
        own = turn.window(angles) * _detector_window(beam, positions)
        other = turn.window(opposite) * _detector_window(beam, -positions)
        return turn.widths[:, None] * torch.where(other > 0, own / (own + other), 1)

    return share(positions) * math.pi / share(positions.new_zeros(1)).sum()


def shares_of_kept_views(beam: ParallelBeam | FanBeam, kept: Tensor) -> Tensor:
    """Return the `ray_shares` of each scan that has only the views `kept`: from (..., views) to (..., views, bins)."""
    patterns, pattern_of = kept.reshape(-1, beam.n_views).cpu().unique(dim=0, return_inverse=True)
    shares = torch.zeros(len(patterns), *beam.shape, dtype=torch.float64, device="cpu")
    for slot, views in zip(shares, patterns, strict=True):
        if views.any():
            slot[views] = ray_shares(beam[views.nonzero()[:, 0]])
    return shares[pattern_of].reshape(*kept.shape, beam.n_bins)


def _detector_window(beam: ParallelBeam | FanBeam, positions: Tensor) -> Tensor:
    half = beam.n_bins * beam.bin_size / 2
    taper = min(_BIN_TAPER * beam.bin_size, max(half - abs(as_float(beam.offset)), beam.bin_size))
    return rise((half - (positions - beam.offset).abs()) / taper)


def rise(t: Tensor) -> Tensor:
    """Go smoothly from 0 to 1 as `t` does."""
    return (t.clamp(0, 1) * math.pi / 2).sin().square()


class _Coverage:
    """The part of a circle of angles that each view stands for, and the holes that none does."""

    def __init__(self, angles: Tensor, period: float) -> None:
        angles, order = (angles % period).sort()
        gaps = angles.diff(append=angles[:1] + period)

        # A few gaps that are far wider than all the rest are missing wedges. Their neighbours cannot fill them.
        widest = gaps[gaps > _SAME_ANGLE].sort(descending=True).values
        usual = widest[0]
        for count in range(1, min(4, len(widest) // 2) + 1):
            if widest[count - 1] > max(2.01 * float(widest[count]), _LEAST_HOLE):
                usual = widest[count]
        is_hole = gaps > usual
        self.holes = torch.stack([angles + usual / 2, gaps - usual], 1)[is_hole]  # start and length
        self.is_sparse = bool(usual > _LEAST_HOLE)
        self.period = period

        # Repeats of a view share its width equally, also when they lie on both sides of zero.
        filled, is_last = gaps.clamp(max=usual), gaps > _SAME_ANGLE
        group = (is_last.cumsum(0) - is_last.long()) % is_last.sum()
        widths = torch.bincount(group, (filled + filled.roll(1)) / 2) / torch.bincount(group)
        self.widths = widths[group][order.argsort()]

    def window(self, angles: Tensor) -> Tensor:
        """Return a weight that is zero in the holes and rises smoothly to one away from them."""
        window = torch.ones_like(angles)
        for start, length in self.holes:
            past = (angles - start) % self.period
            window = window * rise(torch.minimum(past - length, self.period - past) / _ANGLE_TAPER)
        return window
