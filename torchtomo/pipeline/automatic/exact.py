"""Look for an image that fits noise-free data exactly, pixel by pixel."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...operators import Projector
from ...samplers import gibbs
from .noise import air_noise
from .settings import Settings

_EXACT = 0.02  # of what one pixel adds to a ray
_MOST_VISITS = 10**8  # pixels times sweeps
_WITHIN_REACH = 3.0  # the same unit


def exact_image(
    A: Projector, b: Tensor, used: Tensor, x: Tensor, levels: Sequence[float], settings: Settings
) -> Tensor | None:
    """Return an image of the levels alone whose projections are the sinogram `b`, if one lies near the images `x`."""
    values = b.new_tensor(levels)
    pixel = float(values.diff().min()) * A.grid.pixel_size

    def misfit(images: Tensor) -> Tensor:
        return ((A(images) - b) * used).square().sum((-2, -1)).div(used.sum()).sqrt() / pixel

    if not air_noise(b, used) < _EXACT * pixel:
        return None
    images = values[torch.bucketize(x.contiguous(), values.unfold(0, 2, 1).mean(1))]
    for attempt in range(2):
        best = misfit(images).min(0)
        if best.values < _EXACT:
            return images[best.indices]
        if attempt or best.values > _WITHIN_REACH:
            break
        chains = gibbs(
            A,
            b,
            levels=levels,
            noise=(0.9 * pixel, 0.25 * pixel),
            smoothness=1.0,
            iterations=min(3 * settings.iterations, _MOST_VISITS // x[0].numel() + 1),
            x0=images[:2],
            ignore=~used,
            interior=0.05,
            chains=len(images[:2]),
            seed=settings.seed,
        )
        if chains.interrupted:
            raise KeyboardInterrupt
        images = chains.images
    return None
