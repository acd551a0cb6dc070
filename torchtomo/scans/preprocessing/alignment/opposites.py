"""Judge a cone's geometry by how well rays agree with those that run the other way.

In the source's plane the two are one line, whatever hardens the beam or lies outside the field. Above and below it
they cross where they pass the axis, so they agree less, and such rows count for less.
"""

import math

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor
from torch.nn.functional import grid_sample

from ....geometry import ConeBeam
from ....geometry.values import as_float
from ...detector import axis_of, central_row_of
from .miniature import Band, Pose
from .newton import Misfits

_WIDEST_STEP = math.radians(6.1)
_MOST_ROWS, _MOST_DIRECTIONS = 48, 48
_SECTORS, _BLOCKS = 4, 6  # of directions and of rows, whose misfits are taken as independent
_BLUR = 1.2  # pixels
_EDGE = 2.0  # bins that are left out at the detector's ends
_IRRATIONAL = (0.7549, 0.5698)  # their multiples fill the unit square evenly
_LEAST_OVERLAP = math.radians(2)
_FLOOR = 0.003  # of the signal, below which a misfit is as good as none


def has_opposites(beam: ConeBeam) -> bool:
    """Tell whether the views are close enough to interpolate, and go far enough past half a turn."""
    _, angles = _in_order(beam.angles.detach().cpu().double().numpy())
    return angles[-1] - angles[0] > math.pi + _LEAST_OVERLAP and float(np.median(np.diff(angles))) <= _WIDEST_STEP


