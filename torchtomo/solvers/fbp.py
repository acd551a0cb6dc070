"""Filtered back-projection."""

import dataclasses
import math

import torch
from torch import Tensor

from ..arguments import check_choice
from ..geometry import FanBeam, Grid, ParallelBeam, VectorBeam
from ..geometry.values import as_float
from ..geometry.vector import as_parallel
from ..operators import LinearOperator, Projector
from .backprojection import backproject, interpolate
from .checks import check_readings, use_numba
from .filters import WINDOWS, ramp_filter
from .gaps import fill_gaps
from .redundancy import fan_angles, ray_shares


def fbp(
    A: LinearOperator, b: Tensor, *, filter: str = "ramp", ignore: Tensor | None = None, backend: str | None = None
) -> Tensor:
    """Reconstruct by filtered back-projection: fast, linear, differentiable, and right for a full scan.

    Views may be unsorted, repeated and unevenly spaced: each counts for the angle it covers. Short fan scans and
    detectors set off to one side are weighted so that every line counts once. A missing wedge stays empty, and the
    other views are scaled up alike to keep the mean value.

    Parameters
    ----------
    A : Projector
        With a `ParallelBeam`, a `FanBeam`, or a parallel `VectorBeam` that turns about one point, as that of
        `from_skimage` does. Only its beam and grid matter, and no gradient reaches them.
    b : Tensor
        Line integrals, ``(..., views, bins)``.
    filter : {"ramp", "shepp-logan", "cosine", "hamming", "hann"}
        From the sharpest to the least noisy.
    ignore : bool Tensor, optional
        Like `b`, True for rays to leave out; they may hold NaN. They are interpolated from the nearest bins of their
        view, and a view with no ray left is dropped.
    backend : {None, "torch", "numba"}
        For the back-projection. By default Numba on the CPU.

    Returns
    -------
    Tensor
        Attenuation per unit length, ``(..., rows, cols)``, with the device and dtype of `b`.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(60) * torch.pi / 60, 48), tt.Grid((32, 32)))
    >>> tt.fbp(A, A(torch.full((32, 32), 0.5)), filter="hann")[8:24, 8:24].mean().round(decimals=2)
    tensor(0.5000)
    """
    beam, axis, grid = _geometry(A)
    check_choice("filter", filter, WINDOWS)
    b, ignore, dtype = check_readings(A, b, ignore)
    numba = use_numba(backend, b.detach())
    if not b.numel():
        return b.new_zeros(*b.shape[:-2], *grid.shape, dtype=dtype)
    b = b * ray_shares(beam).to(b) if ignore is None else fill_gaps(b, ignore) * _weights_without(beam, ignore).to(b)

    # From here on the detector passes through the axis, and its first bin lies at `first`.
    spacing = beam.bin_size / beam.magnification
    first = beam.bin_centres()[0].item() / beam.magnification
    source, arc_step = math.inf, 0.0
    if isinstance(beam, FanBeam):
        b = b * fan_angles(beam, beam.bin_centres()).cos().to(b)
        source = as_float(beam.source_to_origin)
        arc_step = spacing / source if beam.detector == "arc" else 0.0

    reach = _shadow(grid, source, beam.n_bins * spacing * 2) + math.hypot(*axis)
    before, after = (
        max(0, math.ceil((reach + end) / spacing)) for end in (first, -first - (beam.n_bins - 1) * spacing)
    )
    # Pixels wider than bins would otherwise pick up the noise of single bins.
    box_width = math.sqrt(max(0, (grid.pixel_size / spacing) ** 2 - 1))
    views = ramp_filter(b / spacing, filter, (before, after), box_width, arc_step)
    first -= before * spacing
    if arc_step:
        # Resampled finely onto a line, an arc needs no arctangent for each pixel.
        flat = torch.arange(-reach, reach + spacing, spacing / 2, dtype=torch.float64)
        angles = (flat / source).atan()
        views = interpolate(views, ((angles * source - first) / spacing).to(b)) * angles.cos().square().to(b)
        first, spacing = -reach, spacing / 2
    return backproject(views, beam.angles, first, spacing, source, grid, axis, numba).to(dtype)


def _geometry(A: LinearOperator) -> tuple[ParallelBeam | FanBeam, tuple[float, float], Grid]:
    """Return the beam, the point that it turns about, and the grid."""
    if isinstance(A, Projector):
        if isinstance(A.beam, ParallelBeam | FanBeam):
            return _constant(A.beam), (0.0, 0.0), A.grid
        if isinstance(A.beam, VectorBeam) and (plain := as_parallel(A.beam)):
            return *plain, A.grid
    given = type(A.beam if isinstance(A, Projector) else A).__name__
    raise TypeError(
        f"fbp needs a Projector with a ParallelBeam or a FanBeam, or parallel vectors that turn about one point, not "
        f"this {given}. Use cgls or sirt."
    )


def _constant(beam: ParallelBeam | FanBeam) -> ParallelBeam | FanBeam:
    """Return a learnable beam as it is now, cut off from autograd."""
    if not beam.requires_grad:
        return beam
    values = {field.name: getattr(beam, field.name) for field in dataclasses.fields(beam)}
    return type(beam)(**{name: v.detach() if isinstance(v, Tensor) else v for name, v in values.items()})  # type: ignore[arg-type]


def _shadow(grid: Grid, source: float, limit: float) -> float:
    """Return how far from the axis the grid's shadow can reach, up to a limit."""
    radius = math.hypot(*grid.shape) * grid.pixel_size / 2
    return min(radius / math.sqrt(max(1 - (radius / source) ** 2, 1e-6)), limit)


def _weights_without(beam: ParallelBeam | FanBeam, ignore: Tensor) -> Tensor:
    """Return each slice's `ray_shares` when the views that are wholly ignored are dropped."""
    patterns, pattern_of = (~ignore.all(-1)).reshape(-1, beam.n_views).cpu().unique(dim=0, return_inverse=True)
    weights = torch.zeros(len(patterns), *beam.shape, dtype=torch.float64)
    for slot, kept in zip(weights, patterns, strict=True):
        if kept.any():
            slot[kept] = ray_shares(beam[kept.nonzero()[:, 0]])
    return weights[pattern_of].reshape(ignore.shape)
