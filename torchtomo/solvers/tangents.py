"""A blur along edges, which leaves thin gaps and walls as they are. The idea is that of Weickert's coherence filter."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ..kernels.differences import blur, diffuse

_COHERENCE = 4  # widths of the blur, over which the direction of edges is averaged: enough to reach past a gap's tip
_SQUARINGS = 4  # of the structure tensor, which then holds little but its main axis
_REACH = math.sqrt(1.5)  # three equal taps so far apart have a variance of 1


def tangents(x: Tensor, dims: int, width: float) -> Tensor:
    """Return unit vectors along the edges near each pixel, ``(dims - 1, images, *shape, dims)``, last axis first.

    Their normal is the main axis of the structure tensor: the outer product of the gradient, averaged.
    """
    shape = x.shape[-dims:]
    smooth = blur(x.reshape(-1, *shape), dims)
    slopes = torch.stack([smooth.diff(dim=-1 - k, append=smooth.narrow(-1 - k, -1, 1)) for k in range(dims)], 1)
    factor = max(1, round(_COHERENCE * width / 4))
    products = (slopes[:, :, None] * slopes[:, None]).flatten(1, 2)
    pool = functional.avg_pool2d if dims == 2 else functional.avg_pool3d
    coarse = pool(products, tuple(min(factor, n) for n in shape), ceil_mode=True)
    structure = diffuse(coarse, dims, _COHERENCE * width / factor).movedim(1, -1).unflatten(-1, (dims, dims))
    axes, tiny = torch.eye(dims, dtype=x.dtype, device=x.device), torch.finfo(x.dtype).tiny
    for _ in range(_SQUARINGS):
        structure = structure / structure.abs().amax((-2, -1), keepdim=True).clamp(min=tiny)
        structure = (structure[..., None] * structure[..., None, :, :]).sum(-2)
    longest = structure.diagonal(0, -2, -1).argmax(-1)[..., None, None]
    normal = functional.normalize(structure.take_along_dim(longest, -2)[..., 0, :], dim=-1)
    # The reflection that takes the first axis to the normal takes the others to tangents.
    mirror = functional.normalize(normal + torch.where(normal[..., :1] < 0, -axes[0], axes[0]), dim=-1)
    found = (axes[1:] - 2 * mirror[..., 1:, None] * mirror[..., None, :]).flatten(-2).movedim(-1, 1)
    return functional.interpolate(found, shape).unflatten(1, (dims - 1, dims)).movedim(2, -1).transpose(0, 1)


def blur_along(x: Tensor, directions: Tensor, width: float) -> Tensor:
    """Smooth images along their `tangents`, with a standard deviation of `width` pixels."""
    shape = directions.shape[2:-1]
    images = x.reshape(-1, 1, *shape)
    # grid_sample has each axis run from -1 to 1.
    centres = [(2 * torch.arange(n, dtype=x.dtype, device=x.device) + 1) / n - 1 for n in shape]
    places = torch.stack(torch.meshgrid(centres, indexing="ij")[::-1], -1)
    for direction in directions:
        step = torch.stack(
            [2 * _REACH * width / n * part for n, part in zip(shape[::-1], direction.unbind(-1), strict=True)], -1
        )
        ahead, behind = (
            functional.grid_sample(images, to, padding_mode="border", align_corners=False)
            for to in (places + step, places - step)
        )
        images = (images + ahead + behind) / 3
    return images.reshape(x.shape)
