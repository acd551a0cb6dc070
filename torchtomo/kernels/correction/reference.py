"""The definition of the update, which is also what a CPU runs."""

import math

from torch import Tensor


def correct(x: Tensor, correction: Tensor, scale: Tensor, support: Tensor | None, low: float, high: float) -> Tensor:
    """Return ``x + scale * correction`` within the bounds, and zero outside the support. Those two may broadcast."""
    x = x.addcmul(scale, correction)
    x = x if low == -math.inf and high == math.inf else x.clamp(low, high)
    return x if support is None else x * support
