"""From a beam to the rays that the kernels take, and the gradients that reach it through them."""

from abc import ABC, abstractmethod

import scipy.sparse
import torch
from torch import Tensor

from ..devices import is_gpu
from ..geometry import Beam, Beam3D, FanBeam, Grid
from ..geometry.beam3d import corners
from ..geometry.values import is_learnable, on_cpu
from ..kernels.projection import models, reference
from ..kernels.projection.rays import Rays, is_arranged
from ..kernels.projection3d import reference as reference3d
from ..kernels.projection3d.joseph import TERMS
from . import projection


class Tracer(ABC):
    """The rays of a beam in a grid. Those of a learnable beam are traced anew in each call."""

    def __init__(self, grid: Grid, data_shape: tuple[int, ...], model: int, learnable: bool) -> None:
        self._grid, self._data_shape, self._model, self._learnable = grid, data_shape, model, learnable
        self._lines, self._detector = (part.detach() for part in self._trace())
        self._check_source()

    def multiply(self, x: Tensor, adjoint: bool, backend: str | None) -> Tensor:
        """Project, or back-project."""
        lines, detector = self._trace() if self._learnable else (self._lines, self._detector)
        if self._learnable and (torch.is_grad_enabled() or is_learnable(lines) or is_learnable(detector)):
            working = x.to(torch.promote_types(x.dtype, torch.float32))
            return self._with_gradients(working, adjoint, lines, detector, backend).to(x.dtype)
        if self._learnable:
            lines, detector = lines.detach(), detector.detach()
        return self._project(x, adjoint, lines, detector, self._data_shape, self._model, backend)

    def matrix(self, backend: str | None, dtype: torch.dtype, device: torch.device) -> scipy.sparse.csr_array:
        """Return the weights, if they fit on the device."""
        lines, detector = (part.detach() for part in self._trace())
        rays = Rays(lines, detector, self._grid, self._data_shape, self._model)
        return projection.build_matrix(rays, backend, dtype, device)

    def _project(
        self,
        x: Tensor,
        adjoint: bool,
        lines: Tensor,
        detector: Tensor,
        data_shape: tuple[int, ...],
        model: int,
        backend: str | None,
    ) -> Tensor:
        grid = self._grid
        stays = reads_arranged(x, backend) and is_arranged(x, grid.ndim)
        return projection.project(
            x, adjoint, lines, detector, grid.shape, data_shape, grid.spacing, model, backend, stays
        )

    @abstractmethod
    def _trace(self) -> tuple[Tensor, Tensor]:
        """Return the two tensors of `Rays`."""

    @abstractmethod
    def _with_gradients(self, x: Tensor, adjoint: bool, lines: Tensor, detector: Tensor, backend: str | None) -> Tensor:
        """Multiply, as a sum of terms that are each a product with fixed rays times a factor for each ray.

        Between kinks, a joseph weight is the step's length times a function that is linear in the ray's position on
        each axis. So the factors, in value 1 for the first term and 0 for the others, carry the exact derivatives of
        every order.
        """

    @abstractmethod
    def _check_source(self) -> None:
        """Rays are whole lines to the kernels, which is right only if all of the grid lies in front of the source."""


