"""Remove the stripes of a sinogram, which become rings in its image."""

import torch
from torch import Tensor

from .profiles import MAD_TO_SIGMA, as_sinogram, contrast, heights, is_mirrored, neighbours

SECTORS = 12

_REACH = 7
_SIGMAS = 8
_LEAST_HEIGHT = 0.001  # of the slice's contrast


def remove_rings(sinogram: Tensor, *, axis: float | None = None) -> Tensor:
    """Subtract from each bin the offset from its neighbours that it keeps throughout the scan.

    The views are averaged in 12 sectors. A bin's offset is the median over the sectors of its distance from a parabola
    through the 15 bins around it, and shrinks to zero where the sectors disagree. Wider stripes stay.

    Parameters
    ----------
    sinogram : Tensor, (..., views, bins)
        Line integrals over at least half a turn, with the views in order of angle.
    axis : float, optional
        The bin of the rotation axis, by default the central one. Strong stripes that are symmetric about it belong to
        a round object on the axis, and are kept.

    Examples
    --------
    >>> b = torch.zeros(60, 64)
    >>> b[:, 20] = 0.1
    >>> remove_rings(b).abs().max() < 0.02
    tensor(True)
    """
    sinogram = as_sinogram(sinogram)
    return sinogram - _stripes(sinogram, axis)[0]


def ring_strength(sample: Tensor, axis: float) -> tuple[float, bool]:
    """Return the root mean square of a sample's stripes, and whether any of them is beyond doubt."""
    stripes, error = _stripes(sample, axis)
    profile = sample.mean(-2, keepdim=True)
    # Unlike a stripe, an edge that stays in one bin survives a running median.
    is_narrow = heights(profile) * stripes.sign() > stripes.abs() / 2
    is_tall = stripes.abs() > (_SIGMAS * error).maximum(_LEAST_HEIGHT * contrast(sample).max())
    return stripes.square().mean().sqrt().item(), bool((is_narrow & is_tall).any())


def _stripes(sinogram: Tensor, axis: float | None) -> tuple[Tensor, Tensor]:
    """Return each bin's offset and its standard error, both ``(..., 1, bins)``."""
    n_views, n_bins = sinogram.shape[-2:]
    if n_views < SECTORS or n_bins <= 2 * _REACH:
        raise ValueError(
            f"removing rings needs at least {SECTORS} views of {2 * _REACH + 1} bins, but there are {n_views} of "
            f"{n_bins}. With so few, a stripe cannot be told from the object."
        )
    means = torch.stack([sector.mean(-2) for sector in sinogram.tensor_split(SECTORS, -2)], -2)
    ranked = (means - _parabolas(means)).sort(-2).values
    stripes = ranked[..., SECTORS // 2 - 1 : SECTORS // 2 + 1, :].mean(-2, keepdim=True)
    # The second and the second last of 12 normal values lie 2.23 deviations apart; their median has an error of 0.34.
    error = (ranked[..., -2:-1, :] - ranked[..., 1:2, :]) * (0.34 / 2.23)
    error = error.maximum(neighbours(error, 2).mean(-1))

    # The bins that the object disturbs least show how large this detector's stripes are.
    size = stripes.abs()
    calmest = error.topk(n_bins // 4, largest=False).indices
    usual = MAD_TO_SIGMA * size.gather(-1, calmest).median(-1, keepdim=True).values
    tiny = torch.finfo(size.dtype).tiny
    trust = usual.square() / (usual.square() + error.square() + tiny)
    trust = trust.maximum(1 - (4 * error).square() / (size.square() + tiny))

    span = means.amax((-2, -1), True) - means.amin((-2, -1), True)
    strong = size > (4 * usual.maximum(error)).maximum(_LEAST_HEIGHT / 2 * span)
    is_object = neighbours(strong & is_mirrored(strong, (n_bins - 1) / 2 if axis is None else axis), _REACH).any(-1)
    return stripes * trust * ~is_object, error


def _parabolas(values: Tensor) -> Tensor:
    """Return the value at each bin of the parabola that fits the bins around it (Savitzky and Golay's filter)."""
    powers = torch.arange(-_REACH, _REACH + 1.0, dtype=torch.float64)[:, None] ** torch.arange(3)
    fit = (powers @ powers.pinverse()).to(values)
    windows = values.unfold(-1, len(fit), 1)
    inner = (windows * fit[_REACH]).sum(-1)
    return torch.cat([windows[..., 0, :] @ fit[:, :_REACH], inner, windows[..., -1, :] @ fit[:, _REACH + 1 :]], -1)
