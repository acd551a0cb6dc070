"""Metropolis Monte Carlo on grey values."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from ..arguments import check_choice, check_count, check_number
from ..kernels.samplers.lookahead import AHEAD, BLOCK
from ..kernels.samplers.metropolis import DRAWS, TRIES, Rules, Scratch, advance
from ..kernels.samplers.moves import AT_FLOOR, RUNNING, State, System
from ..monitoring import Callbacks
from ..operators import LinearOperator
from ..solvers.checks import Bounds, check_bounds
from .chains import Chains
from .columns import PairMove, first_suitable, per_chain, pick, take
from .crossings import crossings, ray_lines
from .mass import shadowed, total_attenuation
from .multigrid import Blocks
from .options import Numbers, report_period, schedule, summary
from .problem import Problem
from .runner import run
from .sampler import STRETCHES, Sampler, Stage, accepts, scheduled
from .streams import bits, high, low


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
    resume: Chains | None = None,
    callbacks: Callbacks = (),
    report_every: int | None = None,
    backend: str | None = None,
) -> Chains:
    """Reconstruct grey values with the Metropolis Monte Carlo method of Barbuzza, Vénere and Clausse.

    Each step changes one or two pixels by a random amount, and keeps that by the Metropolis rule on the energy
    ``‖A x - b‖²``. A single chain's image is noisy, so use ``Chains.mean``. The defaults follow "Tomographic
    reconstruction using heuristic Monte Carlo methods" (2007). Those left at None are scaled to each slice's density:
    the sum of its image, estimated from the data, over the number of pixels that may change.

    Parameters
    ----------
    A : LinearOperator
    b : Tensor, ``(..., views, bins)``
    mutation : {"assignment", "negotiation"}
        Add an amount to one pixel, or move it from one to another. Negotiation keeps the sum of the start.
    sampling : {"mixed", "fixed", "sequential"}
        "fixed" draws pixels uniformly. "sequential" draws two views, a ray of each by its squared residual, and takes
        the pixel where they cross. "mixed" is sequential for `switch` steps and fixed after that.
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
        one before, unless this lists them from coarse to fine.
    target : float
        Stop a chain at this energy. It always stops when it fits the data to their rounding.
    x0 : Tensor, ``(..., rows, cols)`` or ``(chains, ..., rows, cols)``, optional
        The start, of which a multigrid keeps the means of the first blocks. By default, the density in every pixel
        that may change.
    support : bool Tensor, ``(..., rows, cols)``, optional
        Outside it, pixels are held at zero.
    ignore, chains, seed, resume, callbacks, report_every, backend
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
    sampler = _Metropolis(Problem(A, b, ignore, backend), x0, support, zero_tolerance)
    sampler.set_stops(multigrid, evaluations, target, report_every)
    sampler.set_rules(mutation, sampling, switch, amplitude, temperature, bounds)
    return run(sampler, chains, seed, resume, callbacks)


