"""Random objects of many families, drawn in batches on any device."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from ...arguments import check_choice, check_count, check_device
from . import held_out, trained
from .bodies import Shape
from .canvas import Canvas
from .fillings import nested, textured

_Family = Callable[[Canvas], Shape]
# How often each is drawn, in slices and in volumes.
_WEIGHTS: dict[_Family, tuple[int, int]] = {
    trained.holes: (5, 2),
    trained.grains: (1, 1),
    trained.slots: (3, 1),
    trained.branches: (2, 1),
    trained.cells: (3, 1),
    trained.foam: (1, 2),
    trained.sponge: (2, 1),
    trained.machined: (2, 6),
    trained.freeform: (1, 3),
    trained.walls: (1, 2),
    trained.struts: (1, 2),
}
_FAMILIES = {one.__name__: one for one in (*_WEIGHTS, held_out.lobes, held_out.gyroid, held_out.gears, held_out.rolls)}
TRAINED, HELD_OUT = tuple(_FAMILIES)[: len(_WEIGHTS)], tuple(_FAMILIES)[len(_WEIGHTS) :]
_GROUPS = 4  # of a batch, each of one family. The host's work grows with them, and not with the objects
_MOST_PIXELS = 2**28


def random_objects(
    count: int,
    size: int,
    *,
    family: str | None = None,
    materials: int | None = 2,
    dims: int = 2,
    seed: int = 0,
    device: torch.device | str | None = None,
) -> Tensor:
    """Draw objects as ``images="families"`` does for a training. A seed gives the same ones at any size.

    Parameters
    ----------
    count, size : int
        How many, and the pixels along a side.
    family : str, optional
        By default up to four of those that a training draws: "holes", "grains", "slots", "branches", "cells", "foam",
        "sponge", "machined", "freeform", "walls" and "struts". It never draws "lobes", "gyroid", "gears" or "rolls".
    materials : int or None
        From 2 to 4, air included. An object may lack some. None gives grey objects with texture.
    dims : {2, 3}
    seed : int
    device : torch.device or str, optional
        By default the CPU.

    Returns
    -------
    Tensor, ``(count, *[size] * dims)``
        Labels as uint8, or grey values from 0 to 1.

    Examples
    --------
    >>> random_objects(3, 32, family="gears").unique()
    tensor([0, 1], dtype=torch.uint8)
    """
    check_choice("family", family, (None, *_FAMILIES))
    count, size, dims = check_count("count", count), check_count("size", size), check_count("dims", dims, 2, 3)
    if count * size**dims > _MOST_PIXELS:
        raise ValueError(f"these are {count * size**dims:,} pixels, and the limit is {_MOST_PIXELS:,}. Draw fewer.")
    rng, device = np.random.default_rng(check_count("seed", seed, least=0)), check_device(device or "cpu")
    if materials is None:
        return grey_objects(count, size, dims, rng, device, family)
    layers = check_count("materials", materials, 2, 4) - 1
    fields = [nested(canvas, shape, layers) for canvas, shape in _shapes(count, size, dims, rng, device, family)]
    return (torch.cat(fields) > 0).sum(1, dtype=torch.uint8).view(count, *[size] * dims)


def grey_objects(
    count: int, size: int, dims: int, rng: Generator, device: torch.device, family: str | None = None
) -> Tensor:
    """Return grey images or volumes from 0 to 1."""
    images = [textured(*drawn) for drawn in _shapes(count, size, dims, rng, device, family)]
    return torch.cat(images).view(count, *[size] * dims)


def layered_objects(
    count: int, size: int, dims: int, layers: int, rng: Generator, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Return each layer's share of pixels twice as fine as `size`, (count, layers, *fine), and the outlines.

    An outline is 1 within a pixel or so of a disc that is said to be one, and else everywhere: (count, *shape).
    """
    # A volume's fields are smooth enough to be interpolated, which takes an eighth of the work.
    drawn, fields, outlines = 2 * size if dims == 2 else size, [], []
    for canvas, shape in _shapes(count, drawn, dims, rng, device, None):
        fields.append(nested(canvas, shape, layers))
        is_told = shape.is_round * canvas.chance(0.7 if dims == 2 else 0)
        outlines.append(shape.body + canvas.uniform(0.4, 1.5) * 2 / size + 99 * (1 - is_told))
    # Fields jump in places, but only where they are far from zero. Interpolation must not see how far.
    field, outline = torch.cat(fields).clamp(-4 / size, 4 / size), torch.cat(outlines).view(count, *[drawn] * dims)
    field = field.view(count, layers, *[drawn] * dims)
    if dims == 3:
        field = functional.interpolate(field, scale_factor=2.0, mode="trilinear")
    else:
        outline = functional.avg_pool2d(outline, 2)
    return (0.5 + field * size).clamp(0, 1), (outline > 0).float()


def _shapes(
    count: int, size: int, dims: int, rng: Generator, device: torch.device, family: str | None
) -> Iterator[tuple[Canvas, Shape]]:
    weights = np.array(list(_WEIGHTS.values()))[:, dims - 2]
    for group in np.array_split(np.arange(count), 1 if family else min(count, _GROUPS)):
        canvas = Canvas(len(group), size, dims, rng, device)
        yield canvas, _FAMILIES[family or TRAINED[rng.choice(len(TRAINED), p=weights / weights.sum())]](canvas)
