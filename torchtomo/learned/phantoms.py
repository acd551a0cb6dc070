"""The random objects that the shipped priors were trained on. Lengths are in half widths of the image."""

import math

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw
from scipy import ndimage, spatial, special
from torch import Tensor

from ..arguments import check_count
from ..geometry import Grid
from ..simulation import Ellipsoid, Phantom, bracket, casting, lattice

_TURN = np.exp(2j * np.pi * np.arange(96) / 96)  # a contour is its distance from its centre in these directions
_FIELD = 128  # smooth fields are computed on this many pixels, and interpolated
_TRIES = 48


def random_ellipses(size: int, *, seed: int = 0, dims: int = 2) -> Tensor:
    """Draw 5 to 25 overlapping ellipses of random values, in most cases on a larger one. With `dims` 3, ellipsoids.

    Returns
    -------
    Tensor, ``(size,) * dims``
        Values from 0 to 1, and 0 outside the inscribed circle or ball.

    Examples
    --------
    >>> random_ellipses(32, seed=1).max()
    tensor(1.)
    """
    rng, size = np.random.default_rng(seed), check_count("size", size)
    if check_count("dims", dims, 2, 3) == 3:
        return _ellipsoids(size, rng)
    image = np.zeros((size, size), np.float32)
    if rng.random() < 0.7:
        image += rng.uniform(0.2, 0.6) * _fill(rng.uniform(0.7, 0.95) * _ellipse(rng, 0.6) * _TURN, size)
    for index in range(rng.integers(5, 26)):
        radius = log_uniform(rng, 0.04, 0.5)
        contour = (0.95 - radius) * _in_disc(rng) + radius * _ellipse(rng, 0.2) * _TURN
        image += rng.uniform(0.1, 0.5) * (-1 if index and rng.random() < 0.3 else 1) * _fill(contour, size)
    return torch.from_numpy(image.clip(0) / max(image.max(), 1e-6)).float()


def random_shapes(size: int, *, seed: int = 0) -> Tensor:
    """Draw an object of air and one material or, one time in eight, two.

    The outline is a disc, an ellipse, a polygon or a blob. In it are holes of those kinds, cells with thin walls, a
    foam or smooth random blobs, and at times cracks. One time in eight the holes are the object, as loose grains.

    Returns
    -------
    Tensor, ``(size, size)``
        Air is 0 and the densest material is 1.

    Examples
    --------
    >>> len(random_shapes(32, seed=1).unique())
    3
    """
    return torch.from_numpy(shapes_and_circle(check_count("size", size), np.random.default_rng(seed))[0])


def random_part(size: int, *, seed: int = 0) -> Tensor:
    """Draw the volume of a `torchtomo.simulation.bracket`, a `casting` or a `lattice`.

    Returns
    -------
    Tensor, ``(size, size, size)``
        Air is 0 and the material is 1.

    Examples
    --------
    >>> random_part(16, seed=1).unique()
    tensor([0., 1.])
    """
    rng, size = np.random.default_rng(seed), check_count("size", size)
    part = (bracket, casting, lattice)[rng.integers(3)](size / 2, seed=int(rng.integers(2**62)))
    return (part.image(Grid((size,) * 3), device="cpu") > 0.5).float()


def shapes_and_circle(size: int, rng: Generator) -> tuple[np.ndarray, tuple[complex, float] | None]:
    """Return `random_shapes`, and its outline's centre (column + i row) and radius if that is a circle."""
    radius, is_round = 0.98 - 0.4 * rng.random() ** 2, rng.random() < 0.55
    centre = (0.99 - radius) * _in_disc(rng)
    outline = radius * (np.ones(len(_TURN)) if is_round else _contour(rng, int(rng.integers(4)), 0.55))
    body = _fill(centre + outline * _TURN, size)
    interior = (_holes, _cells, _foam, _blobs)[rng.choice(4, p=[0.48, 0.3, 0.08, 0.14])]
    holes = interior(rng, centre, outline, size) & body
    if rng.random() < 0.08:
        holes |= _cracks(rng, centre, radius, size) & body
    if rng.random() < 0.125 and holes.any():
        body, holes, is_round = holes, np.zeros_like(holes), False
    image = (body & ~holes).astype(np.float32)
    if rng.random() < 0.125:
        parts, count = ndimage.label(holes if holes.any() else body)
        middle, chosen = rng.uniform(0.3, 0.7), np.append(False, rng.random(count) < 0.6)[parts]
        image = np.where(chosen, 1, middle * image) if rng.random() < 0.6 else np.where(chosen, middle, image)
    return (image / max(image.max(), 1e-6)).astype(np.float32), (centre, radius) if is_round else None


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _ellipsoids(size: int, rng: Generator) -> Tensor:
    def solid(value: float, radius: float, thinnest: float) -> Ellipsoid:
        direction, axes = rng.normal(size=3), radius * np.append(1, rng.uniform(thinnest, 1, 2))
        centre = (0.95 - radius) * rng.random() ** (1 / 3) * direction / np.linalg.norm(direction)
        return Ellipsoid(value, tuple(axes), tuple(centre), tuple(rng.uniform(-math.pi, math.pi, 3)))

    solids = [solid(rng.uniform(0.2, 0.6), rng.uniform(0.7, 0.95), 0.6)] if rng.random() < 0.7 else []
    for index in range(rng.integers(5, 26)):
        value = rng.uniform(0.1, 0.5) * (-1 if index and rng.random() < 0.3 else 1)
        solids.append(solid(value, log_uniform(rng, 0.1, 0.6), 0.3))
    volume = Phantom(solids).image(Grid((size,) * 3, 2 / size), device="cpu").float().clamp(min=0)
    return volume / volume.max().clamp(min=1e-6)


