"""What the detector reads behind a part: a spectrum of a few energies, blur and scatter.

::

    stopped   = blur(1 - Σₑ weights[e] exp(-Σₘ attenuations[m, e] paths[m]))
    intensity = gain × (1 - stopped + Σₖ scatter[k] × veilₖ(stopped))

The veils are ever wider blurs. The first is none at all, so that the others can also be a detector's glare.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import softmax

from ..simulation.physics import transmitted
from .views import spread

_ENERGY_STEP = 1.3  # in units of a material's `hardening`
_GLARE = 3.5  # pixels
_VEILS = (1 / 20, 1 / 7)  # of the detector's longer side
N_VEILS = 2 + len(_VEILS)
_CORRECTIONS = 5
VERSION = 1


@dataclass(frozen=True)
class Physics:
    """The constants of a scanner and a part's materials, which the parts of a batch share.

    Attributes
    ----------
    attenuation : tuple of float
        Each body's, at the middle energy, per unit of length.
    hardening : tuple of float
        The logarithm of each body's attenuation falls by 1.3 times this from one energy to the next.
    weights : tuple of float
        The shares of the open beam, for three or more energies.
    blur : float
        The standard deviation of the detector's response, in its pixels.
    scatter : tuple of float
        The shares of the stopped photons that come back unblurred, as glare, and as two wide veils.

    Examples
    --------
    >>> physics = Physics((0.08,), blur=0.5)
    >>> Physics.from_dict(physics.to_dict()) == physics
    True
    """

    attenuation: tuple[float, ...]
    hardening: tuple[float, ...] = (0.35,)
    weights: tuple[float, ...] = (0.03, 0.24, 0.46, 0.24, 0.03)
    blur: float = 0.7
    scatter: tuple[float, ...] = (0.0,) * N_VEILS

    def __post_init__(self) -> None:
        sizes = {"attenuation": len(self.attenuation), "hardening": len(self.attenuation)}
        for name, size in (sizes | {"weights": max(len(self.weights), 3), "scatter": N_VEILS}).items():
            values = np.array(getattr(self, name), float)
            if values.shape not in ((1,), (size,)) or not np.isfinite(values).all():
                raise ValueError(f"a calibration's {name} must be {size} finite numbers, but is {values}.")
            object.__setattr__(self, name, tuple(np.broadcast_to(values, size).tolist()))
        if not (min(self.attenuation + self.weights) > 0 and 0 <= self.blur < 100):
            raise ValueError("a calibration's attenuation and weights must be positive, and its blur a few pixels.")

    def to_dict(self) -> dict[str, Any]:
        """Return plain values, as for JSON."""
        return {"version": VERSION} | {name: np.array(value).tolist() for name, value in asdict(self).items()}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Physics":
        """Return what `to_dict` stored."""
        if values.get("version") != VERSION:
            raise ValueError(f"this is no inspection's calibration of version {VERSION}. Take one from an Inspection.")
        try:
            return cls(**{name: value for name, value in values.items() if name != "version"})
        except TypeError as error:
            raise ValueError(f"the calibration is damaged: {error}") from None


class Response:
    """The physics as a vector of `values` to fit, with lengths in pixels, and their prior.

    They are each body's log attenuation and hardening, the logits of the energies beside the middle one, the blur's
    variance, and the scatter. A calibration that `is_known` holds them closely, but for the attenuation, which a tube's
    drift changes.
    """

    def __init__(self, physics: Physics, pixel: float, is_known: bool) -> None:
        count, weights = len(physics.attenuation), np.array(physics.weights)
        self._middle = len(weights) // 2
        self._energies = _ENERGY_STEP * (self._middle - np.arange(len(weights)))
        logits = np.delete(np.log(weights / weights[self._middle]), self._middle)
        parts = np.log(np.multiply(physics.attenuation, pixel)), physics.hardening, logits
        self.values = np.concatenate([*parts, [physics.blur**2], physics.scatter])
        self.expected, self.n_bodies, self.pixel = self.values.copy(), count, pixel
        sizes = [count, count, len(logits), 1, N_VEILS]
        self.spreads = np.repeat([0.5, 0.02, 0.02, 0.1, 0.003] if is_known else [2, 0.3, 0.5, 2, 0.05], sizes)
        self._longest = np.repeat([0.7, 0.25, 0.5], sizes[:3])

    @property
    def attenuations(self) -> np.ndarray:
        """(bodies, energies), per pixel."""
        logs, hardening = self.values[: 2 * self.n_bodies].reshape(2, -1, 1)
        return np.exp(logs + hardening * self._energies).astype(np.float32)

    @property
    def weights(self) -> np.ndarray:
        return softmax(np.insert(self.values[2 * self.n_bodies : -N_VEILS - 1], self._middle, 0)).astype(np.float32)

    @property
    def blur_variance(self) -> float:
        return float(self.values[-N_VEILS - 1])

    @property
    def scatter(self) -> np.ndarray:
        return self.values[-N_VEILS:].astype(np.float32)

    def physics(self) -> Physics:
        logs, hardening = self.values[: 2 * self.n_bodies].reshape(2, -1)
        attenuation, blur = tuple(np.exp(logs) / self.pixel), self.blur_variance**0.5
        return Physics(attenuation, tuple(hardening), tuple(self.weights), blur, tuple(self.scatter))

    def advance(self, step: np.ndarray, paths: np.ndarray) -> None:
        """Take a step, and then make the spectrum pass what the slopes promised of some rays, (bodies, rays).

        Many spectra give nearly one curve. They lie along a bent valley, which a straight step would leave.
        """
        slopes = self.spectral_slopes(paths)
        promised, count = self.passed(paths).sum(0) + step[: len(slopes)] @ slopes, len(slopes)
        self._move(step)
        weights = 1e4 / len(promised) / (promised.clip(0) + 0.01)
        for _ in range(_CORRECTIONS):
            slopes, change = self.spectral_slopes(paths).astype(float), np.zeros_like(step)
            normal = (slopes * weights) @ slopes.T + np.diag(1e-3 * self.spreads[:count] ** -2.0)
            change[:count] = np.linalg.solve(normal, (slopes * weights) @ (promised - self.passed(paths).sum(0)))
            self._move(change)

    def _move(self, step: np.ndarray) -> None:
        """Shorten the spectrum's step to what its slopes can vouch for. The rest is linear."""
        count = len(self._longest)
        self.values = self.values + np.append(
            step[:count] / max(1.0, abs(step[:count] / self._longest).max()), step[count:]
        )
        self.values[-N_VEILS - 1] = np.clip(self.blur_variance, 0, 25)

    def passed(self, paths: np.ndarray) -> np.ndarray:
        """Return the share of the open beam that passes at each energy: (bodies, ...) to (energies, ...)."""
        return transmitted(*map(torch.from_numpy, (paths, self.attenuations, self.weights))).numpy()

    def spectral_slopes(self, paths: np.ndarray) -> np.ndarray:
        """Return the slopes of the share that passes by the values before the blur: (bodies, ...) to (values, ...)."""
        passed, attenuations = self.passed(paths), self.attenuations
        by_bodies = [-paths * np.tensordot(attenuations * by, passed, 1) for by in (1, self._energies.astype("f4"))]
        by_weights = passed - np.multiply.outer(self.weights, passed.sum(0))
        return np.concatenate([*by_bodies, np.delete(by_weights, self._middle, 0)])

    def fit_spectrum(self, paths: np.ndarray, intensities: np.ndarray) -> None:
        """Fit the attenuation and hardening alone, roughly, to some rays: (bodies, rays) and (rays,)."""
        for _ in range(8):
            slopes, left = self.spectral_slopes(paths).astype(float), intensities - self.passed(paths).sum(0)
            count, weight = len(slopes), 100 / max(left @ left, 1e-12)  # as if a hundred rays were independent
            stiffness, step = self.spreads[:count] ** -2.0, np.zeros_like(self.values)
            right = weight * slopes @ left + stiffness * (self.expected - self.values)[:count]
            step[:count] = np.linalg.solve(weight * slopes @ slopes.T + np.diag(stiffness), right)
            self._move(step)


def veils(stopped: np.ndarray) -> np.ndarray:
    """Return (veils, ...) for images of the share of the beam that is stopped."""
    widths = [_GLARE, *(max(share * max(stopped.shape[-2:]), _GLARE) for share in _VEILS)]
    return np.stack([stopped, *(spread(stopped, width) for width in widths)])
