"""A projector's rays through a volume."""

import scipy.sparse
import torch
from torch import Tensor

from ..geometry import Beam3D, Grid
from ..geometry.beam3d import corners
from ..geometry.values import is_learnable
from ..kernels.projection3d.joseph import TERMS
from . import backends3d, weights3d


class Rays3D:
    """The rays of a beam in a grid's voxels. Those of a learnable beam are traced anew in each call."""

    MODELS = ("joseph",)

    def __init__(self, beam: Beam3D, grid: Grid) -> None:
        _check_source(beam, grid)
        self._beam, self._grid, self._learnable = beam, grid, beam.requires_grad
        self._rays, self._matrices = weights3d.to_rays(beam, grid).detach(), weights3d.to_matrices(beam, grid).detach()

    def multiply(self, x: Tensor, adjoint: bool, backend: str | None) -> Tensor:
        """Project, or back-project."""
        rays, matrices = self._rays, self._matrices
        if self._learnable:
            rays, matrices = weights3d.to_rays(self._beam, self._grid), weights3d.to_matrices(self._beam, self._grid)
            if torch.is_grad_enabled() or is_learnable(rays):
                factors = self._factors(rays).to(x)
                geometry = rays.detach(), matrices.detach(), TERMS, backend
                if adjoint:
                    return self._project(factors * x.unsqueeze(-4), True, *geometry)
                return (factors * self._project(x, False, *geometry)).sum(-4)
        if adjoint:
            return self._project(x.unsqueeze(-4), True, rays, matrices, 1, backend)
        return self._project(x, False, rays, matrices, 1, backend).squeeze(-4)

    def matrix(self, backend: str | None, dtype: torch.dtype, device: torch.device) -> scipy.sparse.csr_array:
        """Return the weights, if they fit on the device."""
        rays = weights3d.to_rays(self._beam, self._grid).detach()
        return backends3d.build_matrix(rays, self._grid, (1, *self._beam.shape), dtype, device)

    def _project(
        self, x: Tensor, adjoint: bool, rays: Tensor, matrices: Tensor, n_terms: int, backend: str | None
    ) -> Tensor:
        sizes = *self._grid.shape, n_terms, self._beam.n_rows, self._beam.n_bins
        return backends3d.project(x, adjoint, rays, matrices, *sizes, *self._grid.spacing, backend)

    def _factors(self, rays: Tensor) -> Tensor:
        """Return what each term of each ray is multiplied by: in value, 1 for the first and 0 for the others.

        Between kinks, a weight is the step's length times a bilinear function of the ray's position. So the sum of
        these products carries the exact derivatives of every order.
        """
        row, view, bin = (torch.arange(n, device="cpu") for n in self._beam.shape)
        _, starts, slopes = weights3d.walk(rays, row[:, None, None], view[:, None], bin)
        length = (1 + slopes.square().sum(-1)).sqrt()
        if not self._grid.is_cubic:
            length = length * weights3d.stretch(rays, self._grid, self._beam.shape)
        (a, b), (slope_a, slope_b) = (starts - starts.detach()).unbind(-1), (slopes - slopes.detach()).unbind(-1)
        changes = torch.ones_like(a), a, slope_a, b, slope_b, a * b, a * slope_b + slope_a * b, slope_a * slope_b
        return length / length.detach() * torch.stack(changes)


def _check_source(beam: Beam3D, grid: Grid) -> None:
    """Rays are whole lines to the kernels, which is right only if all of the grid lies in front of the source."""
    depth = beam.matrices().detach()[:, 2]
    nearest = (depth @ corners(grid).T).amin(dim=1)
    if (nearest <= 0).any():
        view = int((nearest <= 0).nonzero()[0])
        middle = depth @ depth.new_tensor([*grid.centre, 1])
        distance, gap = (float(w[view] / depth[view, :3].norm()) for w in (middle, nearest))
        if distance < 0:
            raise ValueError(f"the grid is behind the source in view {view}: the beam points away. Check its vectors.")
        raise ValueError(
            f"the source is inside the grid: in view {view} it is {distance:g} from the grid's centre, and the grid "
            f"reaches {distance - gap:g} towards it. Use a smaller grid, or check the distances and their unit."
        )
