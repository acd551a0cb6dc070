"""Descend on images whose pixels may lie between the levels, while a growing push drives them apart.

The energy is the misfit, plus the total variation, plus the push: for each gap between two levels, with ``u`` the
share of that gap that a pixel fills, ``Σ u (1 - blurred u)``. The last two both measure the length of the edges. The
total variation is convex and finds the coarse shapes from any start. The push is concave and makes edges sharp, yet
lets them slide and leaves the pixels that they cross partly filled.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ...kernels import phase_field
from .differences import blur, divergence, slopes
from .scales import Scale

_WIDEST_DIP = 30.0  # cycles per detector


class Misfit:
    """The weighted squared distance between an image's projections and the readings `b` of one scale.

    Slow variations along the detector count for less. Scatter and drift live there, and so many views agree on them
    that they would otherwise dictate the length of a step.
    """

    def __init__(self, scale: Scale, b: Tensor, weights: Tensor) -> None:
        self.A, self.b, self._root = scale.A, b, weights.sqrt()
        frequency = torch.arange(b.shape[-1] + 1).to(b) / 2 + 0.5
        self._filter = frequency / (frequency + min(scale.crossover, _WIDEST_DIP))

    def weigh(self, residual: Tensor) -> Tensor:
        """Return the misfit's gradient with respect to a residual."""
        bins = residual.shape[-1]
        spectrum = torch.fft.rfft(self._root * residual, 2 * bins)
        return self._root * torch.fft.irfft(spectrum * self._filter, 2 * bins)[..., :bins]

    def __call__(self, x: Tensor) -> Tensor:
        residual = self.A(x) - self.b
        return (residual * self.weigh(residual)).sum((-2, -1)) / 2

    def relative_residual(self, x: Tensor) -> Tensor:
        """Return the size of each image's residual as a share of the readings."""
        residual, size = (self._root * values for values in (self.A(x) - self.b, self.b))
        return residual.norm(dim=(-2, -1)) / size.norm(dim=(-2, -1)).clamp(min=1e-30)

    @cached_property
    def stiffness(self) -> float:
        """The largest eigenvalue of the misfit's Hessian, with a margin."""
        x = torch.randn(self.A.image_shape, generator=torch.Generator().manual_seed(0)).to(self.b) + 0.1
        size = 1.0
        for _ in range(12):
            x = self.A.T(self.weigh(self.A(x / size)))
            x = x.reshape(-1, *self.A.image_shape).mean(0)
            size = float(x.double().norm()) or 1.0
        return 1.1 * size


class Descent:
    """Projected gradient steps with momentum, on images of shape (..., rows, cols).

    `room` is 1 where there may be material and 0 where there is none. `gap` is the typical contrast at an edge.
    """

    def __init__(self, misfit: Misfit, x: Tensor, room: Tensor, gap: float) -> None:
        self.misfit, self.room, self.gap = misfit, room.to(x).contiguous(), gap
        self.x, self._ahead = x.contiguous().clone(), x.contiguous().clone()

    def step(
        self, levels: Sequence[float], smoothing: float, push: float, momentum: float, force: Tensor | None = None
    ) -> None:
        """Take one step. `smoothing`, `push` and `force` are relative to the misfit's stiffness, in gaps."""
        misfit, gap = self.misfit, self.gap
        # Below a slope of `softness` the total variation is quadratic. The sharper it is, the shorter a step must be.
        softness = min(max(50 * smoothing, 0.01), 0.1)
        length = 1 / (1 + 6 * smoothing / softness)
        pull = misfit.A.T(misfit.weigh(misfit.A(self._ahead) - misfit.b) * (length / misfit.stiffness))
        if force is not None:
            pull.add_(force, alpha=length * gap)
        step = _fused_step if self.x.device.type == "cpu" else _step
        numbers = length * gap * smoothing, softness * gap, length * gap * push, momentum
        self.x, self._ahead = step(self.x, self._ahead, pull, self.room, levels, *numbers)

    def smoothing(self, tension: float) -> float:
        """Return the smoothing that stands for an edge's energy per pixel, in the units of the squared residual."""
        return tension / (self.misfit.stiffness * self.gap**2)

    def energy(self, levels: Sequence[float], smoothing: float, push: float) -> Tensor:
        """Return what `step` lowers, for each image."""
        filled = layers(self.x, levels)
        mixed = torch.tensordot(self.x.new_tensor(levels).diff(), filled * (1 - blur(filled)), 1)
        edges = (smoothing * slopes(self.x).square().sum(0).sqrt() + push * mixed).sum((-2, -1))
        return self.misfit(self.x) / (self.misfit.stiffness * self.gap**2) + edges / self.gap

    def relevel(self, old: Sequence[float], new: Sequence[float]) -> None:
        """Give the materials new levels, and keep their shapes and the speed of the descent."""
        gaps = self.x.new_tensor(new).diff()
        x = new[0] + torch.tensordot(gaps, layers(self.x, old), 1)
        self.x, self._ahead = x, self._ahead + (x - self.x)


def typical_gap(levels: Sequence[float]) -> float:
    """Return the mean distance between neighbouring levels."""
    return (levels[-1] - levels[0]) / (len(levels) - 1)


def layers(x: Tensor, levels: Sequence[float]) -> Tensor:
    """Return the share of each gap between levels that each pixel fills: (gaps, ..., rows, cols)."""
    return torch.stack([((x - low) / (high - low)).clamp(0, 1) for low, high in pairwise(levels)])


def _step(
    x: Tensor,
    ahead: Tensor,
    pull: Tensor,
    room: Tensor,
    levels: Sequence[float],
    smoothing: float,
    softness: float,
    push: float,
    momentum: float,
) -> tuple[Tensor, Tensor]:
    """Return the next image and the next look-ahead."""
    gradient = slopes(ahead)
    moved = ahead - pull + smoothing * divergence(gradient * (gradient.square().sum(0) + softness**2).rsqrt())
    filled = torch.zeros_like(x)
    for (low, high), around in zip(pairwise(levels), blur(layers(ahead, levels)), strict=True):
        filled += (moved + push * (2 * around - 1) - low).clamp(0, high - low)
    new = levels[0] + room * filled
    return new, new + momentum * (new - x)


def _fused_step(
    x: Tensor, ahead: Tensor, pull: Tensor, room: Tensor, levels: Sequence[float], *numbers: float
) -> tuple[Tensor, Tensor]:
    """Do `_step` in place."""
    pull = pull.contiguous()
    now, then, out, allowed = (image.view(-1, *x.shape[-2:]).numpy() for image in (x, ahead, pull, room))
    phase_field.step(now, then, out, allowed, np.array(levels, np.float32), *numbers)
    return x, pull
