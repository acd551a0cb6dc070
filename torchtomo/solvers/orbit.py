"""Describe a 3D beam as filtered back-projection needs it: a turn about an axis, seen by a virtual detector."""

import math
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..geometry import Beam3D, FanBeam, ParallelBeam
from ..geometry.beam3d import SLIGHT_LEAN, keeps_its_height
from ..geometry.values import as_float
from .resampling import resample
from .source_path import fit

_SAME_PLACE = 1e-3  # pixels
_LEAST_SHEAR = 0.25  # rows by which a helix must climb from the middle of the detector to its ends, to be followed
_MOST_TRAVEL = 0.1  # of a detector that turns along, about its mean place, in its own widths
_MOST_SLANT = math.radians(30)  # between such a detector and the virtual one
_STEEPEST = math.radians(70)  # of rays and of the real normal, for an upright virtual detector: it grows with that
_MOST_GROWTH = 16  # the virtual detector's pixels, over the real one's
_MOST_CLIMB = 0.25  # of the detector's height, by which the stretch of the axis that it sees may move
_NEAREST = 0.1  # of the source's mean distance from the axis
_LEAST_STEP = math.radians(1)  # to either side, over which the change of that distance is taken


class Orbit:
    """A beam that turns about a vertical axis, with the virtual detector that stands in for its own.

    The ramp filter has to run along the source's path. So the virtual detector turns with the source, and has its rows
    along that path. It is upright, which has the faster kernels, or for steep rays leans as the real one does.
    On it, ``u`` runs along the rows and ``v`` up the
    columns, in lengths at the axis and from the point nearest to the source. Unless the real detector is just that,
    its images are resampled.

    Attributes
    ----------
    plane : FanBeam or ParallelBeam
        The rays as seen along the axis, with the virtual detector's bins.
    axis : Tensor, (2,)
        The x and y that the beam turns about.
    matrices : Tensor, (views, 3, 4)
        From a point ``(x, y, z, 1)`` to ``(u * depth, v * depth, depth)``, where the depth is near 1 at the axis.
    distance : float
        From the source to the virtual detector. It is infinite for parallel rays.
    is_leaning : bool
        Whether the real detector leans by more than an error of mounting, as in laminography.
    lean, elevation : float
        The radians by which the virtual normal, and the ray to the real detector's centre, rise from the level.
    shear : float
        How far a row rises for its length. On a helix, that is the slope of the path.
    n_rows, row_size, level_row
        The virtual detector's rows, their spacing, and the row at which ``v`` is zero.
    """

    _maps: Tensor | None  # on the device of the images

    def __init__(self, beam: Beam3D, device: torch.device, climb: float = 0.0) -> None:
        """`climb` is how far a helix rises in a radian."""
        first, centre, bin_step, row_step = beam.poses().detach().unbind(1)
        is_cone = beam.kind == "cone"
        outward = first[:, :2] - fit(2 * first[:, :2], first[:, :2].square().sum(1)) if is_cone else first[:, :2]
        angles, self._radii = torch.atan2(outward[:, 0], -outward[:, 1]), outward.norm(dim=1)
        radius, rays = float(self._radii.mean()), normalize(centre - first if is_cone else -first)
        if not (self._radii > _NEAREST * radius).all():
            _refuse("this one meets its own axis")
        along = torch.stack([angles.cos(), angles.sin(), 0 * angles], 1)
        ahead = torch.stack([-angles.sin(), angles.cos(), 0 * angles], 1)
        vertical = first.new_tensor([0, 0, 1])
        normals = normalize(torch.linalg.cross(bin_step, row_step))
        normals = normals * (normals * rays).sum(1, keepdim=True).sign()
        real_lean = _elevation(normals, ahead)
        self.elevation = elevation = _elevation(rays, ahead)
        self.is_leaning = abs(real_lean) > SLIGHT_LEAN
        can_stand = is_cone and (bool(climb) or max(_steepest(beam, ahead), abs(real_lean)) <= _STEEPEST)
        self.lean = lean = real_lean if self.is_leaning and not can_stand else 0.0
        normal, up = (
            math.cos(lean) * ahead + math.sin(lean) * vertical,
            math.cos(lean) * vertical - math.sin(lean) * ahead,
        )

        # Each view's map from (u, v, 1) to the real detector's (bin, row, 1).
        real, self.shear = beam.matrices().detach(), 0.0
        if is_cone:
            self.distance = radius * abs(math.cos(lean - elevation) / math.cos(elevation)) if lean else radius
            if abs(climb) / radius * beam.n_bins / 2 * beam.bin_size > _LEAST_SHEAR * beam.row_size:
                self.shear = climb / radius
            origin, basis = first, torch.stack([along + self.shear * vertical, up, self.distance * normal], 2)
            maps = real[..., :3] @ basis
        else:
            axis = torch.cat([fit(along[:, :2], (centre * along).sum(1)), centre[:, 2:].mean(0)])
            self.distance, origin, basis = math.inf, axis.expand_as(first), torch.stack([along, up, rays], 2)
            maps = torch.cat([real[..., :3] @ basis[..., :2], real[..., :3] @ axis[:, None] + real[..., 3:]], 2)
            self._radii = rays[:, :2].norm(dim=1)
        inverse = torch.linalg.inv(basis)
        self.matrices = torch.cat([inverse, -inverse @ origin[..., None]], 2)
        if not is_cone:
            self.matrices[:, 2] = first.new_tensor([0, 0, 0, 1])

        # The heights at which the rays to the detector's centre pass the axis.
        self.axis = (origin[:, :2] - (outward if is_cone else 0))[0]
        seen = centre[:, 2] + rays[:, 2] * ((self.axis - centre[:, :2]) * ahead[:, :2]).sum(1) / (rays * ahead).sum(1)
        pixels = max(beam.n_rows, beam.n_bins) if keeps_its_height(beam) else beam.n_rows  # a slab has few rows
        if (
            not climb
            and seen.max() - seen.min() > _MOST_CLIMB * max(pixels, 4) * as_float(beam.row_size) / beam.magnification
        ):
            _refuse("these views move along the axis, and neither on a helix about z nor in level circles")

        faces_it = abs(real_lean - lean) <= SLIGHT_LEAN and ((normals * normal).sum(1) >= math.cos(_MOST_SLANT)).all()
        lay_out = self._match if faces_it and _turns_along(maps / maps[:, 2:, 2:], beam.n_bins) else self._enclose
        n_bins, bin_size, offset = lay_out(maps, beam.n_rows, beam.n_bins)
        self.plane: FanBeam | ParallelBeam = (
            FanBeam(angles, n_bins, bin_size, source_to_origin=radius, source_to_detector=radius, offset=offset)
            if is_cone
            else ParallelBeam(angles, n_bins, bin_size, offset=offset)
        )
        self._keep(maps, beam, device)

    def row_heights(self) -> Tensor:
        """Return the ``v`` of each row."""
        return (self.level_row - torch.arange(self.n_rows, dtype=torch.float64, device="cpu")) * self.row_size

    def cosines(self) -> Tensor:
        """Return the cosine of the angle between each ray and the virtual detector's normal, ``(rows, bins)``."""
        u = self.plane.bin_centres()
        return (1 + (u.square() + (self.row_heights()[:, None] + self.shear * u).square()) / self.distance**2).rsqrt()

    def speeds(self) -> Tensor:
        """Return how far the source moves across each ray in a radian, over `distance`: ``(views, bins or 1)``.

        With it, the result is exact for any object that does not change along the axis, however the source strays.
        """
        if not isinstance(self.plane, FanBeam):
            return self._radii[:, None]
        angles, radii = self.plane.angles.numpy(), self._radii.numpy()
        step = max(_LEAST_STEP, float(np.median(np.diff(np.sort(angles), append=angles.min() + math.tau))))
        later, earlier = (np.interp(angles + change, angles, radii, period=math.tau) for change in (step, -step))
        outward = torch.from_numpy((later - earlier) / (2 * step))[:, None]
        return (self._radii[:, None] + outward * self.plane.bin_centres() / self._radii.mean()).relu() / self.distance

    def virtual(self, images: Tensor, views: slice) -> Tensor:
        """Return the images ``(..., views, rows, bins)`` of some views as the virtual detector sees them."""
        if self._maps is None:
            return images
        maps = self._maps if len(self._maps) == 1 else self._maps[views]
        return resample(images, maps, (self.n_rows, self.plane.n_bins))

    def _match(self, maps: Tensor, n_rows: int, n_bins: int) -> tuple[int, float, float]:
        """Make the virtual pixels match the real ones where ``u`` and ``v`` are zero.

        Return the number of bins, their size and their offset. They do not depend on how many rows are kept.
        """
        mean = (maps / maps[:, 2:, 2:]).mean(0)
        (bin_at_axis, row_at_axis), slopes = mean[:2, 2].tolist(), mean[:2, :2] - mean[:2, 2:] * mean[2, :2]
        bins_per_length, rows_per_length = slopes.diagonal().tolist()
        self.row_size = 1 / abs(rows_per_length)

        # How many virtual rows below the source the axis's shadow crosses the real detector's first and last rows.
        ends = mean.new_tensor([0, n_rows - 1])
        depths = (row_at_axis - ends) / (mean[1, 1] - ends * mean[2, 1]) / self.row_size
        if not (1 - depths * self.row_size * mean[2, 1] > 0).all():
            _refuse("this detector reaches past the source")
        phase = row_at_axis if rows_per_length < 0 else -row_at_axis
        top, bottom = (round(float(depth) + phase) for depth in depths.aminmax())
        margin = math.ceil(abs(self.shear) * n_bins / 2 / abs(bins_per_length) / self.row_size)
        self.level_row, self.n_rows = phase - top + margin, bottom - top + 1 + 2 * margin
        return n_bins, 1 / abs(bins_per_length), ((n_bins - 1) / 2 - bin_at_axis) / bins_per_length

    def _enclose(self, maps: Tensor, n_rows: int, n_bins: int) -> tuple[int, float, float]:
        """Do as `_match` for a detector that stands still or goes its own way: hold its image in every view."""
        corners = maps.new_tensor([[j, i, 1] for j in (0, n_bins - 1) for i in (0, n_rows - 1)]).T
        points = torch.linalg.solve(maps, corners.expand(len(maps), 3, 4))
        if not (points[:, 2] > 0).all():
            _refuse("this detector reaches past the source")
        places = points[:, :2] / points[:, 2:]
        # The pixels are as fine as the finest real ones that lie halfway to a corner.
        pixels, points = ((both + both.mean(-1, keepdim=True)) / 2 for both in (corners, points))
        slopes = (maps[:, :2, :2, None] - pixels[:2, None] * maps[:, 2:, :2, None]) * points[:, 2:, None]
        sizes, low, high = 1 / slopes.norm(dim=1).amax(-1).mean(0), places.amin((0, 2)), places.amax((0, 2))
        bins, self.n_rows = (max(2, math.ceil(count) + 1) for count in ((high - low) / sizes).tolist())
        if bins * self.n_rows > _MOST_GROWTH * max(n_rows, n_bins, 2) ** 2:
            _refuse("these views have little in common")
        (bin_size, self.row_size), (offset, middle) = sizes.tolist(), ((low + high) / 2).tolist()
        self.level_row = middle / self.row_size + (self.n_rows - 1) / 2
        return bins, bin_size, offset

    def _keep(self, maps: Tensor, beam: Beam3D, device: torch.device) -> None:
        """Keep the maps from virtual pixels to real ones: one if all are alike, and none if they change nothing."""
        first_bin, top_row = float(self.plane.bin_centres()[0]), self.level_row * self.row_size
        maps = maps @ maps.new_tensor([[self.plane.bin_size, 0, first_bin], [0, -self.row_size, top_row], [0, 0, 1]])
        corners = maps.new_tensor([[j, i, 1] for j in (0, self.plane.n_bins - 1) for i in (0, self.n_rows - 1)]).T
        if not (maps[:, 2:] @ corners > 0).all():
            _refuse("the rays turn too far against this detector")
        places = maps @ corners / (maps[:, 2:] @ corners)
        self._maps = (maps[:1] if (places - places[0]).abs().max() < _SAME_PLACE else maps).to(device)
        is_as_large = (self.n_rows, self.plane.n_bins) == (beam.n_rows, beam.n_bins)
        if is_as_large and (places - corners).abs().max() < _SAME_PLACE:
            self._maps = None