class Tracer2D(Tracer):
    """A beam through an image."""

    def __init__(self, beam: Beam, grid: Grid, model: int, beam_width: float | None) -> None:
        self._beam, self._beam_width = beam, beam_width
        super().__init__(grid, beam.shape, model, beam.requires_grad)

    def _trace(self) -> tuple[Tensor, Tensor]:
        half_width = on_cpu(self._beam_width or self._beam.bin_size) / 2
        positions = self._beam.bin_centres()[:, None] + half_width * half_width.new_tensor([-1, 0, 1])
        return reference.to_pixel_units(self._beam.pencil(), self._grid), self._beam.coordinates(positions)

    def _with_gradients(self, x: Tensor, adjoint: bool, lines: Tensor, detector: Tensor, backend: str | None) -> Tensor:
        centres = reference.central_lines(lines, detector)
        start, slope = reference.walk(centres, reference.walks_by_rows(centres))
        length = (1 + slope**2).sqrt()
        if not self._grid.is_cubic:
            length = length * reference.stretch(centres, self._grid)
        stretch = length / length.detach()
        factors = {
            models.JOSEPH: stretch,
            models.JOSEPH_BY_START: stretch * (start - start.detach()),
            models.JOSEPH_BY_SLOPE: stretch * (slope - slope.detach()),
        }
        rays = lines.detach(), detector.detach(), self._data_shape
        terms = [
            self._project(factor.to(x) * x, True, *rays, model, backend)
            if adjoint
            else factor.to(x) * self._project(x, False, *rays, model, backend)
            for model, factor in factors.items()
        ]
        return torch.stack(terms).sum(0)

    def _check_source(self) -> None:
        # A pencil's sweep is the line through the source along the detector.
        sweep = self._beam.pencil().detach()[:, 1]
        normal, extent = sweep[:, :2], on_cpu(self._grid.extent[::-1])
        distance, reach = sweep[:, 2] - normal @ on_cpu(self._grid.centre), normal.abs() @ extent / 2
        if (inside := reach >= distance.abs()).any():
            view = int(inside.nonzero()[0])
            raise _inside(view, *(float(length[view].abs() / normal[view].norm()) for length in (distance, reach)))
        if isinstance(self._beam, FanBeam) and (behind := distance < 0).any():
            raise ValueError(f"the grid is behind the source in view {int(behind.nonzero()[0])}. Check its centre.")


class Tracer3D(Tracer):
    """A beam through a volume."""

    def __init__(self, beam: Beam3D, grid: Grid) -> None:
        self._beam = beam
        super().__init__(grid, beam.shape, models.JOSEPH, beam.requires_grad)

    def _trace(self) -> tuple[Tensor, Tensor]:
        return reference3d.to_rays(self._beam, self._grid), reference3d.to_matrices(self._beam, self._grid)

    def _with_gradients(self, x: Tensor, adjoint: bool, lines: Tensor, detector: Tensor, backend: str | None) -> Tensor:
        row, view, bin = (torch.arange(n, device="cpu") for n in self._data_shape)
        ray = lines, row[:, None, None], view[:, None], bin
        _, starts, slopes = reference3d.walk(*ray)
        length = (1 + slopes.square().sum(-1)).sqrt()
        if not self._grid.is_cubic:
            length = length * reference3d.stretch(reference3d.locate(*ray)[1], self._grid)
        (a, b), (slope_a, slope_b) = (starts - starts.detach()).unbind(-1), (slopes - slopes.detach()).unbind(-1)
        changes = torch.ones_like(a), a, slope_a, b, slope_b, a * b, a * slope_b + slope_a * b, slope_a * slope_b
        factors = (length / length.detach() * torch.stack(changes)).to(x)
        rays = lines.detach(), detector.detach(), (TERMS, *self._data_shape), self._model, backend
        if adjoint:
            return self._project(factors * x.unsqueeze(-4), True, *rays)
        return (factors * self._project(x, False, *rays)).sum(-4)

    def _check_source(self) -> None:
        depth = self._beam.matrices().detach()[:, 2]
        nearest = (depth @ corners(self._grid).T).amin(dim=1)
        if (nearest <= 0).any():
            view = int((nearest <= 0).nonzero()[0])
            middle = depth @ depth.new_tensor([*self._grid.centre, 1])
            distance, gap = (float(w[view] / depth[view, :3].norm()) for w in (middle, nearest))
            if distance < 0:
                raise ValueError(
                    f"the grid is behind the source in view {view}: the beam points away. Check its vectors."
                )
            raise _inside(view, distance, distance - gap)


def reads_arranged(x: Tensor, backend: str | None) -> bool:
    """Say whether a tensor goes to the kernels that have a layout of their own, if those run."""
    return backend == "triton" or (backend is None and is_gpu(x.device))


def _inside(view: int, distance: float, reach: float) -> ValueError:
    return ValueError(
        f"the source is inside the grid: in view {view} it is {distance:g} from the grid's centre, and the grid "
        f"reaches {reach:g} towards it. Use a smaller grid, or check the distances and their unit."
    )
