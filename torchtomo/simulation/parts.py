"""Families of manufactured parts in space, one for each seed.

A part is of one material, and fits in a ball of the given radius about the origin. It stands turned and a little
tilted, as on a scanner's table, so that no face lies along the grid.
"""

import dataclasses
import itertools
import math

import numpy as np
from scipy.spatial.transform import Rotation

from ..arguments import check_count, check_number
from .phantom import Phantom
from .solids import Box, Cylinder, Ellipsoid, Solid
from .standard import check_radius

_MOST_TILT = math.radians(15)
_MOST_PORES = 1000
_MOST_CELLS = 12
_ALONG = ((0.0, math.pi / 2, 0.0), (math.pi / 2, 0.0, 0.0), (0.0, 0.0, 0.0))  # turns a cylinder along x, y and z


def bracket(radius: float, value: float = 1.0, *, seed: int = 0) -> Phantom:
    """Make an angle bracket: two plates with two bolt holes each, and a block in the corner between them.

    Parameters
    ----------
    radius : float
        Of the ball that holds it.
    value : float
        Its attenuation per length.
    seed : int
        For its proportions and its pose.

    Examples
    --------
    >>> from torchtomo import Grid
    >>> bracket(16.0, 0.5, seed=1).image(Grid((32, 32, 32))).unique()
    tensor([0.0000, 0.5000])
    """
    rng = np.random.default_rng(seed)
    # Half of its length, width, height and the plates' thickness.
    x, y, z, plate = rng.uniform([0.5, 0.4, 0.5, 0.07], [0.6, 0.5, 0.6, 0.1])
    block, hole = rng.uniform(0.14, 0.2), rng.uniform(0.08, 0.13)
    solids: list[Solid] = [
        Box(value, (x, y, plate), (0, 0, plate - z)),
        Box(value, (plate, y, z - plate), (plate - x, 0, plate)),
        Box(value, (block, plate, block), (2 * plate + block - x, 0, 2 * plate + block - z)),
    ]
    for side in (-0.5 * y, 0.5 * y):
        solids.append(Cylinder(-value, (hole, hole, plate), (0.55 * x, side, plate - z)))
        solids.append(Cylinder(-value, (hole, hole, plate), (plate - x, side, 0.55 * z), _ALONG[0]))
    return _posed(solids, radius, rng)


def casting(radius: float, value: float = 1.0, *, pores: int = 20, seed: int = 0) -> Phantom:
    """Make a casting: a bored hub on a flange with bolt holes, and ellipsoidal pores in the hub's wall.

    Parameters
    ----------
    radius, value, seed
        As for `bracket`.
    pores : int
        How many, at most 1,000. The more, the smaller they are. They touch neither each other nor a surface, and are
        the phantom's only `Ellipsoid` shapes.

    Examples
    --------
    >>> sum(isinstance(shape, Ellipsoid) for shape in casting(30.0, pores=12).ellipses)
    12
    """
    rng = np.random.default_rng(seed)
    # The radii of the flange, the hub and the bore, and half of the height and of the flange's thickness.
    flange, hub, bore, z, plate = rng.uniform([0.78, 0.5, 0.13, 0.48, 0.07], [0.82, 0.55, 0.2, 0.56, 0.11])
    solids: list[Solid] = [
        Cylinder(value, (flange, flange, plate), (0, 0, plate - z)),
        Cylinder(value, (hub, hub, z - plate), (0, 0, plate)),
        Cylinder(-value, (bore, bore, z)),
    ]
    bolts, circle, hole = rng.integers(3, 7), (flange + hub) / 2, (flange - hub) / 4
    for angle in np.arange(bolts) * math.tau / bolts:
        centre = circle * math.cos(angle), circle * math.sin(angle), plate - z
        solids.append(Cylinder(-value, (hole, hole, plate), centre))
    for *place, size in _pores(check_count("pores", pores, 0, _MOST_PORES), bore, hub, z, rng):
        axes = size * rng.uniform([1, 0.6, 0.6], 1)
        solids.append(Ellipsoid(-value, tuple(axes), tuple(place), tuple(rng.normal(size=3))))
    return _posed(solids, radius, rng)


def lattice(radius: float, value: float = 1.0, *, cells: int = 3, missing: float = 0.05, seed: int = 0) -> Phantom:
    """Make a printed lattice: cubic nodes, joined by round struts that vary in thickness.

    Parameters
    ----------
    radius, value, seed
        As for `bracket`.
    cells : int
        Along each side, at most 12.
    missing : float
        The chance that a strut is left out.

    Examples
    --------
    >>> len(lattice(30.0, cells=1, missing=0).ellipses)  # 8 nodes and 12 struts
    20
    """
    rng = np.random.default_rng(seed)
    cells, missing = check_count("cells", cells, 1, _MOST_CELLS), check_number("missing", missing, 1)
    spacing = 1.14 / (cells + 0.4)
    node = 0.2 * spacing  # half of its side
    solids: list[Solid] = []
    for index in itertools.product(range(cells + 1), repeat=3):
        centre = (np.array(index) - cells / 2) * spacing
        solids.append(Box(value, (node, node, node), tuple(centre)))
        for axis, rotation in enumerate(_ALONG):
            thickness, is_missing = node * rng.uniform(0.65, 0.95), rng.random() < missing
            if index[axis] < cells and not is_missing:
                middle = centre + np.eye(3)[axis] * spacing / 2
                solids.append(Cylinder(value, (thickness, thickness, spacing / 2 - node), tuple(middle), rotation))
    return _posed(solids, radius, rng)


def _pores(count: int, inner: float, outer: float, height: float, rng: np.random.Generator) -> np.ndarray:
    """Place balls in the wall of a tube that reaches `height` up and down, and return their (x, y, z, radius)."""
    # With their clearance they fill under a tenth of the wall, so a free place is soon found.
    sizes = min(0.09, 0.2 / (count + 1) ** (1 / 3)) * np.sort(rng.uniform(0.4, 1, count))[::-1]
    balls = np.empty((0, 4))
    for size in sizes:
        clearance = 1.25 * size
        while True:
            distance, angle = rng.uniform(inner + clearance, outer - clearance), rng.uniform(0, math.tau)
            centre = distance * math.cos(angle), distance * math.sin(angle), (height - clearance) * rng.uniform(-1, 1)
            if (np.linalg.norm(balls[:, :3] - centre, axis=1) > balls[:, 3] + clearance).all():
                break
        balls = np.vstack([balls, [*centre, size]])
    return balls


def _posed(solids: list[Solid], radius: float, rng: np.random.Generator) -> Phantom:
    """Scale a part from the unit ball to `radius`, and turn it at random."""
    radius = check_radius(radius)
    pose = Rotation.from_euler("zxz", rng.uniform([0, _MOST_TILT / 3, 0], [math.tau, _MOST_TILT, math.tau]))
    return Phantom(
        [
            dataclasses.replace(
                solid,
                axes=tuple(radius * np.array(solid.axes)),
                centre=radius * pose.apply(np.array(solid.centre)),
                rotation=(pose * Rotation.from_rotvec(solid.rotation)).as_rotvec(),
            )
            for solid in solids
        ]
    )
