"""The update of the image in SIRT and SART."""

from ..operation import Operation
from . import reference

correct = Operation("the update of sirt and sart", reference.correct, kernels=("triton",))
