"""Phantoms with exact projections, and the physics that turns line integrals into measurements."""

from .ellipses import Ellipse
from .measurement import add_gaussian_noise, add_poisson_noise, beer_lambert, harden, photon_counts, polychromatic
from .parts import bracket, casting, lattice
from .phantom import Phantom
from .random_phantoms import blobs, disc_with_holes, foam
from .solids import Box, Cylinder, Ellipsoid
from .standard import ball, crescent, disc, jaszczak, shells, shepp_logan

__all__ = [
    "Box",
    "Cylinder",
    "Ellipse",
    "Ellipsoid",
    "Phantom",
    "add_gaussian_noise",
    "add_poisson_noise",
    "ball",
    "beer_lambert",
    "blobs",
    "bracket",
    "casting",
    "crescent",
    "disc",
    "disc_with_holes",
    "foam",
    "harden",
    "jaszczak",
    "lattice",
    "photon_counts",
    "polychromatic",
    "shells",
    "shepp_logan",
]
