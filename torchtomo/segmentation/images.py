"""Images whose pixels lie between the levels of a few materials."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn import functional

from ..devices import uploaded
from ..solvers.levels import extremes, nearest_label

# Factor on a layer's contrast: a quarter of it then counts for nothing. More would tie the edges to the pixels.
_SHARPENING = 2.0
# Pixels: a value this near to a lighter and to a denser material may be a mixture of the two.
_MIXTURE_REACH = 2


def like(x: Tensor, values: Sequence[float]) -> Tensor:
    """Return a few numbers in the dtype and on the device of `x`. They are kept there, so they must not be changed."""
    return _constant(tuple(values), x.dtype, x.device)


@lru_cache(64)
def _constant(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return uploaded(torch.tensor(values, dtype=dtype, device="cpu"), device)


def typical_contrast(levels: Sequence[float]) -> float:
    """Return the mean distance between neighbouring levels."""
    return (levels[-1] - levels[0]) / (len(levels) - 1)


def layers(x: Tensor, levels: Sequence[float]) -> Tensor:
    """Return how far each pixel has risen from each level to the next, from 0 to 1: ``(levels - 1, *x.shape)``."""
    return torch.stack([((x - low) / (high - low)).clamp_(0, 1) for low, high in pairwise(levels)])


def from_layers(filled: Tensor, levels: Sequence[float]) -> Tensor:
    """Return the images that have these `layers`."""
    return levels[0] + torch.tensordot(like(filled, levels).diff(), filled, 1)


def flattened(x: Tensor, levels: Sequence[float], dims: int) -> Tensor:
    """Return the images with each pixel at its nearest level, unless it touches an edge."""
    values = x.new_tensor(levels)
    labels = nearest_label(x, values)
    lightest, densest = extremes(labels.to(torch.uint8), dims)
    return torch.where(lightest == densest, values[labels], x)


def sharpened(x: Tensor, levels: Sequence[float], factor: float = _SHARPENING) -> Tensor:
    """Return the images with each layer's contrast stretched about its middle: the shapes, without their haze."""
    return from_layers(layers(x, levels).sub_(0.5).mul_(factor).add_(0.5).clamp_(0, 1), levels)


def shares(x: Tensor, levels: Sequence[float], dims: int) -> Tensor:
    """Return the share of each material in each pixel: ``(materials, *x.shape)``.

    A pixel on the edge between two materials can have the value of a third. So it is split between the nearest
    levels, below and above, of the materials that fill some block of pixels nearby.
    """
    low, high = torch.full_like(x, levels[0]), torch.full_like(x, levels[-1])
    if len(levels) > 2:
        nearest = nearest_label(x, x.new_tensor(levels)).to(torch.uint8)
        lightest, densest = extremes(nearest, dims, _MIXTURE_REACH)
    for label, level in enumerate(levels[1:-1], 1):
        centres = extremes((nearest == label).to(torch.uint8), dims)[0]  # of blocks three pixels wide
        is_present = (lightest >= label) | (densest <= label) | (extremes(centres, dims, 2)[1] > 0)
        low = low.masked_fill_(is_present & (level <= x), level)
        high = high.masked_fill_(is_present & (level > x) & (level < high), level)
    upper = ((x - low) / (high - low)).clamp_(0, 1)
    return torch.stack([(low == level) * (1 - upper) + (high == level) * upper for level in levels])


def resample(x: Tensor, shape: Sequence[int]) -> Tensor:
    """Return a copy of images on another grid of the same extent, by linear interpolation."""
    dims = len(shape)
    images = x.reshape(-1, 1, *x.shape[-dims:])
    images = functional.interpolate(images, tuple(shape), mode={2: "bilinear", 3: "trilinear"}[dims])
    return images.reshape(*x.shape[:-dims], *shape)


def shrink(x: Tensor, shape: Sequence[int]) -> Tensor:
    """Return images on a coarser grid of the same extent, as the means of their pixels."""
    images = functional.interpolate(x.reshape(-1, 1, *x.shape[-len(shape) :]), tuple(shape), mode="area")
    return images.reshape(*x.shape[: -len(shape)], *shape)
