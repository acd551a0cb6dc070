"""Parts with known flaws, and their radiographs, made without the package's projectors or its model of a detector.

Each ray is intersected with the triangles in space, 4 × 4 to a pixel. The tube has eight energies, the detector a blur
with a tail, and every scan its own voltage, material, blur, scatter and flicker. Lengths are in pixels at the axis.
"""

from dataclasses import dataclass

import numba
import numpy as np
import trimesh
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from skimage.measure import marching_cubes

import torchtomo as tt

FAMILIES = "bracket", "flange", "plate", "housing", "shaft", "casting"
RAYS = 4


def drawn(family, seed, radius):
    """Return a random part of a family, as a mesh that reaches `radius` from the middle of its box."""
    random, step = np.random.default_rng(seed), 1 / 56
    p = np.stack(np.meshgrid(*[np.arange(-1.1, 1.1, step, dtype=np.float32)] * 3, indexing="ij"))
    some, wall = random.uniform, random.uniform(0.03, 0.07)

    def box(centre, halves):
        return np.max([abs(p[k] - centre[k]) - halves[k] for k in range(3)], 0)

    def rod(centre, axis, size, half=2.0):
        a, b = (p[k] - centre[k] for k in range(3) if k != axis)
        return np.maximum(np.hypot(a, b) - size, abs(p[axis] - centre[axis]) - half)

    if family == "bracket":
        w, h = some(0.3, 0.5), some(0.3, 0.5)
        solids = [box((0, 0, -h), (0.7, w, wall)), box((-0.7 + wall, 0, 0), (wall, w, h))]
        solids += [box((-0.45, some(0.05, 0.2), -h / 2), (0.25, wall, h / 2)), rod((0.35, -0.1, 0.1 - h), 2, 0.18, 0.1)]
        holes = [rod((0.35, -0.1, 0), 2, 0.08), rod((0, -0.15, h / 2), 0, some(0.05, 0.1))]
    elif family == "flange":  # only a keyway tells its turn
        solids = [rod((0, 0, 0), 2, 0.95, 1.5 * wall), rod((0, 0, 0.15), 2, 0.45, 0.2)]
        angles = np.linspace(0, 2 * np.pi, random.integers(4, 9), endpoint=False)
        holes = [rod((0.72 * np.cos(a + 0.2), 0.72 * np.sin(a + 0.2), 0), 2, 0.07) for a in angles]
        holes += [rod((0, 0, 0), 2, 0.27), box((0.27, 0, 0), (0.07, 0.05, 1))]
    elif family == "plate":
        solids = [box((0, 0, 0), (0.8, some(0.4, 0.6), wall))]
        holes = [rod((x, some(-0.25, 0.25), 0), 2, some(0.04, 0.1)) for x in (-0.6, -0.3, 0.1, 0.55)]
    elif family == "housing":
        sides = some(0.4, 0.6, 3)
        solids = [np.maximum(box((0, 0, 0), sides), -box((0, 0, 4 * wall), sides - 2 * wall))]
        solids += [rod((sides[0] - 0.15, sides[1] - 0.15, -0.1), 2, 0.13, sides[2] - 0.1)]
        holes = [rod((0, -0.1, 0.1), 0, some(0.08, 0.15)), box((0.1, -sides[1], 0), (0.15, 0.2, 0.08))]
    elif family == "shaft":
        solids = [rod((0, 0, 0), 0, 0.13, 1), rod((some(-0.4, -0.1), 0, 0), 0, some(0.2, 0.28), 0.3)]
        holes = [box((0.8, 0.18, 0), (0.3, 0.1, 1)), rod((0.4, 0, 0), 2, 0.04), rod((-1, 0, 0), 0, 0.06, 0.5)]
    else:
        lumps = [np.linalg.norm(p - some(-0.45, 0.45, (3, 1, 1, 1)), axis=0) - some(0.15, 0.3) for _ in range(6)]
        body = -np.log(np.exp(-12 * np.array([*lumps, rod((0, 0, 0), 0, 0.15, 0.7)])).sum(0)) / 12
        solids, holes = [body], [body + 0.12, rod((0, 0, 0), 0, 0.06)]
    field = np.pad(np.maximum(np.min(solids, 0), -np.min(holes, 0)), 1, constant_values=1)
    mesh = trimesh.Trimesh(*marching_cubes(np.where(abs(field) < 1e-4, 1e-4, field), 0)[:2])
    if mesh.volume < 0:
        mesh.invert()
    return sized(mesh, radius)


