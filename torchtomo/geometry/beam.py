"""What all beams in a plane share."""

from abc import abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from ..arguments import check_count
from .base import BaseBeam
from .field import FieldOfView, level_field
from .values import as_angles, as_float, as_length, on_cpu


class Beam(BaseBeam):
    """The rays of a scan in a plane: ``n_views`` views of ``n_bins`` bins each.

    A line ``nx * x + ny * y = c`` is written ``(nx, ny, c)``. The rays of one view all pass through the source, or
    are parallel, so they form a pencil: ``base + u * sweep`` for two fixed triples and a coordinate ``u`` along the
    detector. A beam supplies `pencil` and `coordinates`, and the projectors need nothing else from it.

    ``beam[views]`` is the beam of some views, chosen by a slice, indices or a mask.
    """

    ndim: ClassVar[int] = 2

    offset: float | Tensor

    @abstractmethod
    def pencil(self) -> Tensor:
        """Return each view's ``base`` and ``sweep`` as a float64 tensor of shape (views, 2, 3)."""

    def coordinates(self, positions: Tensor) -> Tensor:
        """Return the pencil coordinate ``u`` of positions measured along the detector."""
        return positions

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a sinogram: (views, bins)."""
        return self.n_views, self.n_bins

    def bin_centres(self) -> Tensor:
        """Return the position of each bin's centre along the detector, in float64."""
        bins = torch.arange(self.n_bins, dtype=torch.float64, device="cpu")
        return (bins - (self.n_bins - 1) / 2) * on_cpu(self.bin_size) + on_cpu(self.offset).reshape(())

    def lines(self) -> Tensor:
        """Return each bin's central ray as ``(nx, ny, c)`` with a unit normal: float64, (views, bins, 3)."""
        return self._lines_at(self.bin_centres())

    def _lines_at(self, positions: Tensor) -> Tensor:
        base, sweep = self.pencil()[:, :, None].unbind(1)
        lines = base + self.coordinates(positions)[:, None] * sweep
        return lines / lines[..., :2].norm(dim=-1, keepdim=True)

    def _field(self) -> FieldOfView:
        width = self.n_bins * as_float(self.bin_size)
        lines = self._lines_at(on_cpu([0, -width / 2, width / 2]) + as_float(self.offset)).detach()
        width /= self.magnification
        return level_field(lines, self.pencil().detach()[:, 1], width, width / self.n_bins)

    def _coerce_detector(self) -> None:
        self._set("angles", as_angles(self.angles))
        self._set("n_bins", check_count("n_bins", self.n_bins))
        self._set("bin_size", as_length("bin_size", self.bin_size))
        self._set("offset", as_length("offset", self.offset, positive=False))
