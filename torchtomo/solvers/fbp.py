"""Filtered back-projection."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..arguments import check_choice, check_device
from ..devices import CPU, moved
from ..geometry import Beam, Beam3D, FanBeam, ParallelBeam, VectorBeam
from ..geometry.vector import as_parallel
from ..kernels.dispatch import choose
from ..operators import LinearOperator, Projector
from ..operators.linear import Scaled
from .checks import check_backend, check_mask, check_readings, is_recorded, is_traced
from .detours import beside_its_projector
from .filters import WINDOWS
from .keeping import kept
from .out_of_core import stack_in_pieces, volume_in_slabs
from .planar import PlanarFBP
from .stacked import volume_fbp


@beside_its_projector
def fbp(
    A: LinearOperator,
    b: Tensor,
    *,
    filter: str = "ramp",
    ignore: Tensor | None = None,
    backend: str | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """Reconstruct by filtered back-projection: fast, linear, differentiable, and right for a full scan.

    Views may be unsorted, repeated and unevenly spaced: each counts for the angle it covers. Short fan scans and
    detectors set off to one side are weighted so that every line counts once. A missing wedge stays empty, and the
    other views are scaled up alike to keep the mean value.

    On a cone this is the method of Feldkamp, Davis and Kress (FDK). It is exact in the source's plane and for objects
    that do not change along z, and loses contrast as the cone angle grows. A rolled or tilted detector is resampled.
    The same method follows a source that wobbles or turns about any other axis, and the sweep of tomosynthesis. A helix
    and laminography have forms of their own. All are approximate: see the manual's page on solvers.

    Parameters
    ----------
    A : Projector
        With a `ParallelBeam`, a `FanBeam`, or a parallel `VectorBeam` that turns about one point, as that of
        `from_skimage` does. Or with a `ConeBeam`, or a `VectorBeam3D` whose source keeps near a plane, a helix
        about z, or several level circles. Only its beam and grid matter, and no gradient reaches them. A projector may
        be scaled.
    b : Tensor
        Line integrals, ``(..., views, bins)``, or ``(..., detector rows, views, bins)`` of a 3D beam.
    filter : {"ramp", "shepp-logan", "cosine", "hamming", "hann"}
        From the sharpest to the least noisy.
    ignore : bool Tensor, optional
        Like `b`, True for rays to leave out; they may hold NaN. They are interpolated from the nearest bins of their
        view, and a view with no ray left is dropped. In 3D a whole ignored row is interpolated from its neighbours,
        and on a helix so is a view.
    backend : {None, "torch", "numba", "triton"}
        For the back-projection. By default Numba on the CPU and Triton on a GPU.
    device : optional
        A GPU to compute on, if `b` is on the CPU. The readings and the result pass through it in pieces, so neither has
        to fit there, unless a gradient is needed.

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
        return fbp(A.A, b, filter=filter, ignore=ignore, backend=backend, device=device)
    if not isinstance(A, Projector):
        raise TypeError(
            f"fbp needs the beam and the grid of a Projector, but A is a {type(A).__name__}. Use cgls or sirt."
        )
    check_choice("filter", filter, WINDOWS)
    b, ignore, dtype = check_readings(A, b, ignore)
    device = b.device if device is None else check_device(device)
    check_backend(backend, device)
    if ignore is not None and is_recorded(b):
        raise ValueError(
            "fbp fills in ignored rays by their places, which a graph cannot follow. Fill them in beforehand, and "
            "divide b by the weights of a scaled projector."
        )
    if device.type != b.device.type or device.index not in (None, b.device.index):
        return _elsewhere(A, b, ignore, filter, backend, device).to(dtype)
    return _here(A, b, ignore, filter, backend).to(dtype)


def _here(A: Projector, b: Tensor, ignore: Tensor | None, window: str, backend: str | None) -> Tensor:
    plan = _kept_plan(A, window, b.dtype, b.device)
    return plan(b, ignore, backend) if b.numel() else b.new_zeros(*b.shape[: -A.grid.ndim], *A.image_shape)


def _elsewhere(
    A: Projector, b: Tensor, ignore: Tensor | None, window: str, backend: str | None, device: torch.device
) -> Tensor:
    """Compute on another device than that of the readings."""
    if choose("fbp", device, backend) == "numba":
        device = CPU
    if device == CPU or not b.is_cpu or is_traced(b) or not b.numel():
        return _here(A, b.to(device), moved(ignore, device), window, backend).to(b.device)
    if isinstance(A.beam, Beam3D):
        return volume_in_slabs(A.beam, A.grid, b, ignore, window, backend, device)
    return stack_in_pieces(_kept_plan(A, window, b.dtype, device), A.grid, b, ignore, backend, device)


def _kept_plan(A: Projector, window: str, dtype: torch.dtype, device: torch.device) -> Any:
    return _plan(A, window, dtype, device) if A.beam.requires_grad else kept(_plan, A, window, dtype, device)


def _plan(A: Projector, window: str, dtype: torch.dtype, device: torch.device) -> Any:
    like = torch.empty(0, dtype=dtype, device=device)
    if isinstance(A.beam, Beam3D):
        return volume_fbp(A.beam, A.grid, window, like)
    return PlanarFBP(*_turning(A.beam), A.grid, window, like)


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
