"""Estimate the offset that each bin keeps throughout a scan, from fine to wide.

The views are averaged in sectors, and each sector's profile is split into bands of detail. In each band, what the
sectors share is a stripe, as far as it exceeds what the object could have left there: Wiener's filter, with the
object's part read from how the sectors differ, and from what is also found across the axis. In air that part is next to
nothing, so stripes of any width go; inside the object only those go that stand out from its details.
"""

import torch
from torch import Tensor

from ....solvers.noise import median
from ..profiles import MAD_TO_SIGMA, mirrored

SECTORS = 12

_WIDEST = 1 / 16  # of the detector: the spacing of the last band's filter
_FINE = 2  # bins: the spacing up to which an axis is not known well enough to compare signs across it
_INDEPENDENT = 4  # sectors, in effect, since neighbours see the object alike
_STRONG = 9  # times the object's variance: a stripe beyond this goes, whatever is usual for the detector
_CERTAIN = 60  # times the object's variance
_MIRRORED_BY_CHANCE = 6  # times the usual stripe's variance
_FINER_OVER_COARSER = 1.5  # a round edge shows in the coarser bands too, which bounds its part in a finer one
_LEAST_HEIGHT = 0.001  # of the contrast


def steady_stripes(b: Tensor, scale: Tensor, axes: Tensor) -> tuple[Tensor, Tensor]:
    """Return each bin's offset, (slices, 1, bins), and for each slice whether any offset is beyond doubt."""
    sectors = b.tensor_split(SECTORS, -2)
    profiles = torch.stack([sector.mean(-2) for sector in sectors], -2)
    n_bins, tiny = b.shape[-1], (1e-5 * scale).square() + 1e-18
    bands, spacing = [], 1
    while spacing <= max(2, _WIDEST * n_bins):
        smooth = _smoothed(profiles, spacing)
        bands.append((spacing, *_shared(profiles - smooth, spacing, tiny)))
        profiles, spacing = smooth, 2 * spacing

    stripes, is_certain, usual = torch.zeros_like(profiles[:, :1]), torch.zeros_like(scale).bool(), None
    rounds = _round_parts(bands, axes)
    for (spacing, shared, doubt), round_part in zip(bands, rounds, strict=True):
        energy = _nearby(shared.square(), spacing)
        # The bins that the object disturbs least show how large this detector's stripes are.
        calmest = doubt.topk(n_bins // 4, largest=False).indices
        found = (MAD_TO_SIGMA * median(shared.abs().gather(-1, calmest), -1, keepdim=True)).square()
        usual = found if usual is None else found.minimum(usual)
        doubt = doubt + (round_part - _MIRRORED_BY_CHANCE * usual).relu()
        trust = (usual / (usual + doubt + tiny)).maximum(1 - _STRONG * doubt / (energy + tiny))
        stripes = stripes + trust * shared
        # Among many bins, the sectors of some agree by chance.
        doubt = doubt.maximum(doubt.gather(-1, calmest).mean(-1, keepdim=True))
        is_certain |= (energy > _CERTAIN * doubt + (_LEAST_HEIGHT * scale).square()).any(-1, keepdim=True)
    return stripes, is_certain.flatten()


def _round_parts(bands: list[tuple[int, Tensor, Tensor]], axes: Tensor) -> list[Tensor]:
    """Return the energy in each band that is also found across the axis, as that of a tube is.

    Where the other side is off the detector, as with an axis near one end, all of it may be.
    """
    parts: list[Tensor] = []
    is_alone = mirrored(torch.ones_like(bands[0][1]), axes[:, :1]) == 0
    for spacing, shared, _ in reversed(bands):
        energy = _nearby(shared.square(), spacing)
        if spacing <= _FINE:
            part = mirrored(_widened(energy, 1), axes).amax(1, keepdim=True).minimum(energy)
        else:
            across = mirrored(shared, axes)
            common = (shared * across).relu().minimum(across.square()).minimum(shared.square())
            part = 2 * _nearby(common, spacing).amax(1, keepdim=True)
        part = energy.where(is_alone, part)
        if parts:
            part = part.minimum(_FINER_OVER_COARSER * _widened(parts[0], spacing))
        parts.insert(0, part)
    return parts


def _shared(details: Tensor, spacing: int, tiny: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean over the sectors, those with the least of their own counting most, and its variance."""
    shared = details.sort(-2).values[:, SECTORS // 2 - 1 : SECTORS // 2 + 1].mean(-2, keepdim=True)
    own = _nearby((details - shared).square(), spacing)
    # Without a floor, a sector that agrees by chance would decide alone.
    weights = 1 / (own + own.sort(-2).values.narrow(-2, SECTORS // 3 - 1, 1) + tiny)
    total = weights.sum(-2, keepdim=True)
    return (weights * details).sum(-2, keepdim=True) / total, SECTORS / _INDEPENDENT / 2 / total


def _smoothed(values: Tensor, spacing: int) -> Tensor:
    """Filter the bins so that cubics pass unchanged, as in Savitzky and Golay's filter. Slopes go on past the ends."""
    reach, n_bins = 2 * spacing, values.shape[-1]
    before = 2 * values[..., :1] - values[..., 1 : reach + 1].flip(-1)
    after = 2 * values[..., -1:] - values[..., -reach - 1 : -1].flip(-1)
    a, b, c, d, e = torch.cat([before, values, after], -1).unfold(-1, n_bins, spacing).unbind(-2)
    return (10 * c + 4 * (b + d) - (a + e)) / 16


def _nearby(values: Tensor, spacing: int) -> Tensor:
    """Return the mean over the bins that one detail of a band spans."""
    for step in (max(1, spacing // 2), spacing):
        padded = torch.nn.functional.pad(values, (step, step), "reflect")
        values = (padded[..., : -2 * step] + values + padded[..., 2 * step :]) / 3
    return values


def _widened(values: Tensor, reach: int) -> Tensor:
    return torch.nn.functional.max_pool1d(values, 2 * reach + 1, 1, reach)
