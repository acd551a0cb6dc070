"""Simulated scans of a model, in mm."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation
from torch.nn.functional import avg_pool2d

from ..arguments import check_count, check_number
from ..geometry import Beam3D, ConeBeam, Mesh
from ..operators.mesh import finer, project_mesh
from ..scans import Scan
from ..simulation import add_poisson_noise
from ..simulation.physics import blurred, veil
from .exposure import Exposure
from .models import ModelLike, read_model

# Degrees about x, y and z. A face that rays graze from end to end, or never, is measured poorly.
ASKEW = (25.0, 15.0, 10.0)

_FIELD, _DISTANCE, _MAGNIFICATION = 2.2, 6.0, 2.0  # the view's width and the source's distance are in the part's radii
_RAYS = 3  # along each side of a pixel
_MOST_READINGS = 2**28
_DARK = 0.01  # of the open beam; behind less, scatter and noise hide what the part holds
_TRIES = 2000  # random places for a pore


def centred(model: Sequence[Mesh], turn: Sequence[float] = ASKEW) -> np.ndarray:
    """Return the pose that puts the middle of a model on the origin, turned by degrees about x, then y, then z."""
    if np.shape(turn) != (3,) or not np.isfinite(turn).all():
        raise ValueError(f"--turn must be three angles in degrees, such as 25,15,10, but it is {turn}.")
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_euler("xyz", turn, degrees=True).as_matrix()
    pose[:3, 3] = -pose[:3, :3] @ _sphere(model)[0]
    return pose


def fitted_beam(
    model: Sequence[Mesh],
    views: int = 6,
    *,
    size: int = 256,
    arc: float = 180.0,
    bin_size: float | None = None,
    source_to_origin: float | None = None,
    source_to_detector: float | None = None,
) -> ConeBeam:
    """Return a cone of square views over an arc in degrees. The lengths not given let it hold the centred model."""
    radius, views, size = (
        _sphere(model)[1],
        check_count("the number of views", views, 2),
        check_count("--size", size, 16, 4096),
    )
    if views * size**2 > _MOST_READINGS:
        raise ValueError(f"{views:,} views of {size}² pixels are over the limit of {_MOST_READINGS:,} readings.")
    given = {"bin-size": bin_size, "source-to-origin": source_to_origin, "source-to-detector": source_to_detector}
    pitch, near, far = (x if x is None else check_number(f"--{name}", x, positive=True) for name, x in given.items())
    if pitch and far and not near:
        near = far * _FIELD * radius / (size * pitch)
        near = min(max(near, 2.5 * radius), far - radius)
    near = near or (far / _MAGNIFICATION if far else _DISTANCE * radius)
    if near <= radius:
        raise ValueError(f"the part reaches {radius:.4g} mm from its middle, and would hit a source at {near:.4g} mm.")
    far = far or (max(near * size * pitch / (_FIELD * radius), near + radius) if pitch else _MAGNIFICATION * near)
    pitch = pitch or _FIELD * radius * far / math.sqrt(near**2 - radius**2) / size
    angles = np.radians(check_number("--arc", arc, 360, positive=True)) * np.arange(views) / views
    return ConeBeam(torch.from_numpy(angles), size, size, pitch, source_to_origin=near, source_to_detector=far)


def placed_pores(model: Sequence[Mesh], pores: Sequence[Any], seed: int) -> np.ndarray:
    """Return rows of diameter, x, y, z and the mesh's index. A pore that is only a diameter gets a random place."""
    random, rows = np.random.default_rng(seed), np.zeros((0, 5))
    corners = np.concatenate([mesh.bounds for mesh in model])
    around = np.concatenate([np.zeros((1, 3)), _ball(1).vertices])
    for pore in sorted(map(np.atleast_1d, pores), key=len, reverse=True):
        if pore.shape not in ((1,), (4,)) or not (np.isfinite(pore).all() and pore[0] > 0):
            raise ValueError(f"a pore is a diameter, or a diameter with x, y and z, but one is {pore.tolist()}.")
        is_placed = len(pore) == 4
        places = pore[None, 1:] if is_placed else random.uniform(corners.min(0), corners.max(0), (10 * _TRIES, 3))
        places = places[(np.linalg.norm(places[:, None] - rows[:, 1:4], axis=2) > (rows[:, 0] + pore[0]) / 2).all(1)]
        for body, mesh in enumerate(model):
            inner = places[mesh.contains(places)][:_TRIES]
            shells = inner[:, None] + around * pore[0] * (0.5 if is_placed else 0.7)
            if (fits := mesh.contains(shells.reshape(-1, 3)).reshape(shells.shape[:2]).all(1)).any():
                rows = np.vstack([rows, [pore[0], *inner[fits.argmax()], body]])
                break
        else:
            where = f"at {pore[1:].tolist()}" if is_placed else "anywhere"
            raise ValueError(f"a pore of {pore[0]:g} mm does not fit {where} inside the part, clear of the others.")
    return rows


