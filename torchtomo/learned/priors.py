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

    Examples
    --------
    >>> Denoiser(widths=(8, 16))(torch.rand(2, 1, 20, 20), 0.1).shape
    torch.Size([2, 1, 20, 20])
    """

    def __init__(self, widths: Sequence[int] = (32, 64, 64)) -> None:
        super().__init__()
        self.architecture = {"widths": list(widths)}
        self.unet = UNet(2, 1, widths, conditions=1)

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise (batch, 1, rows, cols). `sigma` is the noise's standard deviation: one, or one for each image."""
        sigma = as_tensor(sigma).to(x).reshape(-1, 1, 1, 1).expand(len(x), 1, 1, 1).clamp(min=1e-6)
        # Faint noise would be rounded away in half precision, so it also comes magnified.
        detail = x - functional.avg_pool2d(functional.pad(x, (1, 1, 1, 1), mode="replicate"), 3, stride=1)
        maps = torch.cat([(x - 0.3) * 4, compress(detail / sigma)], dim=1)
        return x - sigma * (maps[:, 1:] + self.unet(maps, sigma.flatten(1).log() + 3))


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
        self.dims = check_count("dims", dims, 2, 3)
        self.architecture: dict[str, Any] = {"widths": list(widths)} | ({} if dims == 2 else {"dims": dims})
        self.unet = UNet(MAPS, 1, widths, CONDITIONS, dims=dims)

    def forward(self, features: Tensor) -> Tensor:
        """Map the features that `label_energies` lists, (batch, 13, *shape), to (batch, 1, *shape)."""
        estimate = features[:, :1]
        maps = torch.cat([2 * features[:, :4] - 1, features[:, 4:MAPS]], dim=1)
        return 4 * (estimate - 0.5 + self.unet(maps, features[:, MAPS:].flatten(2)[..., 0]))
