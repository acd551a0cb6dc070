"""The definition of the step. The kernels take images with two or three axes."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..differences import Sides, divergence, gradient

OVER_RELAXATION = 1.8


class Settings(NamedTuple):
    """What is the same in every step."""

    tau: Tensor  # the step of each pixel, like the images. Where it is zero, the pixel stays as it is
    edge_step: Tensor  # one for each image, in a shape that broadcasts against them
    weight: Tensor  # likewise
    low: float
    high: float
    sides: Sides


def step(x: Tensor, edges: Tensor, ray_force: Tensor, settings: Settings) -> tuple[Tensor, Tensor, Tensor]:
    """Move the image down the forces of rays and edges, then update the edge forces. Return image, x and edges.

    `edges`, ``(dims, *x.shape)``, holds each force over its side, and zero across the last edge of its axis. A kernel
    may overwrite the three tensors.
    """
    tau, edge_step, weight, low, high, sides = settings
    squares = None if sides is None else [side**2 for side in sides]
    image = (x - tau * (ray_force - divergence(edges))).clamp(low, high)
    image = torch.where(tau > 0, image, x)
    forces = edges + edge_step * gradient(2 * image - x, len(edges), squares)
    lengths = forces.square()
    square = (lengths if squares is None else torch.stack([a * b for a, b in zip(lengths, squares, strict=True)])).sum(
        0
    )
    over = square > weight.square()
    forces = forces * torch.where(over, weight * torch.where(over, square, 1).rsqrt(), 1)
    return image, x.lerp(image, OVER_RELAXATION), edges.lerp(forces, OVER_RELAXATION)
