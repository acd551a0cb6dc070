"""A grey-valued image with nothing to tune: FBP where the views suffice, and otherwise TV with a tested weight."""

import math
from typing import Any

import torch
from torch import Tensor

from ...geometry import FanBeam, ParallelBeam
from ...geometry.values import as_float
from ...monitoring import Callbacks
from ...operators import Projector
from ...solvers.checks import check_choice, check_readings
from ...solvers.fbp import fbp
from ...solvers.tv import tv, tv_weight
from .selection import lowest_point

_VIEWS_PER_PIXEL = 0.25  # of the image's width: FBP's streaks are faint from here on
_WIDEST_GAP = math.radians(10)
_FACTORS = (0.125, 0.5, 2.0, 8.0)  # on the weight that the noise suggests
_HELD_OUT = 0.1  # of the rays
_RUN = 4  # neighbouring bins share their noise, so they are held out together


def grey_method(A: Projector) -> str:
    """Return "fbp" if the scan's views are dense and cover a half turn, and "tv" if not.

    Examples
    --------
    >>> import torchtomo as tt
    >>> beams = [tt.ParallelBeam(torch.arange(views) * torch.pi / views, 128) for views in (8, 180)]
    >>> [grey_method(tt.Projector(beam, beam.default_grid())) for beam in beams]
    ['tv', 'fbp']
    """
    beam = A.beam
    if not isinstance(beam, ParallelBeam | FanBeam):
        return "tv"
    directions = torch.remainder(beam.angles.detach().cpu().double(), math.pi).sort().values
    gaps = directions.diff(append=directions[:1] + math.pi)
    width = min(beam.n_bins, max(A.grid.shape) * A.grid.pixel_size * beam.magnification / as_float(beam.bin_size))
    dense = (gaps > 1e-4).sum() >= _VIEWS_PER_PIXEL * min(width, max(A.grid.shape))
    return "fbp" if dense and gaps.max() <= _WIDEST_GAP else "tv"


@torch.no_grad()
def grey_image(
    A: Projector,
    b: Tensor,
    *,
    ignore: Tensor | None = None,
    method: str | None = None,
    weight: float | None = None,
    seed: int = 0,
    callbacks: Callbacks = (),
) -> tuple[Tensor, dict[str, Any]]:
    """Reconstruct a grey-valued image, and return it with the settings that were used.

    Parameters
    ----------
    A : Projector
    b : Tensor, ``(..., views, bins)``
    ignore : bool Tensor, like `b`, optional
        Rays to leave out.
    method : {"fbp", "tv"}, optional
        By default "tv" if a weight is given, and otherwise what `grey_method` says.
    weight : float, optional
        For `tv`. By default the one whose image best predicts rays that it was not shown.
    seed : int
        Chooses those rays.
    callbacks : sequence of Callback

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(6) * torch.pi / 6, 32), tt.Grid((32, 32)))
    >>> image, settings = grey_image(A, tt.simulation.disc(10.0).project(A.beam))
    >>> settings["method"], round(image[16, 16].item(), 1)
    ('tv', 1.0)
    """
    check_choice("method", method, (None, "fbp", "tv"))
    method = method or (grey_method(A) if weight is None else "tv")
    if method == "fbp":
        return fbp(A, b, ignore=ignore), {"method": method, "weight": None}
    if weight is None:
        weight = _best_weight(A, b, ignore, seed)
    return tv(A, b, weight=weight, ignore=ignore, callbacks=callbacks), {"method": method, "weight": weight}


def _best_weight(A: Projector, b: Tensor, ignore: Tensor | None, seed: int) -> float:
    """Try some weights on the heaviest slice, and interpolate between their errors on the rays held out."""
    b, ignore, _ = check_readings(A, b, ignore)
    ignore = torch.zeros_like(b, dtype=torch.bool) if ignore is None else ignore.expand_as(b)
    heaviest = b.reshape(-1, math.prod(A.data_shape)).sum(1).argmax()
    b, ignore = (values.reshape(-1, *A.data_shape)[heaviest] for values in (b, ignore))
    views, bins = A.data_shape
    draws = torch.rand(views, math.ceil(bins / _RUN), generator=torch.Generator().manual_seed(seed))
    held = (draws < _HELD_OUT).repeat_interleave(_RUN, dim=1)[:, :bins].to(b.device) & ~ignore
    suggested = float(tv_weight(A, b, ignore=ignore))
    if not held.any() or (held | ignore).all():
        return suggested
    weights = suggested * b.new_tensor(_FACTORS)
    images = tv(A, b.expand(len(weights), -1, -1), weight=weights, ignore=ignore | held, iterations=150)
    errors = ((A(images) - b) * held).square().sum((1, 2))
    return suggested * lowest_point(_FACTORS, errors.tolist())
