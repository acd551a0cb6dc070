"""Simulated annealing of a few materials."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..arguments import check_count, check_number
from ..kernels.samplers.anneal import COOLED, COST, VARIANCE, Rules, Scratch, advance
from ..kernels.samplers.lookahead import AHEAD, BLOCK
from ..kernels.samplers.moves import AT_FLOOR, FROZEN, State, System
from ..monitoring import Callbacks
from ..operators import LinearOperator
from ..solvers.levels import check_levels
from .chains import Chains
from .columns import entries, per_chain, pick, shift, take
from .lattice import OUTSIDE, alike, diagonal_weight, neighbours_of
from .options import Numbers, nearest_labels, report_period, schedule, summary
from .problem import Problem
from .runner import run
from .sampler import STRETCHES, Sampler, Stage, accepts, scheduled
from .streams import bits, high, low

_MOST_CHANGES = 100_000  # whose times a chain remembers for the stop on rejections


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
    evaluations: int | None = None,
    target: float | None = None,
    x0: Tensor | None = None,
    support: Tensor | None = None,
    ignore: Tensor | None = None,
    chains: int = 8,
    seed: int = 0,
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
        The cost of two unlike pixels that share an edge.
    neighbours : {8, 4}
        With 8, pixels that share a corner are a pair of weight 1/√2.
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
    evaluations : int, optional
        The most steps of a chain. By default 200 for each pixel, and at least a million.
    target : float, optional
        Stop a chain at this misfit. With 0 it stops when it fits the data to their rounding.
    x0 : Tensor, ``(..., rows, cols)`` or ``(chains, ..., rows, cols)``, optional
        The start, rounded to the nearest levels. By default it is empty.
    support : bool Tensor, ``(..., rows, cols)``, optional
        Outside it, pixels are held at the lowest level.
    ignore, chains, seed, resume, callbacks, report_every, backend
        As for `part`.

    Returns
    -------
    Chains
        Its errors are the misfits, and its energies are ``C``.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(8) * torch.pi / 8, 24), tt.Grid((16, 16)))
    >>> x = tt.simulation.disc(5.0, 1.0).image(A.grid)
    >>> torch.equal(tt.anneal(A, A(x)).best, x)
    True
    """
    sampler = _Anneal(Problem(A, b, ignore, backend), levels, squared, x0, support)
    sampler.set_stops(evaluations, target, rejections, report_every)
    sampler.set_rules(prototype, gamma, smoothness, neighbours, temperature, cooling, variance_window)
    return run(sampler, chains, seed, resume, callbacks)


