"""The voxel-driven back-projection of filtered views into a volume, and its transpose."""

from ..operation import Operation
from . import reference

collect = Operation("the back-projection of fbp on a cone", reference.collect)
spread = Operation("the gradient of fbp on a cone", reference.spread, kernels=("numba",))
