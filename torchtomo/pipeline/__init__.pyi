from . import automatic as automatic
from .reconstruction import Reconstruction as Reconstruction
from .run import reconstruct as reconstruct
