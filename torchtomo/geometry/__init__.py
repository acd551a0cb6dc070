"""Grids and beams as immutable values. Every beam reduces to rays."""

from .beam import Beam
from .beam3d import Beam3D, VectorBeam3D
from .cone import ConeBeam
from .converters import from_astra, from_skimage, to_astra, to_skimage
from .fan import FanBeam
from .grid import Grid
from .matrices import from_matrices
from .mesh import Mesh
from .parallel import ParallelBeam
from .tigre import from_tigre
from .vector import VectorBeam

__all__ = [
    "Beam",
    "Beam3D",
    "ConeBeam",
    "FanBeam",
    "Grid",
    "Mesh",
    "ParallelBeam",
    "VectorBeam",
    "VectorBeam3D",
    "from_astra",
    "from_matrices",
    "from_skimage",
    "from_tigre",
    "to_astra",
    "to_skimage",
]
