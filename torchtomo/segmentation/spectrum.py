"""A beam of a few energies, for materials that harden it too differently to share one curve."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Spectrum:
    """``reading = offset - log(Σₑ weights[e] exp(-Σₘ attenuations[m][e] paths[m]) + scatter)``.

    The energies are fitted blind, so they are no tube's: they only give the same readings as it does.

    Parameters
    ----------
    weights : sequence of float
        Each energy's share of the open beam.
    attenuations : sequence of sequences of float
        Per length, for each material after air, at each energy.
    scatter : float
        The share of the open beam that reaches the detector behind any object.
    offset : float

    Examples
    --------
    >>> Spectrum([0.5, 0.5], [[1.5, 0.5]]).readings(torch.tensor([[0.0, 1.0, 2.0]])).abs()
    tensor([0.0000, 0.8799, 1.5662])
    """

    weights: tuple[float, ...]
    attenuations: tuple[tuple[float, ...], ...]
    scatter: float = 0.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        try:
            weights = tuple(map(float, self.weights))
            attenuations = tuple(tuple(map(float, row)) for row in self.attenuations)
            numbers = [*weights, *sum(attenuations, ()), float(self.scatter), abs(float(self.offset))]
        except (TypeError, ValueError):
            raise ValueError("a spectrum's weights are a list of numbers, and its attenuations a table.") from None
        if not attenuations or {len(row) for row in attenuations} != {len(weights)}:
            raise ValueError(f"a spectrum of {len(weights)} energies needs as many attenuations for each material.")
        if not all(0 <= number < math.inf for number in numbers) or not all(map(any, (weights, *attenuations))):
            raise ValueError("a spectrum's weights, attenuations and scatter must be finite, and positive or zero.")
        object.__setattr__(self, "weights", weights)
        object.__setattr__(self, "attenuations", attenuations)

    def readings(self, paths: Tensor) -> Tensor:
        """Return the readings of rays that run so far through each material: ``(materials, ...)`` to ``(...)``."""
        return self.transmit(paths)[0]

    def transmit(self, paths: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `readings`, and each energy's share of what arrives: ``(energies, ...)``."""
        exponents = paths.new_tensor(self.attenuations).T @ paths.reshape(len(paths), -1)
        # A path may be negative while momentum overshoots, and float32 ends at about exp(-87).
        light = exponents.clamp_(-3, 60).neg_().exp_().mul_(paths.new_tensor(self.weights)[:, None])
        total = light.sum(0).add_(self.scatter)
        return (self.offset - total.log()).view(paths.shape[1:]), light.div_(total).view(-1, *paths.shape[1:])

    def slopes(self, arriving: Tensor) -> Tensor:
        """Return how fast the readings rise with each material's path, given the shares that `transmit` returns."""
        return torch.tensordot(arriving.new_tensor(self.attenuations), arriving, 1)
