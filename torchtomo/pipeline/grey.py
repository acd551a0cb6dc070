"""A grey-valued image with nothing to tune: FBP where the views suffice, and TV where they do not."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..arguments import check_choice
from ..geometry import ConeBeam, Grid, ParallelBeam
from ..geometry.base import BaseBeam
from ..geometry.detector import Circular
from ..geometry.values import as_float
from ..monitoring import Callbacks
from ..operators import Projector
from ..scans import Scan
from ..scans.preprocessing.selection import without_padding
from ..scans.scan import spread
from ..segmentation.directions import direction_gaps, is_dense
from ..segmentation.readings import WeightedReadings
from ..segmentation.request import Network
from ..solvers.fbp import fbp
from ..solvers.noise import roughness
from ..solvers.tv import tv, tv_weight
from .sight import lacks_lines, may_lack_lines

_FULL_SCAN = 180  # views, one a degree: with so many, FBP is what is expected of a clean scan of any size
_QUICK = 5e7  # pixels times views, on which TV takes up to about a minute
_VIEWS_PER_PIXEL = 1.5  # of the image's width: about π/2, from which on FBP has no streaks
# Of the object's attenuation, in FBP's image. From the first on it costs about a decibel, and the second, which a full
# scan may have, is plain to see.
_MOST_NOISE = 0.025, 0.08
_NOISE_GAIN = 0.7 * math.pi / math.sqrt(12)  # of the ramp filter, less what linear interpolation takes off
_ONLY_NOISE = 4.0  # standard deviations that the largest readings of air stay below
_STRAY = 0.02  # of the shadow in the middle; a bin with less has only noise
_RIM = 64  # points around the object
_MOST_UNMEASURED = 0.1  # of them


def suits_fbp(scan: Scan, grid: Grid) -> bool:
    """Say whether a scan's grey image, on a grid of three axes, is made by FBP. Few slices are read, if any."""
    scan = without_padding(scan)

    def sample() -> Tensor:
        rows = spread(scan.n_slices, scan.beam.n_views * scan.beam.n_bins, most=3)
        return scan._source.read(rows).sinogram

    return grey_method(scan.beam, grid, sample) == "fbp"


def grey_method(beam: BaseBeam, grid: Grid, sample: Callable[[], Tensor] | None = None) -> str:
    """Return "fbp" for a full scan, and "tv" where FBP would show streaks, noise or lines that were not measured.

    The last two are judged by a `sample` of the readings, ``(rows, views, bins)``, unless the scan is full and large.

    Examples
    --------
    >>> import torchtomo as tt
    >>> beams = [tt.ParallelBeam(torch.arange(views) * torch.pi / views, 128) for views in (8, 180)]
    >>> [grey_method(beam, beam.default_grid()) for beam in beams]
    ['tv', 'fbp']
    """
    if not isinstance(beam, Circular) or getattr(beam, "rise", False) or not is_dense(beam, grid):
        return "tv"
    # Opposite views repeat each other only if their rays are parallel.
    views = len(direction_gaps(beam)) if isinstance(beam, ParallelBeam) else beam.n_views
    bins = max(grid.extent[-2:]) * beam.magnification / as_float(beam.bin_size)
    is_full = views >= _FULL_SCAN
    if not is_full and views < _VIEWS_PER_PIXEL * min(beam.n_bins, round(bins), max(grid.shape[-2:])):
        return "tv"
    if sample is None or (is_full and math.prod(grid.shape) * beam.n_views > _QUICK):
        return "fbp"
    return "fbp" if _is_clean(beam, sample(), _MOST_NOISE[is_full]) else "tv"


def _is_clean(beam: Circular, b: Tensor, most_noise: float) -> bool:
    """Say whether FBP of some rows would have little noise, and all the lines through the object."""
    b = b.detach().to("cpu", torch.float32)
    readings = WeightedReadings(b, torch.ones_like(b))
    # Details of the object pass for noise along the detector, or else from view to view, but seldom in both.
    sizes = readings.roughness(readings.used), roughness(b.mT)
    noise, shadow = min(float(each.nanmedian().nan_to_num(0)) for each in sizes), readings.shadow
    if readings.largest <= _ONLY_NOISE * noise:  # these rows miss the object
        return True
    # A ray through the middle of an object is about as long as its shadow is wide.
    per_bin = readings.largest / float(shadow.sum(-1).amax(0).float().median().clamp(min=1))
    if _NOISE_GAIN * noise / math.sqrt(beam.n_views) > most_noise * per_bin:
        return False
    if not may_lack_lines(beam, but_for_the_arc=False) and not shadow[..., [0, -1]].any():
        return True
    plane = beam.central_fan() if isinstance(beam, ConeBeam) else beam
    reach = shadow.sum((0, 1)) > _STRAY * shadow.sum((0, 1)).max()
    radius = float(plane.lines()[0, reach, 2].detach().abs().max())
    around = torch.arange(_RIM, dtype=torch.float64, device="cpu") * math.tau / _RIM
    rim = torch.stack([radius * around.cos(), radius * around.sin(), 0 * around], 1)
    return bool(lacks_lines(plane, rim).double().mean() <= _MOST_UNMEASURED)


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
        from ..learned import pnp

        weight = shared_weight(A, b, ignore) if weight is None else weight
        image = pnp(A, b, prior=prior, weight=weight, ignore=ignore, callbacks=callbacks)
        return image, {"method": "pnp", "weight": weight}
    check_choice("method", method, (None, "fbp", "tv"))
    method = method or (grey_method(A.beam, A.grid, lambda: b.reshape(-1, *b.shape[-2:])) if weight is None else "tv")
    if method == "fbp":
        return fbp(A, b, ignore=ignore), {"method": method, "weight": None}
    if weight is None:
        weight = shared_weight(A, b, ignore)
    return tv(A, b, weight=weight, ignore=ignore, callbacks=callbacks), {"method": method, "weight": weight}
