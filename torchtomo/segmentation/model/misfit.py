"""The misfit of images on one grid, and its gradient."""

import copy
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from ...operators import Projector
from .detector import Detector
from .scales import Scale


class Misfit:
    """``½ rᵀ W r`` for the residual ``r = detector(A(x)) - b`` on one scale, where `W` is `weigh`.

    Images are ``(chains, images, *grid)``. `b` and `weights` are ``(images, *data shape)``, and `noise` is the standard
    deviation of a reading of weight 1. If the misfit `ties_chains`, its gradient has to see all chains at once.
    """

    ties_chains = False
    detector: Detector | None = None

    def __init__(self, scale: Scale, b: Tensor, weights: Tensor, noise: float) -> None:
        self.scale, self.A, self.b, self.weights, self.noise = scale, scale.A, b, weights, noise
        self._root = weights.sqrt()
        self._data_axes = tuple(range(-len(self.A.data_shape), 0))

    @property
    def lipschitz(self) -> float:
        """A bound on the misfit's curvature, whose reciprocal is the length of a gradient step."""
        return self.scale.lipschitz(self.b)

    def weigh(self, residual: Tensor) -> Tensor:
        """Apply `W`: the root of the weights, the scale's filter along the detector, and that root again."""
        return self.scale.filter(self._root * residual).mul_(self._root)

    def predict(self, x: Tensor) -> Tensor:
        """Return what `b` should be for these images."""
        return self.detected(self.A(x))

    def detected(self, lines: Tensor) -> Tensor:
        """Return what the detector makes of sharp readings."""
        return self.detector.read(lines)[0] if self.detector else lines

    def by_readings(self, lines: Tensor) -> Tensor:
        """Return the gradient of the misfit by sharp readings, which it may overwrite."""
        if not self.detector:
            return self.weigh(lines.sub_(self.b))
        seen, back = self.detector.read(lines)
        return back(self.weigh(seen.sub_(self.b)))

    def energy(self, x: Tensor) -> Tensor:
        """Return the misfit of each image."""
        residual = self.predict(x) - self.b
        return (residual * self.weigh(residual)).sum(self._data_axes) / 2

    def gradient(self, x: Tensor) -> Tensor:
        """Return the gradient of `energy`, in a tensor of its own."""
        return self.A.T(self.by_readings(self.A(x)))

    def relative_residual(self, x: Tensor) -> Tensor:
        """Return the size of each image's residual as a share of the readings."""
        residual, size = (
            torch.linalg.vector_norm(self._root * values, dim=self._data_axes)
            for values in (self.predict(x) - self.b, self.b)
        )
        return residual / size.clamp(min=1e-30)

    def through(self, A: Projector) -> Self:
        """Return the misfit with a projector whose views are slightly moved."""
        moved = copy.copy(self)
        moved.A = A
        return moved

    def blurred(self, blur: float, opacity: float) -> Self:
        """Return the misfit behind a `Detector`, or behind none if the `blur` is lost in this scale's bins."""
        blurred, is_seen = copy.copy(self), blur > 0.75 * (self.scale.averaging.bins - 1)
        blurred.detector = Detector(self.scale, blur, opacity, self.b) if is_seen else None
        return blurred

    def perturbed(self, draw: Callable[[Sequence[int]], Tensor]) -> Self:
        """Return the misfit in which each chain's readings are off by `draw(shape)` times their noise."""
        perturbed = copy.copy(self)
        perturbed.b = self.b + draw(self.b.shape) * torch.where(self.weights > 0, self.noise / self._root, 0)
        return perturbed


class PooledMisfit(Misfit):
    """A misfit of many views, at little more than the cost of one chain.

    The gradient is linear in the image. So it is that of the chains' mean, which is computed from all views, plus the
    curvature times each chain's deviation from the mean. For that small part a `few` views stand in for all.
    """

    ties_chains = True

    def __init__(self, whole: Misfit, few: Scale, weights: Tensor) -> None:
        super().__init__(whole.scale, whole.b, whole.weights, whole.noise)
        self.detector = whole.detector
        as_firm = whole.lipschitz / few.lipschitz(weights)
        self._deviation = Misfit(few, torch.zeros_like(weights), as_firm * weights, whole.noise)

    def gradient(self, x: Tensor) -> Tensor:
        mean = x.mean(0)
        return self._deviation.gradient(x - mean).add_(super().gradient(mean))

    def perturbed(self, draw: Callable[[Sequence[int]], Tensor]) -> Self:
        perturbed = copy.copy(self)
        perturbed._deviation = self._deviation.perturbed(draw)
        return perturbed
