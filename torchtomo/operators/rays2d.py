"""A projector's rays through an image."""

import scipy.sparse
import torch
from torch import Tensor

from ..geometry import Beam, FanBeam, Grid
from ..geometry.values import is_learnable, on_cpu
from ..kernels.projection import models
from . import backends, weights


class Rays2D:
    """The rays of a beam in a grid's pixels. Those of a learnable beam are traced anew in each call."""

    MODELS = tuple(models.MODELS)

    def __init__(self, beam: Beam, grid: Grid, model: str, beam_width: float | None) -> None:
        self._beam, self._grid, self._model, self._beam_width = beam, grid, models.MODELS[model], beam_width
        self._learnable = beam.requires_grad
        self._pencil, self._coordinates = (rays.detach() for rays in self._trace())
        _check_source(beam, grid)

    def multiply(self, x: Tensor, adjoint: bool, backend: str | None) -> Tensor:
        """Project, or back-project."""
        if self._learnable:
            return self._multiply_learnable(x, adjoint, backend)
        return self._project(x, adjoint, self._pencil, self._coordinates, self._model, backend)

    def matrix(self, backend: str | None, dtype: torch.dtype, device: torch.device) -> scipy.sparse.csr_array:
        """Return the weights, if they fit on the device."""
        pencil, coordinates = (rays.detach() for rays in self._trace())
        return backends.build_matrix(pencil, coordinates, self._grid, self._model, backend or "numba", dtype, device)

    def _trace(self) -> tuple[Tensor, Tensor]:
        """Return the rays as the kernels take them: the pencil in pixel units, and each beam's coordinates in it."""
        half_width = on_cpu(self._beam_width or self._beam.bin_size) / 2
        positions = self._beam.bin_centres()[:, None] + half_width * half_width.new_tensor([-1, 0, 1])
        return weights.to_pixel_units(self._beam.pencil(), self._grid), self._beam.coordinates(positions)

    def _project(
        self, x: Tensor, adjoint: bool, pencil: Tensor, coordinates: Tensor, model: int, backend: str | None
    ) -> Tensor:
        rows, cols = self._grid.shape
        return backends.project(x, adjoint, pencil, coordinates, rows, cols, *self._grid.spacing, model, backend)

    def _multiply_learnable(self, x: Tensor, adjoint: bool, backend: str | None) -> Tensor:
        # Between kinks, joseph weights are a step's length times a linear function of the ray's start and slope. So
        # the terms below, of which the last two have the value zero, carry the exact derivatives of every order.
        pencil, coordinates = self._trace()
        lines = pencil[:, :1] + coordinates[:, 1:2] * pencil[:, 1:]
        start, slope = weights.walk(lines, weights.walks_by_rows(lines))
        length = (1 + slope**2).sqrt()
        if not self._grid.is_cubic:
            length = length * weights.stretch(pencil, coordinates, self._grid)
        stretch = length / length.detach()
        factors = {models.JOSEPH: stretch}
        if torch.is_grad_enabled() or is_learnable(start):
            factors[models.JOSEPH_BY_START] = stretch * (start - start.detach())
            factors[models.JOSEPH_BY_SLOPE] = stretch * (slope - slope.detach())
        rays = pencil.detach(), coordinates.detach()
        terms = [
            self._project(factor.to(x) * x, True, *rays, model, backend)
            if adjoint
            else factor.to(x) * self._project(x, False, *rays, model, backend)
            for model, factor in factors.items()
        ]
        return torch.stack(terms).sum(0)


def _check_source(beam: Beam, grid: Grid) -> None:
    """Rays are whole lines to the kernels, which is right only if all of the grid lies in front of the source."""
    # A pencil's sweep is the line through the source along the detector.
    sweep = beam.pencil().detach()[:, 1]
    normal, extent = sweep[:, :2], on_cpu(grid.extent[::-1])
    distance, reach = sweep[:, 2] - normal @ on_cpu(grid.centre), normal.abs() @ extent / 2
    if (inside := reach >= distance.abs()).any():
        view = int(inside.nonzero()[0])
        gap, towards = (float(length[view].abs() / normal[view].norm()) for length in (distance, reach))
        raise ValueError(
            f"the source is inside the grid: in view {view} it is {gap:g} from the grid's centre, and the grid "
            f"reaches {towards:g} towards it. Use a smaller grid, or check the distances and their unit."
        )
    if isinstance(beam, FanBeam) and (behind := distance < 0).any():
        raise ValueError(f"the grid is behind the source in view {int(behind.nonzero()[0])}. Check its centre.")
