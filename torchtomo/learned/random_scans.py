"""Scans in random geometries and with random faults, from which a shape prior learns to serve any scanner."""

import math
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from ..devices import uploaded
from ..geometry import Beam, ConeBeam, FanBeam, Grid, ParallelBeam
from ..operators import Projector
from ..simulation.physics import expected_readings
from .phantoms import log_uniform

Circle = tuple[complex, float]
_FAR = 50  # widths of the grid: a cone from so far away stands for parallel rays
_ENERGIES = np.linspace(-1.5, 1.5, 4)  # in standard deviations of a spectrum
_SPREAD = 0.6  # at most: the standard deviation, over a spectrum, of the logarithm of the attenuation
_DEPTHS = 0.7, 5.0  # the attenuation of the densest material across the whole grid
_BLUR, _SCATTER = 0.6, 0.03  # at most, in bins and as a share of the photons that are stopped


def random_scan(layers: Tensor, levels: list[float], outline: Tensor, rng: Generator) -> dict[str, Any]:
    """Scan objects, (count, layers, *fine), whose pixels are half as wide as those of their `outline`, which are 1.

    Half of the scans of images have 3 to 16 views over a half turn, and most others an arc of 20° to 130°.
    """
    dims, size = layers.ndim - 2, outline.shape[-1]
    angles = _random_angles(rng) if dims == 2 else _few_angles(rng)
    source = size * log_uniform(rng, 2, 8) if rng.random() < (0.5 if dims == 2 else 0.85) else None
    bin_size = rng.uniform(0.8, 1.15)
    bins = math.ceil(size * rng.uniform(1.04, 1.15) / bin_size)
    # Finer pixels and bins than the reconstruction's, so that the readings do not fit its model exactly.
    fine = Projector(_beam(angles, 2 * bins, bin_size / 2, source, dims), Grid((2 * size,) * dims, 0.5), "joseph")
    beyond = fine(layers).transpose(0, 1)
    b, loudness = calibrated_readings(torch.cat([beyond[:-1] - beyond[1:], beyond[-1:]]), levels, size, rng)

    largest = b.amax(tuple(range(1, dims + 1)), keepdim=True).clamp(min=1)
    t, faults = b / largest, _like(rng.normal(0, rng.uniform(0, 1.5), (4, *largest.shape)), b)
    b = b + largest * (0.002 * faults[0] + t * (0.02 * faults[1] + (1 - t) * (0.05 * faults[2] + 0.05 * faults[3] * t)))
    highest = np.where(rng.random(largest.shape) < 0.7, 0.4, 2.5)
    noise = 0.03 * (highest / 0.03) ** rng.random(largest.shape) / (len(levels) - 1)
    return {
        "A": Projector(_beam(angles, bins, bin_size, source, dims), Grid((size,) * dims), "joseph"),
        "sinogram": b + _like(noise, b) * loudness * standard_normal(b, rng),
        "noise": _like(noise * log_uniform(rng, 0.6, 1.5), b),
        "levels": levels,
        "outline": outline,
        "layers": coarsened(layers, 2, dims),
    }


def calibrated_readings(paths: Tensor, levels: list[float], size: int, rng: Generator) -> tuple[Tensor, Tensor]:
    """Measure paths, (materials, count, *data), with a random spectrum, blur and scatter, on bins twice as wide.

    Return the readings after the cubic that best turns them into line integrals, as a calibration would, and each
    one's counting noise relative to that of its scan. So they keep what no such curve can correct.
    """
    dims, densities = paths.ndim - 2, np.array(levels[1:])[:, None]
    spreads = rng.uniform(0, _SPREAD) * rng.uniform(0.8, 1.2, densities.shape)
    weights = np.exp(-(_ENERGIES**2) / 2) / np.exp(-(_ENERGIES**2) / 2).sum()
    attenuations = densities * np.exp(spreads * _ENERGIES) * log_uniform(rng, *_DEPTHS) / size
    blur, scatter = 2 * rng.uniform(0, _BLUR), max(0, rng.uniform(-_SCATTER, _SCATTER))
    spectrum = _like(attenuations, paths), _like(weights, paths)
    light = expected_readings(paths, *spectrum, blur=blur, scatter=scatter, dims=dims).neg().exp()
    pair = torch.stack([light, torch.tensordot(_like(densities[:, 0], paths), paths, 1)])
    light, exact = functional.avg_pool2d(pair, (1, 2)) if dims == 2 else functional.avg_pool3d(pair, (2, 1, 2))

    readings = -light.flatten(1).log()
    t = readings / readings.abs().amax(1, keepdim=True).clamp(min=1e-3)
    powers = torch.stack([torch.ones_like(t), t, t * t, t * t * t], 1)
    gram = powers @ powers.mT / t.shape[1] + 1e-6 * torch.eye(4, device=t.device)
    curve = torch.linalg.solve_ex(gram, powers @ exact.flatten(1)[..., None] / t.shape[1]).result
    slope = curve[:, 1] + t * (2 * curve[:, 2] + 3 * curve[:, 3] * t)
    loudness = slope.abs().clamp(min=1e-6) * (readings / 2).exp()
    loudness = loudness / loudness.square().mean(1, keepdim=True).sqrt()
    return (curve * powers).sum(1).view(exact.shape), loudness.view(exact.shape)


def standard_normal(like: Tensor, rng: Generator) -> Tensor:
    """Return noise from the device's own generator. The host would take longer over it than a GPU over a step."""
    generator = torch.Generator(like.device).manual_seed(int(rng.integers(2**62)))
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def _like(values: np.ndarray, like: Tensor) -> Tensor:
    return uploaded(torch.from_numpy(values), like.device, like.dtype)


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


def disc_outline(circle: Circle | None, size: int, rng: Generator) -> Tensor:
    """Return the outline that is told of an object. Three in ten of the round ones are not said to be round."""
    if circle is None or rng.random() > 0.7:
        return torch.ones(size, size, device="cpu")
    axis = torch.arange(size, device="cpu") + 0.5 - size / 2
    centre, radius = complex(circle[0]) * size / 2, circle[1] * size / 2
    return (torch.hypot(axis - centre.real, axis[:, None] - centre.imag) < radius + rng.uniform(0.4, 1.5)).float()