def _elevation(directions: Tensor, ahead: Tensor) -> float:
    """Return the mean angle by which unit vectors rise from the level line towards the axis."""
    return math.atan2(directions[:, 2].mean(), (directions * ahead).sum(1).mean())


def _steepest(beam: Beam3D, ahead: Tensor) -> float:
    """Return the largest angle by which a cone's rays rise or fall from the level, as seen along the source's path."""
    source, centre, bin_step, row_step = beam.poses().detach().unbind(1)
    signs = source.new_tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    rays = (centre - source)[:, None] + signs @ torch.stack([beam.n_bins * bin_step, beam.n_rows * row_step], 1) / 2
    return float(torch.atan2(rays[..., 2], (rays * ahead[:, None]).sum(-1)).abs().max())


def _turns_along(maps: Tensor, n_bins: int) -> bool:
    """Say whether the real detector nearly keeps its place on the virtual one, and is turned by under 45°."""
    mean = maps.mean(0)
    moves, slopes = (maps - mean).abs(), mean[:2, :2] - mean[:2, 2:] * mean[2, :2]
    return bool(
        moves[:, :2, 2].max() <= max(_MOST_TRAVEL * n_bins, 1)
        and moves[:, :2, :2].max() <= _MOST_TRAVEL * mean[:2, :2].abs().max()
        and slopes.diagonal().prod().abs() > (slopes[0, 1] * slopes[1, 0]).abs()
    )


def _refuse(cause: str) -> NoReturn:
    raise TypeError(f"fbp needs a source that moves around the object or past it, but {cause}. Use cgls or sirt.")
