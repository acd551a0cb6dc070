"""Solve a batch of symmetric positive definite systems."""

from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def conjugate_gradients(
    matrix: Map, right: Tensor, dims: int, iterations: int, precondition: Map = torch.clone
) -> Tensor:
    """Return ``x`` with ``matrix(x) ≈ right``, starting from zero. The last `dims` dimensions hold one system."""

    def dot(u: Tensor, v: Tensor) -> Tensor:
        return (u * v).sum(tuple(range(-dims, 0)), keepdim=True)

    x, residual = torch.zeros_like(right), right
    direction = precondition(residual)
    size = dot(residual, direction)
    # A system that is solved to rounding error stands still, where it would otherwise divide zero by zero.
    solved = size * torch.finfo(right.dtype).eps ** 2
    for _ in range(iterations):
        image, active = matrix(direction), size > solved
        step = torch.where(active, size / dot(direction, image), 0)
        x, residual = x.addcmul(step, direction), residual.addcmul(step, image, value=-1)
        preconditioned = precondition(residual)
        size, previous = dot(residual, preconditioned), size
        direction = preconditioned.addcmul(torch.where(active, size / previous, 0), direction)
    return x
