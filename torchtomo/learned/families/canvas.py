"""The pixels of a batch of random objects, and the random numbers that shape them.

Lengths are in half widths of the image. The host draws every number, so a seed gives the same objects on any device
and at any size, and the device does all the work on pixels without being waited for.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ...devices import is_gpu, uploaded

_THINNEST = {2: 0.02, 3: 0.05}  # of a wall: a pixel and a half at the sizes that the priors work on
_PAIRS = 2**20, 2**28  # of a pixel and a solid in one step: what a CPU's cache holds, and what keeps a GPU busy


class Canvas:
    """`points` is (objects, dims, pixels), and a field over them is (objects, pixels), positive inside a shape.

    A random tensor has a row for each object, and then the shape that is asked for: by default (1,), as fields need.
    """

    def __init__(self, count: int, size: int, dims: int, rng: Generator, device: torch.device) -> None:
        self.count, self.size, self.dims, self.rng, self.device = count, size, dims, rng, device
        self.thin, self._axis = _THINNEST[dims], (torch.arange(size, device=device).float() + 0.5) * (2 / size) - 1
        places = torch.meshgrid([self._axis] * dims, indexing="ij")[::-1]
        self.points = torch.stack(places).flatten(1).expand(count, -1, -1)

    def tensor(self, values: np.ndarray) -> Tensor:
        return uploaded(torch.from_numpy(np.ascontiguousarray(values, np.float32)), self.device)

    def uniform(self, low: float, high: float, *shape: int) -> Tensor:
        return self.tensor(self.rng.uniform(low, high, (self.count, *(shape or (1,)))))

    def log_uniform(self, low: float, high: float, *shape: int) -> Tensor:
        return self.tensor(np.exp(self.rng.uniform(math.log(low), math.log(high), (self.count, *(shape or (1,))))))

    def normal(self, *shape: int) -> Tensor:
        return self.tensor(self.rng.standard_normal((self.count, *shape), np.float32))

    def chance(self, probability: float, *shape: int) -> Tensor:
        """Return 1 with this probability, and else 0."""
        return self.tensor(self.rng.random((self.count, *(shape or (1,)))) < probability)

    def some(self, in_plane: tuple[int, int], in_space: tuple[int, int]) -> Tensor:
        """Choose how many solids each object has. Return (objects, most): 1 for each of those, and then 0."""
        least, most = in_plane if self.dims == 2 else in_space
        counts = np.exp(self.rng.uniform(math.log(least), math.log(most), (self.count, 1))).round()
        return self.tensor(np.arange(counts.max()) < counts)

    def directions(self, *shape: int) -> Tensor:
        """Return unit vectors, (objects, *shape, dims)."""
        vectors = self.rng.normal(size=(self.count, *shape, self.dims))
        return self.tensor(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))

    def in_ball(self, *shape: int) -> Tensor:
        """Return points that fill the unit ball evenly."""
        return self.directions(*shape) * self.uniform(0, 1, *shape, 1) ** (1 / self.dims)

    def rotations(self, *shape: int, upright: float = 0.0) -> Tensor:
        """Return (objects, *shape, dims, dims). So large a share of them turn about z alone, as a part on its table."""
        shape = self.count, *shape
        turn, frames = self.rng.uniform(0, math.tau, shape), np.tile(np.eye(self.dims), (*shape, 1, 1))
        cos, sin = np.cos(turn), np.sin(turn)
        frames[..., :2, :2] = np.stack([cos, -sin, sin, cos], -1).reshape(*shape, 2, 2)
        if self.dims == 3:
            free = np.linalg.qr(self.rng.normal(size=frames.shape)).Q
            frames = np.where(self.rng.random((*shape, 1, 1)) < upright, frames, frames @ free)
        return self.tensor(frames)

    def noise(self, finest: float, coarsest: float) -> tuple[Tensor, Tensor]:
        """Return a smooth Gaussian field of variance 1, and the length over which it changes by about 1."""
        knots = math.ceil(2 / finest) + 4
        field, scale = self.normal(*[knots] * self.dims), self.log_uniform(finest, coarsest)
        offsets = self._axis[:, None] / scale[..., None] + knots / 2 - torch.arange(knots, device=self.device)
        bumps = (-offsets.square().clamp(max=40)).exp()
        bumps = bumps / bumps.norm(dim=-1, keepdim=True)
        for _ in range(self.dims):  # each pass turns the last axis from knots to pixels, and brings it to the front
            field = bumps @ field.reshape(self.count, -1, knots).mT
        return field.flatten(1), 0.7 * scale

    def warped(self, amount: Tensor, finest: float = 0.3, coarsest: float = 0.7) -> Tensor:
        """Return the points, moved smoothly. An `amount` up to about 0.2 bends shapes without folding them."""
        moves = [noise * length for noise, length in (self.noise(finest, coarsest) for _ in range(self.dims))]
        return self.points + amount[..., None] * torch.stack(moves, 1)

    def in_parts(self, field: Callable[[Tensor], Tensor], points: Tensor, solids: int) -> Tensor:
        """Return ``field(points)``, for as many points at a time as suits a field that is made of so many solids."""
        length = max(256, _PAIRS[is_gpu(self.device)] // (self.count * solids))
        return torch.cat([field(part) for part in points.split(length, -1)], -1)