def _in_disc(rng: Generator, count: int | None = None) -> np.ndarray:
    return np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))


def _ellipse(rng: Generator, thinnest: float) -> np.ndarray:
    turned = _TURN * np.exp(2j * np.pi * rng.random())
    return 1 / np.hypot(turned.real, turned.imag / rng.uniform(thinnest, 1))


def _contour(rng: Generator, kind: int, thinnest: float) -> np.ndarray:
    """Return an ellipse (kind 0), a polygon (1), a rounded polygon (2) or a blob (3) that just fits the unit circle."""
    if kind == 0:
        return _ellipse(rng, thinnest) if rng.random() < 0.7 else np.ones(len(_TURN))
    if kind == 3:
        orders = np.arange(2, 7)[:, None]
        waves = rng.normal(size=(5, 1)) * orders**-1.3 * (_TURN**orders * np.exp(2j * np.pi * rng.random((5, 1)))).real
        radii = np.exp(rng.uniform(0.2, 0.8) * waves.sum(0))
    else:
        sides, skew = rng.choice([3, 4, 4, 4, 5, 6, 7]), rng.choice([0, 0.2, 0.2])
        normals = np.exp(2j * np.pi * (np.arange(sides) + skew * rng.uniform(-1, 1, sides)) / sides)
        turned = _TURN * np.exp(2j * np.pi * rng.random())
        stretched = turned.real + 1j * turned.imag / rng.uniform(thinnest, 1)
        nearness = (stretched * normals[:, None]).real.clip(0) * (1 + skew * rng.uniform(-1, 1, (sides, 1)))
        radii = 1 / np.linalg.norm(nearness, np.inf if kind == 1 else rng.uniform(3, 10), axis=0)
    return radii / radii.max()


def _pixels(points: np.ndarray, size: int) -> list[float]:
    return ((np.stack([points.real, points.imag], axis=-1) + 1) * size / 2).ravel().tolist()


def _fill(contour: np.ndarray, size: int) -> np.ndarray:
    canvas = Image.new("1", (size, size))
    ImageDraw.Draw(canvas).polygon(_pixels(contour, size), fill=1)
    return np.array(canvas)


def _holes(rng: Generator, centre: complex, outline: np.ndarray, size: int) -> np.ndarray:
    count = round(log_uniform(rng, 2, 24))
    kinds = rng.integers(4, size=rng.integers(1, 4))
    radii = np.exp(rng.uniform(0.1, 0.5) * rng.normal(size=count))
    radii *= outline.mean() * math.sqrt(rng.uniform(0.2, 1.1) / (radii**2).sum())
    contours = [min(r, 0.6) * _contour(rng, rng.choice(kinds), 0.3) for r in np.sort(radii)[::-1]]
    return _pack(rng, centre, outline, contours, log_uniform(rng, 0.02, 0.1), size)


def _foam(rng: Generator, centre: complex, outline: np.ndarray, size: int) -> np.ndarray:
    areas = (np.arange(rng.integers(15, 70)) + 4.0) ** -rng.uniform(0.2, 1.2)
    radii = outline.mean() * np.sqrt(rng.uniform(0.15, 0.55) * areas / areas.sum())
    return _pack(rng, centre, outline, [np.full(len(_TURN), r) for r in radii], rng.uniform(0.015, 0.04), size)


