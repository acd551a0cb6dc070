"""Metropolis Monte Carlo on grey values."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import partial
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from ..arguments import check_choice, check_count, check_number
from ..kernels.samplers.metropolis import cpu, reference
from ..kernels.samplers.metropolis.rules import Rules
from ..kernels.samplers.moves.reference import (
    per_chain,
)
from ..kernels.samplers.state import (
    RUNNING,
    State,
    System,
)
from ..monitoring import Callbacks
from ..operators import LinearOperator
from ..solvers.checks import Bounds, check_bounds
from .chains import Chains
from .inputs import GREY, Inputs
from .lattice import Lattice
from .lines import ray_lines
from .mass import shadowed, total_attenuation
from .multigrid import Blocks, block_sums
from .options import Numbers, schedule, summary
from .runner import run
from .sampler import Budget, Kernels, Period, Sampler, Schedule


def metropolis(
    A: LinearOperator,
    b: Tensor,
    *,
    mutation: str = "assignment",
    sampling: str = "mixed",
    switch: int = 45_000,
    amplitude: float | Numbers | None = None,
    temperature: float | Numbers | None = None,
    bounds: Bounds | None = (0, None),
    zero_tolerance: float | None = 0.0,
    multigrid: bool | int = False,
    evaluations: int | Sequence[int] | None = None,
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
    """Reconstruct grey values with the Metropolis Monte Carlo method of Barbuzza, Vénere and Clausse.

    Each step changes one or two pixels by a random amount, and keeps that by the Metropolis rule on the energy
    ``‖A x - b‖²``. A single chain's image is noisy, so use ``Chains.mean``. The defaults follow "Tomographic
    reconstruction using heuristic Monte Carlo methods" (2007). Those left at None are scaled to each image's density:
    its sum, estimated from the data, over the number of pixels that may change.

    Parameters
    ----------
    A : LinearOperator
    b : Tensor, ``(..., views, bins)``
    mutation : {"assignment", "negotiation"}
        Add an amount to one pixel, or move it from one to another. Negotiation keeps the sum of the start.
    sampling : {"mixed", "fixed", "sequential"}
        "fixed" draws pixels uniformly. "sequential" draws two views, a ray of each by its squared residual, and takes
        the pixel where they cross; in a volume, where the first passes nearest to the second. "mixed" is sequential for
        `switch` steps and fixed after that.
    switch : int
    amplitude : float or schedule, optional
        The largest change of a pixel in a step. ``(first, last)`` is a geometric schedule, and a longer list gives each
        value an equal part of the steps. By default it falls from 50% of the density to 5%.
    temperature : float or schedule, optional
        τ, in the units of the energy. The default is 0.5 if a pixel's side is 1 and the density is 255.
    bounds : (float or None, float or None), optional
        A change is cut short at these values.
    zero_tolerance : float or None
        The support filter: pixels on a ray that reads this or less are held at zero. Raise it to a few standard
        deviations for noisy data. None turns it off.
    multigrid : bool or int
        Begin with blocks of pixels, and halve their side from level to level. A number says how many levels come
        before that of single pixels; True begins with at most 8 blocks a side. Schedules start again on each level.
    evaluations : int or sequence of int, optional
        The most steps of a chain, by default 20 for each pixel. Each level of a multigrid gets twice as many as the
        one before, in a volume four times, unless this lists them from coarse to fine.
    target : float
        Stop a chain at this energy. It always stops when it fits the data to their rounding.
    x0 : Tensor, ``(..., rows, cols)`` or ``(chains, ..., rows, cols)``, optional
        The start, of which a multigrid keeps the means of the first blocks. By default, the density in every pixel
        that may change.
    support : bool Tensor, ``(..., rows, cols)``, optional
        Outside it, pixels are held at zero.
    ignore, chains, seed, thin, burn_in, resume, callbacks, report_every, backend
        As for `part`.

    Returns
    -------
    Chains
        Its errors are the energies.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(8) * torch.pi / 8, 24), tt.Grid((16, 16)))
    >>> x = tt.simulation.crescent(7.0, hollow=0.5).image(A.grid)
    >>> bool(tt.metrics.rmse(tt.metropolis(A, A(x)).mean, x) < 0.1)
    True
    """
    check_choice("mutation", mutation, ("assignment", "negotiation"))
    inputs, switch = (
        Inputs(A, b, GREY, ignore=ignore, backend=backend, chains=chains),
        check_count("switch", switch, least=0),
    )
    ends, sequential_steps = _level_ends(inputs.lattice, multigrid, evaluations), _sequential(inputs, sampling, switch)
    budget = Budget(ends[-1], check_number("target", target), report_every, thin=thin, burn_in=burn_in)
    tolerance = None if zero_tolerance is None else check_number("zero_tolerance", zero_tolerance)
    amplitudes = schedule("amplitude", (0.5, 0.05) if amplitude is None else amplitude, positive=True)
    temperatures = schedule("temperature", 0.5 if temperature is None else temperature)
    lowest, highest = check_bounds(bounds)

    support = inputs.mask("support", support)
    movable = support if tolerance is None else support & shadowed(inputs, tolerance)
    density = total_attenuation(inputs, inputs.mask("support", None)) / movable.sum(1).clamp(min=1)
    scale, one = density.abs(), torch.ones_like(density)
    scales = scale if amplitude is None else one, (scale * inputs.length / 255) ** 2 if temperature is None else one
    rules = Rules(
        negotiate=mutation == "negotiation",
        sequential=False,
        lowest=lowest,
        highest=highest,
        amplitudes=amplitudes.to(inputs.device),
        temperatures=temperatures.to(inputs.device),
        scales=torch.stack(scales, 1),
        began=0,
        pace=0.0,
        rays=inputs.view_rays.to(inputs.device),
        places=inputs.ray_places.to(inputs.device),
        lines=ray_lines(inputs) if sequential_steps else one.new_zeros(0, 3),
        block=1,
        sizes=one.new_zeros(0),
        movable=movable,
    )
    plan = _Multigrid(inputs, rules, ends, sequential_steps)
    flat = density.view(*inputs.batch, *[1] * len(inputs.lattice.shape))
    sampler = Sampler(
        partial(_start, x0=flat if x0 is None else x0, rules=rules, blocks=plan.blocks[0], movable=plan.movable[0]),
        reference.step,
        schedule=plan,
        kernels=Kernels(cpu.advance, cpu.new_scratch, "metropolis"),
        temperatures=reference.temperatures,
    )
    settings = {
        "support": summary(support),
        "zero_tolerance": tolerance,
        "multigrid": len(ends) - 1,
        "refinements_at": ends[:-1],
        "target": budget.target,
        "mutation": mutation,
        "sampling": sampling,
        "switch": switch,
        "bounds": str((lowest, highest)),
        "amplitude": None if amplitude is None else summary(amplitudes),
        "temperature": None if temperature is None else summary(temperatures),
    }
    return run("metropolis", sampler, inputs, budget, settings, chains, seed, resume, callbacks)


def _start(inputs: Inputs, keys: Tensor, x0: Tensor, rules: Rules, blocks: Blocks, movable: Tensor) -> State:
    """Start within the bounds, at the means of `x0` over the first blocks."""
    images = inputs.confine(inputs.images(x0, len(keys)).clamp_(rules.lowest, rules.highest), rules.movable)
    if blocks.side > 1:
        sizes = per_chain(blocks.sizes * movable, len(images))
        images = blocks.spread(_within_bounds(rules, blocks.sums(images) / blocks.sizes, sizes))
    return inputs.state(keys, images, stuck=~rules.movable.any(1))


class _Multigrid(Schedule):
    """A period ends with a level of the multigrid, or at the switch from sequential to fixed sampling."""

    def __init__(self, inputs: Inputs, rules: Rules, ends: list[int], switch: int) -> None:
        self.inputs, self.rules, self.ends, self.switch = inputs, rules, ends, switch
        self.blocks = [Blocks(inputs, 2**level) for level in reversed(range(len(ends)))]
        self.movable = [inputs.lattice.inner(rules.movable)]  # of each level, the blocks that hold a pixel which is
        for _ in ends[1:]:
            self.movable.insert(0, block_sums(self.movable[0], 2))
        self.current: tuple[int, System, Rules] | None = None

    def _level(self, clock: int) -> int:
        return min(bisect_right(self.ends, clock), len(self.ends) - 1)

    def period(self, clock: int) -> Period:
        level = self._level(clock)
        began, end = [0, *self.ends][level : level + 2]
        if self.current is None or self.current[0] != level:
            blocks, rules = self.blocks[level], self.rules._replace(began=began, pace=1 / max(1, end - began))
            if blocks.side > 1:
                movable, sizes = blocks.at_corners(self.movable[level]), blocks.at_corners(blocks.sizes)[0]
                rules = rules._replace(block=blocks.side, movable=movable, sizes=sizes)
            self.current = level, self.inputs.system(rules.movable, blocks.columns), rules
        _, system, rules = self.current
        sequential = clock < self.switch
        return Period(system, rules._replace(sequential=sequential), min(end, self.switch) if sequential else end)

    def coarse_system(self, clock: int) -> System | None:
        return self.period(clock).system if self.blocks[self._level(clock)].side > 1 else None

    def complete(self, state: State, clock: int) -> None:
        blocks = self.blocks[self._level(clock)]
        if blocks.side > 1:
            state.image.copy_(blocks.spread(blocks.corners(state.image)))

    def end_period(self, state: State, clock: int) -> bool:
        if clock not in self.ends[:-1]:
            return False
        level, chains = self.ends.index(clock), len(state.image)
        coarse, fine = self.blocks[level : level + 2]
        sizes = fine.sizes * self.movable[level + 1]
        # Parts of a block that lie outside the support hand their share to the others.
        shares, values = coarse.sizes / block_sums(sizes, 2).clamp(min=1), coarse.corners(state.image)
        shared = fine.inherit(values * per_chain(shares, chains)) * per_chain(self.movable[level + 1], chains)
        refined = _within_bounds(self.rules, shared, per_chain(sizes, chains))
        if (stopped := state.stop != RUNNING).any():
            refined[stopped] = fine.inherit(values[stopped])
        fine.corners(state.image).copy_(refined)
        return True


def _within_bounds(rules: Rules, values: Tensor, sizes: Tensor) -> Tensor:
    """Clamp the blocks that have a size. In a negotiation, those short of a bound make up for what that changes."""
    clamped, axes = values.clamp(rules.lowest, rules.highest).mul_(sizes > 0), tuple(range(1, values.ndim))
    if rules.negotiate and not torch.equal(clamped, values):
        missing = ((values - clamped) * sizes).sum(axes, keepdim=True)
        slack = torch.where(missing > 0, rules.highest - clamped, clamped - rules.lowest)
        slack = slack.minimum(missing.abs()) * (sizes > 0)
        clamped += slack * (missing / (slack * sizes).sum(axes, keepdim=True)).nan_to_num(0).clamp(-1, 1)
    return clamped


def _sequential(inputs: Inputs, sampling: str, switch: int) -> int:
    """Return for how many steps the sampling is sequential."""
    check_choice("sampling", sampling, ("mixed", "fixed", "sequential"))
    views, shape = len(inputs.view_rays), inputs.A.data_shape
    if sampling == "sequential" and views < 2:
        raise ValueError(f'sequential sampling needs (views, bins) with two views, not {shape}; use "fixed".')
    return {"mixed": switch if views > 1 else 0, "fixed": 0, "sequential": 2**62}[sampling]


def _level_ends(lattice: Lattice, multigrid: bool | int, evaluations: int | Sequence[int] | None) -> list[int]:
    """Return the time at which each level of the multigrid ends, from coarse to fine."""
    most = (max(lattice.shape) - 1).bit_length()
    coarse = multigrid * max(0, most - 3) if isinstance(multigrid, bool) else check_count("multigrid", multigrid, 0)
    if coarse > most:
        raise ValueError(f"multigrid={coarse} is too deep: {most} halvings leave one block of a {lattice.shape} image.")
    if isinstance(evaluations, Sequence | np.ndarray):
        if len(evaluations) != coarse + 1:
            raise ValueError(f"evaluations must be one number, or one for each of the {coarse + 1} levels.")
        return list(accumulate(check_count("evaluations", count) for count in evaluations))
    total = 20 * math.prod(lattice.shape) if evaluations is None else check_count("evaluations", evaluations, 0)
    growth = 2 ** (lattice.ndim - 1)  # by which a block's column shrinks, so that every level takes as long
    least = growth ** (coarse + 1)
    if coarse and total < least:
        raise ValueError(f"{coarse + 1} levels need at least {least} evaluations, not {total}.")
    return [total * (growth ** (level + 1) - 1) // (least - 1) for level in range(coarse + 1)]
