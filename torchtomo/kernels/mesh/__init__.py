"""Path lengths through a closed triangle mesh, and their response to moving its faces."""

from ..operation import Operation
from . import reference

sum_depths = Operation("the mesh projector", reference.sum_depths)
average_over_faces = Operation("the gradient of the mesh projector", reference.average_over_faces)