class _Anneal(Sampler):
    method = "anneal"
    kernel = staticmethod(advance)
    memory = (1.0, 0.0, 0.0, 0.0, math.inf)
    levels: Tensor

    def __init__(
        self, problem: Problem, levels: Numbers, squared: bool, x0: Tensor | None, support: Tensor | None
    ) -> None:
        self.problem, self.x0, self.root = problem, x0, 1.0 if squared else 2.0
        self.levels = check_levels(levels).to(problem.device)
        self.support = problem.mask("support", support)
        self.system = problem.system(self.support)
        self.settings = {"levels": self.levels.tolist(), "squared": bool(squared), "support": summary(self.support)}

    def set_stops(
        self, evaluations: int | None, target: float | None, rejections: tuple[int, int] | None, every: int | None
    ) -> None:
        """Take the options that end a chain."""
        pixels = math.prod(self.problem.lattice.shape)
        self.budget = max(200 * pixels, 10**6) if evaluations is None else check_count("evaluations", evaluations, 0)
        self.report_every = report_period(every, self.budget, pixels)
        self.target = None if target is None else check_number("target", target)
        try:
            most, window = (2**62 - 1, 2**62) if rejections is None else rejections
        except (TypeError, ValueError):
            raise ValueError(f"rejections must be (count, out of) or None, but it is {rejections!r}.") from None
        changes = check_count("rejections", window) - check_count("rejections", most, least=0)
        if not 0 < changes <= _MOST_CHANGES:
            raise ValueError(f"rejections must be (count, out of), 1 to {_MOST_CHANGES} apart, not {rejections!r}.")
        self.rejection_window, self.tallies = int(window), (0,) * (1 + changes)
        self.settings |= {"target": self.target, "rejections": None if rejections is None else [int(most), int(window)]}

    def set_rules(
        self,
        prototype: Tensor | None,
        gamma: float | None,
        smoothness: float,
        neighbours: int,
        temperature: float | Numbers | None,
        cooling: float,
        variance_window: int,
    ) -> None:
        """Take the options that shape the cost and the cooling."""
        problem, step = self.problem, float(self.levels.diff().min())
        unit = (step * problem.length) ** (2 / self.root)
        if prototype is None and gamma:
            raise ValueError("gamma weighs the prototype penalty, so it needs prototype=; or use smoothness=.")
        allowed = problem.data.new_zeros(1, 0)
        if prototype is not None:
            image = problem.by_slice(problem.image("prototype", prototype), problem.lattice.shape)
            allowed = problem.lattice.frame(image)
        temperatures = schedule("temperature", 4 * unit if temperature is None else temperature, STRETCHES)
        cooling = check_number("cooling", cooling, 1, positive=True)
        self.rules = Rules(
            levels=self.levels,
            temperatures=temperatures.to(problem.device),
            pace=1 / max(1, self.budget),
            squared=self.root == 1,
            prototype=allowed,
            gamma=145 * unit / step if gamma is None else check_number("gamma", gamma),
            smoothness=check_number("smoothness", smoothness),
            diagonal=diagonal_weight(neighbours),
            cooling=cooling if len(temperatures) == 1 else 1.0,
            variance_window=check_count("variance_window", variance_window, least=2),
            rejection_window=self.rejection_window,
            tie=1e-9 * unit,
        )
        self.settings |= {name: getattr(self.rules, name) for name in ("gamma", "smoothness", "cooling")}
        self.settings |= {"prototype": None if prototype is None else summary(allowed), "neighbours": int(neighbours)}
        self.settings |= {"temperature": summary(temperatures), "variance_window": self.rules.variance_window}

    def start(self, keys: Tensor) -> Tensor:
        problem, lattice = self.problem, self.problem.lattice
        image = problem.start(
            self.levels[0] if self.x0 is None else self.x0, len(keys), partial(nearest_labels, self.levels)
        )
        return lattice.frame(lattice.inner(image * per_chain(self.support, len(image))), OUTSIDE)

    def immobile(self, state: State) -> Tensor:
        return per_chain(self.system.counts, len(state.key)) == 0

    def stage(self, clock: int) -> Stage:
        return Stage(self.system, self.rules, self.budget)

    def scratch(self, stage: Stage) -> Scratch:
        return Scratch(np.empty(BLOCK + AHEAD, np.int64), np.empty(BLOCK + AHEAD))

    def temperatures(self, state: State) -> Tensor:
        return state.memory[:, COOLED] * scheduled(self.rules.temperatures, state.clock.double() * self.rules.pace)

    def step(self, system: System, state: State, rules: Rules, active: Tensor) -> None:
        z = bits(state.key, 2 * state.clock)
        pixel = pick(system, high(z))
        held = take(state.image, pixel)
        old = held.long() * active
        new = (high(bits(state.key, 2 * state.clock + 1)) * (len(self.levels) - 1)).long()
        new += new >= old
        before, after = self.levels[old], self.levels[new]
        change, (rays, values) = after - before, entries(system, pixel)
        misfit = change * (change * take(system.norms, pixel) - 2 * (values * state.residual.gather(1, rays)).sum(1))
        rise = misfit if rules.squared else (state.error + misfit).relu().sqrt() - state.error.relu().sqrt()
        if rules.prototype.shape[1]:
            allowed = take(rules.prototype, pixel)
            rise = rise + rules.gamma * (after.maximum(allowed) - before.maximum(allowed))
        if rules.smoothness:
            around = neighbours_of(state.image, pixel, system.width)
            rise = rise + rules.smoothness * (alike(around, old, rules.diagonal) - alike(around, new, rules.diagonal))
        accepted = active & accepts(rise - rules.tie, self.temperatures(state), low(z))

        state.image.scatter_(1, pixel[:, None], torch.where(accepted, new.to(torch.uint8), held)[:, None])
        shift(system, state.residual, rays, values, change * accepted)
        state.error.add_(misfit * accepted)
        state.clock.add_(active)
        state.evaluations.add_(active)
        state.accepted.add_(accepted)
        changed = accepted & (rise.abs() > rules.tie)
        self._cool(state, rise * changed, active)
        self._freeze(state, changed, active)
        state.stop.masked_fill_(accepted & (state.error <= state.floor), AT_FLOOR)

    def _cool(self, state: State, rise: Tensor, active: Tensor) -> None:
        """Add a step to each chain's window. Where that fills it, cool if the cost varied more than in the last."""
        window, (cooled, cost, total, squares, previous) = self.rules.variance_window, state.memory.unbind(1)
        cost += rise
        total += cost * active
        squares += cost * cost * active
        full, variance = active & (state.clock % window == 0), squares / window - (total / window) ** 2
        cooled.copy_(torch.where(full & (variance > previous * (1 + 1e-9)), cooled * self.rules.cooling, cooled))
        previous.copy_(torch.where(full, variance, previous))
        state.memory[:, COST:VARIANCE].masked_fill_(full[:, None], 0)

    def _freeze(self, state: State, changed: Tensor, active: Tensor) -> None:
        """Stop the chains for which the oldest change in the ring has left the window."""
        cursor, ring, clock = state.tallies[:, :1], state.tallies[:, 1:], state.clock[:, None]
        ring.scatter_(1, cursor, torch.where(changed[:, None], clock, ring.gather(1, cursor)))
        cursor.add_(changed[:, None]).remainder_(ring.shape[1])
        state.stop.masked_fill_(active & (clock - ring.gather(1, cursor) >= self.rejection_window)[:, 0], FROZEN)

    def energies(self, state: State, errors: Tensor) -> Tensor:
        lattice, rules = self.problem.lattice, self.rules
        costs = errors + rules.smoothness * lattice.potts(state.image, rules.diagonal) if rules.smoothness else errors
        if rules.prototype.shape[1]:
            for label, level in enumerate(self.levels):
                chosen = (state.image == label).unflatten(0, (-1, len(rules.prototype)))
                costs = costs + rules.gamma * (chosen * (level - rules.prototype).relu()).sum(-1).flatten()
        return costs
