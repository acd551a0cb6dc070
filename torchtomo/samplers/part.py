"""Reconstruction by particle aggregation, and random search."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..arguments import check_choice, check_count, check_number
from ..kernels.samplers.lookahead import BLOCK
from ..kernels.samplers.moves import STUCK, State, System
from ..kernels.samplers.part import ATTEMPTS, DRAWS, HELD, IDLE, Rules, Scratch, advance, scratch_of
from ..monitoring import Callbacks
from ..operators import LinearOperator
from .chains import Chains
from .columns import columns_of
from .inputs import Inputs
from .lattice import labels_around
from .moves import PairMove, accepts, first_suitable, pick, scheduled, take
from .options import Numbers, schedule, summary
from .particles import Particles
from .runner import run
from .sampler import Budget, Kernels, Sampler
from .streams import bits, high, low

_ATTEMPTS = 32  # the tensor form makes so many attempts at once, and discards those after the first that passes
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
    thin: int | None = None,
    burn_in: int | None = None,
    resume: Chains | None = None,
    callbacks: Callbacks = (),
    report_every: int | None = None,
    backend: str | None = None,
) -> Chains:
    """Reconstruct with the particle aggregate reconstruction technique (PART) of al-Rifaie and Blackwell.

    A random particle is offered a random empty pixel. If it would have no fewer neighbours there, or else with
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
        How many there are in each image. For unevenly spaced levels, the number of pixels at each level above the
        lowest, ``(..., levels - 1)``. By default they are estimated from the data.
    p1, p2 : float
        The chances of ignoring the neighbours, and of taking a move that raises the error.
    temperature : float or schedule, optional
        Replaces `p2` with ``exp(-rise of the error / temperature)``. ``(first, last)`` is a geometric schedule over
        `evaluations`, and a longer list gives each value an equal part of them.
    neighbours : {8, 4} or, in a volume, {26, 6}
        The neighbourhood of Moore or of von Neumann. In a volume, 8 stands for 26 and 4 for 6.
    selection : {"uniform", "boundary", "residual"}
        With "boundary", particles leave and land only on the edges of aggregates. Large images need that. With
        "residual", a move is evaluated only if a random ray through its source is too full and one through its
        destination too empty. That spends the evaluations on moves that can help.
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
        The number of chains for each image of the batch, and the seed of their random numbers.
    thin, burn_in : int, optional
        Keep a draw of each chain every `thin` evaluations after the first `burn_in`. `Chains` then has the draws,
        R-hat and the effective sample size, and a run whose chains have not mixed warns.
    resume : Chains, optional
        An earlier result of this call to go on from. `evaluations` includes those it has made.
    callbacks : sequence of Callback
    report_every : int, optional
        Evaluations between two calls of the callbacks, which count evaluations as iterations.
    backend : {None, "torch", "numba", "cuda"}
        The definition, or its kernel on the CPU or on an NVIDIA GPU. By default that is the CPU, unless `b` is on such
        a GPU and there are 128 chains for each core. The results are on the device of `b`.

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
    inputs = _inputs(A, b, levels, ignore, norm, chains, backend)
    budget = _budget(evaluations, target, report_every, thin, burn_in)
    sampler, settings = _sampler(inputs, budget, particles, x0, support, p1, p2, temperature, neighbours, selection)
    return run("part", sampler, inputs, budget, settings, chains, seed, resume, callbacks)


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
    thin: int | None = None,
    burn_in: int | None = None,
    resume: Chains | None = None,
    callbacks: Callbacks = (),
    report_every: int | None = None,
    backend: str | None = None,
) -> Chains:
    """Move random particles to random empty pixels whenever that does not raise the error.

    This is the baseline for `part`: the same method with ``p1=1``. The parameters and the result are described there.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(8) * torch.pi / 8, 24), tt.Grid((16, 16)))
    >>> x = tt.simulation.disc(5.0, 1.0).image(A.grid)
    >>> torch.equal(tt.random_search(A, A(x)).best, x)
    True
    """
    inputs = _inputs(A, b, levels, ignore, norm, chains, backend)
    budget = _budget(evaluations, target, report_every, thin, burn_in)
    sampler, settings = _sampler(inputs, budget, particles, x0, support, p1=1.0)
    return run("random_search", sampler, inputs, budget, settings, chains, seed, resume, callbacks)


