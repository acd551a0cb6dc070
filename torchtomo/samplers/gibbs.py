"""Annealed Gibbs sampling of a few materials under a Potts prior."""

import math
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_tensor, check_count, check_number
from ..kernels.samplers.gibbs import Rules, advance
from ..kernels.samplers.moves import State, System
from ..monitoring import Callbacks
from ..operators import LinearOperator
from ..solvers.checks import check_fits
from ..solvers.levels import check_levels
from .chains import Chains
from .columns import entries, per_chain, shift, take
from .lattice import OUTSIDE, Lattice, alike, diagonal_weight, neighbours_of
from .options import Numbers, nearest_labels, numbers, schedule, summary
from .problem import Problem
from .runner import run
from .sampler import Sampler, Stage
from .streams import bits, high, low, starting_bits

_FORBIDDEN = 1e12  # stands for an infinite energy, which could not be subtracted from another


def gibbs(
    A: LinearOperator,
    b: Tensor,
    *,
    levels: Numbers = (0.0, 1.0),
    noise: float | Numbers | None = None,
    smoothness: float | Numbers = 0.6,
    temperature: float | Numbers = 1.0,
    iterations: int = 200,
    label_energies: Tensor | None = None,
    free: Tensor | None = None,
    interior: float = 1.0,
    neighbours: int = 8,
    tempering: Numbers | None = None,
    burn_in: int | None = None,
    ray_weights: Tensor | None = None,
    x0: Tensor | None = None,
    support: Tensor | None = None,
    ignore: Tensor | None = None,
    chains: int = 8,
    seed: int = 0,
    resume: Chains | None = None,
    callbacks: Callbacks = (),
    backend: str | None = None,
) -> Chains:
    """Sample images of a few materials from their posterior, one pixel at a time.

    The chains sample ``exp(-E / temperature)``, where::

        E = Σ ray_weights (A x - b)² / (2 noise²) + smoothness × (pairs of unlike neighbours) + Σ label_energies

    To anneal, give `noise`, `smoothness` or `temperature` as ``(first, last)`` for a geometric schedule, or as one
    value per iteration.

    Parameters
    ----------
    A : LinearOperator
    b : Tensor, ``(..., views, bins)``
    levels : sequence of float
        The attenuation of each material, ascending.
    noise : float or schedule, optional
        The standard deviation of a reading of weight 1. By default it falls from a value that hides single pixels
        to one that shows them, which suits nearly exact data.
    smoothness : float or schedule
        The energy of two unlike pixels that share an edge.
    temperature : float or schedule
    iterations : int
        Sweeps over the image.
    label_energies : Tensor, ``(..., levels, rows, cols)``, optional
        The energy of each label at each pixel, such as a network's ``-log_softmax`` or what
        `torchtomo.learned.label_energies` returns. Infinity forbids a label.
    free : bool Tensor, ``(..., rows, cols)``, optional
        Outside it, pixels are held at `x0`.
    interior : float
        The chance that a sweep visits a pixel whose eight neighbours share its label. A small value spends the time
        on edges. The draws allow for it, so the distribution stays the same.
    neighbours : {8, 4}
        With 8, pixels that share a corner are a pair of weight 1/√2.
    tempering : sequence of float, optional
        Ascending factors on the temperature, from 1. Each chain then has a replica at each, and adjacent replicas
        offer to swap after every sweep. The result holds the coldest.
    burn_in : int, optional
        Average ``Chains.probabilities`` over all sweeps after this many, and not just over the final images.
    ray_weights : Tensor, like `b`, optional
        The relative inverse variance of each reading.
    x0 : Tensor, ``(..., rows, cols)`` or ``(chains, ..., rows, cols)``, optional
        The start, rounded to the nearest levels. By default it is random.
    support, ignore, chains, seed
        As for `part`.
    resume : Chains, optional
        An earlier result of this call to go on from. `iterations` includes the sweeps it has made.
    callbacks : sequence of Callback
        Called after every sweep.
    backend : {None, "torch", "numba", "triton"}

    Returns
    -------
    Chains
        Its errors are ``Σ ray_weights (A x - b)²``, and its energies are ``E``.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(4) * torch.pi / 4, 24), tt.Grid((16, 16)))
    >>> x = tt.simulation.disc(5.0, 1.0).image(A.grid)
    >>> torch.equal(tt.gibbs(A, A(x)).best, x)
    True
    """
    if free is not None and x0 is None:
        raise ValueError("free needs x0, which gives the other pixels their values.")
    problem = Problem(A, b, ignore, backend, ray_weights, "triton" if backend or find_spec("triton") else "torch")
    sampler = _Gibbs(problem, levels, iterations, x0, support, free, interior, neighbours, burn_in)
    sampler.set_energy(noise, smoothness, temperature, label_energies, tempering)
    return run(sampler, chains, seed, resume, callbacks)


