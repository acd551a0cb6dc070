"""How far points lie inside simple solids, and how such fields combine.

Points are (objects, dims, pixels), a solid's numbers (objects, solids, ...), and the result (objects, solids, pixels).
"""

import torch
from torch import Tensor

from .canvas import Canvas

ABSENT = -9.0  # the field of a solid that an object does not have


def local(points: Tensor, centres: Tensor, frames: Tensor) -> Tensor:
    """Return the points in each solid's own axes, the rows of its frame: (objects, solids, dims, pixels)."""
    shifts = (frames @ centres[..., None]).flatten(1, 2)
    return torch.baddbmm(-shifts, frames.flatten(1, 2), points).unflatten(1, centres.shape[1:])


def length(vectors: Tensor) -> Tensor:
    """Return the norm across the last axis but one, over which torch's own is slow."""
    return vectors.square().sum(-2).sqrt()


def boxes(places: Tensor, halves: Tensor, roundness: Tensor, is_turned: Tensor | None = None) -> Tensor:
    """Return boxes with these half sides about `local` places. A roundness of 1 makes balls and slots of them.

    Where `is_turned` is 1, the box is turned on a lathe about its third axis, into a cylinder or a disc.
    """
    if is_turned is not None:
        radial = torch.stack([length(places[:, :, :2]), torch.zeros_like(places[:, :, 0])], 2)
        places = torch.cat([places[:, :, :2].lerp(radial, is_turned[..., None, None]), places[:, :, 2:]], 2)
        halves = torch.cat([halves[..., :2].lerp(halves[..., :1], is_turned[..., None]), halves[..., 2:]], 2)
    corner = roundness * halves.amin(-1)
    beyond = places.abs() - (halves - corner[..., None])[..., None]
    return corner[..., None] - length(beyond.clamp(min=0)) - beyond.amax(2).clamp(max=0)


def squared_distances(points: Tensor, centres: Tensor) -> Tensor:
    squares = points.square().sum(1, keepdim=True) + centres.square().sum(-1, keepdim=True)
    return torch.baddbmm(squares, centres, points, alpha=-2)


def rods(points: Tensor, starts: Tensor, ends: Tensor, radii: Tensor) -> Tensor:
    """Return rods with round ends."""
    spans = (ends - starts).norm(dim=-1, keepdim=True).clamp(min=1e-6)
    axes = (ends - starts) / spans
    along = torch.baddbmm(-(axes * starts).sum(-1, keepdim=True), axes, points)
    nearest = along.clamp(min=0).minimum(spans)
    return radii[..., None] - (squared_distances(points, starts) + nearest * (nearest - 2 * along)).clamp(min=0).sqrt()


def present(fields: Tensor, chosen: Tensor) -> Tensor:
    return fields + (ABSENT * (1 - chosen))[..., None]


def blend(fields: Tensor, fillet: Tensor) -> Tensor:
    """Return the union of solids, with its inner corners rounded by about `fillet`."""
    top = fields.amax(1)
    # Left to underflow, the exponentials would be slow on a CPU.
    return top + fillet * ((fields - top[:, None]) / fillet[..., None]).clamp(min=-30).exp().sum(1).log()


def meet(first: Tensor, second: Tensor, fillet: Tensor) -> Tensor:
    """Return the intersection of two shapes, with rounded corners."""
    return -blend(-torch.stack([first, second], 1), fillet)


def crowd(fields: Tensor, wall: Tensor, fillet: Tensor) -> Tensor:
    """Return solids that give way where they would overlap, so that a wall stays between them."""
    top, nearest = fields.max(1)
    others = fields.scatter(1, nearest[:, None], 2 * ABSENT)
    return meet(top, (top - blend(others, fillet) - wall) / 2, fillet)


def spread(canvas: Canvas, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """Return centres that keep apart in the unit ball, and the radius at which balls about them would fill it."""
    centres, room = canvas.in_ball(chosen.shape[1]), chosen.sum(1, keepdim=True) ** (-1 / canvas.dims)
    for _ in range(6):
        gaps = centres[:, :, None] - centres[:, None]
        apart = gaps.norm(dim=-1).clamp(min=1e-6)
        push = (1.5 * room[..., None] - apart).clamp(min=0) * chosen[:, None] / apart
        centres = centres + 0.4 * (gaps * push[..., None]).sum(2)
        centres = centres / (centres.norm(dim=-1, keepdim=True) / (1 - 0.75 * room[..., None]).clamp(min=0.1)).clamp(
            min=1
        )
    return centres, room
