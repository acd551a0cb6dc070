"""Phantoms with exact projections, and the physics that turns line integrals into measurements."""

from .ellipses import Ellipse, Phantom
from .measurement import add_gaussian_noise, add_poisson_noise, beer_lambert, harden, photon_counts, polychromatic
from .phantoms import crescent, disc, jaszczak, shells, shepp_logan
from .random_phantoms import blobs, disc_with_holes, foam

__all__ = [
    "Ellipse",
    "Phantom",
    "add_gaussian_noise",
    "add_poisson_noise",
    "beer_lambert",
    "blobs",
    "crescent",
    "disc",
    "disc_with_holes",
    "foam",
    "harden",
    "jaszczak",
    "photon_counts",
    "polychromatic",
    "shells",
    "shepp_logan",
]
