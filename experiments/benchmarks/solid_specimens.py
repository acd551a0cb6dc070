"""Simulated cone-beam scans of varied parts, with the faults of real scanners and of real objects.

Each is drawn on a grid three times as fine as its reconstruction's, and its physics is SciPy's and not the method's.
One number fixes everything. Those below `FIRST_UNSEEN` are for tuning, and the others never are.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
import trimesh
from objects import DATA
from parts import Part
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch.nn import functional

import torchtomo as tt
from torchtomo import simulation

FIRST_UNSEEN = 2000
SIZE, FINE = 48, 3
GRID, FINE_GRID = tt.Grid((SIZE,) * 3), tt.Grid((SIZE * FINE,) * 3, 1 / FINE)
# A tube's signal, and aluminium's attenuation relative to that at 60 keV, at 40, 50, 60, 80 and 120 keV.
SIGNAL, RELATIVE = [0.15, 0.25, 0.25, 0.22, 0.13], [2.04, 1.32, 1.0, 0.73, 0.55]
SHAPES = ("model", "casting", "model", "spongy", "bracket", "model", "tubes", "lattice")


@dataclass(frozen=True)
class Conditions:
    """How a part is made and scanned. `blur` is in pixels, and `scatter` a share of the photons that are stopped."""

    shape: str
    views: int
    photons: float
    blur: float
    scatter: float
    holder: bool
    varies: bool
    inclusion: bool
    leaves: bool

    @property
    def is_uniform(self) -> bool:
        return not self.varies and self.shape != "spongy"


def conditions(number: int) -> Conditions:
    rng = np.random.default_rng([number, 2])
    views, photons = int(rng.choice([6, 8, 10, 12, 20])), float(rng.choice([3e3, 2e4, 1e5]))
    blur, scatter = float(rng.choice([0, 0.5, 0.8, 1.2])), float(rng.choice([0, 0, 0.02, 0.05]))
    return Conditions(SHAPES[number % len(SHAPES)], views, photons, blur, scatter, *(rng.random(4) < 0.25).tolist())


def filled(triangles: np.ndarray) -> np.ndarray:
    """Return which fine voxels a closed mesh holds: where an upright ray has entered more often than left."""
    n = SIZE * FINE
    crossings = np.zeros((n + 1, n, n), np.int8)
    for corners in triangles * FINE + (n - 1) / 2 + [0, 1.3e-5, 2.7e-5]:  # so that no ray meets an edge
        first, last = np.ceil(corners.min(0)).astype(int).clip(0), np.floor(corners.max(0)).astype(int).clip(max=n - 1)
        sides = corners[1:] - corners[0]
        if (first > last)[1:].any() or abs(area := np.linalg.det(sides[:, 1:])) < 1e-9:
            continue
        places = np.mgrid[first[1] : last[1] + 1, first[2] : last[2] + 1].reshape(2, -1).T
        shares = (places - corners[0, 1:]) @ np.linalg.inv(sides[:, 1:])
        hit = (shares >= 0).all(1) & (shares.sum(1) <= 1)
        heights = np.ceil(corners[0, 0] + shares[hit] @ sides[:, 0]).astype(int).clip(0, n)
        crossings[heights, *places[hit].T] += int(np.sign(area))
    return crossings.cumsum(0, dtype=np.int8)[:-1] != 0


def noise_field(width: float, rng: np.random.Generator) -> np.ndarray:
    """Return a field on the fine grid that varies over so many voxels, with a standard deviation of 1."""
    knots = torch.from_numpy(rng.normal(size=(1, 1, *[math.ceil(SIZE / width) + 1] * 3))).float()
    field = functional.interpolate(knots, FINE_GRID.shape, mode="trilinear", align_corners=True)[0, 0].numpy()
    return field / field.std()


def draw(shape: str, number: int, rng: np.random.Generator) -> np.ndarray:
    z, y, x = (part.astype("f4") / FINE for part in np.ogrid[tuple([slice(-71.5, 72)] * 3)])
    if shape == "model":
        mesh = trimesh.load_mesh(rng.choice(sorted((DATA / "cad").glob("*.stl"))))
        places = (mesh.triangles - mesh.bounds.mean(0)) @ Rotation.random(rng=rng).as_matrix()
        reach = max(np.hypot(places[..., 1], places[..., 2]).max(), abs(places[..., 0]).max())
        return filled(places * 21 / reach)
    if shape == "spongy":
        depth = (1 - np.sqrt((x / 18) ** 2 + (y / 14) ** 2 + (z / 20) ** 2)) * 15 + noise_field(16, rng)
        return (depth > 0) & ((depth < rng.uniform(3, 4.5)) | (noise_field(0.7, rng) > rng.uniform(0.5, 1)))
    if shape == "tubes":
        solid = np.zeros(FINE_GRID.shape, bool)
        for angle in rng.uniform(0, 7) + np.arange(3) * math.tau / 3:
            (a, b), outer = rng.uniform(-0.15, 0.15, 2), rng.uniform(5.5, 8)
            radius = np.hypot(x - 11 * math.cos(angle) - a * z, y - 11 * math.sin(angle) - b * z)
            solid |= (radius < outer) & (radius > outer - rng.uniform(1.8, 3)) & (abs(z) < 18)
        return solid
    options = {"lattice": {"cells": 2}, "casting": {"pores": 10}}.get(shape, {})
    return getattr(simulation, shape)(22.0, seed=number, **options).image(FINE_GRID, oversample=1).numpy() > 0


def radiographs(density: np.ndarray, told: Conditions, start: float, lowered: float, seed: int) -> tt.Scan:
    """Return the scan of attenuations on the fine grid. The detector lacks its `lowered` bottom rows."""
    angles, distances = start + np.arange(told.views) * math.pi / told.views, (4 * SIZE, 8 * SIZE)
    beam = tt.ConeBeam(
        angles, SIZE * FINE, SIZE * FINE, 2 / FINE, source_to_origin=distances[0], source_to_detector=distances[1]
    )
    lines = tt.Projector(beam, FINE_GRID)(torch.from_numpy(density).float()).numpy()
    light = sum(share * np.exp(-relative * lines) for share, relative in zip(SIGNAL, RELATIVE, strict=True))
    light = ndimage.gaussian_filter(light, (FINE * told.blur, 0, FINE * told.blur), mode="nearest")
    light = light.reshape(SIZE, FINE, told.views, SIZE, FINE).mean((1, 4))
    light += told.scatter * ndimage.gaussian_filter(1 - light, (SIZE / 6, 0, SIZE / 6), mode="constant")
    b = simulation.add_poisson_noise(torch.from_numpy(-np.log(light)).float(), told.photons, seed=seed)
    return tt.Scan(b[: SIZE - lowered], beam.binned(FINE).cropped(slice(SIZE - lowered)))


def shares_of(solid: np.ndarray) -> torch.Tensor:
    return functional.avg_pool3d(torch.from_numpy(solid).float()[None], FINE)[0]


def specimen(number: int) -> tuple[Conditions, Part]:
    """Return the conditions and the scan that a number stands for. A holder is air, and an inclusion is the part."""
    told, rng = conditions(number), np.random.default_rng(number)
    solid = draw(told.shape, number, rng)
    density = solid * (1 + told.varies * 0.2 * np.tanh(1.5 * noise_field(16, rng)))
    z, y, x = (part / FINE for part in np.ogrid[tuple([slice(-71.5, 72)] * 3)])
    if told.inclusion:
        deep = np.argwhere((shares := ndimage.gaussian_filter(shares_of(solid).numpy(), 1.5)) > 0.9 * shares.max())
        k, i, j = rng.choice(deep) - (SIZE - 1) / 2
        density = density + 3 * (solid & ((z - k) ** 2 + (y - i) ** 2 + (x - j) ** 2 < 2**2))
    if told.holder:
        density = density + rng.uniform(0.04, 0.1) * (~solid & (np.hypot(x, y) < 20) & (z > 3) & (z < 21))
    scan = radiographs(rng.uniform(0.04, 0.08) * density, told, rng.uniform(0, 7), 12 * told.leaves, number)
    scored = torch.ones(GRID.shape, dtype=torch.bool)
    scored[SIZE - 15 :] = not told.leaves
    return told, Part(told.shape, scan, GRID, (shares_of(solid) > 0.5).to(torch.uint8), scored=scored)


def porous_specimen(number: int) -> tuple[Conditions, Part, np.ndarray]:
    """Return a cylinder with ten pores under a blur of 0.5 to 1.5 pixels, and each pore's x, y, z and volume."""
    rng, rows = np.random.default_rng(number), []
    views, photons = int(rng.choice([8, 10, 12, 20])), float(rng.choice([2e4, 1e5]))
    told = Conditions("pores", views, photons, (0.5, 0.75, 1.0, 1.25, 1.5)[number % 5], 0.0, *[False] * 4)
    z, y, x = (part / FINE for part in np.ogrid[tuple([slice(-71.5, 72)] * 3)])
    solid = (np.hypot(x / 20, y / 18) < 1) & (abs(z) < 19)
    while len(rows) < 10:
        centre, radius = rng.uniform(-13, 13, 3), rng.uniform(2, 3)
        if math.hypot(*centre[:2]) < 12 and all(math.dist(centre, row[:3]) > 9 for row in rows):
            pore = (x - centre[0]) ** 2 + (y + centre[1]) ** 2 + (z + centre[2]) ** 2 < radius**2
            solid &= ~pore
            rows.append([*centre, pore.sum() / FINE**3])
    scan = radiographs(0.04 * solid, told, rng.uniform(0, 7), 0, number)
    return told, Part("pores", scan, GRID, (shares_of(solid) > 0.5).to(torch.uint8)), np.array(rows)


def baseline(part: Part) -> int:
    """Return the wrong voxels of `tv`, cut at the better of Otsu's threshold and half its level.

    That level is the 90th percentile of what lies above Otsu's threshold.
    """
    image = tt.reconstruct(part.scan, method="tv", grid=part.grid).image
    otsu = float(tt.metrics.otsu(image, 2))
    return min(part.wrong(image > threshold) for threshold in (otsu, image[image > otsu].quantile(0.9) / 2))
