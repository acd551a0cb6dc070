"""Simulated annealing of a few materials."""

import math
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from ..arguments import check_count, check_number
from ..kernels.samplers.anneal import cpu, reference
from ..kernels.samplers.anneal.rules import COOLED, Rules
from ..kernels.samplers.moves.reference import (
    bits,
    high,
)
from ..kernels.samplers.state import (
    State,
    System,
)
from ..monitoring import Callbacks
from ..operators import LinearOperator
from .chains import Chains
from .inputs import Inputs
from .options import Numbers, schedule, summary
from .runner import run
from .sampler import Budget, Kernels, Period, Sampler, Schedule
from .tempering import check_ladder, exchange, stop_with_fitted

_MOST_CHANGES = 100_000  # whose times a chain remembers for the stop on rejections
_NEVER = 2**62  # a time that no chain reaches, so the random numbers from there on are free for exchanges


def anneal(
    A: LinearOperator,
    b: Tensor,
    *,
    levels: Numbers = (0.0, 1.0),
    prototype: Tensor | None = None,
    gamma: float | None = None,
    smoothness: float = 0.0,
    neighbours: int = 8,
    squared: bool = True,
    temperature: float | Numbers | None = None,
    cooling: float = 0.9,
    variance_window: int = 5000,
    rejections: tuple[int, int] | None = (9990, 10_000),
    tempering: Numbers | None = None,
    evaluations: int | None = None,
    target: float | None = None,
    x0: Tensor | None = None,
    support: Tensor | None = None,
    ignore: Tensor | None = None,
    chains: int = 8,
    seed: int = 0,
    thin: int | None = None,
    burn_in: int | None = None,
    resume: Chains | None = None,
    callbacks: Callbacks = (),
    report_every: int | None = None,
    backend: str | None = None,
) -> Chains:
    """Reconstruct by the simulated annealing of Nagy and Kuba.

    Each step offers a random pixel another level, and takes it by the Metropolis rule on the cost::

        C = ‖A x - b‖² + gamma Σ max(x - prototype, 0) + smoothness × (pairs of unlike neighbours)

    The defaults are those of "Parameter settings for reconstructing binary matrices from fan-beam projections"
    (2006). Its unit of cost is the square of one level step times one pixel side, and those left at None are scaled
    by that.

    Parameters
    ----------
    A : LinearOperator
    b : Tensor, ``(..., views, bins)``
    levels : sequence of float
        The attenuation of each material, ascending.
    prototype : Tensor, ``(..., rows, cols)``, optional
        The attenuation that each pixel may have without a penalty.
    gamma : float, optional
        The weight of that penalty. By default, one level step above the prototype costs 145 units.
    smoothness : float
        The cost of two unlike pixels that share an edge, or in a volume a face.
    neighbours : {8, 4} or, in a volume, {26, 6}
        As for `gibbs`.
    squared : bool
        If False, the misfit is ``‖A x - b‖``, and the unit of cost is not squared either.
    temperature : float or schedule, optional
        One number, 4 units by default, is the first temperature, from which each chain cools at its own pace.
        ``(first, last)`` is a geometric schedule over `evaluations`, and a longer list gives each value an equal part
        of them. A schedule is followed as it is, without `cooling`.
    cooling : float
        The factor on a chain's temperature whenever it reaches equilibrium. With 1 the temperature is fixed.
    variance_window : int
        A chain is in equilibrium when its cost varied more over this many steps than over as many before.
    rejections : (int, int) or None
        A chain stops as "frozen" when it rejected more than the first number of its last second number of steps.
        A step that leaves the cost as it was counts as rejected.
    tempering : sequence of float, optional
        Ascending factors on the temperature, from 1. Each chain then has a replica at each, and adjacent replicas
        offer to swap after as many steps as there are pixels. It takes the place of `cooling` and `rejections`. The
        result holds the coldest replica, or one that reached the `target`.
    evaluations : int, optional
        The most steps of a chain. By default 200 for each pixel, and at least a million.
    target : float, optional
        Stop a chain at this misfit. With 0 it stops when it fits the data to their rounding.
    x0 : Tensor, ``(..., rows, cols)`` or ``(chains, ..., rows, cols)``, optional
        The start, rounded to the nearest levels. By default it is empty.
    support : bool Tensor, ``(..., rows, cols)``, optional
        Outside it, pixels are held at the lowest level.
    ignore, chains, seed, thin, burn_in, resume, callbacks, report_every, backend
        As for `part`.

    Returns
    -------
    Chains
        Its errors are the misfits, and its energies are ``C``.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(8) * torch.pi / 8, 24), tt.Grid((16, 16)))
    >>> x = tt.simulation.disc(5.0, 1.0).image(A.grid)
    >>> torch.equal(tt.anneal(A, A(x)).best, x)
    True
    """
    inputs = Inputs(A, b, levels, ignore=ignore, root=1.0 if squared else 2.0, backend=backend, chains=chains)
    lattice, support = inputs.lattice, inputs.mask("support", support)
    steps = max(200 * math.prod(lattice.shape), 10**6) if evaluations is None else evaluations
    target = None if target is None else check_number("target", target)
    budget = Budget(check_count("evaluations", steps, least=0), target, report_every, thin=thin, burn_in=burn_in)
    ladder = check_ladder(tempering).to(inputs.device)
    if prototype is None and gamma:
        raise ValueError("gamma weighs the prototype penalty, so it needs prototype=; or use smoothness=.")
    unit = (inputs.level_step * inputs.length) ** (2 / inputs.root)
    temperatures = schedule("temperature", 4 * unit if temperature is None else temperature)
    cooling, neighbours = check_number("cooling", cooling, 1, positive=True), lattice.check_neighbours(neighbours)
    most, window = _check_rejections(rejections)
    if len(ladder) > 1:
        cooling, rejections, (most, window) = 1.0, None, _check_rejections(None)
    rules = Rules(
        temperatures=temperatures.to(inputs.device),
        pace=1 / max(1, budget.steps),
        squared=bool(squared),
        prototype=_framed_prototype(inputs, prototype),
        gamma=145 * unit / inputs.level_step if gamma is None else check_number("gamma", gamma),
        smoothness=check_number("smoothness", smoothness),
        neighbours=lattice.neighbours(neighbours, inputs.device),
        cooling=cooling if len(temperatures) == 1 else 1.0,
        variance_window=check_count("variance_window", variance_window, least=2),
        rejection_window=window,
        tie=1e-9 * unit,
    )
    sampler = Sampler(
        partial(_start, x0=x0, support=support, changes=window - most, ladder=ladder),
        reference.step,
        rules=rules,
        support=support,
        schedule=_Exchanges(inputs, inputs.system(support), rules, len(ladder), steps) if len(ladder) > 1 else None,
        kernels=Kernels(cpu.advance, cpu.new_scratch, "anneal"),
        temperatures=reference.temperatures,
        energies=partial(_costs, inputs),
        replicas=len(ladder),
    )
    settings = {
        "levels": inputs.levels.tolist(),
        "squared": rules.squared,
        "support": summary(support),
        "target": budget.target,
        "rejections": None if rejections is None else [most, window],
        "gamma": rules.gamma,
        "smoothness": rules.smoothness,
        "cooling": rules.cooling,
        "prototype": None if prototype is None else summary(rules.prototype),
        "neighbours": neighbours,
        "temperature": summary(temperatures),
        "variance_window": rules.variance_window,
    }
    if len(ladder) > 1:
        settings["tempering"] = summary(ladder)
    return run("anneal", sampler, inputs, budget, settings, chains, seed, resume, callbacks)


