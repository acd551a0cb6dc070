"""A function of the user's, such as a network, as the prior of `gibbs`.

The kernels know only an energy for each label at each pixel. So before each iteration, every chain gets a table of
those from the function.

An energy of the whole image is sampled exactly. A random share of the pixels is freed and set to the mean level. The
energy's gradient there gives the table, which thus does not depend on the labels of those pixels. A sweep forth and
one back, which together are reversible, sample under that table. The Metropolis rule then takes or undoes them, by
how far the table was wrong. The share is tuned so that about half are taken.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels.samplers.moves.reference import bits, high, per_chain
from ..kernels.samplers.state import State
from .energies import Energy, as_given, check_start, evaluate, tuning
from .inputs import Inputs

FORBIDDEN = 1e12  # stands for an infinite energy, which could not be subtracted from another

_FIRST_DRAW = 2**61  # of a chain's stream, far beyond those of its sweeps
_FIRST_SHARE, _ACCEPTANCE = 0.25, 0.5


class OwnPrior:
    """Either an `energy`, or `conditionals` that give the table outright. `fixed` is a table to add to theirs."""

    def __init__(
        self,
        inputs: Inputs,
        chains: int,
        energy: Energy | None,
        conditionals: Callable[[Tensor], Tensor] | None,
        fixed: Tensor,
        burn_in: int | None,
    ) -> None:
        self.inputs, self.energy, self.conditionals, self.fixed, self.burn_in = (
            inputs,
            energy,
            conditionals,
            fixed,
            burn_in,
        )
        self.sweeps = 1 if energy is None else 2  # of an iteration
        self.begun = inputs.data.new_zeros(chains * inputs.items, inputs.lattice.size, dtype=torch.uint8)
        self.log_shares = inputs.data.new_full((len(self.begun),), math.log(_FIRST_SHARE))
        self.kept = {"begun": self.begun, "log_shares": self.log_shares}
        self._iteration, self._table, self._slopes, self._keys = -1, fixed, fixed, fixed
        self._energies: Tensor | None = None

    def start(self, state: State) -> None:
        self.begun.copy_(state.image)
        self._keys = state.key

    def table(self, iteration: int) -> Tensor:
        """Return the label energies ``(rows, pixels, levels)`` for the images with which an iteration has begun."""
        if iteration != self._iteration:
            table = self._given() if self.energy is None else self._linearised(self.energy, iteration)
            table = table + per_chain(self.fixed, len(table)) if self.fixed.shape[1] else table
            self._iteration, self._table = iteration, table.contiguous()
        return self._table

    def energies(self) -> Tensor:
        """Return the energy of the images with which the iteration has begun."""
        if self._energies is None:
            self._energies = torch.zeros_like(self.log_shares)
            if self.energy is not None:
                self._energies = evaluate(self.energy, self.inputs, self._values(self.begun), False)[0]
                check_start(self._energies)
        return self._energies

    def settle(self, state: State, iteration: int, temperature: float) -> bool:
        """End an iteration. Return whether it may have been undone in some chains."""
        if self.energy is not None:
            before, after = self._values(self.begun), self._values(state.image)
            energies = evaluate(self.energy, self.inputs, after, False)[0]
            rise = (energies - self.energies() - (self._slopes * (after - before)).flatten(1).sum(1)) / temperature
            accepted = (high(bits(self._keys, self._first_draw(iteration))).log() < -rise) & rise.isfinite()
            state.image.copy_(state.image.where(accepted[:, None], self.begun))
            self._energies = energies.where(accepted, self.energies())
            self.log_shares.add_(tuning(rise, _ACCEPTANCE, torch.full_like(rise, iteration), self.burn_in)).clamp_(
                max=0
            )
        self.begun.copy_(state.image)
        return self.energy is not None

    def _given(self) -> Tensor:
        assert self.conditionals is not None
        lattice, count = self.inputs.lattice, len(self.inputs.levels)
        with torch.no_grad():
            found = self.conditionals(x := as_given(self.inputs, self._values(self.begun)))
        shape = (*x.shape[: -len(lattice.shape)], count, *lattice.shape)
        if not isinstance(found, Tensor) or found.shape != shape or not (found > -math.inf).all():
            raise ValueError(
                f"label_energies must give a tensor {shape} for images {tuple(x.shape)}, none NaN or -inf."
            )
        framed = lattice.frame(found.to(self.inputs.device).double().clamp(max=FORBIDDEN))
        return framed.unflatten(0, (-1, count)).mT

    def _linearised(self, energy: Energy, iteration: int) -> Tensor:
        lattice, levels = self.inputs.lattice, self.inputs.levels
        numbers = self._first_draw(iteration) + torch.arange(lattice.size, device=levels.device)
        is_free = high(bits(self._keys[:, None], numbers)) < self.log_shares.exp()[:, None]
        between = self._values(self.begun).masked_fill(lattice.unframe(is_free), levels.mean())
        slopes = evaluate(energy, self.inputs, between, with_gradient=True)[1]
        self._slopes = torch.zeros_like(between) if slopes is None else slopes.double().nan_to_num(0, 0, 0)
        is_held = ~is_free[..., None] & (self.begun[..., None] != torch.arange(len(levels), device=levels.device))
        # A held pixel must stay so even where `fixed` forbids its label.
        return (lattice.frame(self._slopes)[..., None] * levels).masked_fill_(is_held, 1e3 * FORBIDDEN)

    def _values(self, labels: Tensor) -> Tensor:
        return self.inputs.levels[self.inputs.lattice.unframe(labels).long()]

    def _first_draw(self, iteration: int) -> int:
        """The first number is that of pixel 0, which lies in the frame, and so is left for the Metropolis rule."""
        return _FIRST_DRAW + iteration * self.inputs.lattice.size
