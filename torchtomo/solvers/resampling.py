"""Read images between their pixels, as a linear map with derivatives of every order."""

from torch import Tensor

from ..kernels.sampling import places, sample
from ..operators.autograd import linear_op


def resample(images: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    """Read ``(..., n, height, width)`` by cubic interpolation, at ``(n or 1, new height, new width)`` pixels."""
    height, width = images.shape[-2:]
    return _resample(images, False, places(rows, cols, height, width).to(images), height, width)


def _shape(images: Tensor, transpose: bool, at: Tensor, height: int, width: int) -> tuple[int, ...]:
    return *images.shape[:-2], *((height, width) if transpose else at.shape[1:3])


def _kernel(images: Tensor, transpose: bool, at: Tensor, height: int, width: int) -> Tensor:
    result = sample(images.reshape(-1, *images.shape[-3:]).transpose(0, 1), transpose, at, height, width, cubic=True)
    return result.transpose(0, 1).reshape(_shape(images, transpose, at, height, width)).contiguous()


_resample = linear_op("resample", "Tensor at, int height, int width", _kernel, _shape)