def sized(mesh, radius):
    """Return a copy that is centred, of this radius, and fine enough to bend."""
    vertices = mesh.vertices - mesh.bounds.mean(0)
    return trimesh.Trimesh(vertices * radius / np.linalg.norm(vertices, axis=1).max(), mesh.faces)


@dataclass
class Made:
    """A scan, and the truth in the model's frame. `pores` are rows of x, y, z and diameter."""

    scan: tt.Scan
    pose: np.ndarray
    pores: np.ndarray
    points: np.ndarray
    normals: np.ndarray
    deviations: np.ndarray


def made(model, seed, beam, *, pores=(), warp=0.0, dent=0.0, photons=3e4):
    """Scan the model in a random pose, with pores of these diameters, a warp of at most `warp`, and a dent."""
    random, radius = np.random.default_rng(seed), np.linalg.norm(model.vertices, axis=1).max()
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.random(rng=random).as_matrix(), random.uniform(-0.09, 0.09, 3) * radius
    points, faces = trimesh.sample.sample_surface(model, 3000, seed=seed)
    normals = model.face_normals[faces]
    waves, pulls, phases = (
        random.normal(size=(4, 3)) * 1.3 / radius,
        random.normal(size=(4, 3)),
        random.uniform(0, 7, 4),
    )
    mean = (np.cos(points @ waves.T + phases) @ pulls).mean(0)
    most = np.linalg.norm(np.cos(points @ waves.T + phases) @ pulls - mean, axis=1).max()
    along = np.cross(normals[0], random.normal(size=3))
    along /= np.linalg.norm(along)
    axes = np.array([along, np.cross(normals[0], along), normals[0]]) / [[random.uniform(*ends)] for ends in _DENT]

    def moves(places):
        share = np.cos(np.pi / 2 * np.linalg.norm((places - points[0]) @ axes.T, axis=-1).clip(0, 1)) ** 2
        return warp / most * (np.cos(places @ waves.T + phases) @ pulls - mean) - dent * share[..., None] * normals[0]

    holes = _places(model, pores, random)
    surface = model.subdivide_to_size(3.5, max_iter=14) if warp or dent else model
    triangles = np.concatenate(
        [
            (surface.vertices + moves(surface.vertices))[surface.faces],
            *(moves(row[:3]) + _pore(row, random) for row in holes),
        ]
    )
    scan = radiographs([triangles @ pose[:3, :3].T + pose[:3, 3]], beam, random, photons)
    return Made(scan, pose, holes, points, normals, (moves(points) * normals).sum(1))


_DENT = (9, 16), (12, 25), (6, 8)  # the ranges of its reach along, across and into the surface


def _places(model, diameters, random):
    """Return rows for the pores that find room, with at least a pixel of material around them."""
    rows = []
    if len(diameters):
        surface, faces = trimesh.sample.sample_surface(model, int(2 * model.area), seed=1)
        chosen, depths = random.integers(len(faces), size=3000), random.uniform(2, 20, (3000, 1))
        places = surface[chosen] - depths * model.face_normals[faces[chosen]]
        room, nearest = KDTree(surface).query(places)
        room *= ((surface[nearest] - places) * model.face_normals[faces[nearest]]).sum(1) > 0.95 * room
        for diameter in sorted(diameters, reverse=True):
            free = (
                one
                for one in places[room > 0.7 * diameter + 1]
                if all(np.linalg.norm(one - row[:3]) > row[3] + diameter + 2 for row in rows)
            )
            rows += [np.append(place, diameter) for place, _ in zip(free, range(1), strict=False)]
    return np.reshape(rows, (-1, 4))


def _pore(row, random):
    """Return the triangles of a lumpy hollow with the volume of a ball."""
    ball = trimesh.creation.icosphere(2)
    lumps = np.sin(ball.vertices @ random.normal(size=(3, 4)) * 1.5 + random.uniform(0, 7, 4)).sum(1, keepdims=True)
    lumpy = trimesh.Trimesh(ball.vertices * np.exp(0.09 * lumps + random.uniform(-0.2, 0.2, 3)), ball.faces)
    return (lumpy.triangles[:, ::-1] - lumpy.center_mass) * row[3] * (np.pi / 6 / lumpy.volume) ** (1 / 3) + row[:3]


def circle(views, size):
    """Return a cone over half a turn, whose pixels are 1 at the axis."""
    angles = (np.arange(views) + 0.1) * np.pi / views
    return tt.ConeBeam(angles, size, size, 2.5, source_to_origin=2.4 * size, source_to_detector=6.0 * size)


