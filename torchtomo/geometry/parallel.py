"""Parallel beams."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .beam import Beam
from .values import on_cpu


@dataclass(frozen=True, eq=False, repr=False)
class ParallelBeam(Beam):
    """Parallel rays onto a straight detector.

    At angle ``a`` the detector runs along ``(cos a, sin a)``, and bin ``j`` is centred at
    ``(j - (n_bins - 1) / 2) * bin_size + offset``.

    Parameters
    ----------
    angles : array of shape (views,)
        Radians, in any order.
    n_bins : int
        The number of detector bins.
    bin_size : float
        The distance between bins, in the length unit of the grid.
    offset : float
        Where the detector's centre lies, measured from the rotation axis.

    Examples
    --------
    >>> beam = ParallelBeam(torch.arange(8) * torch.pi / 8, n_bins=3, offset=0.25)
    >>> beam.bin_centres().tolist(), beam[::2].shape
    ([-0.75, 0.25, 1.25], (4, 3))
    """

    angles: Tensor
    n_bins: int
    bin_size: float = 1.0
    offset: float | Tensor = 0.0

    def __post_init__(self) -> None:
        self._coerce_detector()

    def pencil(self) -> Tensor:
        angles = on_cpu(self.angles)
        zero = torch.zeros_like(angles)
        return torch.stack([angles.cos(), angles.sin(), zero, zero, zero, zero + 1], dim=-1).reshape(-1, 2, 3)
