"""Modulation transfer functions (MTF), with frequencies in cycles per length.

They follow Konovalov and Vlasov, "Spatial resolution analysis for few-views discrete tomography based on MART-AP
algorithm". The MTF of a whole system is the product of `blur_mtf` and `gap_mtf`.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ..arguments import as_tensor
from ..geometry import Grid

_SAMPLES = 64


def blur_mtf(
    frequencies: Tensor, *, aperture: float, focal_spot: float = 0.0, sampling: float = 0.0, magnification: float = 1.0
) -> Tensor:
    """Return the contrast that a scanner's blur leaves at each frequency in the object.

    Parameters
    ----------
    frequencies : Tensor of any shape
    aperture, focal_spot, sampling : float
        The widths of a detector element and of the source, and the distance between samples on the detector.
    magnification : float
        From the object to the detector.

    Examples
    --------
    >>> mtf = blur_mtf(torch.tensor(1.19), aperture=0.75, focal_spot=1.0, sampling=0.75, magnification=1.5)
    >>> round(mtf.item(), 3)
    0.199
    """
    if not (aperture >= 0 and focal_spot >= 0 and sampling >= 0 and magnification >= 1):
        raise ValueError("aperture, focal_spot and sampling must not be negative, nor the magnification under 1.")
    v = as_tensor(frequencies) / magnification
    return (
        torch.sinc(aperture * v) * torch.sinc(focal_spot * (magnification - 1) * v) * torch.sinc(sampling * v)
    ).abs()


def gap_mtf(image: Tensor, grid: Grid, frequencies: Tensor, *, radius: float = 50.0) -> Tensor:
    """Measure a method's MTF on its reconstruction of `torchtomo.simulation.shells`.

    A gap of width ``w`` between the shells stands for the frequency ``1 / (2 w)``. Along the radius where the gap
    has that width, the contrast is the depth of the trough relative to the lower of the two peaks beside it, from
    0 to 1. The image is interpolated bilinearly, and the two sides of the point of contact are averaged.

    Parameters
    ----------
    image : Tensor, (..., rows, cols)
    grid : Grid
    frequencies : Tensor, (n,)
        From ``1.25 / radius`` up, which is the widest gap.
    radius : float
        As given to ``shells``.

    Returns
    -------
    Tensor, (..., n)

    Examples
    --------
    >>> from torchtomo.simulation import shells
    >>> grid = Grid((240, 240), pixel_size=0.5)
    >>> gap_mtf(shells().image(grid), grid, torch.tensor([0.1, 0.3]))
    tensor([1., 1.])
    """
    image, v = as_tensor(image), as_tensor(frequencies).cpu().double()
    if grid.ndim != 2:
        raise ValueError(f"the shells lie in a plane, but the grid has shape {grid.shape}. Pass that of one slice.")
    if image.shape[-2:] != grid.shape:
        raise ValueError(f"the image has shape {tuple(image.shape)}, but the grid has {grid.shape} pixels.")
    height, width = grid.extent
    x, y = grid.centre
    if not 0 < 1.8 * radius <= min(height - 2 * abs(y), width - 2 * abs(x)):
        raise ValueError(f"shells of radius {radius:g} do not fit a grid of {height:g} × {width:g}. Pass their radius.")
    if v.ndim != 1 or not (v * radius >= 1.25 - 1e-6).all():
        raise ValueError(f"frequencies must be a list of values from {1.25 / radius:g} up, which is the widest gap.")
    outer, inner, shift, half_wall = 0.8 * radius, 0.6 * radius, 0.2 * radius, 0.1 * radius
    # The gap runs from `start` to `outer`, along the radius whose angle the law of cosines gives.
    start = outer - 1 / (2 * v)
    angle = ((start**2 + shift**2 - inner**2) / (2 * start * shift)).clamp(-1, 1).acos()
    angle = torch.stack([angle, -angle])[..., None]
    steps = torch.linspace(0, 1, _SAMPLES, dtype=torch.float64, device="cpu")
    images = image.reshape(1, -1, *grid.shape).to(torch.promote_types(image.dtype, torch.float32))

    def profile(first: Tensor, length: Tensor | float) -> Tensor:
        r = first[:, None] + length * steps
        points = torch.stack([2 * (r * angle.cos() - x) / width, -2 * (r * angle.sin() - y) / height], dim=-1)
        values = grid_sample(images, points.reshape(1, -1, _SAMPLES, 2).to(images), align_corners=False)
        return values.reshape(*image.shape[:-2], 2, len(v), _SAMPLES)

    trough = profile(start, (outer - start)[:, None]).amin(-1)
    inner_peak, outer_peak = profile(start, -half_wall), profile(torch.full_like(v, outer), half_wall)
    peak = torch.minimum(inner_peak.amax(-1), outer_peak.amax(-1))
    return torch.where(peak <= 0, 0, 1 - trough / peak).clamp(0, 1).mean(-2)


def resolution_limit(frequencies: Tensor, mtf: Tensor, *, contrast: float = 0.2) -> Tensor:
    """Return the frequency at which an MTF first falls below ``contrast``, by linear interpolation.

    The finest detail that is resolved measures ``1 / (2 * limit)``.

    Parameters
    ----------
    frequencies : Tensor, (n,)
        Ascending.
    mtf : Tensor, (..., n)
    contrast : float
        The default is the Foucault-Rayleigh criterion.

    Returns
    -------
    Tensor, (...)
        Infinite for a curve that never falls that low, and NaN for one that starts below it.

    Examples
    --------
    >>> resolution_limit(torch.tensor([0.0, 1.0, 2.0]), torch.tensor([1.0, 0.4, 0.0]))
    tensor(1.5000)
    """
    mtf = as_tensor(mtf)
    mtf = mtf.to(torch.promote_types(mtf.dtype, torch.float32))
    v = as_tensor(frequencies).to(mtf)
    if v.ndim != 1 or len(v) < 2 or mtf.shape[-1:] != v.shape or not (v.diff() > 0).all():
        raise ValueError(
            "expected two or more ascending frequencies and an MTF with a value for each, "
            f"got shapes {tuple(v.shape)} and {tuple(mtf.shape)}."
        )
    below = ~(mtf >= contrast)
    after = below.int().argmax(-1, keepdim=True)
    before = (after - 1).clamp(min=0)
    high, low = mtf.gather(-1, before), mtf.gather(-1, after)
    limit = torch.lerp(v[before], v[after], (high - contrast) / (high - low)).squeeze(-1)
    return limit.where(below.any(-1), math.inf).where(~below[..., 0], math.nan)