def simulate_scan(
    model: ModelLike,
    beam: Beam3D | None = None,
    exposure: Exposure | None = None,
    *,
    pose: ArrayLike | None = None,
    pores: Sequence[Any] = (),
    seed: int = 0,
) -> Scan:
    """Return a scan of a model, with a spectrum, the detector's blur, scatter and counting noise. Lengths are in mm.

    Parameters
    ----------
    model : path, Mesh, or a sequence of those
        As for `read_model`.
    beam : Beam3D, optional
        By default a cone of 6 views of 256² over half a turn, which holds the part.
    exposure : Exposure, optional
    pose : (4, 4), optional
        From the model to the scanner. By default the part is centred and a little askew.
    pores : sequence
        Round pores, each ``(diameter, x, y, z)`` in the model's coordinates, or a diameter for one at a random place.
    seed : int

    Examples
    --------
    >>> import torchtomo as tt, trimesh
    >>> beam = tt.ConeBeam([0.0, 1.0], 32, 32, source_to_origin=60, source_to_detector=120)
    >>> simulate_scan(trimesh.creation.box([8, 6, 4]), beam, Exposure(materials="titanium"), pores=[1.0]).shape
    (32, 2, 32)
    """
    meshes, exposure = read_model(model, to="mm"), exposure or Exposure()
    beam, pose = beam or fitted_beam(meshes), centred(meshes) if pose is None else pose
    attenuation, weights = (torch.from_numpy(table).float() for table in exposure.spectrum(len(meshes)))
    holes = placed_pores(meshes, pores, seed)
    made = [_with_pores(mesh, holes[holes[:, 4] == body]).transformed(pose) for body, mesh in enumerate(meshes)]
    views, rays, least, is_cut = [], finer(beam, _RAYS), 1.0, False
    for view in range(beam.n_views):
        paths = torch.stack([project_mesh(mesh.vertices, mesh.faces, rays[view : view + 1]) for mesh in made]).float()
        paths = paths[:, :, 0].clamp(min=0)
        light = torch.zeros_like(paths[0])
        for weight, mu in zip(weights, attenuation.T, strict=True):  # one at a time, as a view may be large
            light += weight * (-torch.tensordot(mu, paths, 1)).exp()
        light = blurred(avg_pool2d(light[None], _RAYS).transpose(0, 1), exposure.blur, 3)
        views.append(light + exposure.scatter * veil(light, 3))
        rims = torch.cat([paths[:, [0, -1]].flatten(), paths[:, :, [0, -1]].flatten()])
        least, is_cut = min(least, float(light.min())), is_cut or bool(rims.max() > 1e-3 * paths.max())
    if is_cut:
        warnings.warn("the part leaves the view. Use a larger detector, or magnify less.", stacklevel=2)
    if least < _DARK:
        warnings.warn(f"only {least:.2%} of the beam passes the thickest place. Raise the voltage.", stacklevel=2)
    b = -torch.cat(views, 1).clamp(min=1e-30).log()
    return Scan(add_poisson_noise(b, exposure.photons, seed=seed), beam, unit="mm")


def _sphere(model: Sequence[Mesh]) -> tuple[np.ndarray, float]:
    """Return the middle of a model's box, and the distance of its farthest vertex."""
    vertices = np.concatenate([mesh.vertices for mesh in model])
    middle = (vertices.min(0) + vertices.max(0)) / 2
    return middle, float(np.linalg.norm(vertices - middle, axis=1).max())


def _ball(subdivisions: int) -> Mesh:
    """Return a polyhedron with the volume of a ball of radius 1."""
    import trimesh

    ball = trimesh.creation.icosphere(subdivisions)
    return Mesh(ball.vertices * (4 * math.pi / 3 / ball.volume) ** (1 / 3), ball.faces)


def _with_pores(mesh: Mesh, pores: np.ndarray) -> Mesh:
    ball = _ball(2)
    vertices = [ball.vertices * pore[0] / 2 + pore[1:4] for pore in pores]
    faces = [ball.faces[:, ::-1] + len(mesh.vertices) + index * len(ball.vertices) for index in range(len(pores))]
    return Mesh(np.concatenate([mesh.vertices, *vertices]), np.concatenate([mesh.faces, *faces]))
