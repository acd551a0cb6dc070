"""From counts to line integrals."""

import torch
from torch import Tensor

from ...arguments import as_floating


def flat_correct(counts: Tensor, flats: Tensor, darks: Tensor | None = None) -> Tensor:
    """Return the transmission ``(counts - dark) / (flat - dark)``, which is NaN where the flat is not above the dark.

    Parameters
    ----------
    counts : Tensor, (..., views, bins)
    flats, darks : Tensor, (..., frames, bins)
        Readings with the beam on and no object, and with the beam off. The frames are averaged.

    Examples
    --------
    >>> flat_correct(torch.tensor([[60, 10]]), flats=torch.tensor([[110, 10]]), darks=torch.tensor([[10, 10]]))
    tensor([[0.5000,    nan]])
    """
    counts = as_floating(counts)
    dark = 0.0 if darks is None else _beside(darks, counts).nanmean(-2, keepdim=True)
    span = _beside(flats, counts).nanmean(-2, keepdim=True) - dark
    return (counts - dark) / torch.where(span > 0, span, torch.nan)


def _beside(frames: Tensor, counts: Tensor) -> Tensor:
    frames = as_floating(frames)
    return frames if frames.device == counts.device else frames.to(counts.dtype).to(counts.device)


def minus_log(transmission: Tensor) -> Tensor:
    """Return the line integrals ``-log(transmission)``, with NaN where there is none. `repair` fills those in.

    Clipping instead would turn a dead pixel into the densest reading of the scan, and streak the whole slice.

    Examples
    --------
    >>> minus_log(torch.tensor([0.5, 0.0, -0.1]))
    tensor([0.6931,    nan,    nan])
    """
    return transmission.log().neg().nan_to_num(torch.nan, torch.nan, torch.nan)
