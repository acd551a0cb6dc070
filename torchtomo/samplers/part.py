"""Reconstruction by particle aggregation, and random search."""

from functools import partial

from torch import Tensor

from ..arguments import check_choice, check_count, check_number
from ..kernels.samplers.part import cpu, reference
from ..kernels.samplers.part.rules import Rules
from ..kernels.samplers.state import (
    State,
)
from ..monitoring import Callbacks
from ..operators import LinearOperator
from .chains import Chains
from .inputs import Inputs
from .options import Numbers, schedule, summary
from .particles import Particles
from .runner import run
from .sampler import Budget, Kernels, Sampler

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
    backend : {None, "torch", "numba", "triton", "cuda"}
        The definition, or its kernel on the CPU or on a GPU. By default that is the CPU, unless `b` is on a GPU and
        there are 32 chains for each core. "cuda" is "triton", and takes data on the CPU to a GPU. The results are on
        the device of `b`.

    Returns
    -------
    Chains
        Its errors are the lp norms.

    Examples
    --------
    >>> import torch, torchtomo as tt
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
    >>> import torch, torchtomo as tt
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
        reference.step,
        rules=rules,
        support=support,
        kernels=Kernels(cpu.advance, cpu.new_scratch, "part"),
        temperatures=reference.temperatures,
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
