"""The misfit of coats under a spectrum, and how the spectrum is refitted to them."""

import copy
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ...solvers.levels import extremes
from ..coats import by_coats, uncovered, visible
from ..spectrum import Spectrum
from ..tuning import TUNING
from .misfit import Misfit
from .scales import Scale

_TUNING = TUNING.spectrum


def edge_weights(b: Tensor, weights: Tensor, noise: float, dims: int) -> Tensor:
    """Return the weights with the error that square pixels and a bin's mean of intensities make at steep edges."""
    low, high = extremes(b, 1)
    steps = (high - low).square()
    if dims == 3:
        low, high = extremes(b.movedim(-3, -1), 1)
        steps += (high - low).square().movedim(-1, -3)
    return weights / (1 + weights * steps * (_TUNING.edge_error / noise) ** 2)


class SpectralMisfit(Misfit):
    """The misfit of the readings that a `spectrum` gives for coats, ``(chains, images, coats, *grid)``.

    Steel attenuates forty times as much as plastic, so no one length of step serves both. `curvatures` bounds that of
    each coat, near those that `measure` was last shown.
    """

    def __init__(self, scale: Scale, b: Tensor, weights: Tensor, noise: float, spectrum: Spectrum) -> None:
        self._dims, self.spectrum = scale.grid.ndim, spectrum
        super().__init__(scale, b, edge_weights(b, weights, noise, self._dims), noise)
        self.curvatures: list[float] = []
        self._modes = b.new_zeros(())

    @property
    def lipschitz(self) -> float:
        return self.curvatures[0]

    def predict(self, x: Tensor) -> Tensor:
        return self.spectrum.readings(self.A(visible(x, self._dims)))

    def gradient(self, x: Tensor) -> Tensor:
        x = x.clamp(0, 1)  # a negative path through metal would outweigh everything
        free = uncovered(x, self._dims)
        readings, arriving = self.spectrum.transmit(self.A(free * x.movedim(2, 0)))
        pulls = self.spectrum.slopes(arriving).mul_(self.weigh(readings.sub_(self.b)))
        return by_coats(self.A.T(pulls), x, free, self._dims)

    def measure(self, x: Tensor, allowed: Tensor) -> Self:
        """Return the misfit with steps as long as they may be near the coats `x`, where those are `allowed` to lie."""
        measured, mask = copy.copy(self), allowed.amax(0).movedim(1, 0)
        paths = self.A(visible(x.mean(0), self._dims))
        readings, arriving = self.spectrum.transmit(paths)
        slopes, dense = self.spectrum.slopes(arriving), extremes((paths[-1] > 0).to(torch.uint8), 1)[1] * self.weights
        # Until the densest material fits, its rays would throw its errors into the lighter ones.
        variance = (dense * (readings - self.b).square()).sum() / dense.sum().clamp(min=1e-20)
        measured._root = (self.weights / (1 + dense * _TUNING.distrust * variance / self.noise**2)).sqrt()
        start = torch.randn(mask.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(x)
        modes = (self._modes + _TUNING.fresh * start / start.flatten(2).norm(dim=2).mean()) * mask
        shape, sizes = (*mask.shape[:2], *[1] * self._dims), mask.new_ones(())
        for _ in range(_TUNING.power_iterations[bool(self.curvatures)]):
            modes = modes / modes.flatten(2).norm(dim=2).clamp(min=1e-20).view(shape)
            modes = self.A.T(slopes * measured.weigh(slopes * self.A(modes))) * mask
            sizes = modes.flatten(2).norm(dim=2)
        largest = sizes.amax(1).clamp(min=1e-20)
        measured.curvatures = (_TUNING.margin * largest.clamp(min=0.01 * largest[0])).tolist()
        measured._modes = modes / sizes.clamp(min=1e-20).view(shape)
        return measured

    def refitted(self, x: Tensor, usual: Spectrum) -> Self:
        """Return the misfit whose spectrum fits the coats `x` better. What they leave open stays near `usual`."""
        paths, spectrum = self.A(visible(x, self._dims)), self.spectrum
        unknowns, home = _packed(spectrum), _packed(usual)
        for _ in range(_TUNING.fit_steps):
            readings, arriving = spectrum.transmit(paths)
            stacked = torch.cat([_derivatives(spectrum, paths, arriving), (self.b - readings)[None]])
            products = (stacked.flatten(1).double() @ self.weigh(stacked).flatten(1).double().T).cpu().numpy()
            normal, right = products[:-1, :-1], products[:-1, -1]
            pull = max(self.noise**2, products[-1, -1] / _TUNING.independent) / _TUNING.spread**2
            away = _away(unknowns, home, len(spectrum.weights))
            damping = _TUNING.damping * normal.diagonal() + pull
            change = np.linalg.solve(normal + np.diag(damping), right - pull * away)
            unknowns = unknowns + change / max(abs(change).max() / _TUNING.most_change, 1)
            # Left free, a soft energy would grow without bound to imitate the edges of a pin.
            away = _away(unknowns, home, len(spectrum.weights))
            unknowns += np.where(abs(away) > _TUNING.furthest, np.sign(away) * _TUNING.furthest - away, 0)
            spectrum = _unpacked(unknowns, len(spectrum.weights))
        refitted = copy.copy(self)
        refitted.spectrum = spectrum
        return refitted

    def levels(self, x: Tensor) -> list[float]:
        """Return each material's attenuation along the average ray through it."""
        paths = self.A(visible(x, self._dims)).clamp_(min=0)
        # Halfway along a ray, the beam is about as hard as it is on average.
        slopes = self.spectrum.slopes(self.spectrum.transmit(paths / 2)[1])
        counts = paths.square().flatten(1).double() + 1e-30
        return ((slopes.flatten(1) * counts).sum(1) / counts.sum(1)).tolist()


def usual_spectrum(levels: list[float]) -> Spectrum:
    """Return a spectrum under which materials of about these levels harden as they usually do: the denser the more."""
    powers = np.interp(np.log(np.array(levels[1:]) / levels[1]), [0, np.log(_TUNING.metal)], _TUNING.powers)
    attenuations = np.array(levels[1:])[:, None] * np.array(_TUNING.energies) ** -powers[:, None]
    weights = np.array(_TUNING.weights) * (1 - _TUNING.scatter)
    return Spectrum(tuple(weights), tuple(map(tuple, attenuations)), _TUNING.scatter)


def _away(unknowns: np.ndarray, home: np.ndarray, energies: int) -> np.ndarray:
    """Return how far each unknown is from its usual value. The scatter and each material's level have none."""
    away = unknowns - home
    falls = away[energies + 1 : -1].reshape(-1, energies)
    falls -= falls[:, -1:].copy()
    away[:energies] -= away[:energies].mean()
    away[energies] = min(away[energies], 0)
    return away


def _packed(spectrum: Spectrum) -> np.ndarray:
    """Return the logarithms of the shares and of how far each attenuation exceeds the next, and the offset."""
    falls = -np.diff(spectrum.attenuations, append=0)
    return np.append(
        np.log(np.clip([*spectrum.weights, spectrum.scatter, *falls.ravel()], 1e-30, None)), spectrum.offset
    )


def _unpacked(unknowns: np.ndarray, energies: int) -> Spectrum:
    shares, falls = np.split(np.exp(unknowns[:-1]), [energies + 1])
    *weights, scatter = (shares / shares.sum()).tolist()
    attenuations = falls.reshape(-1, energies)[:, ::-1].cumsum(1)[:, ::-1]
    return Spectrum(tuple(weights), tuple(map(tuple, attenuations)), scatter, float(unknowns[-1]))


def _derivatives(spectrum: Spectrum, paths: Tensor, arriving: Tensor) -> Tensor:
    """Return those of the readings with respect to each of the `_packed` unknowns."""
    single = [1] * (paths.ndim - 1)
    shares = paths.new_tensor([*spectrum.weights, spectrum.scatter]).view(-1, *single)
    by_shares = shares - torch.cat([arriving, 1 - arriving.sum(0, keepdim=True)])
    falls = paths.new_tensor(-np.diff(spectrum.attenuations, append=0)).view(len(paths), -1, *single)
    by_falls = falls * paths[:, None] * arriving.cumsum(0)
    return torch.cat([by_shares, by_falls.flatten(0, 1), torch.ones_like(paths[:1])])
