"""What a method has to supply in order to run on the chain runner."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..kernels.samplers.moves import State, System
from .problem import Problem


class Stage(NamedTuple):
    """A stretch of the clock over which the system and the rules stay the same. All chains meet at its `end`."""

    system: System
    rules: Any
    end: int


class Sampler(ABC):
    """A start and a step. Residuals, random keys, threads, stopping, logging and resuming are the runner's."""

    method: str
    problem: Problem
    settings: dict[str, object]  # all that must match for a run to be resumed, in the types of JSON
    kernel: Callable[..., None]  # the Numba form of `step`
    budget: int  # steps of the clock in all
    report_every: int  # and between two reports

    unit = 1  # steps of the clock in what the callbacks see as one iteration
    levels: Tensor | None = None  # None for an image of grey values
    power = 2.0  # of the residuals in the error
    root = 1.0  # the error is reported to the power of 1 / root
    target: float | None = None  # a chain stops at this error, or at zero error if that comes first
    replicas = 1  # states behind each chain; the first is the one reported
    tallies: tuple[int, ...] = ()  # the first values of each chain's `State.tallies`
    memory: tuple[float, ...] = ()  # and of its `State.memory`
    kept: Mapping[str, Tensor] = MappingProxyType({})  # what else it changes as it runs, to be saved and resumed

    @property
    def sweep(self) -> int:
        """The steps of the clock in which each pixel gets about one turn, or more turns in a tiny image."""
        return max(self.problem.lattice.size, 1000)

    @abstractmethod
    def start(self, keys: Tensor) -> Tensor:
        """Return the first framed images, ``(len(keys) * slices, pixels)``."""

    @abstractmethod
    def stage(self, clock: int) -> Stage:
        """Return what holds at this time."""

    @abstractmethod
    def step(self, system: System, state: State, rules: Any, active: Tensor) -> None:
        """Take one step of every `active` chain, in place, by tensor operations that never wait for the device."""

    @abstractmethod
    def temperatures(self, state: State) -> Tensor:
        """Return the temperature of each chain."""

    @abstractmethod
    def scratch(self, stage: Stage) -> Any:
        """Return working memory for one call of `kernel`."""

    def immobile(self, state: State) -> Tensor:
        """Return which chains have no move to make from the start."""
        return torch.zeros_like(state.stop, dtype=torch.bool)

    def launch(self, system: System, state: State, rules: Any, until: int, quota: int) -> None:
        """Do what `kernel` does, for all chains, with Triton."""
        raise NotImplementedError(f"{self.method} has no Triton form.")

    def complete(self, state: State, clock: int) -> None:  # noqa: B027
        """Fill in what the steps left out of the images, before those are read."""

    def end_stage(self, state: State, clock: int) -> bool:
        """Do what is due between stages, with all running chains at `clock`. Return whether residuals went stale."""
        return False

    def energies(self, state: State, errors: Tensor) -> Tensor:
        """Return what the method minimises, given the reported errors."""
        return errors


STRETCHES = 1000  # of a geometric schedule over a budget of evaluations


def scheduled(table: Tensor, progress: Tensor) -> Tensor:
    """Return the entries of a schedule at these fractions of the budget."""
    return table[(progress * len(table)).long().clamp(max=len(table) - 1)]


def accepts(rise: Tensor, temperature: Tensor | float, u: Tensor) -> Tensor:
    """Apply the Metropolis rule to uniform numbers."""
    return (rise <= 0) | (u < torch.exp(-rise / temperature))
