"""The smallest pore that some views could show, at each place in a part."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import check_number
from ..geometry import Beam3D
from ..operators.mesh import project_mesh
from ..simulation.physics import VEIL_WIDTH
from .defects import EVEN_ODDS
from .models import ModelLike, read_model
from .result import Detectability
from .search import ball_maps, matched
from .shape import Shape, shape_of
from .views import pixel_at, spread, views_of

# Standard deviations, of which noise leaves enough 99 times in 100. All else that is fitted takes a tenth of a score.
_NEEDED = (EVEN_ODDS + 2.33) / 0.9
_LARGEST = 24.0  # pixels; a place that needs a larger pore is blind
_MEASURED = (2.0, 10.0)  # the diameters whose filters are computed; the others' are interpolated
_STEP, _MOST_PLACES = 2.0, 1.5e5  # pixels between the places, unless that makes more than about so many


def smallest_pores(
    shape: Shape,
    matrices: np.ndarray,
    gains: np.ndarray,
    weights: np.ndarray,
    blur: float,
    null: Callable[[float], float],
) -> tuple[np.ndarray, np.ndarray]:
    """Return places inside the part and their diameters, in pixels. `null` is the spread of the scores of a radius."""
    stride = max(_STEP / shape.solid.cell, (len(shape.solid.points) / _MOST_PLACES) ** (1 / 3), 1)
    lattices, diameters = shape.places(round(stride), 0), []
    widths = np.log(blur + np.square(_MEASURED) / 20)
    for body, points in enumerate(lattices):
        sensitivities = []
        for size, width in zip(_MEASURED, np.exp(widths), strict=True):
            # Each place has its own ray's gain, which a filter would mix with that of the air beside a thick part.
            maps = ball_maps(np.ones_like(weights), 0 * weights, weights, width) * np.square(gains[:, body, ..., None])
            sensitivities.append(np.log(matched(points, matrices, maps)[1] + 1e-30) / 2 - math.log(null(size / 2)))
        small, large = sensitivities
        # A pore's score is its volume times the filter's sensitivity, which falls slowly with its size.
        found = np.full(len(points), _MEASURED[0])
        for _ in range(6):
            share = (np.log(blur + found**2 / 20) - widths[0]) / (widths[1] - widths[0])
            found = np.cbrt(6 / math.pi * _NEEDED * np.exp(-small - share * (large - small).clip(-2, 0))).clip(0, 99)
        diameters.append(np.where(found < _LARGEST, found, np.inf))
    return np.concatenate(lattices), np.concatenate(diameters)


def detectable_pores(
    model: ModelLike,
    beam: Beam3D,
    *,
    attenuation: ArrayLike,
    weights: ArrayLike = (1.0,),
    photons: float,
    blur: float = 0.7,
    scatter: float = 0.0,
    pose: ArrayLike | None = None,
) -> Detectability:
    """Return the smallest pore that `inspect` would find at each place of a part, if only counting noise hid it.

    Parameters
    ----------
    model : path, Mesh, or a sequence of those
        In the beam's unit.
    beam : Beam3D
    attenuation : float or (bodies, energies) array
        Per unit of length.
    weights : (energies,) array
        Each energy's share of the detected open beam.
    photons : float
        Counted in each pixel of the open beam.
    blur : float
        The standard deviation of the detector's response, in its pixels.
    scatter : float
        The share of the photons that the part stops which reach the detector as a veil.
    pose : (4, 4) array, optional
        From the model's coordinates to the scanner's. By default the model is centred on the origin.

    Examples
    --------
    >>> import torchtomo as tt, trimesh
    >>> beam = tt.ConeBeam([0.0, 1.0, 2.0], 48, 48, 2.0, source_to_origin=200, source_to_detector=400)
    >>> round(detectable_pores(trimesh.creation.box([20, 20, 10]), beam, attenuation=0.05, photons=1e4).median, 1)
    2.1
    """
    meshes, shares = read_model(model), np.asarray(weights, float).ravel()
    photons = check_number("photons", photons, positive=True)
    attenuations = np.broadcast_to(np.asarray(attenuation, float), (len(meshes), len(shares)))
    corners = np.concatenate([mesh.bounds for mesh in meshes])
    placing = np.eye(4) if pose is None else np.array(pose, float)
    middle = (corners.min(0) + corners.max(0)) / 2
    placing[:3, 3] -= middle * (pose is None)
    origin = placing[:3, :3] @ middle + placing[:3, 3]
    paths = np.stack([project_mesh(mesh.vertices, mesh.faces, beam, pose=placing).numpy() for mesh in meshes])
    passed = (shares / shares.sum())[:, None, None, None] * np.exp(
        -np.tensordot(attenuations.T, paths.swapaxes(1, 2), 1)
    )
    shape, counts = shape_of(meshes, pixel_at(beam, origin)), passed.sum(0)
    counts = counts + scatter * spread(1 - counts, VEIL_WIDTH * beam.n_bins)
    views = views_of(beam, counts, counts >= 0, origin, shape.pixel)
    gains = np.tensordot(attenuations * shape.pixel, passed, 1).swapaxes(0, 1) * views.densities[:, None]
    placing[:3, 3] = 0
    trust = (photons / counts.clip(1 / photons)).astype(np.float32)
    points, diameters = smallest_pores(
        shape, views.matrices @ placing, gains.astype(np.float32), trust, blur**2 + 1 / 12, lambda _: 1.0
    )
    return Detectability(shape.centre + shape.pixel * points, shape.pixel * diameters)
