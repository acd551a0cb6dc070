"""A grey-valued image with nothing to tune: FBP where the views suffice, and TV where they do not."""

from typing import Any

import torch
from torch import Tensor

from ...arguments import check_choice
from ...geometry import ConeBeam, FanBeam, Grid, ParallelBeam
from ...geometry.base import BaseBeam
from ...monitoring import Callbacks
from ...operators import Projector
from ...solvers.fbp import fbp
from ...solvers.tv import tv, tv_weight
from .directions import is_dense
from .request import Network


def grey_method(beam: BaseBeam, grid: Grid) -> str:
    """Return "fbp" if the scan's views are dense and cover a half turn, and "tv" if not.

    Examples
    --------
    >>> import torchtomo as tt
    >>> beams = [tt.ParallelBeam(torch.arange(views) * torch.pi / views, 128) for views in (8, 180)]
    >>> [grey_method(beam, beam.default_grid()) for beam in beams]
    ['tv', 'fbp']
    """
    is_circular = isinstance(beam, ParallelBeam | FanBeam) or (isinstance(beam, ConeBeam) and not beam.rise)
    return "fbp" if is_circular and is_dense(beam, grid) else "tv"


def shared_weight(A: Projector, b: Tensor, ignore: Tensor | None) -> float:
    """Return one `tv_weight` for all slices: the largest, since that of a nearly empty slice says little."""
    return float(tv_weight(A, b, ignore=ignore).max())


@torch.no_grad()
def grey_image(
    A: Projector,
    b: Tensor,
    *,
    ignore: Tensor | None = None,
    method: str | None = None,
    weight: float | None = None,
    prior: Network | None = None,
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
        For `tv`. By default `shared_weight`, which follows the noise.
    prior : "learned", path or callable, optional
        A denoiser. The method is then `torchtomo.learned.pnp`.
    callbacks : sequence of Callback

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(6) * torch.pi / 6, 32), tt.Grid((32, 32)))
    >>> image, settings = grey_image(A, tt.simulation.disc(10.0).project(A.beam))
    >>> settings["method"], round(image[16, 16].item(), 1)
    ('tv', 1.0)
    """
    if prior is not None:
        from ...learned import pnp

        weight = shared_weight(A, b, ignore) if weight is None else weight
        image = pnp(A, b, prior=prior, weight=weight, ignore=ignore, callbacks=callbacks)
        return image, {"method": "pnp", "weight": weight}
    check_choice("method", method, (None, "fbp", "tv"))
    method = method or (grey_method(A.beam, A.grid) if weight is None else "tv")
    if method == "fbp":
        return fbp(A, b, ignore=ignore), {"method": method, "weight": None}
    if weight is None:
        weight = shared_weight(A, b, ignore)
    return tv(A, b, weight=weight, ignore=ignore, callbacks=callbacks), {"method": method, "weight": weight}
