"""Random numbers for some of the chains. A chain gets the same ones whichever others it is drawn with."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..devices import uploaded


class Draws:
    """Standard normal deviates for the `chains` out of so many in `total`, on the device of `like`.

    `key` is the seed, followed by whatever tells this use of it from others.
    """

    def __init__(self, key: Sequence[int], chains: range, total: int, like: Tensor) -> None:
        seeds = np.random.SeedSequence(list(key)).generate_state(2 * total, np.uint64).reshape(2, total).tolist()
        self._own = [torch.Generator().manual_seed(seeds[0][chain]) for chain in chains]
        self._of_pairs = [torch.Generator().manual_seed(seeds[1][chain // 2]) for chain in chains]
        self._signs = [(-1) ** chain if chain < total - total % 2 else 0 for chain in chains]
        self._like = like

    def independent(self, shape: Sequence[int]) -> Tensor:
        """Return deviates of this shape for each chain."""
        return self._draw(self._own, shape)

    def paired(self, shape: Sequence[int]) -> Tensor:
        """Return deviates that cancel in the chains' mean: each pair has opposite ones, and a lone chain has zeros."""
        draws = self._draw(self._of_pairs, shape)
        return draws.mul_(draws.new_tensor(self._signs).view(-1, *[1] * len(shape)))

    def _draw(self, generators: Sequence[torch.Generator], shape: Sequence[int]) -> Tensor:
        draws = torch.empty(len(generators), *shape, dtype=torch.float32, device="cpu")
        for row, generator in zip(draws, generators, strict=True):
            row.normal_(generator=generator)
        return uploaded(draws, self._like.device, self._like.dtype)
