"""Lend a projector to deepinv."""

from typing import Any

from torch import Tensor

from ..operators import LinearOperator
from ..solvers.fbp import fbp

try:
    from deepinv.physics import LinearPhysics
except ModuleNotFoundError as error:
    if not (error.name or "").startswith("deepinv"):
        raise
    raise ModuleNotFoundError("ProjectorPhysics needs deepinv: run pip install deepinv.", name="deepinv") from None


class ProjectorPhysics(LinearPhysics):
    """A projector as a deepinv ``LinearPhysics``, from (batch, channels, rows, cols) to (batch, channels, views, bins).

    On a cone it maps (batch, channels, slices, rows, cols) to (batch, channels, detector rows, views, bins).

    Parameters
    ----------
    A : LinearOperator
    normalise : bool
        Divide the operator by its norm, as the step sizes in many of deepinv's examples assume. Measured line
        integrals must then be multiplied by the attribute `scale`.
    **options
        For ``LinearPhysics``, such as ``noise_model``.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam([0.0], 2), tt.Grid((2, 2)))
    >>> ProjectorPhysics(A)(torch.ones(1, 1, 2, 2))
    tensor([[[[2., 2.]]]])
    """

    def __init__(self, A: LinearOperator, *, normalise: bool = False, **options: Any) -> None:
        if not isinstance(A, LinearOperator):
            raise TypeError(f"A must be an operator such as a Projector, but it is a {type(A).__name__}.")
        super().__init__(**options)
        self.operator, self.scale = A, 1 / A.norm() if normalise else 1.0

    def A(self, x: Tensor, **parameters: Any) -> Tensor:
        """Project images."""
        return self.scale * self.operator(x)

    def A_adjoint(self, y: Tensor, **parameters: Any) -> Tensor:
        """Apply the exact adjoint."""
        return self.scale * self.operator.T(y)

    def fbp(self, y: Tensor) -> Tensor:
        """Reconstruct by filtered back-projection."""
        return fbp(self.operator, y / self.scale)
