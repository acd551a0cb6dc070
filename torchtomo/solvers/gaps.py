"""Fill in readings that are missing."""

import torch
from torch import Tensor


def fill_gaps(values: Tensor, bad: Tensor) -> Tensor:
    """Replace bad values by a straight line between the nearest good ones along the last dimension, or by zero.

    Beyond one pass over the mask, the cost is that of the gaps.
    """
    bad = bad.to(values.device).expand_as(values)
    *rows, place = bad.nonzero(as_tuple=True)
    length = values.shape[-1]
    flat = torch.zeros_like(place)
    for index, size in zip((*rows, place), bad.shape, strict=True):
        flat = flat * size + index
    opens = (flat.diff(prepend=flat[:1] - 2) > 1) | (place == 0)
    gap = opens.cumsum(0) - 1
    left, right = place[opens][gap] - 1, place[opens.roll(-1)][gap] + 1
    left, right = torch.where(left < 0, right, left), torch.where(right == length, left, right)
    filled = values.masked_fill(bad, 0)
    ends = [filled[(*rows, end.clamp(0, length - 1))] for end in (left, right)]
    share = (place - left).to(values) / (right - left).clamp(min=1)
    return filled.index_put((*rows, place), torch.lerp(ends[0], ends[1], share))