def _inputs(
    A: LinearOperator, b: Tensor, levels: Numbers, ignore: Tensor | None, norm: float, chains: int, backend: str | None
) -> Inputs:
    if isinstance(norm, str) or not 1 <= norm <= _HIGHEST_NORM:
        raise ValueError(f"norm is the p of the lp error and must be 1 to {_HIGHEST_NORM}, but it is {norm!r}.")
    return Inputs(A, b, levels, ignore=ignore, power=float(norm), root=float(norm), backend=backend, chains=chains)


def _budget(evaluations: int, target: float, report_every: int | None, thin: int | None, burn_in: int | None) -> Budget:
    steps = check_count("evaluations", evaluations, least=0)
    return Budget(steps, check_number("target", target), report_every, thin=thin, burn_in=burn_in)


def _sampler(
    inputs: Inputs,
    budget: Budget,
    counts: int | Numbers | None,
    x0: Tensor | None,
    support: Tensor | None,
    p1: float,
    p2: float = 0.0,
    temperature: float | Numbers | None = None,
    neighbours: int = 8,
    selection: str = "uniform",
) -> tuple[Sampler, dict[str, object]]:
    """Return the sampler and its settings."""
    check_choice("selection", selection, ("uniform", "boundary", "residual"))
    p1, p2, lattice = check_number("p1", p1, 1), check_number("p2", p2, 1), inputs.lattice
    if p2 and temperature is not None:
        raise ValueError("temperature replaces p2 as the chance of a move that raises the error; give only one.")
    table = None if temperature is None else schedule("temperature", temperature).to(inputs.device)
    support, neighbours = inputs.mask("support", support), lattice.check_neighbours(neighbours)
    particles = Particles(inputs, support, counts)
    rules = Rules(
        top=len(inputs.levels) - 1,
        swap=particles.swap,
        p1=p1,
        p2=p2,
        temperatures=inputs.data.new_zeros(0) if table is None else table,
        pace=1 / max(1, budget.steps),
        power=inputs.power,
        offsets=lattice.neighbours(neighbours, inputs.device).offsets[:neighbours],
        boundary=selection == "boundary",
        guided=selection == "residual",
        patience=(2 if selection == "boundary" else 100) * lattice.size + 2000,
        tie=1e-9 * (inputs.level_step * inputs.length) ** inputs.power,
        slack=1e-4 * inputs.level_step * inputs.length**2,
    )
    sampler = Sampler(
        partial(_start, particles=particles, x0=x0),
        _step,
        rules=rules,
        support=support,
        kernels=Kernels(advance, _scratch, scratch_of=scratch_of),
        temperatures=_temperatures,
    )
    return sampler, {
        "levels": inputs.levels.tolist(),
        "particles": summary(particles.counts),
        "norm": inputs.power,
        "target": budget.target,
        "support": summary(support),
        "p1": p1,
        "p2": p2,
        "temperature": summary(table),
        "neighbours": neighbours,
        "selection": selection,
    }


def _start(inputs: Inputs, keys: Tensor, particles: Particles, x0: Tensor | None) -> State:
    """Place the particles. The frame gets the label 0, so pixels outside the image count as empty neighbours."""
    return inputs.state(keys, particles.place(keys, x0), tallies=(0, 0, 0), stuck=particles.immobile())


def _step(system: System, state: State, rules: Rules, active: Tensor) -> None:
    """Find a jump that passes the neighbour test. Make it if the error does not rise, or else by chance."""
    pixels, z, found = _propose(system, state, rules, active)
    old = take(state.image, pixels).long()
    new = old.flip(1) if rules.swap else torch.stack([old[:, 0] - 1, old[:, 1] + 1], 1)
    move = PairMove(system, state, pixels, torch.where(found[:, None], new, old), rules.power)
    if len(rules.temperatures):
        before, after = (error.relu() ** (1 / rules.power) for error in (state.error, state.error + move.rise))
        uphill = accepts(after - before, _temperatures(state, rules), low(z))
    else:
        uphill = low(z) < rules.p2
    move.finish(found, found & ((move.rise <= rules.tie) | uphill))


