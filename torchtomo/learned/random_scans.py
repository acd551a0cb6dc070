"""Scans in random geometries and with random faults, from which a shape prior learns to serve any scanner."""

import math
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from ..geometry import Beam, ConeBeam, FanBeam, Grid, ParallelBeam
from ..operators import Projector
from .phantoms import log_uniform

Circle = tuple[complex, float]
FINER = {2: 4, 3: 2}  # by how much the objects' pixels are finer than those of a reconstruction
_FAR = 50  # widths of the grid: a cone from so far away stands for parallel rays


def random_scan(images: Tensor, circles: list[Circle | None], size: int, rng: Generator) -> dict[str, Any]:
    """Scan images or volumes that share a few values from 0 to 1, for `size` pixels of width 1. Theirs are `FINER`.

    Half of the scans of images have 3 to 16 views over a half turn, and most others an arc of 20° to 130°.
    """
    dims = images.ndim - 1
    axes, ones = tuple(range(1, dims + 1)), [1] * dims
    levels = [0.0, *images[(images > 0) & (images < 1)].unique().tolist(), 1.0]
    layers = (images[:, None] > images.new_tensor(levels[:-1]).view(-1, *ones)).float()
    angles = _random_angles(rng) if dims == 2 else _few_angles(rng)
    source = size * log_uniform(rng, 2, 8) if rng.random() < (0.5 if dims == 2 else 0.85) else None
    bin_size = rng.uniform(0.8, 1.15)
    bins = math.ceil(size * rng.uniform(1.04, 1.15) / bin_size)
    # Finer pixels and bins than the reconstruction's, so that the readings do not fit its model exactly.
    fine = Projector(_beam(angles, 2 * bins, bin_size / 2, source, dims), Grid((2 * size,) * dims, 0.5), "joseph")
    b = fine(coarsened(images, FINER[dims] // 2, dims))
    b = functional.avg_pool1d(b, 2) if dims == 2 else functional.avg_pool3d(b, (2, 1, 2))

    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    largest = b.amax(axes, keepdim=True).clamp(min=1)
    t, faults = b / largest, torch.randn(4, len(b), *ones, generator=generator, device="cpu") * rng.uniform(0, 1.5)
    b = b + largest * (0.002 * faults[0] + t * (0.02 * faults[1] + (1 - t) * (0.05 * faults[2] + 0.05 * faults[3] * t)))
    noise = log_uniform(rng, 0.03, 0.4 if rng.random() < 0.7 else 2.5) / (len(levels) - 1)
    b = b + noise * torch.randn(b.shape, generator=generator, device="cpu")
    outlines = [_outline(circle if rng.random() < 0.7 else None, size, rng) for circle in circles]
    return {
        "A": Projector(_beam(angles, bins, bin_size, source, dims), Grid((size,) * dims), "joseph"),
        "sinogram": b,
        "noise": torch.tensor(noise * log_uniform(rng, 0.6, 1.5), device="cpu"),
        "levels": levels,
        "outline": torch.stack(outlines) if dims == 2 else torch.ones(len(b), *[size] * dims, device="cpu"),
        "layers": coarsened(layers, FINER[dims], dims),
    }


def coarsened(images: Tensor, factor: int, dims: int) -> Tensor:
    """Return the means of blocks of pixels."""
    if factor == 1:
        return images
    return functional.avg_pool2d(images, factor) if dims == 2 else functional.avg_pool3d(images, factor)


def _few_angles(rng: Generator) -> Tensor:
    """Return 3 to 12 angles over a half turn or, at times, a whole or a shorter one. Each costs a volume dearly."""
    views, span = round(log_uniform(rng, 2.8, 6 if rng.random() < 0.75 else 12)), math.pi
    if rng.random() < 0.2:
        span *= 2 if views % 2 else rng.uniform(0.4, 1)
    steps = np.arange(views) + rng.choice([0, 0, 0, 0.3]) * rng.uniform(-1, 1, views)
    return torch.from_numpy(rng.uniform(0, 2 * math.pi) + steps * span / views)


def _random_angles(rng: Generator) -> Tensor:
    kind, start = rng.random(), rng.uniform(0, 2 * math.pi)
    if kind < 0.5:
        views = round(log_uniform(rng, 2.6, 8) if kind < 0.38 else log_uniform(rng, 8, 16 if kind < 0.47 else 64))
        steps = torch.arange(views, device="cpu") + rng.choice([0, 0, 0.3]) * torch.from_numpy(
            rng.uniform(-1, 1, views)
        )
        return start + steps * math.pi / views
    arc = log_uniform(rng, 20, 130)
    views = max(4, round(arc / (rng.uniform(1.5, 2.5) if rng.random() < 0.75 else rng.uniform(3, 12))))
    return start + torch.linspace(0, math.radians(arc), min(views, 48), dtype=torch.float64, device="cpu")


def _beam(angles: Tensor, bins: int, bin_size: float, source: float | None, dims: int) -> Beam | ConeBeam:
    if dims == 3:
        source = source or _FAR * bins * bin_size
        return ConeBeam(angles, bins, bins, 2 * bin_size, source_to_origin=source, source_to_detector=2 * source)
    if source is None:
        return ParallelBeam(angles, bins, bin_size=bin_size)
    return FanBeam(angles, bins, bin_size=2 * bin_size, source_to_origin=source, source_to_detector=2 * source)


def _outline(circle: Circle | None, size: int, rng: Generator) -> Tensor:
    if circle is None:
        return torch.ones(size, size, device="cpu")
    axis = torch.arange(size, device="cpu") + 0.5 - size / 2
    centre, radius = complex(circle[0]) * size / 2, circle[1] * size / 2
    return (torch.hypot(axis - centre.real, axis[:, None] - centre.imag) < radius + rng.uniform(0.4, 1.5)).float()
