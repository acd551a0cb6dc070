"""Reconstruction by particle aggregation, and random search."""

import math

import numpy as np
import torch
from torch import Tensor

from ..arguments import check_choice, check_count, check_number
from ..kernels.samplers.lookahead import BLOCK
from ..kernels.samplers.moves import AT_FLOOR, STUCK, State, System
from ..kernels.samplers.part import ATTEMPTS, DRAWS, HELD, IDLE, Rules, Scratch, advance
from ..monitoring import Callbacks
from ..operators import LinearOperator
from ..solvers.levels import check_levels
from .chains import Chains
from .columns import PairMove, first_suitable, per_chain, pick, take
from .lattice import diagonal_weight, neighbours_of
from .options import Numbers, report_period, schedule, summary
from .particles import Particles
from .problem import Problem
from .runner import run
from .sampler import STRETCHES, Sampler, Stage, accepts, scheduled
from .streams import bits, high, low

_ATTEMPTS = 32  # that the tensor form makes at once, of which it keeps those up to the first evaluation
_HIGHEST_NORM = 32  # above it, powers of the residuals leave the range of float64


def part(
    A: LinearOperator,
    b: Tensor,
    *,
    levels: Numbers = (0.0, 1.0),
    particles: int | Numbers | None = None,
    p1: float = 0.1,
    p2: float = 0.0,
    temperature: float | Numbers | None = None,
    neighbours: int = 8,
    selection: str = "uniform",
    norm: float = 1.0,
    evaluations: int = 50_000,
    target: float = 0.0,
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
    """Reconstruct with the particle aggregate reconstruction technique (PART) of al-Rifaie and Blackwell.

    A random particle is offered a random vacant pixel. If it would have no fewer neighbours there, or else with
    probability `p1`, the error of the move is evaluated. If that is no higher, or else with probability `p2`, the
    particle moves. The defaults are those of "Binary tomography reconstruction by particle aggregation".

    Parameters
    ----------
    A : LinearOperator
    b : Tensor, ``(..., views, bins)``
    levels : sequence of float
        The attenuation of each material, ascending. If they are evenly spaced, a pixel's label is its number of
        particles. If not, two pixels trade labels in a move. Either way the image keeps its sum.
    particles : int or Tensor, ``(...)``, optional
        How many there are in each slice. For unevenly spaced levels, the number of pixels at each level above the
        lowest, ``(..., levels - 1)``. By default they are estimated from the data.
    p1, p2 : float
        The chances of ignoring the neighbours, and of taking a move that raises the error.
    temperature : float or schedule, optional
        Replaces `p2` with ``exp(-rise of the error / temperature)``. ``(first, last)`` is a geometric schedule over
        `evaluations`, and a longer list gives each value an equal part of them.
    neighbours : {8, 4}
        The neighbourhood of Moore or of von Neumann.
    selection : {"uniform", "boundary"}
        With "boundary", particles leave and land only on the edges of aggregates. Large images need that.
    norm : float
        The error is the lp norm of ``b - A x`` with this p, from 1 to 32.
    evaluations : int
        The most moves whose error a chain computes. Those that fail the neighbour test are not counted.
    target : float
        Stop a chain at this error. It always stops when it fits the data to their rounding.
    x0 : Tensor, ``(..., rows, cols)`` or ``(chains, ..., rows, cols)``, optional
        The particles start where this image is highest. By default they are scattered at random.
    support : bool Tensor, ``(..., rows, cols)``, optional
        Outside it, pixels are held at the lowest level.
    ignore : bool Tensor, like `b`, optional
        Rays to leave out.
    chains, seed : int
        The number of chains for each slice, and the seed of their random numbers.
    resume : Chains, optional
        An earlier result of this call to go on from. `evaluations` includes those it has made.
    callbacks : sequence of Callback
    report_every : int, optional
        Evaluations between two calls of the callbacks, which count evaluations as iterations.
    backend : {None, "torch", "numba"}

    Returns
    -------
    Chains
        Its errors are the lp norms.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(8) * torch.pi / 8, 24), tt.Grid((16, 16)))
    >>> x = tt.simulation.disc(5.0, 1.0).image(A.grid)
    >>> torch.equal(tt.part(A, A(x)).best, x)
    True
    """
    problem = Problem(A, b, ignore, backend)
    sampler = _Part("part", problem, levels, particles, norm, evaluations, target, x0, support, report_every)
    sampler.set_rules(p1, p2, temperature, neighbours, selection)
    return run(sampler, chains, seed, resume, callbacks)


def random_search(
    A: LinearOperator,
    b: Tensor,
    *,
    levels: Numbers = (0.0, 1.0),
    particles: int | Numbers | None = None,
    norm: float = 1.0,
    evaluations: int = 50_000,
    target: float = 0.0,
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
    """Move random particles to random vacant pixels whenever that does not raise the error.

    This is the baseline for `part`: the same method with ``p1=1``. The parameters and the result are described there.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(8) * torch.pi / 8, 24), tt.Grid((16, 16)))
    >>> x = tt.simulation.disc(5.0, 1.0).image(A.grid)
    >>> torch.equal(tt.random_search(A, A(x)).best, x)
    True
    """
    problem = Problem(A, b, ignore, backend)
    sampler = _Part("random_search", problem, levels, particles, norm, evaluations, target, x0, support, report_every)
    sampler.set_rules(1.0, 0.0, None, 8, "uniform")
    return run(sampler, chains, seed, resume, callbacks)


class _Part(Sampler):
    """The frame is vacant."""

    kernel = staticmethod(advance)
    tallies = (0, 0, 0)
    levels: Tensor

    def __init__(
        self,
        method: str,
        problem: Problem,
        levels: Numbers,
        particles: int | Numbers | None,
        norm: float,
        evaluations: int,
        target: float,
        x0: Tensor | None,
        support: Tensor | None,
        report_every: int | None,
    ) -> None:
        self.method, self.problem, self.x0 = method, problem, x0
        self.levels = check_levels(levels).to(problem.device)
        if isinstance(norm, str) or not 1 <= norm <= _HIGHEST_NORM:
            raise ValueError(f"norm is the p of the lp error and must be 1 to {_HIGHEST_NORM}, but it is {norm!r}.")
        self.power = self.root = float(norm)
        self.budget, self.target = check_count("evaluations", evaluations, least=0), check_number("target", target)
        self.report_every = report_period(report_every, self.budget, math.prod(problem.lattice.shape))
        mask = problem.mask("support", support)
        self.system, self.particles = problem.system(mask), Particles(problem, self.levels, mask, particles)
        self.settings = {"levels": self.levels.tolist(), "particles": summary(self.particles.counts)}
        self.settings |= {"norm": self.power, "target": self.target, "support": summary(mask)}

    def set_rules(
        self, p1: float, p2: float, temperature: float | Numbers | None, neighbours: int, selection: str
    ) -> None:
        """Take the options that choose and judge a move."""
        check_choice("selection", selection, ("uniform", "boundary"))
        p1, p2, problem = check_number("p1", p1, 1), check_number("p2", p2, 1), self.problem
        if p2 and temperature is not None:
            raise ValueError("temperature replaces p2 as the chance of a move that raises the error; give only one.")
        table = None if temperature is None else schedule("temperature", temperature, STRETCHES).to(problem.device)
        self.rules = Rules(
            levels=self.levels,
            swap=self.particles.swap,
            p1=p1,
            p2=p2,
            temperatures=self.levels.new_zeros(0) if table is None else table,
            pace=1 / max(1, self.budget),
            power=self.power,
            corners=int(diagonal_weight(neighbours) > 0),
            boundary=selection == "boundary",
            patience=(2 if selection == "boundary" else 100) * problem.lattice.size + 2000,
            tie=1e-9 * (float(self.levels.diff().min()) * problem.length) ** self.power,
        )
        self.settings |= {"p1": p1, "p2": p2, "temperature": summary(table)}
        self.settings |= {"neighbours": int(neighbours), "selection": selection}

    def start(self, keys: Tensor) -> Tensor:
        return self.particles.place(keys, self.x0)

    def immobile(self, state: State) -> Tensor:
        return per_chain(self.particles.jammed(), len(state.key))

    def stage(self, clock: int) -> Stage:
        return Stage(self.system, self.rules, self.budget)

    def scratch(self, stage: Stage) -> Scratch:
        return Scratch(np.empty(stage.system.longest), *np.empty((4, BLOCK), np.int64))

    def temperatures(self, state: State) -> Tensor:
        if not len(self.rules.temperatures):
            return torch.zeros_like(state.error)
        return scheduled(self.rules.temperatures, state.clock.double() * self.rules.pace)

    def _crowd(self, image: Tensor, pixel: Tensor, label: Tensor) -> Tensor:
        """Count the neighbours that have at least `label`."""
        around = neighbours_of(image, pixel, self.system.width)[..., : 4 + 4 * self.rules.corners]
        return (around >= label[..., None]).sum(-1)

    def _can_give(self, a: Tensor, b: Tensor) -> Tensor:
        """Return whether pixels with labels `a` can hand something to those with labels `b`."""
        return a > b if self.rules.swap else (a > 0) & (b < len(self.levels) - 1)

    def _uniform(self, state: State) -> tuple[Tensor, Tensor, Tensor]:
        """Return the sources, destinations and random bits of the next attempts, each ``(chains, attempts)``.

        An attempt draws two pixels. Those with one particle between them are uniform over all such pairs.
        """
        counters = DRAWS * (state.tallies[:, ATTEMPTS, None] + torch.arange(_ATTEMPTS, device=state.key.device))
        z = bits(state.key[:, None], counters + 1)
        a, b = pick(self.system, high(z)), pick(self.system, low(z))
        forward = self._can_give(take(state.image, a), take(state.image, b))
        return a.where(forward, b), b.where(forward, a), bits(state.key[:, None], counters)

    def _on_boundaries(self, state: State, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the same for one attempt to find two pixels on boundaries, with 0 for one that was not found."""
        counters = DRAWS * state.tallies[:, ATTEMPTS, None] + torch.arange(DRAWS, device=active.device)
        z, held = bits(state.key[:, None], counters), state.tallies[:, HELD]
        a, b = pick(self.system, high(z[:, 1:])), pick(self.system, low(z[:, 1:]))
        top = take(state.image, a)
        exposed = (top > 0) & (self._crowd(state.image, a, top) < 4 + 4 * self.rules.corners)
        a = torch.where(held > 0, held, first_suitable(a, exposed))
        b = first_suitable(b, self._crowd(state.image, b, take(state.image, b) + 1) > 0) * (a > 0)
        held.copy_(torch.where(active, a * (b == 0), held))
        return a[:, None], b[:, None], z[:, :1]

    def _propose(self, state: State, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Make attempts until one passes the neighbour test. Return its pixels, its bits and whether one did."""
        a, b, z = self._on_boundaries(state, active) if self.rules.boundary else self._uniform(state)
        attempts, idle = state.tallies[:, ATTEMPTS], state.tallies[:, IDLE]
        old_a, old_b = take(state.image, a), take(state.image, b)
        in_time = active[:, None] & (idle[:, None] + torch.arange(a.shape[1], device=a.device) < self.rules.patience)
        proposed = in_time & (b > 0) & (a != b) & self._can_give(old_a, old_b)
        arrives = old_a if self.rules.swap else old_b + 1
        gathers = self._crowd(state.image, a, old_a) <= self._crowd(state.image, b, arrives)
        passes = proposed & (gathers | (high(z) < self.rules.p1))
        failed, found = in_time & (passes.cumsum(1) == 0), passes.any(1)
        attempts += failed.sum(1) + found
        idle.add_(failed.sum(1)).masked_fill_(found, 0)
        state.screened.add_((proposed & failed).sum(1))
        state.stop.masked_fill_(active & (idle >= self.rules.patience), STUCK)
        return torch.stack([first_suitable(a, passes), first_suitable(b, passes)], 1), first_suitable(z, passes), found

    def step(self, system: System, state: State, rules: Rules, active: Tensor) -> None:
        pixels, z, passes = self._propose(state, active)
        old = take(state.image, pixels).long()
        new = old.flip(1) if rules.swap else torch.stack([old[:, 0] - 1, old[:, 1] + 1], 1)
        new = torch.where(passes[:, None], new, old)
        move = PairMove(system, pixels, self.levels[new] - self.levels[old])
        rise, u = move.rise(state.residual, rules.power), low(z)
        if len(rules.temperatures):
            before, after = (error.relu() ** (1 / rules.power) for error in (state.error, state.error + rise))
            uphill = accepts(after - before, self.temperatures(state), u)
        else:
            uphill = u < rules.p2
        accepted = passes & ((rise <= rules.tie) | uphill)

        state.image.scatter_(1, pixels, torch.where(accepted[:, None], new, old).to(torch.uint8))
        move.make(state.residual, accepted)
        state.error.add_(rise * accepted)
        state.clock.add_(passes)
        state.evaluations.add_(passes)
        state.accepted.add_(accepted)
        state.stop.masked_fill_(accepted & (state.error <= state.floor), AT_FLOOR)
