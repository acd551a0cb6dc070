"""Keep every so many states of the chains."""

import math

import psutil
import torch
from torch import Tensor

from ..arguments import check_count
from .chains import ENERGY_DRAWS, IMAGE_DRAWS, Chains
from .inputs import Inputs
from .sampler import Budget

_ENERGY_BITS = 30  # that are kept of an energy


class Draws:
    """The images and energies of the reported chains at the times ``burn_in + thin``, ``burn_in + 2 thin``, ..."""

    def __init__(self, inputs: Inputs, budget: Budget, chains: int) -> None:
        self.settings = {
            "thin": check_count("thin", budget.thin),
            "burn_in": None if budget.burn_in is None else check_count("burn_in", budget.burn_in, least=0),
        }
        self.interval, self.origin = ((count or 0) * (budget.sweep or 1) for count in self.settings.values())
        self.inputs, self.rows, self.count = inputs, chains * inputs.items, 0
        self._allocate(max(0, budget.steps - self.origin) // self.interval)

    def _allocate(self, most: int) -> None:
        inputs = self.inputs
        dtype = torch.uint8 if len(inputs.levels) else torch.promote_types(inputs.dtype, torch.float32)
        needed = most * self.rows * (math.prod(inputs.lattice.shape) * dtype.itemsize + 8)
        if needed > (free := psutil.virtual_memory().available):
            raise MemoryError(
                f"{most:,} draws of each chain would need {needed / 1e9:,.1f} GB, and {free / 1e9:.1f} GB are free. "
                "Raise thin, or lower the budget."
            )
        self.images = torch.empty(most, self.rows, *inputs.lattice.shape, dtype=dtype, device="cpu")
        self.energies = torch.empty(most, self.rows, dtype=torch.float64, device="cpu")

    def due(self, clock: int) -> int:
        """Return the time of the first draw after `clock`."""
        return self.origin + (max(0, clock - self.origin) // self.interval + 1) * self.interval

    def add(self, images: Tensor, energies: Tensor) -> None:
        self.images[self.count] = self.inputs.lattice.unframe(images[: self.rows])
        # Chains that came to one image by different moves differ in the rounding of its energy. R-hat works on ranks,
        # and would take that for a real difference.
        mantissas, exponents = energies[: self.rows].frexp()
        self.energies[self.count] = (mantissas * 2**_ENERGY_BITS).round() * 2 ** (exponents.double() - _ENERGY_BITS)
        self.count += 1

    def restore(self, earlier: Chains) -> None:
        """Begin with the draws of an earlier run."""
        self.count = len(earlier._kept[IMAGE_DRAWS])
        if self.count > len(self.images):  # the budget has shrunk
            self._allocate(self.count)
        self.images[: self.count], self.energies[: self.count] = earlier._kept[IMAGE_DRAWS], earlier._kept[ENERGY_DRAWS]

    def kept(self) -> dict[str, Tensor]:
        """Return the draws so far, as `Chains` holds them."""
        return {IMAGE_DRAWS: self.images[: self.count], ENERGY_DRAWS: self.energies[: self.count]}
