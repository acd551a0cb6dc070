"""Networks from a sinogram to an image. Each is called as ``network(A, b)``, so its weights fit any geometry."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..arguments import check_count
from ..operators import Projector
from ..solvers.fbp import fbp
from ..solvers.problem import Problem
from .calling import require_plane
from .consistency import data_consistency
from .unet import UNet

_MEMORY = 4  # channels that the image and the sinogram each carry from one iteration to the next


class FBPUNet(nn.Module):
    """Filtered back-projection, and a U-Net that removes its streaks (Jin, McCann, Froustey and Unser).

    Untrained, it returns the FBP. The result scales with the readings and follows the unit of length. On a cone
    the U-Net sees each slice of the volume on its own.

    Parameters
    ----------
    widths : sequence of int
        As for `UNet`.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(5) * torch.pi / 5, 24), tt.Grid((16, 16)))
    >>> FBPUNet()(A, torch.rand(3, 5, 24)).shape
    torch.Size([3, 16, 16])
    """

    def __init__(self, widths: Sequence[int] = (32, 48, 64)) -> None:
        super().__init__()
        self.unet = UNet(1, 1, widths)

    def forward(self, A: Projector, b: Tensor) -> Tensor:
        """Map (..., views, bins) to (..., rows, cols)."""
        b, unit, shape = _normalised(A, b)
        x = fbp(A, b)
        return (unit * (x + self.unet(x.flatten(0, -3)[:, None]).view_as(x))).reshape(shape)


class PrimalDual(nn.Module):
    """An unrolled network after Adler and Öktem's "Learned primal-dual reconstruction".

    Small convolutional networks update a sinogram and an image in turn, joined by ``A`` and ``A.T``. It starts from a
    damped least-squares image, which is what it returns untrained. Views should be in the order of their angles.

    Parameters
    ----------
    iterations : int
    width : int
        Channels inside each update.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(5) * torch.pi / 5, 24), tt.Grid((16, 16)))
    >>> PrimalDual(iterations=2)(A, torch.rand(3, 5, 24)).shape
    torch.Size([3, 16, 16])
    """

    def __init__(self, iterations: int = 6, width: int = 24) -> None:
        super().__init__()
        steps, width = range(check_count("iterations", iterations)), check_count("width", width)
        self.duals = nn.ModuleList(_update(_MEMORY + 2, width) for _ in steps)
        self.primals = nn.ModuleList(_update(_MEMORY + 2, width) for _ in steps)

    def forward(self, A: Projector, b: Tensor) -> Tensor:
        """Map (..., views, bins) to (..., rows, cols)."""
        require_plane("PrimalDual", A)
        b, unit, shape = _normalised(A, b)
        # Dividing by these keeps every input near 1, whatever the geometry.
        length = A.row_sums(b.dtype, b.device).amax().detach()
        cover = A.column_sums(b.dtype, b.device).amax().detach()
        start = data_consistency(A, b, b.new_zeros(()), weight=1e-3 * length * cover, iterations=12)
        x, y = start.repeat(1, _MEMORY, 1, 1), b.new_zeros(len(b), _MEMORY, *A.data_shape)
        for dual, primal in zip(self.duals, self.primals, strict=True):
            residual = (b - A(x[:, :1])) * (16 / length)
            y = y + dual(torch.cat([y, residual, b / length], dim=1))
            x = x + primal(torch.cat([x, A.T(torch.cat([y[:, :1], residual], dim=1)) / cover], dim=1))
        return (unit * x[:, :1]).reshape(shape)


def _normalised(A: Projector, b: Tensor) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """Return sinograms (batch, 1, views, bins) of images with values near 1, their unit, and the result's shape."""
    problem = Problem(A, b)
    unit = 3 * problem.mean_value().reshape(-1, 1, *[1] * len(A.data_shape))
    return problem.b.reshape(-1, 1, *A.data_shape) / torch.where(unit > 0, unit, 1), unit, problem.shape


def _update(inputs: int, width: int) -> nn.Sequential:
    last = nn.Conv2d(width, _MEMORY, 3, padding=1, bias=False)
    nn.init.zeros_(last.weight)
    layers = [nn.Conv2d(inputs, width, 3, padding=1), nn.ReLU(), nn.Conv2d(width, width, 3, padding=1), nn.ReLU()]
    return nn.Sequential(*layers, last)
