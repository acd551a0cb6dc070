"""Read the noise of a scan from differences along the detector."""

import math

import torch
from torch import Tensor

MEDIAN_OF_NORMAL = 0.6745  # the median size of a standard normal variable


def median(values: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    """Return the lower median along an axis, leaving out NaN. Torch's own also finds its index, which a GPU cannot do
    deterministically."""
    if values.is_cpu:
        return values.nanmedian(dim, keepdim).values
    middle = ((~values.isnan()).sum(dim, keepdim=True) - 1).clamp_(min=0) // 2
    found = values.sort(dim).values.gather(dim, middle)
    return found if keepdim else found.squeeze(dim)


def roughness(b: Tensor, used: Tensor | None = None, *, order: int = 2, lag: int = 1) -> Tensor:
    """Return, like `b`, a figure whose `nanmedian` estimates the standard deviation of white noise on it.

    It is the size of the difference of some `order` around each bin. That takes no notice of polynomials of a lower
    degree, and a median takes none of edges. It is NaN where the difference would need a bin that is not `used` or
    lies beyond the detector. Bins are compared `lag` apart: a scintillator's blur makes direct neighbours agree better
    than their noise warrants.
    """
    span = order * lag
    if b.shape[-1] <= span:
        return torch.full_like(b, math.nan)
    for _ in range(order):
        b = b[..., lag:] - b[..., :-lag]
        used = None if used is None else used[..., lag:] & used[..., :-lag]
    # The difference multiplies the variance by the sum of its squared binomial coefficients.
    sizes = b.abs() / (MEDIAN_OF_NORMAL * math.sqrt(math.comb(2 * order, order)))
    sizes = sizes if used is None else sizes.masked_fill(~used, math.nan)
    return torch.nn.functional.pad(sizes, (span // 2, span - span // 2), value=math.nan)
