"""Linear operators as modules: autograd, the choice of back end, sparse matrices."""

from .linear import LinearOperator
from .matrix import MatrixOperator
from .projector import Projector

__all__ = ["LinearOperator", "MatrixOperator", "Projector"]
