"""What a detector reads behind some materials. Gradients flow to the paths and to every parameter.

::

    passed  = Σₑ weights[e] exp(-Σₘ attenuations[m, e] paths[m])
    reading = -log(blurred(passed) + scatter × veil(passed))

Readings end in ``(views, bins)``, or with ``dims=3`` in ``(rows, views, bins)``. Widths count the detector's pixels.
"""

import math

import torch
from torch import Tensor

VEIL_WIDTH = 1 / 8  # of the detector's width: single scatter spreads about as far, and its exact shape hardly shows
DARKEST = 60.0  # an exponent; float32 ends at about exp(-87)
_BRIGHTEST = -3.0  # a path may be negative while a descent overshoots


def expected_readings(
    paths: Tensor,
    attenuations: Tensor,
    weights: Tensor,
    *,
    blur: Tensor | float = 0.0,
    scatter: Tensor | float = 0.0,
    dims: int = 2,
) -> Tensor:
    """Return the readings of rays that run so far through each material.

    Parameters
    ----------
    paths : Tensor, ``(materials, ..., *data shape)``
    attenuations : Tensor, ``(materials, energies)``
        Per length.
    weights : Tensor, ``(energies,)``
        Each energy's share of the open beam.
    blur : float or Tensor
        The standard deviation of the detector's response to a point.
    scatter : float or Tensor
        The share of the photons that the object stops which reach the detector as a `veil`.
    dims : int
        How many axes the data have.

    Examples
    --------
    >>> paths, two_energies = torch.tensor([[[0.0, 0.0, 2.0, 2.0]]]), torch.tensor([[1.5, 0.5]])
    >>> expected_readings(paths, two_energies, torch.tensor([0.5, 0.5]), blur=0.5).abs().round(decimals=2)
    tensor([[0.0000, 0.1000, 1.1800, 1.5700]])
    """
    passed = blurred(transmitted(paths, attenuations, weights).sum(0), blur, dims)
    if isinstance(scatter, Tensor) or scatter:
        passed = passed + scatter * veil(passed, dims)
    return -passed.clamp(min=math.exp(-DARKEST)).log()


def transmitted(paths: Tensor, attenuations: Tensor, weights: Tensor) -> Tensor:
    """Return the share of the open beam that passes at each energy: ``(materials, ...)`` to ``(energies, ...)``."""
    exponents = (attenuations.T @ paths.reshape(len(paths), -1)).clamp(_BRIGHTEST, DARKEST)
    return (weights[:, None] * (-exponents).exp()).view(-1, *paths.shape[1:])


def veil(passed: Tensor, dims: int) -> Tensor:
    """Return the light that the object stops, spread widely over the detector."""
    return blurred(1 - passed, VEIL_WIDTH * passed.shape[-1], dims)


def blurred(light: Tensor, width: Tensor | float, dims: int) -> Tensor:
    """Return each view under a Gaussian blur of this standard deviation. It is its own adjoint, and keeps the sum."""
    if not isinstance(width, Tensor) and not width:
        return light
    rows = blur_matrix(light.shape[-3], width).to(light) if dims == 3 else None
    return along_the_detector(light, blur_matrix(light.shape[-1], width).to(light), rows)


def along_the_detector(values: Tensor, bins: Tensor, rows: Tensor | None = None) -> Tensor:
    """Apply a symmetric matrix along the bins of each view, and another along its rows."""
    values = values @ bins
    return values if rows is None else (rows @ values.flatten(-2)).view(values.shape)


def blur_matrix(size: int, width: Tensor | float) -> Tensor:
    """Return the symmetric matrix that blurs so many pixels, with mirrors at both ends, in float64 on the CPU.

    It stands for passes of three taps. So it is nowhere negative and has the variance ``width²`` however small that
    is, which a sampled Gaussian has not.
    """
    variance = torch.as_tensor(width, device="cpu").double().square()
    passes = max(math.ceil(3 * float(variance.detach())), 1)  # a third of a pixel² each gives a Gaussian's kurtosis
    places = torch.arange(size + 1, device="cpu")
    response = (1 - variance / passes * (1 - (places.double() * math.pi / size).cos())) ** passes
    taps, places = torch.fft.irfft(response, 2 * size), places[:-1]
    taps = taps * (taps > 1e-14)  # what is left of a zero would be slow to multiply by
    return taps[(places[:, None] - places).abs()] + taps[places[:, None] + places + 1]
