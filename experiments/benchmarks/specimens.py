"""Simulated scans of varied objects, with tabulated attenuations (xraydb) and a tube's spectrum (SpekPy).

Each is drawn on a grid four times as fine as its reconstruction's, and its bins average intensities. One number fixes
the object, the views, the dose and the fault. Those below `FIRST_UNSEEN` are for tuning, and the others never are.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import spekpy
import torch
import xraydb
from objects import Case
from scipy import ndimage
from torch.nn import functional

import torchtomo as tt

FIRST_UNSEEN = 1000
FINE = 4
# The formula, and the density in g/cm³.
MATERIALS = {
    "polyethylene": ("C2H4", 0.95),
    "acrylic": ("C5H8O2", 1.18),
    "PTFE": ("C2F4", 2.2),
    "aluminium": ("Al", 2.7),
    "titanium": ("Ti", 4.5),
    "steel": ("Fe", 7.87),
    "copper": ("Cu", 8.96),
}


@cache
def tube(kilovolts: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the energies in keV and an integrating detector's signal, of a tungsten tube behind 2 mm of aluminium."""
    energies, fluence = spekpy.Spek(kvp=kilovolts, th=12, dk=4).filter("Al", 2.0).get_spectrum()
    signal = energies * fluence
    kept = signal > 1e-4 * signal.max()
    return energies[kept], signal[kept] / signal[kept].sum()


def attenuation(material: str, energies: np.ndarray) -> np.ndarray:
    """Return the attenuation per mm."""
    formula, density = MATERIALS[material]
    return xraydb.material_mu(formula, 1000 * energies, density=density) / 10


class Canvas:
    """Labels on a square that reaches from -1 to 1, turned at random."""

    def __init__(self, pixels: int, rng: np.random.Generator) -> None:
        axis = (np.arange(pixels) + 0.5) * 2 / pixels - 1
        self.z = (axis - 1j * axis[:, None] - complex(*rng.uniform(-0.03, 0.03, 2))) * np.exp(2j * np.pi * rng.random())
        self.labels, self.rng = np.zeros((pixels, pixels), np.int64), rng

    def box(self, width: float, height: float, power: float) -> np.ndarray:
        return abs(self.z.real / width) ** power + abs(self.z.imag / height) ** power < 1

    def blob(self, centre: complex, radius: float, lobes: float) -> np.ndarray:
        """Return a shape that is an oval for `lobes` near 0, and far from convex at 0.3."""
        z, orders = self.z - centre, np.arange(2, 6)
        sizes, phases = self.rng.uniform(0, 1, 4) * [0.2, lobes, lobes, lobes / 2], self.rng.uniform(0, 7, 4)
        near = abs(z) < 2 * radius
        shape = np.zeros_like(near)
        shape[near] = abs(z[near]) < radius * (1 + np.cos(np.angle(z[near])[:, None] * orders + phases) @ sizes)
        return shape

    def depth(self, shape: np.ndarray) -> np.ndarray:
        return ndimage.distance_transform_edt(shape) * 2 / len(shape)

    def scatter(self, label: int, count: int, radii: tuple[float, float], lobes: float, wall: float = 0.04) -> None:
        """Put shapes into label 1, largest first, each a `wall` away from anything else."""
        for radius in np.sort(self.rng.uniform(*radii, count))[::-1]:
            depth = self.depth(self.labels == 1)
            places = self.z[depth > radius + wall]
            for centre in self.rng.choice(places, 20) if len(places) else ():
                if depth[shape := self.blob(centre, radius, lobes)].min() > wall:
                    self.labels[shape] = label
                    break

    def body(self) -> None:
        self.labels[self.box(self.rng.uniform(0.6, 0.72), self.rng.uniform(0.45, 0.6), self.rng.uniform(2, 8))] = 1


def plate(canvas: Canvas) -> list[str]:
    canvas.body()
    canvas.scatter(0, canvas.rng.integers(3, 9), (0.05, 0.17), canvas.rng.uniform(0, 0.2))
    return [canvas.rng.choice(["acrylic", "aluminium"])]


