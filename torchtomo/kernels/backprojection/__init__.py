"""The pixel-driven back-projection of FBP, and its transpose."""

from ..operation import Operation
from . import reference

collect = Operation("the back-projection of fbp", reference.collect)
spread = Operation("the gradient of fbp", reference.spread, kernels=("numba",))
