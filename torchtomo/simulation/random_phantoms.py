"""Families of test objects, one for each seed."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..arguments import check_count
from .ellipses import Ellipse
from .phantom import Phantom
from .standard import disc

_MOST_HOLES = 5000
_CANDIDATES = 256
_ROUNDS = 40


def disc_with_holes(radius: float, value: float = 1.0, *, holes: int = 8, seed: int = 0) -> Phantom:
    """Make a disc with elliptical holes that touch neither each other nor the rim.

    Parameters
    ----------
    radius : float
        Of the disc. The more holes, the smaller they are.
    value : float
        The disc's attenuation per length. The holes are air.
    holes : int
        How many, at most 5,000.
    seed : int

    Examples
    --------
    >>> len(disc_with_holes(30.0, holes=5, seed=1).ellipses)
    6
    """
    rng = np.random.default_rng(seed)
    size = 0.7 / math.sqrt(check_count("holes", holes, 0, _MOST_HOLES) + 2)
    cut = [
        Ellipse(-value, (r, r * rng.uniform(0.5, 1)), (x, y), rng.uniform(0, math.pi))
        for x, y, r in radius * _pack(size * rng.uniform(0.5, 1, holes), 0.2 * size, rng)
    ]
    return disc(radius, value) + Phantom(cut)


def foam(radius: float, value: float = 1.0, *, holes: int = 100, seed: int = 0) -> Phantom:
    """Make a disc of foam: round holes of many sizes, with thin walls between them.

    The parameters are those of `disc_with_holes`. About half of the disc is air.

    Examples
    --------
    >>> len(foam(30.0, holes=50).ellipses)
    51
    """
    rng = np.random.default_rng(seed)
    # Areas that fall as a power of the rank let the small holes fill what the large ones leave.
    areas = (np.arange(check_count("holes", holes, 0, _MOST_HOLES)) + 4.0) ** -0.9
    radii = np.sqrt(0.55 * areas / areas.sum())
    cut = [Ellipse(-value, (r, r), (x, y)) for x, y, r in radius * _pack(radii, 0.1 / math.sqrt(holes + 2), rng)]
    return disc(radius, value) + Phantom(cut)


def blobs(
    shape: Sequence[int],
    levels: Sequence[float] = (0.0, 1.0),
    *,
    scale: float = 0.06,
    seed: int = 0,
    dtype: torch.dtype | None = None,
    device: torch.types.Device = None,
) -> Tensor:
    """Draw smooth random shapes, by cutting blurred noise at its quantiles.

    Blobs are pixels, not ellipses: project them with a `Projector`, on a finer grid than the reconstruction's if the
    data are not to fit its model exactly.

    Parameters
    ----------
    shape : (rows, cols) or (slices, rows, cols)
        In a volume the shapes continue from slice to slice.
    levels : sequence of float
        The values to use. They share the inscribed circle about equally; outside it is the first.
    scale : float
        The blur's standard deviation, as a fraction of the image's shorter side.
    seed : int
    dtype, device : optional
        Of the result; torch's defaults unless given.

    Examples
    --------
    >>> blobs((32, 32), levels=[0, 0.5, 1], seed=3).unique()
    tensor([0.0000, 0.5000, 1.0000])
    """
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise ValueError(f"shape must be (rows, cols) or (slices, rows, cols), got {tuple(shape)}.")
    if len(levels) < 2:
        raise ValueError(f"blobs need at least two levels, got {len(levels)}.")
    if not 0 < scale <= 1:
        raise ValueError(f"scale is a fraction of the image's side, above 0 and at most 1, got {scale}.")
    rows, cols = shape[-2:]
    side = min(rows, cols)
    field = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), scale * side, mode="wrap")
    distance = np.hypot(np.arange(rows)[:, None] - (rows - 1) / 2, np.arange(cols) - (cols - 1) / 2) / (side / 2)
    inside = distance < 1
    # Sinking the field towards the circle closes the shapes smoothly, where a mask alone would cut them off.
    field -= 4 * field.std() * distance**16
    cuts = np.quantile(field[..., inside], np.arange(1, len(levels)) / len(levels))
    labels = torch.from_numpy(np.searchsorted(cuts, field) * inside)
    return torch.as_tensor(levels, dtype=dtype or torch.get_default_dtype(), device="cpu")[labels].to(
        device or torch.get_default_device()
    )


def _pack(radii: np.ndarray, wall: float, rng: np.random.Generator) -> np.ndarray:
    """Place circles in the unit disc, largest first and ``wall`` apart, and return their (x, y, radius).

    A circle that finds no place shrinks to fit the widest gap that was tried.
    """
    centres, radii = np.zeros(len(radii), complex), np.sort(radii)[::-1].copy()
    for index, wanted in enumerate(radii):
        radii[index] = 0
        for _ in range(_ROUNDS):
            tried = np.sqrt(rng.random(_CANDIDATES)) * np.exp(2j * np.pi * rng.random(_CANDIDATES))
            to_others = (np.abs(tried[:, None] - centres[:index]) - radii[:index]).min(1, initial=np.inf)
            fitting = np.minimum(np.minimum(to_others, 1 - wall - np.abs(tried)) - wall, wanted)
            if fitting.max() > radii[index]:
                centres[index], radii[index] = tried[fitting.argmax()], fitting.max()
            if radii[index] == wanted:
                break
    return np.stack([centres.real, centres.imag, radii], axis=1)
