"""The energy of the edges in a phase field. A phase field is an image between the levels.

Two terms both measure the length of the edges, or in a volume their area. The total variation is convex, and finds
coarse shapes from any start. The mixing energy, ``Σ u (1 - blurred u)`` over the `layers` ``u``, is concave. It makes
edges sharp, yet lets them slide and leaves the pixels that they cross partly filled. `kernels.phase_field` takes
a step down both.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...kernels.differences import blur, gradient
from ..images import layers, like


def total_variation(x: Tensor, dims: int) -> Tensor:
    """Return the length of each pixel's gradient."""
    return gradient(x, dims).square_().sum(0).sqrt_()


def mixing(x: Tensor, dims: int, levels: Sequence[float]) -> Tensor:
    """Return each pixel's mixing energy, in which each layer counts by its contrast."""
    filled = layers(x, levels)
    return torch.tensordot(like(x, levels).diff(), filled * (1 - blur(filled, dims)), 1)