def _propose(system: System, state: State, rules: Rules, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Make attempts until one passes the neighbour test. Return its pixels, its bits and whether one did."""
    a, b, z = _on_boundaries(system, state, rules, active) if rules.boundary else _uniform(system, state, rules)
    attempts, idle = state.tallies[:, ATTEMPTS], state.tallies[:, IDLE]
    old_a, old_b = take(state.image, a), take(state.image, b)
    in_time = active[:, None] & (idle[:, None] + torch.arange(a.shape[1], device=a.device) < rules.patience)
    proposed = in_time & (b > 0) & (a != b) & _can_give(rules, old_a, old_b)
    arrives = old_a if rules.swap else old_b + 1
    gathers = _occupied(state, rules, a, old_a) <= _occupied(state, rules, b, arrives)
    passes = proposed & (gathers | (high(z) < rules.p1))
    if rules.guided:
        passes &= _promising(system, state, rules, a, b)
    failed, found = in_time & (passes.cumsum(1) == 0), passes.any(1)
    attempts += failed.sum(1) + found
    idle.add_(failed.sum(1)).masked_fill_(found, 0)
    state.screened.add_((proposed & failed).sum(1))
    state.stop.masked_fill_(active & (idle >= rules.patience), STUCK)
    return torch.stack([first_suitable(a, passes), first_suitable(b, passes)], 1), first_suitable(z, passes), found


def _promising(system: System, state: State, rules: Rules, a: Tensor, b: Tensor) -> Tensor:
    """Return which of the next attempts lead from a random ray that is too full to one that is too empty."""
    counters = DRAWS * (state.tallies[:, ATTEMPTS, None] + torch.arange(a.shape[1], device=a.device))
    z = bits(state.key[:, None], counters + 2)

    def on_a_ray(pixels: Tensor, u: Tensor) -> Tensor:
        rays, values, lengths = (part.unflatten(0, pixels.shape) for part in columns_of(system, pixels.flatten()))
        entry = (u * lengths).long()[..., None]
        return (values.gather(2, entry) * take(state.residual, rays.gather(2, entry)))[..., 0]

    return (on_a_ray(a, high(z)) < -rules.slack) & (on_a_ray(b, low(z)) > rules.slack)


def _uniform(system: System, state: State, rules: Rules) -> tuple[Tensor, Tensor, Tensor]:
    """Return the sources, destinations and random bits of the next attempts, each ``(chains, attempts)``.

    An attempt draws two pixels. Those with one particle between them are uniform over all such pairs.
    """
    counters = DRAWS * (state.tallies[:, ATTEMPTS, None] + torch.arange(_ATTEMPTS, device=state.key.device))
    z = bits(state.key[:, None], counters + 1)
    a, b = pick(system, high(z)), pick(system, low(z))
    forward = _can_give(rules, take(state.image, a), take(state.image, b))
    return a.where(forward, b), b.where(forward, a), bits(state.key[:, None], counters)


def _on_boundaries(system: System, state: State, rules: Rules, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the same for one attempt to find two pixels on boundaries, with 0 for one that was not found."""
    counters = DRAWS * state.tallies[:, ATTEMPTS, None] + torch.arange(DRAWS, device=active.device)
    z, held = bits(state.key[:, None], counters), state.tallies[:, HELD]
    a, b = pick(system, high(z[:, 1:])), pick(system, low(z[:, 1:]))
    label = take(state.image, a)
    exposed = (label > 0) & (_occupied(state, rules, a, label) < len(rules.offsets))
    a = torch.where(held > 0, held, first_suitable(a, exposed))
    b = first_suitable(b, _occupied(state, rules, b, take(state.image, b) + 1) > 0) * (a > 0)
    held.copy_(torch.where(active, a * (b == 0), held))
    return a[:, None], b[:, None], z[:, :1]


def _occupied(state: State, rules: Rules, pixel: Tensor, label: Tensor) -> Tensor:
    """Count the neighbours that have at least `label`."""
    return (labels_around(state.image, pixel, rules.offsets) >= label[..., None]).sum(-1)


def _can_give(rules: Rules, a: Tensor, b: Tensor) -> Tensor:
    """Return whether pixels with labels `a` can hand something to those with labels `b`."""
    return a > b if rules.swap else (a > 0) & (b < rules.top)


def _temperatures(state: State, rules: Rules) -> Tensor:
    if not len(rules.temperatures):
        return torch.zeros_like(state.error)
    return scheduled(rules.temperatures, state.clock.double() * rules.pace)


def _scratch(system: System, rules: Rules) -> Scratch:
    return Scratch(np.empty(system.longest), *np.empty((4, BLOCK), np.int64))
