"""What a scanner does to line integrals: Beer's law, beam hardening and noise.

Noise is drawn on the CPU, so a seed gives the same noise on every device.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..arguments import as_float64, as_floating, as_tensor, check_count
from ..devices import moved


def beer_lambert(b: Tensor, photons: float | Tensor = 1.0) -> Tensor:
    """Return ``photons * exp(-b)``, the mean intensity behind the line integrals ``b``.

    ``photons`` is the open beam's intensity: a number, or a flat field that broadcasts against ``b``.

    Examples
    --------
    >>> beer_lambert(torch.tensor([0.0, math.log(2)]), 1000)
    tensor([1000.,  500.])
    """
    flat = as_tensor(photons)
    if not ((flat > 0) & flat.isfinite()).all():
        raise ValueError("photons is the open beam's intensity and must be positive and finite.")
    b = as_floating(b)
    return moved(photons, b.device) * torch.exp(-b)


def photon_counts(b: Tensor, photons: float | Tensor, *, seed: int = 0) -> Tensor:
    """Draw the Poisson counts that a detector reads behind ``b``, in the shape and dtype of ``b``.

    Examples
    --------
    >>> photon_counts(torch.tensor([50.0]), 1000)
    tensor([0.])
    """
    b = as_floating(b)
    mean = beer_lambert(b.detach().cpu().double(), as_float64(photons))
    if not (mean < 2.0**62).all():
        raise ValueError("b holds NaN or is so negative that the counts overflow. Pass finite line integrals.")
    return torch.poisson(mean, torch.Generator().manual_seed(seed)).to(b)


def add_poisson_noise(b: Tensor, photons: float | Tensor, *, seed: int = 0) -> Tensor:
    """Return the line integrals that a photon counter would measure: ``-log(counts / photons)``.

    Parameters
    ----------
    b : Tensor, (..., views, bins)
        Exact line integrals.
    photons : float or Tensor
        The mean count of a bin in the open beam. A ray's variance is about ``exp(b) / photons``. A ray that
        counts nothing is read as half a photon, so the result is finite.
    seed : int

    Examples
    --------
    >>> round(add_poisson_noise(torch.zeros(100, 100), 10_000).std().item(), 3)
    0.01
    """
    b = as_floating(b)
    flat = as_float64(photons)
    counts = photon_counts(b.cpu().double(), flat, seed=seed)
    return torch.log(flat / counts.clamp(min=0.5)).to(b)


def add_gaussian_noise(
    b: Tensor, *, sigma: float | None = None, relative: float | None = None, seed: int = 0, dims: int = 2
) -> Tensor:
    """Add white Gaussian noise. Give its size as either ``sigma`` or ``relative``.

    Parameters
    ----------
    b : Tensor, (..., views, bins)
    sigma : float, optional
        The standard deviation, in the unit of ``b``.
    relative : float, optional
        The standard deviation as a fraction of each sinogram's root mean square: 0.05 is "5% noise".
    seed : int
    dims : int
        How many axes one sinogram has, for ``relative``: 3 for a cone's (rows, views, bins).

    Examples
    --------
    >>> round(add_gaussian_noise(torch.full((100, 100), 2.0), relative=0.05).std().item(), 2)
    0.1
    """
    b = as_floating(b)
    size = relative if sigma is None else sigma
    if size is None or (sigma is not None and relative is not None):
        raise ValueError("give the size of the noise as either sigma= (absolute) or relative= (0.05 for 5%).")
    if not 0 <= size < math.inf:
        raise ValueError(f"the size of the noise must be zero or positive, got {size}.")
    noise = size * torch.randn(
        b.shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64, device="cpu"
    )
    if relative is not None:
        axes = tuple(range(-min(check_count("dims", dims), b.ndim), 0))
        noise *= b.detach().cpu().double().square().nanmean(axes, keepdim=True).sqrt()
    return b + noise.to(b)


def harden(b: Tensor, strength: float) -> Tensor:
    """Apply the beam hardening of a single material: ``log(1 + strength * b) / strength``.

    This is exact for a spectrum over which the attenuation has a gamma distribution, with the nominal attenuation
    as its mean and ``strength`` as its relative variance. Thin paths read as before and thick ones read low: with a
    strength of 0.3, a line integral of 2 loses 22%. For a given spectrum, or several materials, use `polychromatic`.

    Examples
    --------
    >>> harden(torch.tensor([0.0, 0.01, 2.0]), 0.3)
    tensor([0.0000, 0.0100, 1.5667])
    """
    if not 0 <= strength < math.inf:
        raise ValueError(f"strength must be zero or positive, got {strength}.")
    b = as_floating(b)
    return torch.log1p(strength * b) / strength if strength else b.clone()


def polychromatic(
    paths: Tensor,
    attenuations: Tensor | Sequence[Sequence[float]],
    spectrum: Tensor | Sequence[float],
    *,
    dims: int = 2,
) -> Tensor:
    """Return the ``-log`` of the transmission of a beam of several energies through several materials.

    Parameters
    ----------
    paths : Tensor, (..., materials, views, bins)
        The length of each ray inside each material: the projections of their masks.
    attenuations : (materials, energies)
        Attenuation per length.
    spectrum : (energies,)
        The open beam's signal at each energy, in any unit.
    dims : int
        How many axes follow the materials': 3 for a cone's (rows, views, bins).

    Returns
    -------
    Tensor, (..., views, bins)

    Examples
    --------
    >>> polychromatic(torch.tensor([[[0.0, 1.0, 2.0]]]), [[1.5, 0.5]], [1, 1]).abs()
    tensor([[0.0000, 0.8799, 1.5662]])
    """
    paths = as_floating(paths)
    mu, weights = (torch.as_tensor(given, dtype=paths.dtype, device=paths.device) for given in (attenuations, spectrum))
    materials = -1 - check_count("dims", dims, 2, 3)
    if paths.ndim <= dims or weights.ndim != 1 or mu.shape != (paths.shape[materials], len(weights)):
        data = "rows, views, bins" if dims == 3 else "views, bins"
        raise ValueError(
            f"expected paths (..., materials, {data}), attenuations (materials, energies) and a spectrum "
            f"(energies,), got {tuple(paths.shape)}, {tuple(mu.shape)} and {tuple(weights.shape)}."
        )
    if not ((weights >= 0).all() and 0 < weights.sum() < math.inf):
        raise ValueError("the spectrum must be finite, nowhere negative, and positive at some energy.")
    return -torch.logsumexp((weights / weights.sum()).log() - paths.movedim(materials, -1) @ mu, dim=-1)
