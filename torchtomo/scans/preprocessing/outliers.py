"""Find the readings of dead and hot pixels."""

import math

import torch
from torch import Tensor

from ...solvers.noise import median, roughness
from .profiles import as_sinogram, contrast, heights, is_mirrored, neighbours, symmetry_axes

_LEAST_HEIGHT = 0.05  # of the slice's contrast
_LEAST_OF_STEP = 1 / 3  # of the larger step to a neighbour, by which an outlier stands out
_SIGMAS = 8
_REACH = 4


def find_outliers(sinogram: Tensor, *, axis: float | None = None) -> Tensor:
    """Return True for the readings of dead and hot pixels. `repair` fills them in.

    An outlier is at most two bins wide, and stands out from its view by far more than the noise around it. So does a
    thin wire, but that moves from bin to bin. A bin counts as a whole if it alone has many outliers, and one reading if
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
    height = heights(b)
    least = _least_height(b)
    tall = height.abs() > least
    places = tall.nonzero(as_tuple=True)
    spikes = torch.zeros_like(tall)
    spikes[places] = height[places].abs() > _SIGMAS * _noise_around(b, places)

    counts, tall_counts = spikes.sum(1, keepdim=True), tall.sum(1, keepdim=True)
    flickers = (counts >= max(5, n_views / 25)) & (counts > 8 * _usual(counts)) & (counts > 2 * _usual(tall_counts))
    is_dead, stands_out = _steady(b, least)
    is_object = is_mirrored(flickers | stands_out, symmetry_axes(b, axis))
    # A pixel that fails in many views is not to be trusted in the others.
    found = _without_corners(b, ~is_object & (is_dead | flickers)).expand_as(b).clone()

    places = (spikes & ~found & (height < -3 * least)).nonzero(as_tuple=True)
    found[places] = _is_alone(b, height.masked_fill(found, 0), places)
    return found.reshape(sinogram.shape)


def find_dead(b: Tensor, axis: float) -> Tensor:
    """Return True for bins that are outliers in most views, ``(slices, 1, bins)``, judging by a few of them."""
    few = b.detach()[:, :: max(1, b.shape[1] // 16)].float()
    is_dead, stands_out = _steady(few, _least_height(few))
    return _without_corners(few, is_dead & ~is_mirrored(stands_out, symmetry_axes(few, axis)))


def _without_corners(b: Tensor, marked: Tensor) -> Tensor:
    """Unmark the bins that stand out only as the corner of a step does, such as the border of a wide stripe."""
    if not marked.any():
        return marked
    rises = torch.nn.functional.pad(b.diff().abs_(), (1, 1))
    height, step = heights(b).abs_(), rises[..., 1:].maximum(rises[..., :-1])
    return marked & (height.square().sum(1, keepdim=True) > _LEAST_OF_STEP * (height * step).sum(1, keepdim=True))


def _least_height(b: Tensor) -> Tensor:
    return (_LEAST_HEIGHT * contrast(b)).maximum(1e-4 * b.abs().mean((1, 2), keepdim=True))


def _steady(b: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """Tell which bins are far off in most views while those around them are not, and which are off at all."""
    few = b[:, :: max(1, b.shape[1] // 32)]
    typical = median(heights(few).abs(), 1, keepdim=True)
    return (typical > least) & (typical > 8 * _usual(typical)), typical > least / 2


def _usual(values: Tensor) -> Tensor:
    """Return the third highest value near each bin, which is that of a sound one even beside a faulty pair."""
    return neighbours(values, _REACH).topk(3).values[..., -1]


def _is_alone(b: Tensor, height: Tensor, places: tuple[Tensor, ...]) -> Tensor:
    """Tell which bright readings have nothing like them nearby. A crack shows in the views before and after, too."""
    slices, views, bins = places
    n_views, n_bins = b.shape[1:]
    reach = min(2 * _REACH + round(n_bins * math.pi / 2 / n_views), 64)  # how far a detail moves from view to view
    steps = torch.arange(-reach, reach + 1, device=b.device)
    columns, depth = (bins[:, None] + steps).clamp(0, n_bins - 1), -height[places]
    is_other = (columns - bins[:, None]).abs() > 1
    alone = (height[slices[:, None], views[:, None], columns].abs() * is_other).amax(1) < depth / 3
    for other in (views - 1).abs().clamp(max=n_views - 1), n_views - 1 - (n_views - 2 - views).abs():
        alone &= height[slices[:, None], other[:, None], columns].abs().amax(1) < depth / 3
        alone &= b[slices, other, bins] - b[places] > depth / 2
    return alone


def _noise_around(b: Tensor, places: tuple[Tensor, ...]) -> Tensor:
    """Return the deviation of the readings near some places. It grows with attenuation, and where there is detail."""
    sizes = roughness(b)
    steps = torch.arange(2 * _REACH + 1, device=b.device)
    sigmas = []
    for slices, views, bins in zip(*(index.split(2**15) for index in places), strict=True):
        rows = (views[:, None] + steps[::2] - _REACH).clamp(0, b.shape[1] - 1)
        # Twice as wide as high, so that a faulty pair of bins spoils less than half of it.
        columns = (bins[:, None] + 2 * (steps - _REACH)).clamp(1, b.shape[2] - 2)
        sigmas.append(median(sizes[slices[:, None, None], rows[:, :, None], columns[:, None]].flatten(1), 1))
    return torch.cat(sigmas)
