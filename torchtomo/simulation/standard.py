"""The standard test objects. Each is centred on the rotation axis and fits in a circle of the given radius."""

import math

from .ellipses import Ellipse
from .phantom import Phantom
from .solids import Ellipsoid

# The original value, Toft's value, the semi-axes, the centre and the turn in degrees.
_HEAD = (
    (2.0, 1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.98, -0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.02, -0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.02, -0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.01, 0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.01, 0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.01, 0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.01, 0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.01, 0.1, 0.023, 0.023, 0.0, -0.605, 0),
    (0.01, 0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def disc(radius: float, value: float = 1.0, *, centre: tuple[float, float] = (0.0, 0.0)) -> Phantom:
    """Make a uniform disc of ``value`` attenuation per length.

    Examples
    --------
    >>> from torchtomo import ParallelBeam
    >>> disc(5.0, 0.5).project(ParallelBeam([0.0], 3, bin_size=3.0))
    tensor([[4., 5., 4.]])
    """
    return Phantom([Ellipse(value, (check_radius(radius),) * 2, centre)])


def ball(radius: float, value: float = 1.0, *, centre: tuple[float, float, float] = (0.0, 0.0, 0.0)) -> Phantom:
    """Make a uniform ball of ``value`` attenuation per length.

    Examples
    --------
    >>> from torchtomo import ConeBeam
    >>> ball(5.0, 0.5).project(ConeBeam([0.0], 1, 1, source_to_origin=20, source_to_detector=30))
    tensor([[[5.]]])
    """
    return Phantom([Ellipsoid(value, (check_radius(radius),) * 3, centre)])


def check_radius(radius: float) -> float:
    if not 0 < radius < math.inf:
        raise ValueError(f"radius must be a positive length, got {radius}.")
    return radius


def shepp_logan(radius: float, value: float = 1.0, *, modified: bool = True) -> Phantom:
    """Make the head of Shepp and Logan, "The Fourier reconstruction of a head section".

    Parameters
    ----------
    radius : float
        Half the width of the square that the head is defined in. The skull reaches 0.92 of it.
    value : float
        A factor on all attenuations.
    modified : bool
        Use Toft's higher contrasts (skull 1, brain 0.2) in place of the original ones (skull 2, brain 1.02).

    Examples
    --------
    >>> from torchtomo import Grid
    >>> shepp_logan(32).image(Grid((64, 64))).unique()
    tensor([0.0000, 0.1000, 0.2000, 0.3000, 0.4000, 1.0000])
    """
    return Phantom(
        [
            Ellipse(
                value * (toft if modified else original),
                (a * radius, b * radius),
                (x * radius, y * radius),
                math.radians(degrees),
            )
            for original, toft, a, b, x, y, degrees in _HEAD
        ]
    )


def crescent(radius: float, value: float = 1.0, *, hollow: float = 0.0) -> Phantom:
    """Make a crescent that opens to the right: a disc, less one of three quarters its radius that touches its rim.

    The crescent attenuates by ``value`` per length and the smaller disc by ``hollow``.

    Examples
    --------
    >>> from torchtomo import Grid
    >>> crescent(4.0, hollow=0.5).image(Grid((1, 8)))
    tensor([[1.0000, 1.0000, 0.5000, 0.5000, 0.5000, 0.5000, 0.5000, 0.5000]])
    """
    return disc(radius, value) + disc(0.75 * radius, hollow - value, centre=(0.25 * radius, 0.0))


def shells(radius: float = 50.0, value: float = 0.042) -> Phantom:
    """Make the resolution test of two shells, whose gap narrows to nothing on the positive x axis.

    The defaults, in millimetres, are the iron shells of Konovalov and Vlasov, "Spatial resolution analysis for
    few-views discrete tomography based on MART-AP algorithm": radii of 40 to 50 and of 20 to 30, the inner shell
    shifted by 10. Another ``radius`` scales them all. Air is 0. `torchtomo.metrics.gap_mtf` reads the test.

    Examples
    --------
    >>> from torchtomo import Grid
    >>> shells(value=1.0).image(Grid((1, 10), pixel_size=10.0))
    tensor([[1., 0., 0., 1., 0., 0., 0., 0., 1., 1.]])
    """
    shifted = (0.2 * radius, 0.0)
    outer = disc(radius, value) + disc(0.8 * radius, -value)
    return outer + disc(0.6 * radius, value, centre=shifted) + disc(0.4 * radius, -value, centre=shifted)


def jaszczak(radius: float, value: float = 1.0, *, hot: bool = False) -> Phantom:
    """Make a Jaszczak-like disc: six sectors of rods, finer in each, spaced at twice their diameter.

    Parameters
    ----------
    radius : float
        Of the disc. The rods' diameters run from 0.2 to 0.07 of it.
    value : float
        Attenuation per length.
    hot : bool
        Make solid rods in air, in place of holes in a solid disc.

    Examples
    --------
    >>> len(jaszczak(100.0, hot=True).ellipses)
    57
    """
    body = disc(radius, value)
    rods: list[Ellipse] = []
    for sector, diameter in enumerate((0.2, 0.16, 0.13, 0.11, 0.09, 0.07)):
        turn = complex(math.cos(sector * math.pi / 3), math.sin(sector * math.pi / 3))
        for row in range(int(1 / diameter)):
            for place in range(row + 1):
                # A triangular lattice, whose apex stands back so that neighbouring sectors do not touch.
                centre = complex(0.1 + diameter * (1 + row * math.sqrt(3)), diameter * (2 * place - row)) * turn
                if abs(centre) + diameter / 2 <= 0.93:
                    position = (radius * centre.real, radius * centre.imag)
                    rods.append(Ellipse(value if hot else -value, (radius * diameter / 2,) * 2, position))
    return Phantom(rods) if hot else body + Phantom(rods)
