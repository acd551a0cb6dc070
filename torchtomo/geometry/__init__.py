"""Grids and beams as immutable values. Every beam reduces to rays."""

from .beam import Beam
from .converters import from_astra, from_skimage, to_astra, to_skimage
from .fan import FanBeam
from .grid import Grid
from .parallel import ParallelBeam
from .vector import VectorBeam

__all__ = [
    "Beam",
    "FanBeam",
    "Grid",
    "ParallelBeam",
    "VectorBeam",
    "from_astra",
    "from_skimage",
    "to_astra",
    "to_skimage",
]
