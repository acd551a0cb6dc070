"""The projector: a beam, a grid and a model as a differentiable operator."""

import math
from typing import Any

import torch
from torch import Tensor

from ..geometry import Beam, Beam3D, Grid
from ..geometry.grid import relative_sides
from ..geometry.values import as_float, as_length
from ..kernels.dispatch import BACKENDS
from ..kernels.projection.models import MODELS
from ..kernels.projection.rays import arranged
from . import sparse
from .linear import Device, LinearOperator
from .tracing import Tracer, Tracer2D, Tracer3D, reads_arranged

# The kernels count a side with 32 bits, and hold places in a band of 16 rows as whole numbers in float32.
_LONGEST_SIDE = 2**19
_LONGEST_DATA_AXIS = 2**24


class Projector(LinearOperator):
    """The X-ray transform of an image or a volume, with its exact adjoint ``A.T``.

    Images of shape (..., rows, cols), in attenuation per length, become sinograms of shape (..., views, bins), in line
    integrals. With a 3D beam, volumes of shape (..., slices, rows, cols) become (..., detector rows, views, bins).
    The input's device and dtype decide where and how precisely it runs. The geometry is configuration, not state:
    ``.to()`` never rounds it and ``state_dict`` is empty, so a network's weights load under any geometry.

    Parameters
    ----------
    beam : Beam or Beam3D
        The rays. With the joseph model, gradients reach any of its tensors that require them.
    grid : Grid
        The pixels, with as many axes as the beam has.
    model : {"line", "strip", "joseph", "count"}, optional
        A pixel's weight: the length of the ray inside it; the area that it shares with the beam, divided by the
        beam's width at its centre; linear interpolation along the ray; or 1 if the ray crosses it. The default
        is line in 2D. In 3D it is joseph, the only one there.
    beam_width : float, optional
        For the strip model, the width of each beam on the detector. By default it fills its bin.
    backend : {"numba", "triton", "torch"}, optional
        Matrix-free kernels for CPUs or GPUs, or a stored sparse matrix. By default the input's device chooses.

    Examples
    --------
    >>> from torchtomo import Grid, ParallelBeam
    >>> A = Projector(ParallelBeam([0.0, torch.pi / 2], n_bins=2), Grid((2, 2)))
    >>> A(torch.tensor([[1.0, 2.0], [3.0, 4.0]])).tolist()  # column sums, then row sums from the bottom up
    [[4.0, 6.0], [7.0, 3.0]]
    >>> from torchtomo import ConeBeam
    >>> cone = ConeBeam([0.0, 1.0], n_rows=3, n_bins=5, source_to_origin=20, source_to_detector=40)
    >>> Projector(cone, Grid((4, 6, 6)))(torch.ones(4, 6, 6)).shape
    torch.Size([3, 2, 5])
    """

    def __init__(
        self,
        beam: Beam | Beam3D,
        grid: Grid,
        model: str | None = None,
        *,
        beam_width: float | None = None,
        backend: str | None = None,
    ) -> None:
        _check_axes(beam, grid)
        model = _choose_model(model, beam.ndim)
        if backend is not None and backend not in BACKENDS:
            raise ValueError(f"backend must be one of {', '.join(map(repr, BACKENDS))}, but is {backend!r}.")
        if beam_width is not None and model != "strip":
            raise ValueError(f"beam_width applies to the strip model only, but the model is {model!r}.")
        if beam.requires_grad and model != "joseph":
            raise ValueError(f"gradients reach the geometry only with model='joseph', but the model is {model!r}.")
        super().__init__(grid.shape, beam.shape)
        self.view_axis = beam.ndim - 2
        self._beam, self._grid, self._model = beam, grid, model
        self._beam_width = None if beam_width is None else as_float(as_length("beam_width", beam_width))
        self.backend = backend
        self._tracer: Tracer = (
            Tracer3D(beam, grid) if isinstance(beam, Beam3D) else Tracer2D(beam, grid, MODELS[model], self._beam_width)
        )

    @property
    def beam(self) -> Beam | Beam3D:
        """The rays."""
        return self._beam

    @property
    def grid(self) -> Grid:
        """The pixels."""
        return self._grid

    @property
    def model(self) -> str:
        """The name of the model."""
        return self._model

    @property
    def beam_width(self) -> float | None:
        """The width of a strip on the detector, if it was given."""
        return self._beam_width

    def to_sparse(self, dtype: torch.dtype | None = None, device: Device = None) -> Tensor:
        dtype, device = dtype or torch.get_default_dtype(), torch.device(device or "cpu")
        matrix = self._tracer.matrix(self.backend, dtype, device)
        return sparse.to_tensor(sparse.to_parts(matrix, dtype, device), math.prod(self.image_shape))

    def subset(self, views: Any) -> "Projector":
        return Projector(self.beam[views], self.grid, self.model, beam_width=self.beam_width, backend=self.backend)

    def arranged(self, x: Tensor) -> Tensor:
        return arranged(x, self.grid.ndim) if reads_arranged(x, self.backend) else x

    def extra_repr(self) -> str:
        return f"{self.beam}, {self.grid}, model={self.model!r}"

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        return self._tracer.multiply(x, adjoint, self.backend)

    def _in_working_precision(self, x: Tensor, adjoint: bool) -> Tensor:
        # The kernels widen half precision as they read it, which saves a copy.
        return self._multiply(x, adjoint) if x.itemsize == 2 else super()._in_working_precision(x, adjoint)

    def _negligible(self, device: Device) -> float:
        # A ray through the corner of a pixel gives it such a weight.
        return 0.0 if self.model == "count" else 1e-4 * min(self.grid.spacing)

    def _sides(self) -> tuple[float, ...] | None:
        return None if self.grid.is_cubic else relative_sides(self.grid)

    def _describe_image(self) -> str:
        *slices, rows, cols = self.image_shape
        stack = f"{slices[0]} slices of " if slices else ""
        return f"this grid has {stack}{rows} rows of {cols} pixels"

    def _describe_data(self) -> str:
        *rows, views, bins = self.data_shape
        if rows:
            return f"this beam has (detector rows, views, bins) = {self.data_shape}"
        return f"this beam has {views} views of {bins} bins"


