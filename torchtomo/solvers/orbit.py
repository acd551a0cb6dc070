"""Describe a 3D beam as FDK needs it: a turn about a vertical axis, seen by an upright detector through that axis."""

import math
from typing import NoReturn

import torch
from torch import Tensor

from ..geometry import Beam3D, ConeBeam, FanBeam, ParallelBeam
from ..geometry.values import as_float
from .resampling import resample

_SAME_PLACE = 1e-3  # pixels
_LEVEL_RAYS = 1e-6  # the most that parallel rays may climb
_MOST_WOBBLE = 0.02  # of the source's distance from the axis; and up and down, of the field of view's width
_MOST_TRAVEL = 0.1  # of the detector about its mean place, in its own widths
_MOST_LEAN = math.radians(30)


class Orbit:
    """A beam that turns about a vertical axis, with the upright detector that stands in for its own.

    The ramp filter has to run along the source's path. The rows of a rolled or tilted detector do not, so its images
    are resampled. The upright detector depends on the real one's pose, but not on how many of its rows are kept.

    Attributes
    ----------
    plane : FanBeam or ParallelBeam
        The rays in the source's plane, with the upright detector's bins.
    axis : (float, float)
        The x and y that the beam turns about.
    distances, heights : Tensor, (views,)
        The source's distance from the axis as a share of that in `plane`, and its z.
    n_rows, row_size, level_row
        The upright detector's rows, their spacing, and the row that lies at the source's height.
    """

    _maps: Tensor | None  # on the device of the images

    def __init__(self, beam: Beam3D, device: torch.device) -> None:
        first, centre, bin_step, row_step = beam.poses().detach().unbind(1)
        if isinstance(beam, ConeBeam) and as_float(beam.rise):
            _refuse("this ConeBeam is a helix")
        if beam.kind == "cone":
            axis = _fit(2 * first[:, :2], first[:, :2].square().sum(1))
            outward, self.heights = first[:, :2] - axis, first[:, 2]
        else:
            outward, self.heights = first[:, :2], centre[:, 2].mean().expand(beam.n_views)
        angles = torch.atan2(outward[:, 0], -outward[:, 1])
        along = torch.stack([angles.cos(), angles.sin(), 0 * angles], 1)
        ahead = torch.stack([-angles.sin(), angles.cos(), 0 * angles], 1)
        normal = torch.nn.functional.normalize(torch.linalg.cross(bin_step, row_step))

        # Each view's map from (u, v, 1), lengths along and up the upright detector, to the real one's (bin, row, 1).
        matrices = beam.matrices().detach()
        if beam.kind == "cone":
            source = float(outward.norm(dim=1).mean())
            self.distances, middle = outward.norm(dim=1) / source, matrices[..., :3] @ ahead[..., None] * source
        else:
            if (first[:, 2].abs() > _LEVEL_RAYS * first.norm(dim=1)).any():
                _refuse("these rays climb, as in laminography or about a tilted axis")
            axis = _fit(along[:, :2], (centre * along).sum(1))
            self.distances = torch.ones_like(angles)
            middle = matrices @ torch.cat([axis, self.heights[:1], axis.new_ones(1)])[:, None]
        if not ((self.distances - 1).abs() <= _MOST_WOBBLE).all():
            _refuse("the source of these vectors does not keep its distance from one")
        if ((normal * ahead).sum(1).abs() < math.cos(_MOST_LEAN) - 1e-6).any():
            _refuse(f"this detector faces away from it by over {math.degrees(_MOST_LEAN):.0f}°, as in laminography")
        maps = torch.cat([matrices[..., :3] @ along[..., None], matrices[..., 2:3], middle], 2) / middle[:, 2:]

        self.axis = float(axis[0]), float(axis[1])
        bin_size, offset = self._lay_out(maps, beam.n_rows, beam.n_bins)
        self._maps = None if self._maps is None else self._maps.to(device)
        if self.heights.max() - self.heights.min() > _MOST_WOBBLE * beam.n_bins * bin_size:
            _refuse("the source of these vectors moves up and down, as on a helix or about a tilted axis")
        self.plane: FanBeam | ParallelBeam = (
            FanBeam(angles, beam.n_bins, bin_size, source_to_origin=source, source_to_detector=source, offset=offset)
            if beam.kind == "cone"
            else ParallelBeam(angles, beam.n_bins, bin_size, offset=offset)
        )

    def row_heights(self) -> Tensor:
        """Return how far each row of the upright detector lies above the source."""
        return (self.level_row - torch.arange(self.n_rows, dtype=torch.float64, device="cpu")) * self.row_size

    def upright(self, images: Tensor, views: slice) -> Tensor:
        """Return the images ``(..., views, rows, bins)`` of some views as the upright detector sees them."""
        if self._maps is None:
            return images
        m = (self._maps if len(self._maps) == 1 else self._maps[views])[..., None, None]
        j, i = (torch.arange(n, device=images.device) for n in (self.plane.n_bins, self.n_rows))
        bins, rows, w = (m[:, :, 0] * j + (m[:, :, 1] * i[:, None] + m[:, :, 2])).unbind(1)
        return resample(images, rows / w, bins / w)

    def _lay_out(self, maps: Tensor, n_rows: int, n_bins: int) -> tuple[float, float]:
        """Make the upright pixels match the real ones around the central ray. Return the bins' size and offset."""
        mean = maps.mean(0)
        (bin_at_axis, row_at_axis), slopes = mean[:2, 2].tolist(), mean[:2, :2] - mean[:2, 2:] * mean[2, :2]
        bins_per_length, rows_per_length = slopes.diagonal().tolist()
        if (maps[:, :2, 2] - mean[:2, 2]).abs().max() > _MOST_TRAVEL * max(n_bins, 1 / _MOST_TRAVEL) or (
            maps[:, :2, :2] - mean[:2, :2]
        ).abs().max() > _MOST_TRAVEL * mean[:2, :2].abs().max():
            _refuse("the detector of these vectors does not turn along with the rays")
        bin_size, self.row_size = 1 / abs(bins_per_length), 1 / abs(rows_per_length)
        offset = ((n_bins - 1) / 2 - bin_at_axis) / bins_per_length

        # How many upright rows below the source the axis's shadow crosses the real detector's first and last rows.
        ends = mean.new_tensor([0, n_rows - 1])
        depths = (row_at_axis - ends) / (mean[1, 1] - ends * mean[2, 1]) / self.row_size
        if not (1 - depths * self.row_size * mean[2, 1] > 0).all():
            _refuse("this detector leans so far that it reaches past the source")
        phase = row_at_axis if rows_per_length < 0 else -row_at_axis
        top, bottom = (round(float(depth) + phase) for depth in depths.aminmax())
        self.level_row, self.n_rows = phase - top, bottom - top + 1

        first_bin, top_row = offset - (n_bins - 1) / 2 * bin_size, self.level_row * self.row_size
        maps = maps @ maps.new_tensor([[bin_size, 0, first_bin], [0, -self.row_size, top_row], [0, 0, 1]])
        corners = maps.new_tensor([[j, i, 1] for j in (0, n_bins - 1) for i in (0, self.n_rows - 1)]).T
        places = maps @ corners / (maps[:, 2:] @ corners)
        self._maps = maps[:1] if (places - places[0]).abs().max() < _SAME_PLACE else maps
        if self.n_rows == n_rows and (places - corners).abs().max() < _SAME_PLACE:
            self._maps = None
        return bin_size, offset


def _fit(features: Tensor, values: Tensor) -> Tensor:
    """Return the shortest ``c`` for which ``values - features @ c`` is as nearly constant as it can be."""
    # Views that differ by rounding alone say nothing.
    inverse = torch.linalg.pinv(features - features.mean(0), atol=1e-3 * float(features.norm()))
    return inverse @ (values - values.mean())


def _refuse(cause: str) -> NoReturn:
    raise TypeError(f"fbp needs a beam that circles a vertical axis and faces it, but {cause}. Use cgls or sirt.")
