"""One primal-dual step of total-variation denoising."""

from ..operation import Operation
from . import reference

step = Operation("the step of tv", reference.step)
