"""The misfit of fractions under a spectrum, and how the spectrum is refitted to them."""

import copy
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ...solvers.levels import extremes
from ..fractions import by_fractions, uncovered, visible
from ..spectrum import Spectrum
from .misfit import Misfit
from .scales import Scale

# Of the mean energy, and of the open beam: the three energies that a fit starts from, about those of a tube.
_ENERGIES = (0.6, 1.0, 1.6)
_ENERGY_WEIGHTS = (0.25, 0.45, 0.3)
# The power of the energy with which attenuation usually falls, in the lightest material and in a metal.
_POWERS = (0.5, 2.0)
# Times the lightest level: a material so dense is a metal.
_METAL = 10.0
# Of the open beam: the scatter that a fit starts from.
_FIRST_SCATTER = 0.003
# Gauss-Newton steps of one fit: the shapes change too much for more to pay.
_FIT_STEPS = 2
# Natural logarithms: how far a part of the spectrum usually strays, at most strays, and moves in one step.
_SPREAD = 1.0
_FURTHEST = 1.2
_MOST_CHANGE = 0.2
# Readings whose errors are independent, at most: those of a model are shared by many rays.
_INDEPENDENT = 100.0
# Of each unknown's curvature, added to it, since several energies can stand in for each other.
_DAMPING = 1e-4
# Of the step in the readings over three bins: the error that square pixels and a bin's mean make there.
_EDGE_ERROR = 0.08
# Times the mean square residual of the rays through the densest material, added to their variance.
_DISTRUST = 3.0
# Power iterations for the fractions' curvatures, at first and at each renewal, and the factor on their result.
_POWER_ITERATIONS = (8, 2)
_CURVATURE_MARGIN = 1.5
# Of the last eigenvector: the noise that is added to it, since a fraction may have grown.
_FRESH_NOISE = 0.1


def edge_weights(b: Tensor, weights: Tensor, noise: float, dims: int) -> Tensor:
    """Return the weights with the error that square pixels and a bin's mean of intensities make at steep edges."""
    low, high = extremes(b, 1)
    steps = (high - low).square()
    if dims == 3:
        low, high = extremes(b.movedim(-3, -1), 1)
        steps += (high - low).square().movedim(-1, -3)
    return weights / (1 + weights * steps * (_EDGE_ERROR / noise) ** 2)


class SpectralMisfit(Misfit):
    """The misfit of the readings that a `spectrum` gives for fractions, ``(chains, images, fractions, *grid)``.

    Steel attenuates forty times as much as plastic, so no one length of step serves both. `curvatures` bounds that of
    each fraction, near those that `measure` was last shown.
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
        return self.detected(self.spectrum.readings(self.A(visible(x, self._dims))))

    def gradient(self, x: Tensor) -> Tensor:
        x = x.clamp(0, 1)  # a negative path through metal would outweigh everything
        free = uncovered(x, self._dims)
        readings, arriving = self.spectrum.transmit(self.A(free * x.movedim(2, 0)))
        by_paths = self.spectrum.slopes(arriving).mul_(self.by_readings(readings))
        return by_fractions(self.A.T(by_paths), x, free, self._dims)

    def measure(self, x: Tensor, allowed: Tensor) -> Self:
        """Return the misfit with the longest steps near the fractions `x`, where those are `allowed` to lie."""
        measured, mask = copy.copy(self), allowed.amax(0).movedim(1, 0)
        paths = self.A(visible(x.mean(0), self._dims))
        readings, arriving = self.spectrum.transmit(paths)
        slopes, dense = self.spectrum.slopes(arriving), extremes((paths[-1] > 0).to(torch.uint8), 1)[1] * self.weights
        # Until the densest material fits, its rays would throw its errors into the lighter ones.
        variance = (dense * (self.detected(readings) - self.b).square()).sum() / dense.sum().clamp(min=1e-20)
        measured._root = (self.weights / (1 + dense * _DISTRUST * variance / self.noise**2)).sqrt()
        start = torch.randn(mask.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(x)
        modes = (self._modes + _FRESH_NOISE * start / start.flatten(2).norm(dim=2).mean()) * mask
        shape, sizes = (*mask.shape[:2], *[1] * self._dims), mask.new_ones(())
        for _ in range(_POWER_ITERATIONS[bool(self.curvatures)]):
            modes = modes / modes.flatten(2).norm(dim=2).clamp(min=1e-20).view(shape)
            modes = self.A.T(slopes * measured.weigh(slopes * self.A(modes))) * mask
            sizes = modes.flatten(2).norm(dim=2)
        largest = sizes.amax(1).clamp(min=1e-20)
        measured.curvatures = (_CURVATURE_MARGIN * largest.clamp(min=0.01 * largest[0])).tolist()
        measured._modes = modes / sizes.clamp(min=1e-20).view(shape)
        return measured

    def refitted(self, x: Tensor, usual: Spectrum) -> Self:
        """Return the misfit whose spectrum fits the fractions `x` better. What they leave open stays near `usual`."""
        paths, spectrum = self.A(visible(x, self._dims)), self.spectrum
        unknowns, home = _packed(spectrum), _packed(usual)
        for _ in range(_FIT_STEPS):
            readings, arriving = spectrum.transmit(paths)
            stacked = torch.cat([_derivatives(spectrum, paths, arriving), (self.b - self.detected(readings))[None]])
            products = (stacked.flatten(1).double() @ self.weigh(stacked).flatten(1).double().T).cpu().numpy()
            normal, right = products[:-1, :-1], products[:-1, -1]
            stiffness = max(self.noise**2, products[-1, -1] / _INDEPENDENT) / _SPREAD**2
            away = _away(unknowns, home, len(spectrum.weights))
            damping = _DAMPING * normal.diagonal() + stiffness
            change = np.linalg.solve(normal + np.diag(damping), right - stiffness * away)
            unknowns = unknowns + change / max(abs(change).max() / _MOST_CHANGE, 1)
            # Left free, a soft energy would grow without bound to imitate the edges of a pin.
            away = _away(unknowns, home, len(spectrum.weights))
            unknowns += np.where(abs(away) > _FURTHEST, np.sign(away) * _FURTHEST - away, 0)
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
    powers = np.interp(np.log(np.array(levels[1:]) / levels[1]), [0, np.log(_METAL)], _POWERS)
    attenuations = np.array(levels[1:])[:, None] * np.array(_ENERGIES) ** -powers[:, None]
    weights = np.array(_ENERGY_WEIGHTS) * (1 - _FIRST_SCATTER)
    return Spectrum(tuple(weights), tuple(map(tuple, attenuations)), _FIRST_SCATTER)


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