def profile(canvas: Canvas) -> list[str]:
    """An extruded profile: a rim, a bore and webs, 3 to 6 pixels thick at 128²."""
    rng, z = canvas.rng, canvas.z
    wall, outline = rng.uniform(0.045, 0.09), canvas.box(0.7, rng.uniform(0.45, 0.58), rng.uniform(3, 12))
    walls = (canvas.depth(outline) < wall) | (abs(z) < 0.17 + wall)
    for angle in (np.arange(webs := rng.integers(1, 4)) + rng.uniform(0, 0.4, webs)) * np.pi / webs:
        walls |= abs((z * np.exp(1j * angle)).imag) < wall / 2
    canvas.labels[outline & walls & (abs(z) > 0.17)] = 1
    return ["aluminium"]


def porous(canvas: Canvas) -> list[str]:
    canvas.labels[canvas.blob(0, 0.68, 0.06)] = 1
    canvas.scatter(0, canvas.rng.integers(15, 40), (0.025, 0.09), 0.1, 0.03)
    return [canvas.rng.choice(["PTFE", "aluminium"])]


def carved_disc(canvas: Canvas) -> list[str]:
    """A disc with about ten holes that are not convex."""
    canvas.labels[abs(canvas.z) < 0.9] = 1
    canvas.scatter(0, canvas.rng.integers(9, 12), (0.1, 0.19), 0.25)
    return ["acrylic"]


def celled_disc(canvas: Canvas) -> list[str]:
    """A disc with about ten polygonal holes, and thin walls between them."""
    rng = canvas.rng
    seeds = 0.7 * np.sqrt((np.arange(12) + 0.5) / 12) * np.exp(2.4j * np.arange(12)) + rng.normal(0, 0.06, (12, 2)) @ [
        1,
        1j,
    ]
    cells = abs(canvas.z[..., None] - seeds).argmin(-1)
    canvas.labels[abs(canvas.z) < 0.9] = 1
    for cell in rng.permutation(12)[:10]:
        canvas.labels[canvas.depth((cells == cell) & (abs(canvas.z) < 0.8)) > rng.uniform(0.03, 0.06)] = 0
    return ["acrylic"]


def connector(canvas: Canvas) -> list[str]:
    """Plastic with metal pins, and holes that are empty."""
    canvas.body()
    canvas.scatter(0, canvas.rng.integers(2, 5), (0.06, 0.13), 0.05)
    canvas.scatter(2, canvas.rng.integers(3, 7), (0.04, 0.075), 0.0, 0.06)
    return ["acrylic", canvas.rng.choice(["steel", "steel", "copper", "titanium"])]


def composite(canvas: Canvas) -> list[str]:
    """Two or three materials, of which the densest also borders on air."""
    rng = canvas.rng
    choices = [["polyethylene", "PTFE"], ["acrylic", "aluminium"], ["acrylic", "PTFE", "aluminium"]]
    materials = [*choices, ["acrylic", "aluminium", "steel"]][rng.integers(4)]
    canvas.body()
    radius = 0.07 if materials[-1] == "steel" else 0.2
    canvas.labels[canvas.blob(0.62, radius, 0.1)] = len(materials)
    for label in range(2, len(materials) + 1):
        canvas.scatter(label, 2, (0.5 * radius, radius) if label == len(materials) else (0.1, 0.2), 0.1)
    canvas.scatter(0, 2, (0.06, 0.12), 0.1)
    return materials


def inclusions(canvas: Canvas) -> list[str]:
    """A plate with a second material on about 1% of it."""
    plate(canvas)
    canvas.scatter(2, 2, (0.035, 0.055), 0.1)
    return [["acrylic", "aluminium"], ["aluminium", "titanium"]][canvas.rng.integers(2)]


@dataclass(frozen=True)
class Exposure:
    """How an object is scanned. `arc` is in degrees, `width` is the grid's in mm, and `photons` are a bin's."""

    views: int
    arc: float = 180
    is_fan: bool = False
    photons: float = 1e5
    fault: str = "none"
    pixels: int = 128
    width: float = 40.0
    kilovolts: int = 120


