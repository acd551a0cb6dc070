"""The power iteration."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..devices import has_float64


@torch.no_grad()
def largest_eigenvalue(
    symmetric: Callable[[Tensor], Tensor], start: Tensor, *, iterations: int, tolerance: float = 0.0
) -> float:
    """Estimate, from below, the largest absolute eigenvalue of a symmetric linear map on tensors like `start`.

    It stops after `iterations`, or when one of them raises the estimate by no more than `tolerance`, relatively.
    """
    x, size, estimate = start, _length(start), 0.0
    for _ in range(iterations):
        x = symmetric(x / size)
        size = _length(x)
        previous, estimate = estimate, size
        if estimate - previous <= tolerance * estimate:
            break
    return estimate


def _length(x: Tensor) -> float:
    # The squares of float32 values can leave its range.
    return float(torch.linalg.vector_norm(x, dtype=torch.float64 if has_float64(x.device) else None))