def laminography(views, size):
    """Return a source that circles 35° from straight above, with a level detector below."""
    angles, zeros = np.arange(views) * 2 * np.pi / views, np.zeros(views)
    sources = 2.5 * size * np.column_stack([0.574 * np.cos(angles), 0.574 * np.sin(angles), zeros + 0.819])
    return tt.VectorBeam3D(np.hstack([sources, -sources, np.tile([2.3, 0, 0, 0, -2.3, 0], (views, 1))]), size, size)


def radiographs(bodies, beam, random, photons, densities=(1.0,)):
    """Return the scan of some bodies, each an array of triangles."""
    energies = np.linspace(0.3, 0.95, 8)  # of the tube's voltage
    spectrum = (1 - energies) * np.exp(-random.uniform(0.02, 0.12) / energies**3)
    attenuations = 1 + random.uniform(0.05, 0.3) / energies**3
    attenuations *= random.uniform(0.022, 0.05) * 256 / beam.n_bins / np.average(attenuations, weights=spectrum)
    blur, tail, scatter, reach = random.uniform([0.5, 0, 0.003, 0.05], [0.9, 0.04, 0.025, 0.2])
    table, images = np.linspace(0, 2000, 20001), []
    passing = np.exp(-np.outer(table, attenuations)) @ spectrum / spectrum.sum()
    for source, centre, across, down in beam.poses().numpy():
        corner = centre - (beam.n_bins - 1 / RAYS) / 2 * across - (beam.n_rows - 1 / RAYS) / 2 * down - source
        frame, shape = np.array([across / RAYS, down / RAYS, corner]), (RAYS * beam.n_rows, RAYS * beam.n_bins)
        paths = sum(
            density * _cast(body - source, frame, shape) for body, density in zip(bodies, densities, strict=True)
        )
        image = np.interp(paths, table, passing)
        for _ in range(2):  # along each axis in turn
            image = ndimage.gaussian_filter1d(image, blur * RAYS, 1, mode="nearest")
            image = image.reshape(len(image), -1, RAYS).mean(2).T
        image += tail * (ndimage.gaussian_filter(image, 2.5, mode="nearest") - image)
        image += scatter * ndimage.gaussian_filter(1 - image, reach * beam.n_bins, mode="constant", truncate=3)
        images.append(image * random.normal(1, 0.01))
    return tt.Scan(-np.log(random.poisson(photons * np.stack(images, 1)).clip(1) / photons).astype("f4"), beam)


@numba.njit(cache=True)
def _cast(triangles, frame, shape):
    """A ray from the origin meets a triangle if it lies on one side of all three planes through its edges."""
    paths, inverse = np.zeros(shape), np.linalg.inv(frame)
    for number in range(len(triangles)):
        t = triangles[number]
        left, right, top, bottom = 1e9, -1e9, 1e9, -1e9
        for k in range(3):
            depth = t[k, 0] * inverse[0, 2] + t[k, 1] * inverse[1, 2] + t[k, 2] * inverse[2, 2]
            j = (t[k, 0] * inverse[0, 0] + t[k, 1] * inverse[1, 0] + t[k, 2] * inverse[2, 0]) / depth
            i = (t[k, 0] * inverse[0, 1] + t[k, 1] * inverse[1, 1] + t[k, 2] * inverse[2, 1]) / depth
            left, right, top, bottom = min(left, j), max(right, j), min(top, i), max(bottom, i)
        volume = _triple(t[0], t[1], t[2, 0], t[2, 1], t[2, 2])
        for i in range(max(int(top) + 1, 0), min(int(bottom) + 1, shape[0])):
            for j in range(max(int(left) + 1, 0), min(int(right) + 1, shape[1])):
                x = frame[2, 0] + j * frame[0, 0] + i * frame[1, 0]
                y = frame[2, 1] + j * frame[0, 1] + i * frame[1, 1]
                z = frame[2, 2] + j * frame[0, 2] + i * frame[1, 2]
                a, b, c = _triple(t[1], t[2], x, y, z), _triple(t[2], t[0], x, y, z), _triple(t[0], t[1], x, y, z)
                if a * b > 0 and b * c > 0:
                    paths[i, j] += volume / abs(a + b + c) * np.sqrt(x * x + y * y + z * z)
    return paths


@numba.njit(cache=True, inline="always")
def _triple(a, b, x, y, z):
    return (a[1] * b[2] - a[2] * b[1]) * x + (a[2] * b[0] - a[0] * b[2]) * y + (a[0] * b[1] - a[1] * b[0]) * z