def expose(draw, exposure: Exposure, seed: int) -> Case:
    """Return the scan of the object that `draw` paints. Its beam knows nothing of the fault."""
    rng, (views, pixels, fault) = np.random.default_rng(seed), (exposure.views, exposure.pixels, exposure.fault)
    canvas, pixel = Canvas(FINE * pixels, rng), exposure.width / pixels
    materials = draw(canvas)
    masks = functional.one_hot(torch.from_numpy(canvas.labels)).permute(2, 0, 1).float()
    angles = rng.uniform(0, math.tau) + np.radians(np.arange(views) * exposure.arc / (views - (exposure.arc < 180)))

    def beam(angles: np.ndarray, parts: int = 1, shift: float = 0.0) -> tt.ParallelBeam | tt.FanBeam:
        if not exposure.is_fan:
            return tt.ParallelBeam(angles, parts * pixels, pixel / parts, shift * pixel)
        distances = {"source_to_origin": 3 * exposure.width, "source_to_detector": 6 * exposure.width}
        return tt.FanBeam(angles, parts * pixels, 2 * pixel / parts, offset=2 * shift * pixel, **distances)

    # No scan can tell a move or a turn of the whole object, so the faults hold none.
    errors, moves = rng.normal(size=views), np.column_stack([np.ones(views), np.cos(angles), np.sin(angles)])
    errors -= moves @ np.linalg.lstsq(moves, errors)[0]
    errors /= errors.std()
    shifts = {"jitter": 1.5 * errors, "axis": np.full(views, 2.5)}.get(fault, np.zeros(views))
    turned = angles + (fault == "angles") * math.radians(1) * errors
    grid = tt.Grid(masks.shape[1:], pixel / FINE)
    paths = [tt.Projector(beam(turned[[view]], FINE, shifts[view]), grid)(masks[1:]) for view in range(views)]
    energies, signal = tube(exposure.kilovolts)
    mu = np.stack([attenuation(material, energies) for material in materials])
    light = tt.simulation.polychromatic(torch.cat(paths, 1), mu, signal).neg().exp().unflatten(1, (-1, FINE)).mean(2)
    if fault == "scatter":
        light += 0.04 * torch.from_numpy(ndimage.gaussian_filter1d(1 - light, pixels / 5, mode="constant"))
    if fault == "flicker":
        light *= 1 + 0.03 * torch.from_numpy(errors)[:, None]
    b = tt.simulation.add_poisson_noise(-light.log(), exposure.photons, seed=seed)
    name = f"{draw.__name__} of {' and '.join(materials)}"
    A = tt.Projector(beam(angles), tt.Grid((pixels, pixels), pixel))
    return Case(name, A, b, functional.avg_pool2d(masks, FINE))


GROUPS = ("few views", "arcs", "several materials")
FAULTS = ("none", "jitter", "none", "scatter", "none", "angles", "none", "flicker", "axis")


def specimen(number: int) -> tuple[str, Exposure, Case]:
    """Return the group, the exposure and the scan that a number stands for."""
    rng, (turn, group) = np.random.default_rng([number, 1]), divmod(number, len(GROUPS))
    common = {"is_fan": bool(rng.integers(2)), "photons": float(rng.choice([1e4, 1e5, 1e6]))}
    if GROUPS[group] == "arcs":
        draw = (carved_disc, celled_disc, plate, porous)[turn % 4]
        arc = int(rng.choice([30, 40, 60, 90, 120]))
        exposure = Exposure(arc // 2 + 1, arc, **common)
    else:
        draws = (plate, profile, porous, carved_disc) if group == 0 else (connector, composite, inclusions, composite)
        draw, views = draws[turn % 4], int(rng.choice([5, 6, 8, 10, 12, 20] if group == 0 else [8, 12, 16, 24]))
        exposure = Exposure(views, fault=FAULTS[turn % len(FAULTS)], **common)
    return GROUPS[group], exposure, expose(draw, exposure, number)