class _Metropolis(Sampler):
    """A stage ends with a level of the multigrid, or at the switch of sampling."""

    method = "metropolis"
    kernel = staticmethod(advance)

    def __init__(self, problem: Problem, x0: Tensor | None, support: Tensor | None, tolerance: float | None) -> None:
        self.problem, self.x0 = problem, x0
        self.support = problem.mask("support", support)
        tolerance = None if tolerance is None else check_number("zero_tolerance", tolerance)
        self.settings = {"support": summary(self.support), "zero_tolerance": tolerance}
        if tolerance is not None:
            self.support = self.support & shadowed(problem, tolerance)
        self.density = total_attenuation(problem, problem.mask("", None)) / self.support.sum(1).clamp(min=1)
        self.current: tuple[int, System, Rules] | None = None

    def set_stops(
        self, multigrid: bool | int, evaluations: int | Sequence[int] | None, target: float, report_every: int | None
    ) -> None:
        """Take the options that end a level or a chain."""
        shape = self.problem.lattice.shape
        most = (max(shape) - 1).bit_length()
        coarse = multigrid * max(0, most - 3) if isinstance(multigrid, bool) else check_count("multigrid", multigrid, 0)
        if coarse > most:
            raise ValueError(f"multigrid={coarse} is too deep: {most} halvings leave one block of a {shape} image.")
        self.blocks = [Blocks(self.problem, 2**level) for level in range(coarse, -1, -1)]
        if isinstance(evaluations, Sequence | np.ndarray):
            if len(evaluations) != coarse + 1:
                raise ValueError(f"evaluations must be one number, or one for each of the {coarse + 1} levels.")
            self.ends = list(accumulate(check_count("evaluations", count) for count in evaluations))
        else:
            total = 20 * math.prod(shape) if evaluations is None else check_count("evaluations", evaluations, 0)
            if coarse and total < 2 ** (coarse + 1):
                raise ValueError(f"{coarse + 1} levels need at least {2 ** (coarse + 1)} evaluations, not {total}.")
            self.ends = [total * (2 ** (level + 1) - 1) // (2 ** (coarse + 1) - 1) for level in range(coarse + 1)]
        self.budget, self.target = self.ends[-1], check_number("target", target)
        self.report_every = report_period(report_every, self.budget, math.prod(shape))
        self.settings |= {"multigrid": coarse, "refinements_at": self.ends[:-1], "target": self.target}

    def set_rules(
        self,
        mutation: str,
        sampling: str,
        switch: int,
        amplitude: float | Numbers | None,
        temperature: float | Numbers | None,
        bounds: Bounds | None,
    ) -> None:
        """Take the options that choose and judge a move."""
        check_choice("mutation", mutation, ("assignment", "negotiation"))
        check_choice("sampling", sampling, ("mixed", "fixed", "sequential"))
        problem, switch, shape = self.problem, check_count("switch", switch, least=0), self.problem.A.data_shape
        views = problem.views
        if sampling == "sequential" and views < 2:
            raise ValueError(f'sequential sampling needs (views, bins) with two views, not {shape}; use "fixed".')
        self.switch = {"mixed": switch if views > 1 else 0, "fixed": 0, "sequential": 2**62}[sampling]
        amplitudes = schedule("amplitude", (0.5, 0.05) if amplitude is None else amplitude, STRETCHES, positive=True)
        temperatures = schedule("temperature", 0.5 if temperature is None else temperature, STRETCHES)
        tone, one = self.density.abs(), torch.ones_like(self.density)
        scales = tone if amplitude is None else one, (tone * problem.length / 255) ** 2 if temperature is None else one
        lowest, highest = check_bounds(bounds)
        self.rules = Rules(
            negotiate=mutation == "negotiation",
            sequential=False,
            lowest=lowest,
            highest=highest,
            amplitudes=amplitudes.to(problem.device),
            temperatures=temperatures.to(problem.device),
            scales=torch.stack(scales, 1),
            origin=0,
            pace=0.0,
            views=views,
            lines=ray_lines(problem) if self.switch else one.new_zeros(0, 3),
            rows=problem.lattice.rows,
            cols=problem.lattice.cols,
            block=1,
            areas=one.new_zeros(0),
            movable=self.support,
        )
        self.settings |= {
            "mutation": mutation,
            "sampling": sampling,
            "switch": switch,
            "bounds": str((lowest, highest)),
        }
        self.settings |= {"amplitude": None if amplitude is None else summary(amplitudes)}
        self.settings |= {"temperature": None if temperature is None else summary(temperatures)}

    def _level(self, clock: int) -> int:
        return min(bisect_right(self.ends, clock), len(self.ends) - 1)

    def start(self, keys: Tensor) -> Tensor:
        problem, blocks, rules = self.problem, self.blocks[0], self.rules
        flat = self.density.view(*problem.batch, *[1] * len(problem.lattice.shape))
        image = problem.start(flat if self.x0 is None else self.x0, len(keys), lambda x: x)
        image = image.clamp_(rules.lowest, rules.highest).mul_(per_chain(self.support, len(image)))
        if blocks.side == 1:
            return image
        areas = per_chain(blocks.areas * blocks.touching(self.support), len(image))
        return blocks.spread(self._confine(blocks.sums(image) / blocks.areas, areas))

    def immobile(self, state: State) -> Tensor:
        return ~per_chain(self.support.any(1), len(state.key))

    def stage(self, clock: int) -> Stage:
        level = self._level(clock)
        origin, end = [0, *self.ends][level : level + 2]
        if self.current is None or self.current[0] != level:
            blocks, rules = self.blocks[level], self.rules._replace(origin=origin, pace=1 / max(1, end - origin))
            if blocks.side > 1:
                movable, areas = blocks.at_corners(blocks.touching(self.support)), blocks.at_corners(blocks.areas)[0]
                rules = rules._replace(block=blocks.side, movable=movable, areas=areas)
            self.current = level, self.problem.system(rules.movable, blocks.columns), rules
        _, system, rules = self.current
        sequential = clock < self.switch
        return Stage(system, rules._replace(sequential=sequential), min(end, self.switch) if sequential else end)

    def scratch(self, stage: Stage) -> Scratch:
        views = self.rules.views
        leaves = 2 ** (self.problem.data.shape[1] // views - 1).bit_length() if stage.rules.sequential else 0
        firsts, seconds = np.empty((2, BLOCK + AHEAD), np.int64)
        return Scratch(np.empty(stage.system.longest), firsts, seconds, np.zeros((views, 2 * leaves)))

    def complete(self, state: State, clock: int) -> None:
        blocks = self.blocks[self._level(clock)]
        if blocks.side > 1:
            state.image.copy_(blocks.spread(blocks.corners(state.image)))

    def end_stage(self, state: State, clock: int) -> bool:
        if clock not in self.ends[:-1]:
            return False
        level = self.ends.index(clock)
        coarse, fine = self.blocks[level : level + 2]
        areas = fine.areas * fine.touching(self.support)
        # Parts of a block that lie outside the support hand their share to the others.
        shares = fine.inherit(coarse.areas / coarse.sums(fine.at_corners(areas)).clamp(min=1)) * (areas > 0)
        values = fine.inherit(coarse.corners(state.image))
        refined = self._confine(values * per_chain(shares, len(values)), per_chain(areas, len(values)))
        state.image.copy_(fine.spread(torch.where((state.stop == RUNNING)[:, None, None], refined, values)))
        return True

    def _confine(self, values: Tensor, areas: Tensor) -> Tensor:
        """Clamp the blocks that have an area. In a negotiation, those with room make up for what that changes."""
        lowest, highest = self.rules.lowest, self.rules.highest
        clamped = values.clamp(lowest, highest) * (areas > 0)
        if self.rules.negotiate and not torch.equal(clamped, values):
            missing = ((values - clamped) * areas).sum((1, 2), keepdim=True)
            room = torch.where(missing > 0, highest - clamped, clamped - lowest).minimum(missing.abs()) * (areas > 0)
            clamped += room * (missing / (room * areas).sum((1, 2), keepdim=True)).nan_to_num(0).clamp(-1, 1)
        return clamped

    def _scheduled(self, state: State, rules: Rules) -> Tensor:
        """Return each chain's amplitude and temperature."""
        progress = ((state.clock - rules.origin).double() * rules.pace).clamp(min=0)
        values = torch.stack([scheduled(rules.amplitudes, progress), scheduled(rules.temperatures, progress)], 1)
        return per_chain(rules.scales, len(values)) * values

    def temperatures(self, state: State) -> Tensor:
        return self._scheduled(state, self.rules if self.current is None else self.current[2])[:, 1]

    def step(self, system: System, state: State, rules: Rules, active: Tensor) -> None:
        draws = torch.arange(DRAWS if rules.sequential else 2, device=active.device)
        z = bits(state.key[:, None], DRAWS * state.clock[:, None] + draws)
        pixels = pick(system, torch.stack([high(z[:, 0]), low(z[:, 0])], 1))
        if rules.sequential:
            found = crossings(state.residual, rules, z[:, 2::2], z[:, 3::2]).view(-1, TRIES)
            found = first_suitable(found, found > 0).view(-1, 2)
            pixels = torch.where(found > 0, found, pixels)
        if not rules.negotiate:
            pixels[:, 1].zero_()  # in the frame, where there are no rays
        old, (amplitude, temperature) = take(state.image, pixels), self._scheduled(state, rules).unbind(1)
        to_a = ((2 * high(z[:, 1]) - 1) * amplitude).clamp(rules.lowest - old[:, 0], rules.highest - old[:, 0])
        to_b = torch.zeros_like(to_a)
        if rules.negotiate:
            areas = rules.areas[pixels].clamp(min=1) if len(rules.areas) else torch.ones_like(old)
            ratio = areas[:, 1] / areas[:, 0]
            to_a = to_a.clamp((old[:, 1] - rules.highest) * ratio, (old[:, 1] - rules.lowest) * ratio)
            to_a *= pixels[:, 0] != pixels[:, 1]
            to_b = -to_a / ratio
        move = PairMove(system, pixels, torch.stack([to_a, to_b], 1))
        rise = move.rise(state.residual, 2)
        accepted = active & (to_a != 0) & accepts(rise, temperature, low(z[:, 1]))

        new = (old + move.changes).clamp(rules.lowest, rules.highest)
        state.image.scatter_(1, pixels, torch.where(accepted[:, None] & (pixels > 0), new, old))
        move.make(state.residual, accepted)
        state.error.add_(rise * accepted)
        state.clock.add_(active)
        state.evaluations.add_(active)
        state.accepted.add_(accepted)
        state.stop.masked_fill_(accepted & (state.error <= state.floor), AT_FLOOR)
