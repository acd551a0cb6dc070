"""Filtered back-projection."""

import dataclasses

import torch
from torch import Tensor

from ..arguments import check_choice
from ..geometry import Beam, Beam3D, FanBeam, Grid, ParallelBeam, VectorBeam
from ..geometry.vector import as_parallel
from ..operators import LinearOperator, Projector
from ..operators.composed import Scaled
from .backprojection import backproject, interpolate
from .checks import check_mask, check_readings, use_numba
from .fdk import fdk
from .filters import WINDOWS, RampFilter
from .gaps import fill_gaps
from .placement import beside_its_projector
from .redundancy import fan_angles, ray_shares, shares_of_kept_views


@beside_its_projector
def fbp(
    A: LinearOperator, b: Tensor, *, filter: str = "ramp", ignore: Tensor | None = None, backend: str | None = None
) -> Tensor:
    """Reconstruct by filtered back-projection: fast, linear, differentiable, and right for a full scan.

    Views may be unsorted, repeated and unevenly spaced: each counts for the angle it covers. Short fan scans and
    detectors set off to one side are weighted so that every line counts once. A missing wedge stays empty, and the
    other views are scaled up alike to keep the mean value.

    On a cone this is the method of Feldkamp, Davis and Kress (FDK). It is exact in the source's plane and for objects
    that do not change along z, and loses contrast as the cone angle grows. A rolled or tilted detector is resampled.

    Parameters
    ----------
    A : Projector
        With a `ParallelBeam`, a `FanBeam`, or a parallel `VectorBeam` that turns about one point, as that of
        `from_skimage` does. Or with a `ConeBeam` that is no helix, or a `VectorBeam3D` that circles a vertical axis.
        Only its beam and grid matter, and no gradient reaches them. A projector may be scaled.
    b : Tensor
        Line integrals, ``(..., views, bins)``, or ``(..., detector rows, views, bins)`` of a 3D beam.
    filter : {"ramp", "shepp-logan", "cosine", "hamming", "hann"}
        From the sharpest to the least noisy.
    ignore : bool Tensor, optional
        Like `b`, True for rays to leave out; they may hold NaN. They are interpolated from the nearest bins of their
        view, and a view with no ray left is dropped. In 3D a whole ignored row is interpolated from its neighbours.
    backend : {None, "torch", "numba"}
        For the back-projection. By default Numba on the CPU.

    Returns
    -------
    Tensor
        Attenuation per unit length, ``(..., *A.image_shape)``, with the device and dtype of `b`.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(60) * torch.pi / 60, 48), tt.Grid((32, 32)))
    >>> tt.fbp(A, A(torch.full((32, 32), 0.5)), filter="hann")[8:24, 8:24].mean().round(decimals=2)
    tensor(0.5000)
    >>> cone = tt.ConeBeam(torch.arange(60) * torch.pi / 30, 32, 32, source_to_origin=100, source_to_detector=200)
    >>> volume = tt.fbp(tt.Projector(cone, cone.default_grid()), tt.simulation.ball(6.0, 0.5).project(cone))
    >>> volume[12:20, 12:20, 12:20].mean().round(decimals=2)
    tensor(0.5000)
    """
    if isinstance(A, Scaled):
        b = A.check_data(b)
        unseen = (A.factor == 0).to(b.device)
        ignore = check_mask("ignore", ignore, b.shape, b.device)
        b, ignore = b / A.factor.to(b).masked_fill(unseen, 1), unseen if ignore is None else unseen | ignore
        return fbp(A.A, b, filter=filter, ignore=ignore, backend=backend)
    if not isinstance(A, Projector):
        raise TypeError(
            f"fbp needs the beam and the grid of a Projector, but A is a {type(A).__name__}. Use cgls or sirt."
        )
    check_choice("filter", filter, WINDOWS)
    b, ignore, dtype = check_readings(A, b, ignore)
    numba = use_numba(backend, b.detach())
    if isinstance(A.beam, Beam3D):
        return fdk(A.beam, A.grid, b, ignore, filter, numba).to(dtype)
    return _in_plane(*_turning(A.beam), A.grid, b, ignore, filter, numba).to(dtype)


def _in_plane(
    beam: ParallelBeam | FanBeam,
    axis: tuple[float, float],
    grid: Grid,
    b: Tensor,
    ignore: Tensor | None,
    window: str,
    numba: bool,
) -> Tensor:
    if not b.numel():
        return b.new_zeros(*b.shape[:-2], *grid.shape)
    shares = ray_shares(beam) if ignore is None else shares_of_kept_views(beam, ~ignore.all(-1))
    b = (b if ignore is None else fill_gaps(b, ignore)) * shares.to(b)
    if isinstance(beam, FanBeam):
        b = b * fan_angles(beam, beam.bin_centres()).cos().to(b)
    ramp = RampFilter(beam, grid, axis, window)
    views, first, spacing = ramp(b), ramp.first, ramp.spacing
    if isinstance(beam, FanBeam) and beam.detector == "arc":
        # Resampled finely onto a line, an arc needs no arctangent for each pixel.
        flat = torch.arange(-ramp.reach, ramp.reach + spacing, spacing / 2, dtype=torch.float64, device="cpu")
        angles = (flat / ramp.source).atan()
        views = interpolate(views, ((angles * ramp.source - first) / spacing).to(b)) * angles.cos().square().to(b)
        first, spacing = -ramp.reach, spacing / 2
    return backproject(views, beam.angles, first, spacing, ramp.source, grid, axis, numba)


def _turning(beam: Beam) -> tuple[ParallelBeam | FanBeam, tuple[float, float]]:
    """Return a beam in its plain form, and the point that it turns about."""
    if isinstance(beam, ParallelBeam | FanBeam):
        return _constant(beam), (0.0, 0.0)
    if isinstance(beam, VectorBeam) and (plain := as_parallel(beam)):
        return plain
    raise TypeError(
        "fbp needs a ParallelBeam or a FanBeam, or parallel vectors that turn about one point, not this "
        f"{type(beam).__name__}. Use cgls or sirt."
    )


def _constant(beam: ParallelBeam | FanBeam) -> ParallelBeam | FanBeam:
    """Return a learnable beam as it is now, cut off from autograd."""
    if not beam.requires_grad:
        return beam
    values = {field.name: getattr(beam, field.name) for field in dataclasses.fields(beam)}
    return type(beam)(**{name: v.detach() if isinstance(v, Tensor) else v for name, v in values.items()})  # type: ignore[arg-type]