class Opposites:
    """The pairs of opposite rays in some bands of a scan."""

    def __init__(self, bands: list[Band]) -> None:
        self.pixel = as_float(bands[0].beam.bin_size)
        self._beams = [band.beam for band in bands]
        order, self._angles = _in_order(self._beams[0].angles.cpu().double().numpy())
        self._stride = math.ceil(sum(beam.n_rows for beam in self._beams) / _MOST_ROWS)
        blur = (max(_BLUR, self._stride / 2), 0, _BLUR)
        self._b = [torch.from_numpy(gaussian_filter(band.b[:, order].numpy(), blur, mode="nearest")) for band in bands]
        self._floor = _FLOOR * float(np.mean([b.diff().square().mean() for b in self._b])) + 1e-30
        self._step = float(np.median(np.diff(self._angles)))
        beam = self._beams[0]
        fan = math.atan(beam.n_bins * self.pixel / 2 / as_float(beam.source_to_detector))
        overlap = self._angles[-1] - self._angles[0] - math.pi
        count = int(np.clip(overlap / self._step, 2 * _SECTORS, _MOST_DIRECTIONS)) // _SECTORS * _SECTORS
        span = min(overlap + 2 * fan * (overlap < fan), math.pi)
        self._directions = self._angles[0] + overlap / 2 + span * ((np.arange(count) + 0.5) / count - 0.5)

    def start(self, pose: Pose) -> Pose:
        """Return the pose with the axis that matches best, of all that leave a part of the field on both sides."""
        beam = self._beams[0]
        axes = np.arange(_EDGE + 2, beam.n_bins - _EDGE - 2.9, 0.5)
        poses = [pose._replace(right=(axis_of(beam) - axis) * self.pixel) for axis in axes.tolist()]
        return min(poses, key=self.mismatch, default=pose)

    def mismatch(self, pose: Pose) -> float:
        """Return the misfit relative to the detail that there is to match: 0 for the same, and 1 for unrelated."""
        one, other, known = self._pairs(pose, pose)
        detail = ((one.square() + other.square()) * known).sum().item()
        floor = self._floor * known.sum().item()
        return (((one - other).square() * known).sum().item() + floor) / (detail + floor) if detail else math.inf

    def misfits_near(self, near: Pose) -> Misfits:
        """Return the misfits of poses close to `near`, with each row and sector weighted by how well it fits there."""
        at_near, shares = self._cells(near, near)
        return lambda pose: _in_parts(shares * (at_near if pose == near else self._cells(pose, near)[0]) / at_near)

    def scores(self, pose: Pose) -> np.ndarray:
        """Return the logarithm of each part's misfit."""
        misfits, shares = self._cells(pose, pose)
        return _in_parts(shares * misfits.log()) / _in_parts(shares).clip(min=1e-30)

    def _cells(self, pose: Pose, near: Pose) -> tuple[Tensor, Tensor]:
        """Return the mean squared misfit of each row and sector, and its share of the pairs."""
        one, other, known = self._pairs(pose, near)

        def total(values: Tensor) -> Tensor:
            return (values * known).unflatten(1, (_SECTORS, -1)).sum((2, 3)).double()

        counts = total(torch.ones((), device="cpu"))
        return total((one - other).square()) / counts.clamp(min=1) + self._floor, counts / counts.sum().clamp(min=1)

    def _pairs(self, pose: Pose, near: Pose) -> tuple[Tensor, Tensor, Tensor]:
        """Return the slopes across the rays and across their opposites, (rows, directions, rays), and where both exist.

        Unlike the readings themselves, slopes are blind to a drifting source and to a detector's uneven rows.
        """
        sides: list[list[Tensor]] = [[], [], []]
        # Interpolation smooths the noise most halfway between pixels. Rays at all phases favour no geometry by that.
        phases = [torch.arange(len(self._directions), device="cpu") * ratio % 1 - 0.5 for ratio in _IRRATIONAL]
        sense = -1 if pose.is_reversed else 1
        for b, beam in zip(self._b, self._beams, strict=True):
            axis = axis_of(beam) - near.right / self.pixel
            reach = int(min(axis, beam.n_bins - 1 - axis) - _EDGE)
            right = self.pixel * (torch.arange(-max(reach, 1), max(reach, 1) + 1.0, device="cpu") + phases[0][:, None])
            rows = torch.arange(beam.n_rows, device="cpu")[(beam.n_rows - 1) % self._stride // 2 :: self._stride]
            up = (central_row_of(beam) - rows[:, None] + phases[1] * (beam.n_rows > 1)) * as_float(beam.row_size)
            known = torch.tensor(reach > 0, device="cpu")
            for side, (half_turn, across) in enumerate([(0, right), (math.pi, -right)]):
                rays = sense * np.arctan(across.double().numpy() / as_float(beam.source_to_detector))
                views, is_measured = self._views(self._directions[:, None] + half_turn + rays)
                row, column = _on_detector(pose, beam, across, up)
                place = torch.stack(torch.broadcast_tensors(column, views, row), -1)
                values = grid_sample(b[None, None], place[None], padding_mode="border", align_corners=True)
                sides[side].append(values[0, 0].diff())
                row, column = _on_detector(near, beam, across, up)
                known = known & is_measured & (row.abs() <= 1 + 1 / beam.n_rows) & (column.abs() <= 1)
            sides[2].append(known[..., 1:] & known[..., :-1])
        one, other, known = (torch.cat(side) for side in sides)
        return one, other, known

    def _views(self, wanted: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return where angles lie among the views, from -1 to 1, and whether measured views are close on both sides."""
        angles = self._angles
        place = np.interp(wanted, angles, np.arange(len(angles)))
        gap = np.diff(angles)[place.astype(int).clip(max=len(angles) - 2)]
        is_measured = (wanted >= angles[0]) & (wanted <= angles[-1]) & (gap < max(_WIDEST_STEP, 1.5 * self._step))
        return torch.from_numpy(2 * place / (len(angles) - 1) - 1).float(), torch.from_numpy(is_measured)


def _in_parts(cells: Tensor) -> np.ndarray:
    return torch.cat([block.sum(0) for block in cells.tensor_split(min(_BLOCKS, len(cells)))]).numpy()


def _on_detector(pose: Pose, beam: ConeBeam, right: Tensor, up: Tensor) -> tuple[Tensor, Tensor]:
    """Return the row and the bin, each from -1 to 1, at level and upright distances from the central ray."""
    roll = as_float(beam.roll) + pose.roll
    along = right * math.cos(roll) + up[..., None] * math.sin(roll) - as_float(beam.offset) - pose.right
    above = up[..., None] * math.cos(roll) - right * math.sin(roll) - as_float(beam.row_offset) - pose.up
    half_height = max(beam.n_rows - 1, 1) * as_float(beam.row_size) / 2
    return -above / half_height, along / ((beam.n_bins - 1) * as_float(beam.bin_size) / 2)


def _in_order(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct views sorted from the end of their widest gap, and their rising angles."""
    turned, order = np.unique((angles % math.tau).round(6), return_index=True)
    first = (np.diff(turned, append=turned[0] + math.tau).argmax() + 1) % len(order)
    return np.roll(order, -first), np.concatenate([turned[first:], turned[:first] + math.tau])
