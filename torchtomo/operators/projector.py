"""The projector: a beam, a grid and a model as a differentiable operator."""

import math
from typing import Any

import torch
from torch import Tensor

from ..geometry import Beam, Grid
from ..geometry.values import as_float, as_length, is_learnable, on_cpu
from ..kernels.projection import models
from . import backends, sparse, weights
from .linear import Device, LinearOperator


class Projector(LinearOperator):
    """The X-ray transform of a pixel image, with its exact adjoint ``A.T``.

    Images of shape (..., rows, cols), in attenuation per length, become sinograms of shape (..., views, bins), in line
    integrals. The input's device and dtype decide where and how precisely it runs. The geometry is configuration, not
    state: ``.to()`` never rounds it and ``state_dict`` is empty, so a network's weights load under any geometry.

    Parameters
    ----------
    beam : Beam
        The rays. With the joseph model, gradients reach any of its tensors that require them.
    grid : Grid
        The pixels.
    model : {"line", "strip", "joseph", "count"}
        A pixel's weight: the length of the ray inside it; the area that it shares with the beam, divided by the
        beam's width at its centre; linear interpolation along the ray; or 1 if the ray crosses it.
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
    """

    def __init__(
        self,
        beam: Beam,
        grid: Grid,
        model: str = "line",
        *,
        beam_width: float | None = None,
        backend: str | None = None,
    ) -> None:
        if not isinstance(beam, Beam) or not isinstance(grid, Grid):
            raise TypeError(
                f"Projector takes a beam and a Grid, but got a {type(beam).__name__} and a {type(grid).__name__}."
            )
        if model not in models.MODELS:
            raise ValueError(f"model must be one of {', '.join(map(repr, models.MODELS))}, but is {model!r}.")
        if backend is not None and backend not in backends.BACKENDS:
            raise ValueError(f"backend must be one of {', '.join(map(repr, backends.BACKENDS))}, but is {backend!r}.")
        if backend == "triton" and models.MODELS[model] not in models.TRITON:
            raise ValueError(f"the triton back end has the line and joseph models, not {model!r}. Leave backend unset.")
        if beam_width is not None and model != "strip":
            raise ValueError(f"beam_width applies to the strip model only, but the model is {model!r}.")
        if beam.requires_grad and model != "joseph":
            raise ValueError(f"gradients reach the geometry only with model='joseph', but the model is {model!r}.")
        super().__init__(grid.shape, beam.shape)
        self._beam, self._grid, self._model = beam, grid, model
        self._beam_width = None if beam_width is None else as_float(as_length("beam_width", beam_width))
        self.backend = backend
        self._learnable = beam.requires_grad
        self._pencil, self._coordinates = (rays.detach() for rays in self._trace())
        _check_source(self._pencil, grid)

    @property
    def beam(self) -> Beam:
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

    def _rays(self) -> tuple[Tensor, Tensor]:
        """Return the rays as the kernels take them: the pencil in pixel units, and each beam's coordinates in it."""
        if not self._learnable:
            return self._pencil, self._coordinates
        pencil, coordinates = self._trace()
        return pencil.detach(), coordinates.detach()

    def to_sparse(self, dtype: torch.dtype | None = None, device: Device = None) -> Tensor:
        dtype, device = dtype or torch.get_default_dtype(), torch.device(device or "cpu")
        model, backend = models.MODELS[self.model], self.backend or "numba"
        matrix = backends.build_matrix(*self._rays(), self.grid, model, backend, dtype, device)
        return sparse.to_tensor(sparse.to_parts(matrix, dtype, device), math.prod(self.image_shape))

    def subset(self, views: Any) -> "Projector":
        return Projector(self.beam[views], self.grid, self.model, beam_width=self.beam_width, backend=self.backend)

    def extra_repr(self) -> str:
        return f"{self.beam}, {self.grid}, model={self.model!r}"

    def _trace(self) -> tuple[Tensor, Tensor]:
        half_width = on_cpu(self.beam_width or self.beam.bin_size) / 2
        positions = self.beam.bin_centres()[:, None] + half_width * half_width.new_tensor([-1, 0, 1])
        return weights.to_pixel_units(self.beam.pencil(), self.grid), self.beam.coordinates(positions)

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        if self._learnable:
            return self._multiply_learnable(x, adjoint)
        return self._project(x, adjoint, self._pencil, self._coordinates, models.MODELS[self._model])

    def _project(self, x: Tensor, adjoint: bool, pencil: Tensor, coordinates: Tensor, model: int) -> Tensor:
        rows, cols = self.image_shape
        return backends.project(x, adjoint, pencil, coordinates, rows, cols, self._grid.pixel_size, model, self.backend)

    def _multiply_learnable(self, x: Tensor, adjoint: bool) -> Tensor:
        # Between kinks, joseph weights are a step's length times a linear function of the ray's start and slope. So
        # the terms below, of which the last two have the value zero, carry the exact derivatives of every order.
        pencil, coordinates = self._trace()
        lines = pencil[:, :1] + coordinates[:, 1:2] * pencil[:, 1:]
        start, slope = weights.walk(lines, weights.walks_by_rows(lines))
        length = (1 + slope**2).sqrt()
        stretch = length / length.detach()
        factors = {models.JOSEPH: stretch}
        if torch.is_grad_enabled() or is_learnable(start):
            factors[models.JOSEPH_BY_START] = stretch * (start - start.detach())
            factors[models.JOSEPH_BY_SLOPE] = stretch * (slope - slope.detach())
        rays = pencil.detach(), coordinates.detach()
        terms = [
            self._project(factor.to(x) * x, True, *rays, model)
            if adjoint
            else factor.to(x) * self._project(x, False, *rays, model)
            for model, factor in factors.items()
        ]
        return torch.stack(terms).sum(0)

    def _describe_image(self) -> str:
        return f"this grid has {self.image_shape[0]} rows of {self.image_shape[1]} pixels"

    def _describe_data(self) -> str:
        return f"this beam has {self.data_shape[0]} views of {self.data_shape[1]} bins"


def _check_source(pencil: Tensor, grid: Grid) -> None:
    """Rays are whole lines to the kernels, which is right only if all of the grid lies in front of the source."""
    # A pencil's sweep is the line through the source along the detector.
    a, b, c = pencil[:, 1].abs().unbind(1)
    rows, cols = grid.shape
    reach = (a * cols + b * rows) / 2
    if (reach >= c).any():
        view = int((reach >= c).nonzero()[0])
        unit = grid.pixel_size / math.hypot(a[view], b[view])
        raise ValueError(
            f"the source is inside the grid: in view {view} it is {float(c[view]) * unit:g} from the axis, and the "
            f"grid reaches {float(reach[view]) * unit:g} towards it. "
            "Use a smaller grid, or check the distances and their unit."
        )
