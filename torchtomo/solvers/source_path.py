"""Find the axis that the source of a 3D beam turns about, and whether it climbs along that."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..geometry import Beam3D, VectorBeam3D
from ..geometry.beam3d import keeps_its_height
from ..geometry.field import is_upright

STRAIGHT = 0.03  # a path that spreads less than this share of its length to either side is a line
_VERTICAL = math.radians(3)  # an axis that leans less is taken as vertical, which has the faster kernels
_LEAST_HELIX = 1.5 * math.pi  # a shorter one is as good as an arc in a tilted plane
_STEADY = 0.9  # of the way that a source on a helix goes, which must be in one sense


class Path(NamedTuple):
    """A beam in coordinates whose z is along its axis.

    `frame` (4, 4) takes a point ``(x, y, z, 1)`` there. For a helix, `turns` has each view's angle about z, counted
    through all turns.
    """

    beam: Beam3D
    frame: Tensor
    turns: Tensor | None = None


def find_path(beam: Beam3D) -> Path:
    """Take the source's path for a helix about z, or else for a curve in the plane that fits it best."""
    first, centre, bin_step, row_step = beam.poses().detach().unbind(1)
    frame, is_cone = torch.eye(4, dtype=torch.float64, device="cpu"), beam.kind == "cone"
    if keeps_its_height(beam) and is_upright(torch.linalg.cross(bin_step, row_step)):
        return Path(beam, frame)
    points, rays = (first, normalize(centre - first)) if is_cone else (normalize(first), normalize(first))
    spreads, axes = torch.linalg.eigh(torch.cov(points.T, correction=0))
    if (turns := _helix(beam)) is not None and _misfit(turns, first[:, 2]) <= spreads[0]:
        return Path(beam, frame, turns)
    is_line = spreads[1] <= STRAIGHT**2 * spreads[2]
    axis = normalize(torch.linalg.cross(axes[:, 2], rays.mean(0)), dim=0) if is_line else axes[:, 0]
    if axis[2].abs() >= math.cos(_VERTICAL) or not axis.any():
        return Path(beam, frame)
    across = normalize(torch.linalg.cross(axis, frame[int(axis.abs().argmin()), :3]), dim=0)
    frame[:3, :3] = rotation = torch.stack([across, torch.linalg.cross(axis, across), axis])
    frame[:3, 3] = -rotation @ _focus(centre, rays)
    poses = beam.poses().detach() @ rotation.T + frame.new_tensor([is_cone, 1, 0, 0])[:, None] * frame[:3, 3]
    return Path(VectorBeam3D(poses.flatten(1), beam.n_rows, beam.n_bins, beam.kind), frame)


def fit(features: Tensor, values: Tensor) -> Tensor:
    """Return the shortest ``c`` for which ``values - features @ c`` is as nearly constant as it can be."""
    # Views that differ by rounding alone say nothing, and neither does a line say where its centre is.
    inverse = torch.linalg.pinv(features - features.mean(0), atol=1e-3 * float(features.norm()), rtol=STRAIGHT)
    return inverse @ (values - values.mean())


def _helix(beam: Beam3D) -> Tensor | None:
    """Return the angles of a cone's views about z, counted through all turns, if it goes on far enough in one sense."""
    source = beam.poses().detach()[:, 0]
    if beam.kind != "cone" or keeps_its_height(beam):
        return None
    outward = source[:, :2] - fit(2 * source[:, :2], source[:, :2].square().sum(1))
    angles = torch.atan2(outward[:, 0], -outward[:, 1])
    # Views that were shuffled are put in order by their heights.
    for order in torch.arange(len(angles), device="cpu"), source[:, 2].argsort():
        steps = (angles[order].diff(prepend=angles[order[:1]]) + math.pi) % math.tau - math.pi
        if steps.sum().abs() >= max(_LEAST_HELIX, _STEADY * float(steps.abs().sum())):
            return (angles[order[0]] + steps.cumsum(0))[order.argsort()]
    return None


def _misfit(turns: Tensor, heights: Tensor) -> Tensor:
    """Return the variance of the heights about an even climb."""
    return (heights - turns * fit(turns[:, None] - turns.mean(), heights)).var(correction=0)


def _focus(centres: Tensor, rays: Tensor) -> Tensor:
    """Return the point nearest to the rays through the detector's centres. For parallel ones, take the detector."""
    across = torch.eye(3, dtype=rays.dtype, device="cpu") - rays[:, :, None] * rays[:, None]
    pull = (across @ (centres - centres.mean(0))[..., None]).mean(0)[:, 0]
    return centres.mean(0) + torch.linalg.pinv(across.mean(0), rtol=1e-4) @ pull
