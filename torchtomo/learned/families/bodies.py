"""The outlines that holes are cut from."""

from typing import NamedTuple

import torch
from torch import Tensor

from .canvas import Canvas
from .fields import boxes, local, meet


class Shape(NamedTuple):
    """The fields of an object's material and of the `body` that holds it and its holes. `is_round` is 0 or 1."""

    solid: Tensor
    body: Tensor
    is_round: Tensor


class Body(NamedTuple):
    """An outline's field, the ball that holds it, and whether it is a disc, a ball or a cylinder."""

    field: Tensor
    centre: Tensor
    radius: Tensor
    is_round: Tensor

    def within(self, places: Tensor) -> Tensor:
        """Return the points that correspond to places in the unit ball, (objects, solids, dims)."""
        return self.centre + self.radius[..., None] * places

    def without(self, canvas: Canvas, holes: Tensor, open_share: float = 0.15) -> Shape:
        """Cut holes. In all but a share of the objects they stay under a skin."""
        skin = canvas.log_uniform(canvas.thin, 0.12) - 9 * canvas.chance(open_share)
        holes = meet(holes, self.field - skin, canvas.log_uniform(0.003, 0.03))
        return Shape(self.field.minimum(-holes), self.field, self.is_round)


def random_body(canvas: Canvas, round_share: float = 0.45, smallest: float = 0.63) -> Body:
    """Return a disc, ball or cylinder, or else a rounded box that may be stretched, cut flat and bent."""
    is_round, radius = canvas.chance(round_share), 0.98 - (0.98 - smallest) * canvas.uniform(0, 1).square()
    centre, is_free = (0.99 - radius[..., None]) * canvas.in_ball(1), 1 - is_round
    roundness = (canvas.uniform(-0.2, 1.5) + 2 * is_round).clamp(0.02, 1)
    halves = 1 - is_free[..., None] * canvas.uniform(0, 0.4, 1, canvas.dims)
    corner = roundness * halves.amin(-1)
    reach = radius * (1 + 0.2 * (canvas.dims - 2) * is_free)  # a box in a ball would leave most of a volume empty
    halves = halves * (reach / ((halves - corner[..., None]).norm(dim=-1) + corner))[..., None]
    stretch = 1 + (is_free * canvas.chance(0.4))[..., None, None] * canvas.uniform(0, 0.6, 1, canvas.dims, 1)
    frames, is_cylinder = stretch * canvas.rotations(1, upright=0.6), None
    if canvas.dims == 3:  # a rod may leave the volume at both ends
        is_cylinder = is_round * canvas.chance(0.6)
        halves[..., 2] *= 1 + is_cylinder * canvas.uniform(-0.5, 0.8)
        roundness = roundness * (1 - 0.95 * is_cylinder)
    points = canvas.warped(is_free * canvas.chance(0.5) * canvas.uniform(0.1, 0.4))
    field = boxes(local(points, centre, frames), halves, roundness, is_cylinder)[:, 0]
    depths = radius * (canvas.uniform(0.4, 0.9, 3) + 9 * (1 - is_free * canvas.chance(0.25, 3)))
    flats = (depths[..., None] - canvas.directions(3) @ (points - centre.mT)).amin(1)
    return Body(field.minimum(flats), centre, radius, is_round)


def loose(canvas: Canvas, solid: Tensor) -> Shape:
    """Return a shape that is not cut from a body. Its own is a thick coat."""
    return Shape(solid, solid + canvas.uniform(0.06, 0.2), torch.zeros_like(solid[:, :1]))
