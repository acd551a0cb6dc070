"""Find the readings of dead and hot pixels."""

import torch
from torch import Tensor

from .profiles import MAD_TO_SIGMA, as_sinogram, contrast, is_mirrored, median_of_five, neighbours

_LEAST_HEIGHT = 0.05  # of the slice's contrast
_SIGMAS = 8
_REACH = 4


def find_outliers(sinogram: Tensor, *, axis: float | None = None) -> Tensor:
    """Return True for the readings of dead and hot pixels. `repair` fills them in.

    An outlier is at most two bins wide, and stands out from its view by far more than the noise around it. So does a
    thin wire, but that moves from bin to bin. A reading therefore counts only if its bin alone has many like it, or if
    it is much brighter than all around it, as when a stray photon hits the camera. This needs many views.

    Parameters
    ----------
    sinogram : Tensor, (..., views, bins)
        Line integrals, with the views in order of angle.
    axis : float, optional
        The bin of the rotation axis, by default the central one. What is symmetric about it, such as the wall of a
        tube, is taken for a part of the object.

    Returns
    -------
    bool Tensor, (..., views, bins)

    Examples
    --------
    >>> b = torch.linspace(0, 1, 32).repeat(60, 1)
    >>> b[:, 7] = 5.0
    >>> find_outliers(b).all(0).nonzero().tolist()
    [[7]]
    """
    sinogram = as_sinogram(sinogram).detach()
    n_views, n_bins = sinogram.shape[-2:]
    b = sinogram.reshape(-1, n_views, n_bins)
    if n_bins <= 2 * _REACH:
        return torch.zeros_like(sinogram, dtype=torch.bool)
    height = b - median_of_five(b)
    least = (_LEAST_HEIGHT * contrast(b)).maximum(1e-4 * b.abs().mean((1, 2), keepdim=True))
    tall = height.abs() > least
    places = tall.nonzero(as_tuple=True)
    spikes = torch.zeros_like(tall)
    spikes[places] = height[places].abs() > _SIGMAS * _noise_around(b, places)

    counts = spikes.sum(1, keepdim=True)
    third = neighbours(counts, _REACH).topk(3).values[..., -1]
    faulty = (counts >= max(5, n_views / 25)) & (counts > 8 * third)
    is_object = is_mirrored(faulty, (n_bins - 1) / 2 if axis is None else axis)
    # A pixel that fails in most views is not to be trusted in the others.
    persistent = faulty & ~is_object & (tall | (2 * counts > n_views))

    around = neighbours(b.mT, 1)[..., ::2].amin(-1).mT
    return (persistent | (spikes & (height < 0) & (around - b > -height / 2))).reshape(sinogram.shape)


def _noise_around(b: Tensor, places: tuple[Tensor, ...]) -> Tensor:
    """Return the deviation of the readings near some places. It grows with attenuation, and where there is detail."""
    roughness = b.diff(n=2).abs()
    steps = torch.arange(2 * _REACH + 1, device=b.device)
    sigmas = []
    for slices, views, bins in zip(*(index.split(2**15) for index in places), strict=True):
        rows = (views[:, None] + steps[::2] - _REACH).clamp(0, b.shape[1] - 1)
        # Twice as wide as high, so that a faulty pair of bins spoils less than half of it.
        columns = (bins[:, None] - 1 + 2 * (steps - _REACH)).clamp(0, b.shape[2] - 3)
        sigmas.append(roughness[slices[:, None, None], rows[:, :, None], columns[:, None]].flatten(1).median(1).values)
    return MAD_TO_SIGMA / 6**0.5 * torch.cat(sigmas)
