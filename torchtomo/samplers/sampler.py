"""What a method supplies in order to run on the chain runner: a start and a step, and any extras."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from ..kernels.samplers.state import State, System
from .inputs import Inputs

StepFunction = Callable[[System, State, Any, Tensor], None]


class Kernels(NamedTuple):
    """The compiled forms of a step, from `torchtomo.kernels.samplers`."""

    numba: Callable[..., None]
    scratch: Callable[[System, Any], Any]  # (system, rules) -> working memory for one call of `numba`
    triton: str | None = None  # the folder whose `gpu` module has the step; it is imported only when it runs


class Period(NamedTuple):
    """A stretch of steps during which the system and the rules stay the same. All chains wait at its `end`."""

    system: System
    rules: Any
    end: int
    other_moves: tuple[StepFunction, Kernels] | None = None  # take the place of the sampler's step and kernels


class Schedule(ABC):
    """A system or rules that change during the run."""

    @abstractmethod
    def period(self, clock: int) -> Period:
        """Return what holds at this time."""

    @abstractmethod
    def end_period(self, state: State, clock: int) -> bool:
        """Do the work between two periods, such as exchanges. Return whether the residuals must be recomputed."""

    def coarse_system(self, clock: int) -> System | None:
        """Return the system of this time if its columns stand for blocks. It projects images that are not complete."""
        return None

    def complete(self, state: State, clock: int) -> None:  # noqa: B027
        """Update any pixels that the steps do not write, such as the rest of a block, before the images are read."""


@dataclass(frozen=True)
class Sampler:
    """A way to start chains and a way to move them. Only these two are required.

    Attributes
    ----------
    start : ``(inputs, keys) -> State``
        The first state of the chains with these random keys, as `Inputs.state` builds it.
    step : ``(system, state, rules, active) -> None``
        One step of every active chain, in place, by tensor operations that never wait for the device.
    rules
        Whatever parameters the step takes.
    support : bool Tensor, ``(items, pixels)``
        The pixels that may change, from `Inputs.mask`. By default, all.
    schedule : Schedule
        Takes the place of `rules` and `support` if they change with time.
    kernels : Kernels
        Without them, `step` runs on every back end.
    temperatures : ``(state, rules) -> Tensor``
        Each chain's temperature, for the logs.
    energies : ``(state, rules, errors) -> Tensor``
        What the method minimises, if that is more than the error.
    replicas : int
        The states behind each chain, of which the first is reported.
    kept : dict of Tensor
        What else the run changes that has to be saved and resumed.
    """

    start: Callable[[Inputs, Tensor], State]
    step: StepFunction
    rules: Any = None
    support: Tensor | None = None
    schedule: Schedule | None = None
    kernels: Kernels | None = None
    temperatures: Callable[[State, Any], Tensor] | None = None
    energies: Callable[[State, Any, Tensor], Tensor] | None = None
    replicas: int = 1
    kept: Mapping[str, Tensor] = field(default_factory=dict)


class Budget(NamedTuple):
    """When a chain stops, when the callbacks are called, and when draws are kept."""

    steps: int
    target: float | None = None  # a chain stops at this error, or at zero error if that comes first
    report_every: int | None = None  # steps; by default, few enough reports that they cost next to nothing
    sweep: int | None = None  # the steps of a sweep, if the callbacks count sweeps and not steps
    thin: int | None = None  # keep a draw every so many steps, or sweeps if there is a `sweep`
    burn_in: int | None = None  # after so many