def _start(inputs: Inputs, keys: Tensor, x0: Tensor | None, support: Tensor, changes: int, ladder: Tensor) -> State:
    """Start each replica at its first temperature, with a ring for the times of the latest `changes` of the cost."""
    images = inputs.images(inputs.levels[0] if x0 is None else x0, len(keys) // len(ladder), support)
    tallies, memory = (0,) * (1 + changes), (1.0, 0.0, 0.0, 0.0, math.inf)
    state = inputs.state(keys, images.repeat(len(ladder), 1), tallies=tallies, memory=memory, stuck=~support.any(1))
    state.memory[:, COOLED] = ladder.repeat_interleave(len(images))
    return state


@dataclass(frozen=True)
class _Exchanges(Schedule):
    """Parallel tempering: a period gives each pixel about one turn, and then the replicas offer to swap."""

    inputs: Inputs
    system: System
    rules: Rules
    replicas: int
    steps: int

    @property
    def length(self) -> int:
        return math.prod(self.inputs.lattice.shape)

    def period(self, clock: int) -> Period:
        return Period(self.system, self.rules, min((clock // self.length + 1) * self.length, self.steps))

    def end_period(self, state: State, clock: int) -> bool:
        stop_with_fitted(state, self.replicas)
        if clock % self.length == 0:
            turn, u = clock // self.length, high(bits(state.key, _NEVER + clock))
            costs = _costs(self.inputs, state, self.rules, state.error.relu() ** (1 / self.inputs.root))
            exchange(state, self.replicas, turn, costs, reference.temperatures(state, self.rules), u)
        return False


def _costs(inputs: Inputs, state: State, rules: Rules, errors: Tensor) -> Tensor:
    costs = errors
    if rules.smoothness:
        costs = costs + rules.smoothness * inputs.lattice.potts(state.image, rules.neighbours)
    if rules.prototype.shape[1]:
        for label, level in enumerate(inputs.levels):
            chosen = (state.image == label).unflatten(0, (-1, len(rules.prototype)))
            costs = costs + rules.gamma * (chosen * (level - rules.prototype).relu()).sum(-1).flatten()
    return costs


def _check_rejections(rejections: tuple[int, int] | None) -> tuple[int, int]:
    try:
        most, window = (_NEVER - 1, _NEVER) if rejections is None else rejections
    except (TypeError, ValueError):
        raise ValueError(f"rejections must be (count, out of) or None, but it is {rejections!r}.") from None
    most, window = check_count("rejections", most, least=0), check_count("rejections", window)
    if not 0 < window - most <= _MOST_CHANGES:
        raise ValueError(f"rejections must be (count, out of), 1 to {_MOST_CHANGES} apart, not {rejections!r}.")
    return most, window


def _framed_prototype(inputs: Inputs, prototype: Tensor | None) -> Tensor:
    if prototype is None:
        return inputs.data.new_zeros(1, 0)
    return inputs.lattice.frame(inputs.by_item(inputs.image("prototype", prototype), inputs.lattice.shape))
