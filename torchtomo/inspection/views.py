"""A scan as the fit sees it: intensities, and views whose origin is at the part and whose unit is a pixel there."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy import ndimage

from ..geometry import Beam3D
from ..geometry.values import as_float
from ..operators.mesh import camera

_SHADOW = 0.05  # of the deepest reading: fainter ones do not count towards a shadow's moments


@dataclass(frozen=True)
class Views:
    """Images are (views, rows, bins).

    `matrices` (views, 4, 4) are a `Camera`'s, with w = 1 at the origin. `lengths` make paths of the mesh kernel's sums.
    `densities` are the sum of the paths through a unit of volume at w = 1.
    """

    readings: np.ndarray
    usable: np.ndarray
    matrices: np.ndarray
    lengths: np.ndarray
    densities: np.ndarray
    perspective: float
    origin: np.ndarray  # in the scanner's coordinates
    pixel: float


@dataclass(frozen=True)
class Shadow:
    """What the moments of the views say of a part, in the scanner's coordinates."""

    centre: np.ndarray
    pixel: float
    spread: float  # the RMS distance of a shadow from its own centre
    air: np.ndarray  # each view's reading of it
    is_cut: bool  # by the edge of some view


def views_of(beam: Beam3D, readings: np.ndarray, usable: np.ndarray, origin: np.ndarray, pixel: float) -> Views:
    """Return the views about a point of the scanner."""
    seen = camera(beam, torch.from_numpy(origin))
    frame = np.diag([pixel] * 3 + [1.0])
    frame[:3, 3] = origin
    matrices = seen.matrices.numpy() @ frame
    depths = matrices[:, 2:3, 3:].copy()
    densities = seen.lengths.numpy() * seen.densities.numpy()[:, None, None] * pixel**2 / depths**2
    lengths = seen.lengths.numpy() / pixel
    images = lengths.astype(np.float32), densities.astype(np.float32)
    return Views(readings, usable, matrices / depths, *images, seen.perspective, origin, pixel)


def pixel_at(beam: Beam3D, point: np.ndarray) -> float:
    """Return a pixel's side at a point. It goes in steps from that at the axis, so that a batch has one."""
    side, depths = math.sqrt(as_float(beam.bin_size) * as_float(beam.row_size)), beam.matrices().detach().numpy()[:, 2]
    depth = float((depths @ [*point, 1]).mean())
    if depth <= 0:
        raise ValueError("the shadows meet behind the source, so they are not of one part. Check the scan's geometry.")
    return side / beam.magnification * 2 ** (round(2 * math.log2(depth * beam.magnification)) / 2)


def find_shadow(beam: Beam3D, readings: np.ndarray, usable: np.ndarray) -> Shadow:
    """Find the point whose rays pass through the centres of the shadows."""
    smooth = ndimage.uniform_filter(np.where(usable, readings, 0), (1, 5, 5), mode="nearest")
    air = np.quantile(smooth[:, ::2, ::2], 0.05, (1, 2))
    noise = 1.05 * np.median(abs(np.diff(readings[:, ::4], axis=2))) / 5
    masses = smooth - air[:, None, None]
    masses = np.where(masses > max(_SHADOW * np.quantile(masses[:, ::2, ::2], 0.999), 7 * noise), masses, 0)
    totals = masses.sum((1, 2))
    if (totals > 0).sum() < 2:
        raise ValueError("the radiographs show no part. Check that they are line integrals, or read with their flats.")
    profiles = [masses.sum(axis)[totals > 0] / totals[totals > 0, None] for axis in (1, 2)]
    means = np.stack([profile @ np.arange(profile.shape[1]) for profile in profiles], 1)
    squares = np.stack([profile @ np.arange(profile.shape[1]) ** 2.0 for profile in profiles], 1) - means**2
    matrices = beam.matrices().detach().numpy()[totals > 0]
    planes = (matrices[:, :2] - means[..., None] * matrices[:, 2:]).reshape(-1, 4)
    centre = np.linalg.lstsq(planes[:, :3], -planes[:, 3], rcond=1e-3)[0]
    pixel, sides = pixel_at(beam, centre), np.array([as_float(beam.bin_size), as_float(beam.row_size)])
    spread = math.sqrt(np.mean(squares @ sides**2 * (matrices[:, 2] @ [*centre, 1]) ** 2))
    rims = np.concatenate([masses[:, [0, -1]].ravel(), masses[:, :, [0, -1]].ravel()])
    return Shadow(centre, pixel, spread, air, bool((rims > 0).mean() > 0.01))


def gaussian_taps(variance: float, stride: int = 1) -> np.ndarray:
    """Return the taps of a blur followed by the mean of `stride` pixels. A variance below zero sharpens."""
    if variance < 0.3:
        taps = np.array([variance / 2, 1 - variance, variance / 2])
    else:
        reach = math.ceil(3.2 * math.sqrt(variance))
        taps = np.exp(-(np.arange(-reach, reach + 1) ** 2) / (2 * variance))
    return np.convolve(taps / taps.sum(), np.full(stride, 1 / stride)).astype(np.float32)


def spread(images: np.ndarray, width: float) -> np.ndarray:
    """Return images under a wide Gaussian blur, with nothing beyond their edges."""
    rows, bins = (_half_blur(size, width) for size in images.shape[-2:])
    return rows @ (rows.T @ images @ bins) @ bins.T


@lru_cache(32)
def _half_blur(size: int, width: float) -> np.ndarray:
    """Return a matrix of few columns whose product with its own transpose is the blur."""
    centres = np.arange(-2.5 * width, size + 2.5 * width, width)
    bells = np.exp(-(((np.arange(size)[:, None] - centres) / width) ** 2))
    return (np.where(bells > 1e-6, bells, 0) / math.sqrt(math.pi * width)).astype(np.float32)