def _check_axes(beam: Beam | Beam3D, grid: Grid) -> None:
    if not isinstance(beam, Beam | Beam3D) or not isinstance(grid, Grid):
        raise TypeError(
            f"Projector takes a beam and a Grid, but got a {type(beam).__name__} and a {type(grid).__name__}."
        )
    if beam.ndim != grid.ndim:
        needed = "(rows, cols), and takes slices as a batch" if beam.ndim == 2 else "(slices, rows, cols)"
        raise ValueError(
            f"the grid has shape {grid.shape}, but a {type(beam).__name__} needs one of {needed}. "
            "beam.default_grid() gives one."
        )
    if max(grid.shape) > _LONGEST_SIDE or max(beam.shape) > _LONGEST_DATA_AXIS:
        raise ValueError(
            f"the grid has shape {grid.shape} and the data {beam.shape}, but a projector takes up to {_LONGEST_SIDE:,} "
            f"pixels and {_LONGEST_DATA_AXIS:,} readings along an axis. Check the pixel size, or split the scan."
        )


def _choose_model(model: str | None, ndim: int) -> str:
    """Return the model that was asked for, or else the first of those that so many dimensions have."""
    available = tuple(MODELS) if ndim == 2 else ("joseph",)
    if model is None:
        return available[0]
    if model not in MODELS:
        raise ValueError(f"model must be one of {', '.join(map(repr, available))}, but is {model!r}.")
    if model not in available:
        raise ValueError(f"the {model} model has no 3D form. Leave model unset, which gives joseph.")
    return model
