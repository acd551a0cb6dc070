"""Images as another flat detector would have seen them, and the transpose of that."""

from ..operation import Operation
from . import reference

resample = Operation("the resampling of a detector", reference.resample, kernels=("numba",))
