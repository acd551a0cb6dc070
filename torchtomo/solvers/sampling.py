"""Read images between their pixels, as a linear map with a transpose, on any device."""

import torch
from torch import Tensor

from ..operators.autograd import linear_op

_BILINEAR, _BICUBIC, _REPEAT_BORDER = 0, 2, 1  # torch's codes


def resample(images: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    """Read ``(..., n, height, width)`` by cubic interpolation, at ``(n or 1, new height, new width)`` pixels."""
    height, width = images.shape[-2:]
    return _resample(images, False, places(rows, cols, height, width).to(images), height, width)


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


def _shape(images: Tensor, transpose: bool, at: Tensor, height: int, width: int) -> tuple[int, ...]:
    return *images.shape[:-2], *((height, width) if transpose else at.shape[1:3])


def _kernel(images: Tensor, transpose: bool, at: Tensor, height: int, width: int) -> Tensor:
    result = sample(images.reshape(-1, *images.shape[-3:]).transpose(0, 1), transpose, at, height, width, cubic=True)
    return result.transpose(0, 1).reshape(_shape(images, transpose, at, height, width)).contiguous()


_resample = linear_op("resample", "Tensor at, int height, int width", _kernel, _shape)
