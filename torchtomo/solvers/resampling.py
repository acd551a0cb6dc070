"""Read images between their pixels, as a linear map with derivatives of every order."""

from torch import Tensor

from ..kernels import resampling
from ..operators.autograd import linear_op


def resample(images: Tensor, maps: Tensor, shape: tuple[int, int]) -> Tensor:
    """Return images ``(..., views, rows, bins)`` in another shape, by the maps of `kernels.resampling`."""
    return _resample(images, False, maps, list(images.shape[-2:]), list(shape))


def _shape(images: Tensor, transpose: bool, maps: Tensor, old: list[int], new: list[int]) -> tuple[int, ...]:
    return *images.shape[:-2], *(old if transpose else new)


def _kernel(images: Tensor, transpose: bool, maps: Tensor, old: list[int], new: list[int]) -> Tensor:
    stack = images.detach().reshape(-1, *images.shape[-3:])
    result = resampling.reference.spread(stack, maps, *old) if transpose else resampling.resample(stack, maps, *new)
    return result.view(_shape(images, transpose, maps, old, new))


_resample = linear_op("resample", "Tensor maps, int[] old, int[] new", _kernel, _shape)
