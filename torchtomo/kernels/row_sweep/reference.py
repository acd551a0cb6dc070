"""The definition of a sweep ray by ray, for stored rows. Gradients flow through it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .rows import Rows

MOST_DOUBLINGS = 60.0  # of a pixel by one ray, up or down, which keeps MART clear of overflow


class Limits(NamedTuple):
    """The bounds of the image, and the weight that a ray must exceed somewhere to be used."""

    low: float
    high: float
    least: float


class Sweep:
    """Move each ray's projection in turn towards the interval ``[floors, ceilings]``, by adding or by multiplying.

    Both are ``(slices, rays)``.
    """

    def __init__(self, rows: Rows, floors: Tensor, ceilings: Tensor, limits: Limits, multiply: bool) -> None:
        self._starts, self._limits, self._multiply = rows.starts.tolist(), limits, multiply
        self._columns = torch.from_numpy(rows.columns).long().to(floors.device)
        self._values = torch.from_numpy(rows.values).to(floors.device)
        self._floors, self._ceilings = floors.unbind(1), ceilings.unbind(1)

    def __call__(self, x: Tensor, rays: Tensor, relaxations: Tensor, free: Tensor | None) -> Tensor:
        """Return `x`, ``(slices, pixels)``, corrected along `rays`, each with its relaxation.

        Those two are on the CPU. Only the pixels change that are `free`, which is a mask like `x`.
        """
        x, (low, high, least) = x.clone(), self._limits
        free = torch.ones_like(x, dtype=torch.bool) if free is None else free
        for ray, relaxation in zip(rays.tolist(), relaxations.to(x), strict=True):
            row = slice(self._starts[ray], self._starts[ray + 1])
            if row.start == row.stop:
                continue
            pixels, weights = self._columns[row], self._values[row]
            old, movable, largest = x[:, pixels], free[:, pixels], weights.abs().max()
            projection = (old * weights).sum(1)
            target = projection.maximum(self._floors[ray]).minimum(self._ceilings[ray])
            if self._multiply:
                ratio = torch.where(projection > 0, target, 1) / torch.where(projection > 0, projection, 1)
                ratio = ratio.clamp(2**-MOST_DOUBLINGS, 2**MOST_DOUBLINGS)
                new = old * ratio[:, None] ** (relaxation * weights / largest.where(largest > least, math.inf))
            else:
                norms = (movable * weights.square()).sum(1)
                amount = relaxation * (target - projection) / norms.where(norms > least**2, math.inf)
                new = old + amount[:, None] * weights
            x.index_copy_(1, pixels, torch.where(movable & (largest > least), new.clamp(low, high), old))
        return x
