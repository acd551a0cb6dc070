"""Annealed Gibbs sampling of a few materials under a Potts prior."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..arguments import as_tensor, check_count, check_number
from ..kernels.samplers.gibbs import cpu, reference
from ..kernels.samplers.gibbs.rules import Rules, Swaps
from ..kernels.samplers.moves.reference import (
    bits,
    high,
)
from ..kernels.samplers.state import (
    State,
    System,
)
from ..kernels.samplers.swaps import cpu as swaps_cpu
from ..kernels.samplers.swaps import reference as swaps_reference
from ..monitoring import Callbacks
from ..operators import LinearOperator
from ..solvers.checks import check_fits
from .chains import Chains
from .energies import Energy
from .inputs import Inputs
from .lattice import Lattice
from .lines import ray_directions
from .options import Numbers, numbers, schedule, summary
from .own_prior import FORBIDDEN, OwnPrior
from .runner import run
from .sampler import Budget, Kernels, Period, Sampler, Schedule
from .streams import started_together, starting_bits
from .tempering import check_ladder, exchange

_MOST_ATTEMPTS = 1000  # for each pixel after a sweep
_SWAPS = swaps_reference.step, Kernels(swaps_cpu.advance, swaps_cpu.new_scratch, "swaps")


def gibbs(
    A: LinearOperator,
    b: Tensor,
    *,
    levels: Numbers = (0.0, 1.0),
    noise: float | Numbers | None = None,
    smoothness: float | Numbers = 0.6,
    temperature: float | Numbers = 1.0,
    iterations: int = 200,
    label_energies: Tensor | Callable[[Tensor], Tensor] | None = None,
    energy: Energy | None = None,
    free: Tensor | None = None,
    interior: float = 1.0,
    neighbours: int = 8,
    tempering: Numbers | None = None,
    switches: float = 0.0,
    shifts: float = 0.0,
    burn_in: int | None = None,
    thin: int | None = None,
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
            + energy(x)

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
        The energy of two unlike pixels that share an edge, or in a volume a face.
    temperature : float or schedule
    iterations : int
        Sweeps over the image.
    label_energies : Tensor, ``(..., levels, rows, cols)``, or callable, optional
        The energy of each label at each pixel, such as a network's ``-log_softmax`` or what
        `torchtomo.learned.label_energies` returns. Infinity forbids a label. A function is called before each sweep
        with the chains' images, ``(chains, ..., rows, cols)``, and gives ``(chains, ..., levels, rows, cols)``. That is
        plug-and-play sampling, whose distribution is not known. The chains' energies then leave it out.
    energy : callable, optional
        From images ``(chains, ..., rows, cols)`` to ``(chains, ...)``, such as an energy network in ``eval()`` mode. It
        is sampled exactly. Each iteration calls it twice, and frees only as many pixels as its gradient can speak for,
        so more `iterations` are needed. That share is tuned until the `burn_in`. It need not have a gradient, but
        the chains are slow without one. It cannot be joined with `tempering`, `switches` or `shifts`.
    free : bool Tensor, ``(..., rows, cols)``, optional
        Outside it, pixels are held at `x0`.
    interior : float
        The chance that a sweep visits a pixel whose 8 or 26 neighbours share its label. A small value spends the time
        on edges. The draws allow for it, so the distribution stays the same.
    neighbours : {8, 4} or, in a volume, {26, 6}
        With 8 or 26, diagonal neighbours are pairs too, of weight 1/√2 or 1/√3: one over their distance. In a volume,
        8 stands for 26 and 4 for 6.
    tempering : sequence of float, optional
        Ascending factors on the temperature, from 1. Each chain then has a replica at each, and adjacent replicas
        offer to swap after every sweep. The result holds the coldest.
    switches, shifts : float
        After each sweep, the attempts for each pixel at two moves that keep some projections. A switch swaps two
        labels at the corners of a parallelogram along two rays. A shift moves a run of one label along itself by a
        pixel, and with it the boundary at both its ends.
    burn_in : int, optional
        Average ``Chains.probabilities`` over all sweeps after this many, and not just over the final images.
    thin : int, optional
        Keep a draw of each chain every so many sweeps after the `burn_in`. `Chains` then has the draws, R-hat and the
        effective sample size, and a run whose chains have not mixed warns.
    ray_weights : Tensor, like `b`, optional
        The relative inverse variance of each reading.
    x0 : Tensor, ``(..., rows, cols)`` or ``(chains, ..., rows, cols)``, optional
        The start, rounded to the nearest levels. By default it is random.
    support, ignore, chains, seed, backend
        As for `part`.
    resume : Chains, optional
        An earlier result of this call to go on from. `iterations` includes the sweeps it has made.
    callbacks : sequence of Callback
        Called after every sweep.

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
    inputs = Inputs(A, b, levels, ignore=ignore, ray_weights=ray_weights, backend=backend, chains=chains)
    iterations, chains = check_count("iterations", iterations, least=0), check_count("chains", chains)
    burn_in = None if burn_in is None else check_count("burn_in", burn_in, least=0)
    lattice, support = inputs.lattice, inputs.mask("support", support)
    movable, neighbours = support & inputs.mask("free", free), lattice.check_neighbours(neighbours)
    ladder = check_ladder(tempering).to(inputs.device)
    annealed = {
        "noise": numbers("noise", _default_noise(inputs) if noise is None else noise, positive=True),
        "smoothness": numbers("smoothness", smoothness),
        "temperature": numbers("temperature", temperature, positive=True),
    }
    conditionals, label_energies = (label_energies, None) if callable(label_energies) else (None, label_energies)
    if energy is not None and (conditionals is not None or switches or shifts):
        raise ValueError(
            "energy cannot be joined with switches, shifts or a function for label_energies. Leave one out."
        )
    if (energy is not None or conditionals is not None) and len(ladder) > 1:
        raise ValueError("tempering takes neither energy nor a function for label_energies. Anneal the temperature.")
    values = {name: _per_sweep(name, given, iterations) for name, given in annealed.items()}
    rules = Rules(
        sweep=0,
        began=0,
        noise=values["noise"][0],
        smoothness=values["smoothness"][0],
        temperature=values["temperature"][0],
        neighbours=lattice.neighbours(neighbours, inputs.device),
        label_energies=_framed_energies(inputs, label_energies),
        betas=(1 / ladder).repeat_interleave(chains * inputs.items),
        interior=check_number("interior", interior, 1, positive=True),
        swaps=_plan_swaps(inputs, movable, switches, shifts),
    )
    own = None
    if energy is not None or conditionals is not None:
        own = OwnPrior(inputs, chains, energy, conditionals, rules.label_energies, burn_in)
    kept = dict(own.kept) if own else {}
    if burn_in is not None:
        kept["visits"] = movable.new_zeros((inputs.items, len(inputs.levels), lattice.size), dtype=torch.int32)
    system = inputs.system(movable, order=_sweep_order(lattice, inputs.device))
    sweeps = _Sweeps(inputs, system, rules, values, len(ladder), burn_in, kept, own)
    sampler = Sampler(
        partial(_start, x0=x0, support=support, replicas=len(ladder), own=own),
        reference.step,
        schedule=sweeps,
        kernels=Kernels(cpu.advance, cpu.new_scratch, "gibbs"),
        temperatures=reference.temperatures,
        energies=sweeps.energies,
        replicas=len(ladder),
        kept=kept,
    )
    settings = {
        "levels": inputs.levels.tolist(),
        "interior": rules.interior,
        "neighbours": neighbours,
        "burn_in": burn_in,
        "free_pixels": summary(movable),
        **{name: summary(given) for name, given in annealed.items()},
        "label_energies": None if label_energies is None else summary(rules.label_energies),
        "tempering": summary(ladder),
    }
    if switches or shifts:
        settings |= {"switches": float(switches), "shifts": float(shifts)}
    if own:
        settings["own_prior"] = "label_energies" if energy is None else "energy"
    budget = Budget(iterations * sweeps.length, sweep=sweeps.length, thin=thin, burn_in=burn_in if thin else None)
    return run("gibbs", sampler, inputs, budget, settings, chains, seed, resume, callbacks)


def _start(
    inputs: Inputs, keys: Tensor, x0: Tensor | None, support: Tensor, replicas: int, own: OwnPrior | None
) -> State:
    """Start all replicas of a chain at `x0`, or each at random labels."""
    if x0 is not None:
        images = inputs.images(x0, len(keys) // replicas, support).repeat(replicas, 1)
    else:
        size = inputs.lattice.size
        draws = (starting_bits(some, size) for some in keys.split(started_together(keys.device, size)))
        labels = [z.bitwise_and_(2**32 - 1).mul_(len(inputs.levels)).bitwise_right_shift_(32).byte() for z in draws]
        images = inputs.confine(torch.cat(labels).repeat_interleave(inputs.items, 0), support)
    state = inputs.state(keys, images)
    if own:
        own.start(state)
    return state


@dataclass(frozen=True)
class _Sweeps(Schedule):
    """A sweep has a period of visits and may have one of swaps. Then replicas are exchanged and labels counted."""

    inputs: Inputs
    system: System
    rules: Rules
    values: dict[str, list[float]]  # of the rules that change, for each sweep
    replicas: int
    burn_in: int | None
    kept: dict[str, Tensor]
    own: OwnPrior | None

    @property
    def length(self) -> int:
        visits = self.system.candidates.shape[1] * (self.own.sweeps if self.own else 1)
        return visits + self.rules.swaps.switches + self.rules.swaps.shifts

    @cached_property
    def backwards(self) -> System:
        order = _sweep_order(self.inputs.lattice, self.inputs.device).flip(0)
        return self.inputs.system(self.rules.swaps.movable, order=order)

    @cached_property
    def unordered(self) -> System:
        """The system with its candidates ascending, as a random pick needs them."""
        return self.inputs.system(self.rules.swaps.movable)

    def period(self, clock: int) -> Period:
        sweep = min(clock // self.length, len(self.values["noise"]) - 1)
        changed: dict[str, Any] = {name: values[sweep] for name, values in self.values.items()}
        rules = self.rules._replace(sweep=sweep, began=sweep * self.length, **changed)
        visited, end = rules.began + self.system.candidates.shape[1], rules.began + self.length
        if self.own:
            rules = rules._replace(sweep=sweep * self.own.sweeps, label_energies=self.own.table(sweep))
            if self.own.sweeps > 1 and clock >= visited:
                return Period(self.backwards, rules._replace(sweep=rules.sweep + 1, began=visited), end)
        if clock < visited or visited == end:
            return Period(self.system, rules, visited)
        return Period(self.unordered, rules._replace(began=visited), end, _SWAPS)

    def end_period(self, state: State, clock: int) -> bool:
        if clock % self.length:
            return False
        sweep = clock // self.length - 1
        is_stale = self.own is not None and self.own.settle(state, sweep, self.values["temperature"][sweep])
        if self.replicas > 1:
            rules = self.period(clock - 1).rules
            u = high(bits(state.key, rules.sweep * state.image.shape[1]))  # the number of pixel 0, which no step uses
            energies = _energies(self.inputs, state, rules, state.error)
            exchange(state, self.replicas, rules.sweep, energies, reference.temperatures(state, rules), u)
        if self.burn_in is not None and clock // self.length > self.burn_in:
            visits = self.kept["visits"]
            # Sums of bytes are several times as fast as wider ones.
            for some in state.image.view(self.replicas, -1, *visits[:, 0].shape)[0].split(255):
                for label in range(visits.shape[1]):
                    visits[:, label] += (some == label).view(torch.uint8).sum(0, dtype=torch.uint8)
        return is_stale

    def energies(self, state: State, rules: Rules, errors: Tensor) -> Tensor:
        energies = _energies(self.inputs, state, rules._replace(label_energies=self.rules.label_energies), errors)
        return energies + self.own.energies() if self.own else energies


def _energies(inputs: Inputs, state: State, rules: Rules, errors: Tensor) -> Tensor:
    energies = errors / (2 * rules.noise**2) + rules.smoothness * inputs.lattice.potts(state.image, rules.neighbours)
    if rules.label_energies.shape[1]:
        for label, prior in enumerate(rules.label_energies.unbind(-1)):
            energies += ((state.image == label).unflatten(0, (-1, len(prior))) * prior).sum(-1).flatten()
    return energies


def _plan_swaps(inputs: Inputs, movable: Tensor, switches: float, shifts: float) -> Swaps:
    """Return the swaps that follow each sweep, given the attempts for each pixel."""
    pixels = math.prod(inputs.lattice.shape)
    switches = math.ceil(check_number("switches", switches, _MOST_ATTEMPTS) * pixels)
    shifts = math.ceil(check_number("shifts", shifts, _MOST_ATTEMPTS) * pixels)
    return Swaps(switches, shifts, ray_directions(inputs) if switches else inputs.data.new_zeros(0, 3), movable)


def _default_noise(inputs: Inputs) -> tuple[float, float]:
    """Fall from above to below the change in the readings, as a Euclidean length, when a pixel changes by one level."""
    change = inputs.level_step * inputs.length * math.sqrt(inputs.rays_per_pixel)
    return 4 * change, change / 8


def _framed_energies(inputs: Inputs, label_energies: Tensor | None) -> Tensor:
    """Return the label energies as ``(items, pixels, levels)``, with no pixels if there are none."""
    count = len(inputs.levels)
    if label_energies is None:
        return inputs.data.new_zeros(1, 0, count)
    shape = (count, *inputs.lattice.shape)
    prior = check_fits("label_energies", as_tensor(label_energies, inputs.data).detach(), (*inputs.batch, *shape))
    if prior.ndim < len(shape) or prior.shape[-len(shape)] != count or not (prior > -math.inf).all():
        raise ValueError(f"label_energies must be (..., {', '.join(map(str, shape))}), none NaN or -inf.")
    framed = inputs.lattice.frame(inputs.by_item(prior, shape).clamp(max=FORBIDDEN))
    return framed.unflatten(0, (-1, count)).transpose(1, 2).contiguous()


def _per_sweep(name: str, values: Tensor, iterations: int) -> list[float]:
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

    In a sweep from top to bottom, the first rows would change so as to explain all the misfit of the start.
    """
    rows = lattice.inner(torch.arange(lattice.size, device="cpu")).flatten(0, -2)
    order = (torch.arange(len(rows), device="cpu") * (math.sqrt(5) - 1) / 2).frac().argsort(stable=True)
    return rows[order].flatten().to(device)