def _schedule(name: str, values: Tensor, iterations: int) -> list[float]:
    """Return a value for each sweep, and for the start if there are no sweeps."""
    if len(values) == iterations:
        return values.tolist()
    if len(values) > 2:
        raise ValueError(
            f"{name} must be one number, (first, last) or a value for each of the {iterations} iterations, "
            f"but it holds {len(values)} values."
        )
    return schedule(name, values, max(1, iterations)).expand(max(1, iterations)).tolist()


def _sweep_order(lattice: Lattice, device: torch.device) -> Tensor:
    """Return the pixels row by row, so that their columns are read in order, with the rows far apart in turn.

    From top to bottom, the first rows would take up all the misfit of the start.
    """
    rows = (torch.arange(lattice.rows) * (math.sqrt(5) - 1) / 2).frac().argsort(stable=True)
    return lattice.inner(torch.arange(lattice.size))[rows].flatten().to(device)


class _Gibbs(Sampler):
    """The clock counts places in the list of candidates, and a stage is a sweep."""

    method = "gibbs"
    kernel = staticmethod(advance)
    levels: Tensor

    def __init__(
        self,
        problem: Problem,
        levels: Numbers,
        iterations: int,
        x0: Tensor | None,
        support: Tensor | None,
        free: Tensor | None,
        interior: float,
        neighbours: int,
        burn_in: int | None,
    ) -> None:
        self.problem, self.x0 = problem, x0
        self.levels = check_levels(levels).to(problem.device)
        self.iterations = check_count("iterations", iterations, least=0)
        self.interior, self.diagonal = check_number("interior", interior, 1, positive=True), diagonal_weight(neighbours)
        self.support = problem.mask("support", support)
        movable = self.support & problem.mask("free", free)
        self.system = problem.system(movable, order=_sweep_order(problem.lattice, problem.device))
        self.unit = self.report_every = self.system.candidates.shape[1]
        self.budget = self.iterations * self.unit
        self.burn_in = None if burn_in is None else check_count("burn_in", burn_in, least=0)
        if self.burn_in is not None:
            shape = problem.slices, len(self.levels), problem.lattice.size
            self.kept = {"visits": movable.new_zeros(shape, dtype=torch.int32)}
        self.settings = {"levels": self.levels.tolist(), "interior": self.interior, "neighbours": int(neighbours)}
        self.settings |= {"burn_in": self.burn_in, "free_pixels": summary(movable)}

    def set_energy(
        self,
        noise: float | Numbers | None,
        smoothness: float | Numbers,
        temperature: float | Numbers,
        label_energies: Tensor | None,
        tempering: Numbers | None,
    ) -> None:
        """Take the options that shape the distribution."""
        problem, count = self.problem, len(self.levels)
        if noise is None:
            # The change in the readings, as a Euclidean length, when one pixel goes to the next level.
            rays = len(problem.columns.rays) / math.prod(problem.lattice.shape)
            flip = float(self.levels.diff().min()) * problem.length * math.sqrt(rays)
            noise = 4 * flip, flip / 8
        given = {"noise": noise, "smoothness": smoothness, "temperature": temperature}
        values = {name: numbers(name, value, positive=name != "smoothness") for name, value in given.items()}
        self.schedule = list(zip(*(_schedule(*item, self.iterations) for item in values.items()), strict=True))

        self.prior = problem.data.new_zeros(1, 0, count)
        if label_energies is not None:
            shape = (count, *problem.lattice.shape)
            prior = check_fits(
                "label_energies", as_tensor(label_energies, problem.data).detach(), (*problem.batch, *shape)
            )
            if prior.ndim < len(shape) or prior.shape[-len(shape)] != count or not (prior > -math.inf).all():
                raise ValueError(f"label_energies must be (..., {', '.join(map(str, shape))}), none NaN or -inf.")
            framed = problem.lattice.frame(problem.by_slice(prior, shape).clamp(max=_FORBIDDEN))
            self.prior = framed.unflatten(0, (-1, count)).transpose(1, 2).contiguous()

        self.ladder = numbers("tempering", 1 if tempering is None else tempering, positive=True).to(problem.device)
        if self.ladder[0] != 1 or (self.ladder.diff() <= 0).any():
            raise ValueError(f"tempering must be ascending factors that begin with 1, not {self.ladder.tolist()}.")
        self.replicas = len(self.ladder)
        self.settings |= {name: summary(value) for name, value in values.items()}
        self.settings |= {"label_energies": None if label_energies is None else summary(self.prior)}
        self.settings |= {"tempering": summary(self.ladder)}

    def start(self, keys: Tensor) -> Tensor:
        problem, lattice = self.problem, self.problem.lattice
        if self.x0 is None:
            draws = (starting_bits(key, lattice.size) for key in keys)
            image = torch.stack(
                [z.bitwise_and_(2**32 - 1).mul_(len(self.levels)).bitwise_right_shift_(32).byte() for z in draws]
            )
            image = image.repeat_interleave(problem.slices, 0)
        else:
            image = problem.start(self.x0, len(keys) // self.replicas, partial(nearest_labels, self.levels))
            image = image.repeat(self.replicas, 1)
        self.coldness = (1 / self.ladder).repeat_interleave(len(image) // self.replicas)
        return lattice.frame(lattice.inner(image * per_chain(self.support, len(image))), OUTSIDE)

    def stage(self, clock: int) -> Stage:
        sweep = clock // self.unit
        noise, smoothness, temperature = self.schedule[sweep]
        energy = 1 / (2 * noise**2 * temperature), smoothness / temperature, self.diagonal, self.prior, 1 / temperature
        return Stage(
            self.system, Rules(self.levels, sweep, *energy, self.coldness, self.interior), (sweep + 1) * self.unit
        )

    @property
    def sweep(self) -> int:
        return self.unit

    def scratch(self, stage: Stage) -> np.ndarray:
        return np.empty(len(self.levels))

    def step(self, system: System, state: State, rules: Rules, active: Tensor) -> None:
        pixel = take(system.candidates, state.clock % self.unit).long()
        z = bits(state.key, rules.sweep * state.image.shape[1] + pixel)
        held, around = take(state.image, pixel), neighbours_of(state.image, pixel, system.width)
        old = held.long() * (pixel > 0)  # a short list of candidates is filled up with pixel 0, in the frame
        labels = torch.arange(len(self.levels), device=pixel.device)
        enclosing = (around[:, None] == labels[:, None]).all(-1)
        visited = active & (pixel > 0) & ~(take(enclosing, old) & (low(z) >= rules.interior))

        rays, values = entries(system, pixel)
        pull = 2 * (values * state.residual.gather(1, rays)).sum(1, keepdim=True)
        change = self.levels - self.levels[old, None]
        misfit = change * (change * take(system.norms, pixel)[:, None] - pull)
        energy = rules.precision * misfit - rules.smoothness * alike(around[:, None], labels, rules.diagonal)
        if rules.prior.shape[1]:
            prior = take(rules.prior, pixel)
            energy += rules.prior_weight * (prior - take(prior, old)[:, None])
        # A label that is visited more rarely is drawn more rarely by the same factor, which keeps detailed balance.
        energy = rules.coldness[:, None] * energy - math.log(rules.interior) * enclosing.double()
        cumulative = (-energy).softmax(1).cumsum(1)
        new = torch.where(visited, (cumulative[:, :-1] <= high(z)[:, None]).sum(1), old)

        state.image.scatter_(1, pixel[:, None], torch.where(visited, new.to(torch.uint8), held)[:, None])
        shift(system, state.residual, rays, values, take(change, new))
        state.error.add_(take(misfit, new))
        state.clock.add_(active)
        state.evaluations.add_(visited)
        state.accepted.add_(new != old)

    def launch(self, system: System, state: State, rules: Rules, until: int, quota: int) -> None:
        from ..kernels.samplers.gibbs_triton import launch

        launch(system, state, rules, until, max(1, quota // 16))  # a visit on a GPU waits longer for memory

    def end_stage(self, state: State, clock: int) -> bool:
        sweeps = clock // self.unit
        if self.replicas > 1:
            self._swap(state, sweeps - 1)
        if self.burn_in is not None and sweeps > self.burn_in:
            visits = self.kept["visits"]
            # Sums of bytes are several times as fast as wider ones.
            for some in state.image.view(self.replicas, -1, *visits[:, 0].shape)[0].split(255):
                for label in range(len(self.levels)):
                    visits[:, label] += (some == label).view(torch.uint8).sum(0, dtype=torch.uint8)
        return False

    def _swap(self, state: State, sweep: int) -> None:
        """Offer a swap to every other pair of adjacent replicas, the even and the odd pairs in turn."""
        rungs = torch.arange(len(state.key), device=state.key.device).view(self.replicas, -1)
        cold, hot = rungs[:-1][sweep % 2 :: 2].flatten(), rungs[1:][sweep % 2 :: 2].flatten()
        energy = self._energy(state, state.error, sweep) / self.schedule[sweep][2]
        gain = (self.coldness[cold] - self.coldness[hot]) * (energy[cold] - energy[hot])
        # Pixel 0 is in the frame, so no move uses its number.
        swap = high(bits(state.key[cold], sweep * state.image.shape[1])) < gain.exp()
        cold, hot = cold[swap], hot[swap]
        for field in state.image, state.residual, state.error:
            field[cold], field[hot] = field[hot], field[cold]

    def _energy(self, state: State, errors: Tensor, sweep: int) -> Tensor:
        noise, smoothness, _ = self.schedule[sweep]
        energy = errors / (2 * noise**2) + smoothness * self.problem.lattice.potts(state.image, self.diagonal)
        if self.prior.shape[1]:
            for label in range(len(self.levels)):
                chosen = (state.image == label).unflatten(0, (-1, len(self.prior)))
                energy += (chosen * self.prior[..., label]).sum(-1).flatten()
        return energy

    def _latest(self, state: State) -> int:
        return min(max(0, int(state.clock[0]) - 1) // self.unit, len(self.schedule) - 1)

    def energies(self, state: State, errors: Tensor) -> Tensor:
        return self._energy(state, errors, self._latest(state))

    def temperatures(self, state: State) -> Tensor:
        return self.schedule[self._latest(state)][2] / self.coldness
