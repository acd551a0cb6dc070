"""What the GPU's kernels know of the rays. It is worked out once, on the CPU and in float64.

A ray is held as its direction ``D`` and its moment ``M = P × D``. In a cone and in a parallel beam alike, both are
linear in the bin and the row, and neither grows with the distance of the source. In the plane of a voxel ``V``, a ray
that is walked along axis ``m`` misses it by two components of ``V × D - M``, over ``D[m]``.

Of the two axes across a walk, the *inner* one is the slices, which are adjacent in memory, and the other is the *outer*
one. A walk along the slices has the rows as its outer axis and the columns as its inner one.

A *pass* is those rays of a view that are walked along one axis, in one sense. Most views are a single pass.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...projection.rays import Rays
from ..joseph import PREFERENCE

UPRIGHT, LEANING, STEEP = range(3)
"""The rays of each detector column share their track on the floor; or not; or some are walked along the slices."""

OUTER, INNER = (1, 2, 1), (2, 0, 0)

# Where a pass's numbers begin in its row. A *form* is four numbers: a linear function of the voxel, and its constant.
AHEAD = 0  # D[m] at the first pixel, and its change per row and per bin
MISSES = 3  # the miss on the outer and then the inner axis, times D[m]: a form for each of those three
SHADOW = 27  # three forms: the voxel's bin times its depth, its row times its depth, and its depth
REACH = 39  # how far from that bin and that row its rays can be, times its depth
BOUNDS = 41  # eight forms, none of which is negative for a voxel that the pass reaches
FIELDS = 73

_NOISE = 1e-12  # in a direction whose largest component is 1
_SLACK = 1e-5  # of a bound's terms, for their rounding in float32


class Passes(NamedTuple):
    rays: Tensor  # (views, 2, 3, 3): D and M, laid out like the rays of `joseph`
    labels: Tensor  # (passes, 3): the view, the axis and the sense
    table: Tensor  # (passes, FIELDS)
    kind: int


def describe(rays: Rays, widening: float) -> Passes:
    """Return the passes of a beam, with each voxel's reach multiplied by `widening`."""
    *_, n_rows, _, n_bins = rays.data_shape
    points, directions = rays.lines.unbind(1)
    corners = points.new_tensor([[1, row, bin] for row in (0, n_rows - 1) for bin in (0, n_bins - 1)])
    directions = directions / (corners @ directions).abs().amax((1, 2), keepdim=True)
    # Either the point or the direction is the same all over the detector, so no product of two changes is left.
    moments = torch.linalg.cross(points[:, :1], directions)
    moments[:, 1:] += torch.linalg.cross(points[:, 1:], directions[:, :1])

    # The rays of a pass are those for which four functions on the detector, linear like D, are not negative.
    axis, sense = torch.arange(6, device="cpu") // 2, 1 - torch.arange(6, device="cpu") % 2 * 2
    outer, inner = axis.new_tensor(OUTER)[axis], axis.new_tensor(INNER)[axis]
    preferred = (directions * points.new_tensor(PREFERENCE)).mT
    leads = preferred[:, axis] * sense[:, None]
    leads = torch.stack([leads + sign * preferred[:, other] for other in (outer, inner) for sign in (1, -1)], dim=2)
    # If there is such a ray, each of them and each sum of two is not negative in some corner. A spare pass adds zeros.
    sums = (leads[:, :, None] + leads[:, :, :, None]).flatten(2, 3)
    view, which = ((sums @ corners.T).amax(-1) > -_NOISE).all(-1).nonzero().T
    axis, sense, outer, inner = axis[which], sense[which], outer[which], inner[which]

    along, moment = (part[view] * sense[:, None, None] for part in (directions, moments))
    unit = torch.eye(3, dtype=torch.float64, device="cpu")
    ahead, misses = (along * unit[axis, None]).sum(-1), []
    for across in outer, inner:
        normal = torch.linalg.cross(unit[axis], unit[across])[:, None]
        misses.append(torch.cat([torch.linalg.cross(along, normal), -(moment * normal).sum(-1, keepdim=True)], dim=-1))

    halves = (points.new_tensor(rays.grid.shape) - 1) / 2
    shadow = rays.detector[view]
    shadow = torch.cat([shadow[..., :3], shadow[..., 3:] + shadow[..., :3] @ halves[:, None]], dim=-1)
    shadow = shadow / shadow[:, 2:, 3:]
    edges = points.new_tensor([[0, 0, 1], [n_bins - 1, 0, -1], [0, 1, 0], [n_rows - 1, -1, 0]])
    limits = torch.cat([edges.expand(len(view), 4, 3), leads[view, which]], dim=1)
    bounds = limits @ shadow.flip(1)
    # A ray that weighs a voxel crosses the square of side 2 about it, in the plane across the walk.
    square = (bounds[..., :3].abs() * (1 - unit[axis, None])).sum(-1)
    reach = square[:, :4].unflatten(1, (2, 2)).amax(-1) * widening
    bounds[..., 3] += square + _SLACK * (limits.abs() @ shadow.flip(1).abs()) @ torch.cat([halves + 1, unit[0, :1]])
    # The bounds hold for points in front of the source, and such a square may reach half a voxel beyond the grid.
    bounds[shadow[:, 2, :3].abs() @ (halves + 1) >= 1] = 0

    table = torch.cat([ahead, *(part.flatten(1) for part in (*misses, shadow, reach, bounds))], dim=1)
    drift = torch.cat([directions[:, 1, 1:], moments[:, 1, :1] / (halves.max() + 1)], dim=1).abs().max() * n_rows
    kind = STEEP if (axis == 0).any() else LEANING if drift > _NOISE else UPRIGHT
    return Passes(torch.stack([directions, moments], dim=1), torch.stack([view, axis, sense], dim=1).int(), table, kind)
