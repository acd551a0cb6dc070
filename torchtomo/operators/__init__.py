"""Linear operators as modules: autograd, the choice of back end, sparse matrices, arithmetic."""

from .composed import Identity, Stack
from .linear import LinearOperator
from .matrix import MatrixOperator
from .mesh import project_mesh
from .projector import Projector
from .scipy_operators import from_scipy

__all__ = ["Identity", "LinearOperator", "MatrixOperator", "Projector", "Stack", "from_scipy", "project_mesh"]
