"""Networks from a sinogram to an image. Each is called as ``network(A, b)``, so its weights fit any geometry."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..arguments import check_count
from ..operators import Projector
from ..solvers.fbp import fbp
from ..solvers.problem import Problem
from .consistency import data_consistency
from .unet import UNet

_MEMORY = 4  # channels that the image and the sinogram each carry from one iteration to the next


class FBPUNet(nn.Module):
    """Filtered back-projection, and a U-Net that removes its streaks (Jin, McCann, Froustey and Unser).

    Untrained, it returns the FBP. The result scales with the readings and follows the unit of length.

    Parameters
    ----------
    widths : sequence of int
        As for `UNet`.
    dims : {2, 3}
        The axes of its convolutions. With 2 it sees each slice of a volume on its own.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(5) * torch.pi / 5, 24), tt.Grid((16, 16)))
    >>> FBPUNet()(A, torch.rand(3, 5, 24)).shape
    torch.Size([3, 16, 16])
    """

    def __init__(self, widths: Sequence[int] = (32, 48, 64), *, dims: int = 2) -> None:
        super().__init__()
        self.unet = UNet(1, 1, widths, dims=dims)

    def forward(self, A: Projector, b: Tensor) -> Tensor:
        """Map (..., *A.data_shape) to (..., *A.image_shape)."""
        b, unit, shape = _normalised(A, b, self.unet.dims)
        x = fbp(A, b)
        return (unit * (x + _applied(self.unet, x, self.unet.dims))).reshape(shape)


class PrimalDual(nn.Module):
    """An unrolled network after Adler and Öktem's "Learned primal-dual reconstruction".

    Small convolutional networks update a sinogram and an image in turn, joined by ``A`` and ``A.T``. It starts from a
    damped least-squares image, which is what it returns untrained. Views should be in the order of their angles.

    Parameters
    ----------
    iterations : int
    width : int
        Channels inside each update.
    dims : {2, 3}
        The axes of its convolutions. With 2 they see each slice of a volume, and each detector row, on its own.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(5) * torch.pi / 5, 24), tt.Grid((16, 16)))
    >>> PrimalDual(iterations=2)(A, torch.rand(3, 5, 24)).shape
    torch.Size([3, 16, 16])
    """

    def __init__(self, iterations: int = 6, width: int = 24, *, dims: int = 2) -> None:
        super().__init__()
        self.dims = check_count("dims", dims, 2, 3)
        steps, width = range(check_count("iterations", iterations)), check_count("width", width)
        self.duals = nn.ModuleList(_update(_MEMORY + 2, width, dims) for _ in steps)
        self.primals = nn.ModuleList(_update(_MEMORY + 2, width, dims) for _ in steps)

    def forward(self, A: Projector, b: Tensor) -> Tensor:
        """Map (..., *A.data_shape) to (..., *A.image_shape)."""
        b, unit, shape = _normalised(A, b, self.dims)
        # Dividing by these keeps every input near 1, whatever the geometry.
        length = A.row_sums(b.dtype, b.device).amax().detach()
        cover = A.column_sums(b.dtype, b.device).amax().detach()
        start = data_consistency(A, b, b.new_zeros(()), weight=1e-3 * length * cover, iterations=12)
        x, y = start.expand(-1, _MEMORY, *A.image_shape), b.new_zeros(len(b), _MEMORY, *A.data_shape)
        for dual, primal in zip(self.duals, self.primals, strict=True):
            residual = (b - A(x[:, :1])) * (16 / length)
            y = y + _applied(dual, torch.cat([y, residual, b / length], dim=1), self.dims)
            back = A.T(torch.cat([y[:, :1], residual], dim=1)) / cover
            x = x + _applied(primal, torch.cat([x, back], dim=1), self.dims)
        return (unit * x[:, :1]).reshape(shape)


def _normalised(A: Projector, b: Tensor, dims: int) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """Return readings (batch, 1, *A.data_shape) of images with values near 1, their unit, and the result's shape."""
    if dims > len(A.image_shape):
        raise ValueError(f"this network has dims=3, but A takes 2D images of shape {A.image_shape}.")
    problem = Problem(A, b)
    unit = 3 * problem.mean_value().reshape(-1, 1, *[1] * len(A.data_shape))
    return problem.b.reshape(-1, 1, *A.data_shape) / torch.where(unit > 0, unit, 1), unit, problem.shape


def _applied(network: nn.Module, x: Tensor, dims: int) -> Tensor:
    """Apply a network to (batch, channels, *shape). One of two dimensions takes a volume slice by slice."""
    if x.ndim == dims + 2:
        return network(x)
    return network(x.transpose(1, 2).flatten(0, 1)).unflatten(0, (len(x), -1)).transpose(1, 2)


def _update(inputs: int, width: int, dims: int) -> nn.Sequential:
    conv = nn.Conv2d if dims == 2 else nn.Conv3d
    last = conv(width, _MEMORY, 3, padding=1, bias=False)
    nn.init.zeros_(last.weight)
    bend = nn.ReLU() if dims == 2 else nn.LeakyReLU(0.1)  # with 27 taps, one large step can silence a ReLU for good
    layers = [conv(inputs, width, 3, padding=1), bend, conv(width, width, 3, padding=1), bend]
    return nn.Sequential(*layers, last)
