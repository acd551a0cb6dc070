"""Read images between their pixels, and the transpose of that, on any device."""

import torch
from torch import Tensor

_BILINEAR, _BICUBIC, _REPEAT_BORDER = 0, 2, 1  # torch's codes


def places(rows: Tensor, cols: Tensor, height: int, width: int) -> Tensor:
    """Return positions in pixels as `sample` takes them."""
    return torch.stack(torch.broadcast_tensors((2 * cols + 1) / width - 1, (2 * rows + 1) / height - 1), -1)


def sample(values: Tensor, transpose: bool, at: Tensor, height: int, width: int, cubic: bool = False) -> Tensor:
    """Read ``(n, channels, height, width)`` at `places`, or apply the transpose of that. Borders are repeated."""
    at, options = at.expand(len(values), -1, -1, -1), (_BICUBIC if cubic else _BILINEAR, _REPEAT_BORDER, False)
    with torch.autocast(values.device.type, enabled=False):
        if not transpose:
            return torch.grid_sampler_2d(values, at, *options)
        images = values.new_zeros(*values.shape[:2], height, width)
        return torch.ops.aten.grid_sampler_2d_backward(values, images, at, *options, [True, False])[0]