def _pack(
    rng: Generator, centre: complex, outline: np.ndarray, contours: list[np.ndarray], wall: float, size: int
) -> np.ndarray:
    """Place contours inside the outline and about `wall` apart. One that finds no place shrinks."""
    holes, free = Image.new("1", (size, size)), Image.new("1", (_FIELD, _FIELD))
    ImageDraw.Draw(free).polygon(_pixels(centre + (outline - rng.uniform(0, 0.08)) * _TURN, _FIELD), fill=1)
    for contour in contours:
        vacant, scales = np.array(free), np.linspace(1, 0.4, 4 * _TRIES)
        places = centre + outline.max() * _in_disc(rng, len(scales))
        rim = (scales[:, None] * contour[::4] + wall) * _TURN[::4]
        probes = (places[:, None] + np.hstack([rim, rim[:, ::3] / 2]) + 1 + 1j) * _FIELD / 2
        fits = vacant[probes.imag.astype(int).clip(0, _FIELD - 1), probes.real.astype(int).clip(0, _FIELD - 1)].all(1)
        if fits.any():
            placed = places[fits.argmax()] + scales[fits.argmax()] * contour * _TURN
            ImageDraw.Draw(holes).polygon(_pixels(placed, size), fill=1)
            ImageDraw.Draw(free).polygon(_pixels(placed, _FIELD), fill=0)
    return np.array(holes)


def _positions() -> np.ndarray:
    axis = (np.arange(_FIELD) + 0.5) * 2 / _FIELD - 1
    return axis + 1j * axis[:, None]


def _depth(centre: complex, outline: np.ndarray) -> np.ndarray:
    """Return about how far each point of a field lies inside the outline."""
    offsets = _positions() - centre
    return np.interp(np.angle(offsets), np.angle(_TURN), outline, period=2 * np.pi) - np.abs(offsets)


def _smooth_noise(rng: Generator, scale: float | np.ndarray) -> np.ndarray:
    spectrum = np.fft.rfft2(rng.normal(size=(_FIELD, _FIELD)))
    field = np.fft.irfft2(ndimage.fourier_gaussian(spectrum, scale * _FIELD / 2, _FIELD))
    return (field - field.mean()) / field.std()


def _positive(field: np.ndarray, size: int) -> np.ndarray:
    return np.array(Image.fromarray(field.astype(np.float32)).resize((size, size), Image.Resampling.BILINEAR)) > 0


def _cells(rng: Generator, centre: complex, outline: np.ndarray, size: int) -> np.ndarray:
    """Return the cells of a Voronoi diagram, shrunk and rounded, and at times bent or filled."""
    count, points = round(log_uniform(rng, 3, 26)), _positions()
    seeds = centre + 0.9 * outline.mean() * _in_disc(rng, 1)
    for _ in range(count - 1):
        tried = centre + 0.9 * outline.mean() * _in_disc(rng, 3)
        seeds = np.append(seeds, tried[np.abs(tried[:, None] - seeds).min(1).argmax()])
    if rng.random() < 0.4:
        points = points + rng.uniform(0.01, 0.07) * (_smooth_noise(rng, 0.2) + 1j * _smooth_noise(rng, 0.2))
    tree = spatial.KDTree(np.stack([seeds.real, seeds.imag], axis=-1))
    distances, nearest = tree.query(np.stack([points.real, points.imag], axis=-1), min(count, 5))
    apart = np.abs(seeds[nearest[..., 1:]] - seeds[nearest[..., :1]])
    walls = (distances[..., 1:] ** 2 - distances[..., :1] ** 2) / (2 * apart)
    walls = np.dstack([walls, _depth(centre, outline) - rng.uniform(0.02, 0.15)])
    rounding = log_uniform(rng, 0.004, 0.06)
    halves = log_uniform(rng, 0.012, 0.07) * rng.uniform(0.8, 1.3, count)
    field = -rounding * special.logsumexp(-walls / rounding, axis=-1) - halves[nearest[..., 0]]
    filled = rng.random(count) < rng.choice([0, 0, 0.15, 0.4])
    return _positive(np.where(filled[nearest[..., 0]], -0.02, field), size)


def _blobs(rng: Generator, centre: complex, outline: np.ndarray, size: int) -> np.ndarray:
    field = _smooth_noise(rng, log_uniform(rng, 0.05, 0.2) * rng.uniform(0.8, 1.25, 2)) - rng.uniform(-0.3, 0.9)
    if rng.random() < 0.7:
        field -= 4 * np.exp(-_depth(centre, outline).clip(0) / 0.06)
    return _positive(field, size)


def _cracks(rng: Generator, centre: complex, radius: float, size: int) -> np.ndarray:
    canvas = Image.new("1", (size, size))
    for _ in range(rng.integers(1, 5)):
        headings = 2 * np.pi * rng.random() + np.cumsum(rng.normal(0, rng.uniform(0, 0.4), rng.integers(4, 14)))
        path = centre + 0.7 * radius * _in_disc(rng) + np.cumsum(0.07 * np.exp(1j * headings))
        width = max(1, round(rng.uniform(0.01, 0.04) * size))
        ImageDraw.Draw(canvas).line(_pixels(path, size), fill=1, width=width, joint="curve")
    return np.array(canvas)
