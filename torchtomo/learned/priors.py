"""The networks that know what objects look like, and nothing of any one scanner."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..arguments import as_tensor, check_count
from .unet import UNet

MAPS, CONDITIONS = 6, 7  # the channels that a shape prior is given


def compress(x: Tensor) -> Tensor:
    """Keep small values, and take the logarithm of large ones."""
    # Unlike sign(x), this factor leaves the derivative at zero right.
    sign = torch.where(x < 0, -1, 1)
    return sign * (sign * x).log1p()


class Denoiser(nn.Module):
    """A U-Net that removes Gaussian noise of a given size from images with values from about 0 to 1.

    Parameters
    ----------
    widths : sequence of int
        As for `UNet`.
    dims : {2, 3}
        The axes of its convolutions. With 2 it gives for a volume the mean of denoising its sections across each axis.

    Examples
    --------
    >>> Denoiser(widths=(8, 16))(torch.rand(2, 1, 20, 20), 0.1).shape
    torch.Size([2, 1, 20, 20])
    """

    def __init__(self, widths: Sequence[int] = (32, 64, 64), *, dims: int = 2) -> None:
        super().__init__()
        self.dims, self.architecture = dims, _architecture(widths, dims)
        self.unet = UNet(2, 1, widths, conditions=1, dims=dims)

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise (batch, 1, *shape). `sigma` is the noise's standard deviation: one, or one for each image."""
        if not self.dims + 2 <= x.ndim <= 5 or x.shape[1] != 1:
            shapes = "(batch, 1, rows, cols) or " * (self.dims == 2) + "(batch, 1, slices, rows, cols)"
            raise ValueError(f"this denoiser takes {shapes}, but was given {tuple(x.shape)}.")
        ones = [1] * (x.ndim - 1)
        sigma = as_tensor(sigma).to(x).reshape(-1, *ones).expand(len(x), *ones).clamp(min=1e-6)
        if x.ndim > self.dims + 2:
            return sum((self._across(axis, x, sigma) for axis in (3, 4)), self._across(2, x, sigma)) / 3
        # Faint noise would be rounded away in half precision, so it also comes magnified.
        detail = x - _local_mean(x)
        maps = torch.cat([(x - 0.3) * 4, compress(detail / sigma)], dim=1)
        return x - sigma * (maps[:, 1:] + self.unet(maps, sigma.flatten(1).log() + 3))

    def _across(self, axis: int, x: Tensor, sigma: Tensor) -> Tensor:
        sections = x.movedim(axis, 1)
        clean = self(sections.flatten(0, 1), sigma.flatten().repeat_interleave(x.shape[axis]))
        return clean.reshape(sections.shape).movedim(1, axis)


class ShapePrior(nn.Module):
    """A U-Net that turns an estimate of where a material lies into better log-odds. `label_energies` drives it.

    Parameters
    ----------
    widths : sequence of int
        As for `UNet`. The shipped prior for volumes has (16, 32, 48).
    dims : {2, 3}
        Whether it is for slices or for volumes.

    Examples
    --------
    >>> ShapePrior(widths=(8, 16))(torch.rand(2, 13, 20, 20)).shape
    torch.Size([2, 1, 20, 20])
    """

    def __init__(self, widths: Sequence[int] = (32, 48, 80, 112), *, dims: int = 2) -> None:
        super().__init__()
        self.dims, self.architecture = dims, _architecture(widths, dims)
        self.unet = UNet(MAPS, 1, widths, CONDITIONS, dims=dims)

    def forward(self, features: Tensor) -> Tensor:
        """Map the features that `label_energies` lists, (batch, 13, *shape), to (batch, 1, *shape)."""
        estimate = features[:, :1]
        maps = torch.cat([2 * features[:, :4] - 1, features[:, 4:MAPS]], dim=1)
        return 4 * (estimate - 0.5 + self.unet(maps, features[:, MAPS:].flatten(2)[..., 0]))


def _architecture(widths: Sequence[int], dims: int) -> dict[str, Any]:
    return {"widths": list(widths)} | ({} if check_count("dims", dims, 2, 3) == 2 else {"dims": dims})


def _local_mean(x: Tensor) -> Tensor:
    """Return the mean of each pixel and its neighbours, in (batch, channels, *shape)."""
    x = functional.pad(x, (1, 1) * (x.ndim - 2), mode="replicate")
    for axis in range(2, x.ndim):
        length = x.shape[axis] - 2
        x = (x.narrow(axis, 0, length) + x.narrow(axis, 1, length) + x.narrow(axis, 2, length)) / 3
    return x
