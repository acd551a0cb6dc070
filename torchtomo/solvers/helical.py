"""What filtered back-projection on a helix has of its own.

A line through a slice, as seen along the axis, is measured in several half turns. Those rays share it, and one counts
the more the nearer its source is to the slice. Shares that differ from slice to slice must follow the filter. So each
view is differentiated along the path, at a fixed direction of its rays, and the filter is Hilbert's: see Noo, Defrise,
Clackdoyle and Kudo, "Image reconstruction from fan-beam projections on less than a short scan".
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..geometry import FanBeam, Grid
from ..geometry.values import as_float
from ..kernels.cone_backprojection.reference import Shares
from .filters import RampFilter
from .orbit import Orbit
from .redundancy import FAINT, fan_angles, rise

_DIRECTIONS = 360  # in half a turn, for each of which the shares are tabulated
_OVERLAP = math.radians(20)  # over which one half turn gives way to the next, at the least
_STEEPEST = 0.1  # slope of the rays that count, where the pitch leaves a choice: steeper ones smear level faces
_HALF_DETECTOR = 0.1  # of its width: a detector that is further to one side measures some lines only once in a turn


class Helix:
    """For views in the order of their `turns`, whose source is at ``z = height + climb * turns``."""

    def __init__(
        self, orbit: Orbit, turns: Tensor, height: float, climb: float, ramp: RampFilter, grid: Grid, like: Tensor
    ) -> None:
        plane = orbit.plane
        assert isinstance(plane, FanBeam)
        source, u, v = orbit.distance, plane.bin_centres(), orbit.row_heights()[:, None]
        is_halved = abs(as_float(plane.offset)) > _HALF_DETECTOR * plane.n_bins * plane.bin_size
        # The two rays of a line then share it by a taper that is zero in the bin nearest to the axis.
        overlap = max(min(-float(u[0]), float(u[-1])), plane.bin_size)
        self._tapers = rise((1 + u * u.sum().sign() / overlap) / 2).to(like) if is_halved else None
        # The factors on a view's differences to the next bin, row and view, between each two bins.
        cosines, u = _between(orbit.cosines()), _between(u)
        self._across = (cosines * (1 + (u / source) ** 2)).to(like)
        self._down = (cosines * (orbit.shear - u * v / source**2) * plane.bin_size / orbit.row_size / 2).to(like)
        self._onward = (cosines * plane.bin_size / source / 2).to(like)
        steps = turns.diff(prepend=turns[:1], append=turns[-1:])
        self._widths, self._sense = _between(steps).abs().to(like)[:, None, None], float(steps.sum().sign())

        # A ray's direction is counted through all turns too. Every bin has those from `begin` to `end`.
        fan = float(fan_angles(plane, plane.bin_centres()).abs().max())
        period, step = math.pi * (1 + is_halved), math.pi / _DIRECTIONS
        span = float(turns.max() - turns.min())
        margin = min(fan, max(0.0, (span - period - _OVERLAP) / 2))
        begin, end = float(turns.min()) + margin, float(turns.max()) - margin
        count = round(period / step) * math.ceil((end - begin) / period + 1e-9)
        directions = begin + step * (torch.arange(count, dtype=torch.float64, device="cpu")[:, None] + 0.5)
        taper = rise(torch.minimum(directions - begin, end - directions) / _OVERLAP)
        above = grid.centres()[2] - height - climb * directions - float(v.mean())
        least, seen = abs(climb) * (period + _OVERLAP) / 2, orbit.n_rows * orbit.row_size / 2
        near = min(seen * (1 - math.sin(fan)), _STEEPEST * source)
        whole, middle = (rise(1 - above.abs() / max(least, half)) for half in (near, seen))
        weights = (taper * (whole + FAINT * middle)).unflatten(0, (-1, round(period / step)))
        table = pad((weights / weights.sum(0).clamp(min=1e-30)).flatten(0, 1), (0, 0, 1, 1))

        # The filtered views have a bin of zeros at each end, and a shadow lies half a bin beyond the one to its left.
        places = ramp.first + ramp.spacing * (torch.arange(ramp.n_bins + 2, dtype=torch.float64, device="cpu") - 0.5)
        lines = ((turns[:, None] - fan_angles(plane, places) - begin) / step + 1).clamp(0, count + 1).int()
        self._shares = Shares(lines.to(like.device), table.to(like))
        reached = pad((table > 0).int().cumsum(0), (0, 0, 1, 0))
        reached = (reached[lines.amax(1) + 1] > reached[lines.amin(1)]).int()
        firsts, ends = reached.argmax(1), grid.shape[0] - reached.flip(1).argmax(1)
        is_idle = ~reached.any(1).bool()
        self._firsts, self._ends = (
            firsts.masked_fill(is_idle, grid.shape[0]).tolist(),
            ends.masked_fill(is_idle, 0).tolist(),
        )

    def slices(self, views: slice) -> slice:
        """Return the slices that some views add to. There may be none."""
        return slice(min(self._firsts[views]), max(self._ends[views]))

    def shares(self, views: slice, slices: slice) -> Shares:
        return Shares(self._shares.directions[views], self._shares.table[:, slices].contiguous())

    def differences(self, images: Tensor, views: slice) -> Tensor:
        """Return what the filter takes, from the images of some views and of any that lie next to them."""
        images = images if self._tapers is None else images * self._tapers
        ends = (
            [images[..., :1, :, :]] * (views.start == 0),
            [images[..., -1:, :, :]] * (views.stop == len(self._widths)),
        )
        images = torch.cat([*ends[0], images, *ends[1]], -3) if ends[0] or ends[1] else images
        means, own = _between(images), images[..., 1:-1, :, :]
        rows = torch.cat([means[..., 1:-1, :1, :], means[..., 1:-1, :, :], means[..., 1:-1, -1:, :]], -2)
        change = (own.diff() * self._across).addcmul(rows[..., 2:, :] - rows[..., :-2, :], self._down)
        onward = means[..., 2:, :, :] - means[..., :-2, :, :]
        return (change * self._widths[views]).addcmul(onward, self._onward, value=self._sense)


def _between(values: Tensor) -> Tensor:
    return torch.lerp(values[..., :-1], values[..., 1:], 0.5)
