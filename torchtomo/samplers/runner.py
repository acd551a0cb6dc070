"""The one loop that runs every sampler."""

import math
import warnings
from collections.abc import Mapping
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import check_count
from ..kernels.samplers.costs import quota_of
from ..kernels.samplers.moves.reference import per_chain
from ..kernels.samplers.state import AT_FLOOR, FITTED, FROZEN, RUNNING, STUCK, State, System
from ..kernels.threads import run_tasks, thread_count
from ..monitoring import Callbacks, Monitor, Step
from .chains import Chains
from .columns import for_one_thread
from .diagnostics import LEAST_DRAWS, MOST_PIXEL_R_HAT
from .draws import Draws
from .inputs import Inputs, as_arrays
from .interrupt import DeferredInterrupt
from .resume import restore
from .sampler import Budget, Kernels, Period, Sampler
from .streams import chain_keys

_BLOCK = 64  # steps of the tensor form between two waits for the device
_REFRESH = 200  # sweeps after which the residuals are recomputed from the images
_REASONS = {FITTED: "fitted", FROZEN: "frozen", STUCK: "stuck"}


def run(
    method: str,
    sampler: Sampler,
    inputs: Inputs,
    budget: Budget,
    settings: Mapping[str, object],
    chains: int,
    seed: int,
    resume: Chains | None = None,
    callbacks: Callbacks = (),
) -> Chains:
    """Advance `chains` chains on each item of the batch until all have stopped or used their budget.

    `settings` are recorded with the result. They hold all that must match for a run to be resumed, in JSON's types.
    """
    chains, seed = check_count("chains", chains), check_count("seed", seed, least=0)
    steps, unit, interval = budget.steps, budget.sweep or 1, _report_interval(budget, inputs)
    runner = Runner(method, sampler, inputs, budget, settings, chains, seed, resume)
    logged = runner.settings | {"budget": steps // unit, "backend": runner.backend}
    reason = "budget"
    with Monitor(callbacks, method, steps // unit, logged) as monitor, DeferredInterrupt() as interrupt:
        step = None
        while runner.clock < steps and not interrupt:
            end = min(_next_multiple(runner.clock, interval), steps) if monitor else steps
            while runner.clock < end and not interrupt:
                runner.advance(end, interrupt)
            if monitor and runner.clock >= end and monitor.report(step := runner.report(end // unit)):
                reason = "callback"
                break
        if step and not interrupt:
            step.last = True
    result = runner.result("interrupted" if interrupt else reason)
    if result.interrupted:
        warnings.warn(f"{method} was interrupted; pass its result as resume= to go on.", stacklevel=3)
    elif runner.draws and not result.mixed.all():
        warnings.warn(_not_mixed(result), stacklevel=3)
    return result


def _not_mixed(chains: Chains) -> str:
    count = chains.energy_draws.shape[1]
    if count < LEAST_DRAWS:
        return (
            f"{chains.method} kept {count} draws of each chain, too few to tell whether the chains have mixed. "
            "Lower thin or burn_in, or run longer."
        )
    return (
        f"the chains of {chains.method} have not mixed: R-hat is {_or_one(chains.energy_r_hat).max():.3g} for the "
        f"energy and above {MOST_PIXEL_R_HAT} in {int((chains.r_hat > MOST_PIXEL_R_HAT).sum()):,} pixels. "
        "Run longer with a longer burn_in, and hold the temperature and the noise fixed while draws are kept."
    )


def _or_one(r_hat: Tensor) -> Tensor:
    """Return R-hat with 1 in place of NaN, which it is where all draws are equal."""
    return r_hat.nan_to_num(1, math.inf)


def _report_interval(budget: Budget, inputs: Inputs) -> int:
    if budget.report_every is not None:
        return check_count("report_every", budget.report_every)
    return budget.sweep or max(budget.steps // 200, math.prod(inputs.lattice.shape), 5000)


def _next_multiple(clock: int, interval: int) -> int:
    return (clock // interval + 1) * interval


class Runner:
    """The chains' state, and all that is done to it apart from the sampler's step."""

    def __init__(
        self,
        method: str,
        sampler: Sampler,
        inputs: Inputs,
        budget: Budget,
        settings: Mapping[str, object],
        chains: int,
        seed: int,
        resume: Chains | None,
    ) -> None:
        self.method, self.sampler, self.inputs, self.budget, self.chains = method, sampler, inputs, budget, chains
        if budget.thin is None and budget.burn_in is not None:
            raise ValueError("burn_in says when the draws begin, so it needs thin=.")
        self.draws = None if budget.thin is None else Draws(inputs, budget, chains)
        self.diagnosed: Chains | None = None
        self.settings = {"chains": chains, "seed": seed, **settings, **(self.draws.settings if self.draws else {})}
        self.backend = inputs.backend if sampler.kernels else "torch"
        self.sweep = budget.sweep or max(inputs.lattice.size, 1000)  # a tiny image need not be refreshed so often
        self.state = sampler.start(inputs, chain_keys(seed, chains, sampler.replicas, inputs.device))
        self.rows = torch.arange(len(self.state.key), device=inputs.device)
        self.rounding = per_chain(inputs.rounding(), len(self.rows))
        self.target = self.rounding.clamp(min=(budget.target or 0) ** inputs.root)
        self.clock = 0
        if resume is None:
            self.refresh(self.rows)
        else:
            restore(resume, {"method": method} | self.settings, inputs, self.state, sampler.kept)
            if self.draws:
                self.draws.restore(resume)
        self.arrays: Any = as_arrays(self.state) if self.backend == "numba" else None
        self.clock = self.earliest()
        self.period = self.first_period()
        self.counted = self.state.evaluations.clone(), self.state.accepted.clone()
        self.lowest = self.state.error.clone()

    def first_period(self) -> Period:
        """Return the period of the latest step of a resumed run, or else of the first. It may be the only one."""
        sampler, inputs = self.sampler, self.inputs
        if sampler.schedule:
            return sampler.schedule.period(max(0, int(self.state.clock[0]) - 1))
        support = inputs.mask("support", None) if sampler.support is None else sampler.support
        return Period(inputs.system(support), sampler.rules, self.budget.steps)

    def complete(self) -> None:
        if self.sampler.schedule:
            self.sampler.schedule.complete(self.state, self.clock)

    def refresh(self, rows: Tensor) -> None:
        """Recompute these chains' residuals and errors from their images, and stop those that fit the data."""
        state, schedule = self.state, self.sampler.schedule
        residual = self.inputs.residuals(state.image, rows, schedule.coarse_system(self.clock) if schedule else None)
        error = self.inputs.errors(residual, rows)
        state.residual[rows], state.error[rows] = residual, error
        if self.budget.target is not None:
            # The error is updated move by move, and so keeps the rounding of its largest value. A chain pauses to have
            # it recomputed when it has fallen a billionfold, as well as when it reaches the target.
            state.floor[rows] = self.target[rows].maximum(1e-9 * error)
            otherwise = state.stop[rows].masked_fill(state.stop[rows] == AT_FLOOR, RUNNING)
            state.stop[rows] = torch.where(error <= self.target[rows], FITTED, otherwise)

    def earliest(self) -> int:
        """Return the time of the running chain that is furthest behind, or the budget if none is running."""
        return int(self.state.clock.masked_fill(self.state.stop != RUNNING, self.budget.steps).min())

    def advance(self, end: int, interrupt: DeferredInterrupt) -> None:
        """Take the running chains some way towards `end`, to a state from which a run can be resumed."""
        schedule, state = self.sampler.schedule, self.state
        if schedule:
            self.period = schedule.period(self.clock)
        due = _next_multiple(self.clock, _REFRESH * self.sweep)
        drawn = self.draws.due(self.clock) if self.draws else end
        until = min(end, self.period.end, due, drawn)
        self.move(until, interrupt)
        if self.budget.target is not None and (paused := state.stop == AT_FLOOR).any():
            self.refresh(self.rows[paused])
        self.clock = self.earliest()
        stale = schedule and self.clock >= until == self.period.end and schedule.end_period(state, until)
        if stale or self.clock >= until == due:
            self.refresh(self.rows[state.stop == RUNNING])
            self.clock = self.earliest()
        if self.draws and self.clock >= until == drawn and (state.clock == until).any():
            self.complete()
            self.draws.add(state.image, self.energies(self.errors(self.inputs.errors(state.residual))))

    def move(self, until: int, interrupt: DeferredInterrupt) -> None:
        """Run the sampler's step on the chosen back end, in pieces short enough for Ctrl-C."""
        state, system, rules = self.state, self.period.system, self.period.rules
        step, kernels = self.period.other_moves or (self.sampler.step, self.sampler.kernels)
        if kernels and self.backend == "numba":
            self.move_on_cpu(kernels, as_arrays(system), self.arrays, until, interrupt)
        elif kernels and kernels.triton and self.backend == "triton":

            def launch() -> None:
                gpu = import_module(f"..kernels.samplers.{kernels.triton}.gpu", __package__)
                gpu.advance(system, state, rules, until, quota_of(system))

            self.inputs.on_gpu(launch, partial(self.move_copies, kernels, until, interrupt))
        else:
            for _ in range(min(until - self.clock, _BLOCK)):
                if not interrupt:
                    step(system, state, rules, (state.stop == RUNNING) & (state.clock < until))

    def move_on_cpu(
        self, kernels: Kernels, system: System, state: State, until: int, interrupt: DeferredInterrupt
    ) -> None:
        """Share the chains among the threads, each for one quota. The system and the state hold NumPy arrays."""
        count, quota, threads, rules = len(self.rows), quota_of(system), thread_count(), as_arrays(self.period.rules)
        rounds = max(2, -(-count // (threads * max(1, quota // (until - self.clock)))))
        tasks = min(count, rounds * threads)

        def task(index: int) -> None:
            if not interrupt:
                first, last = index * count // tasks, (index + 1) * count // tasks
                share, scratch = max(1, quota // (last - first)), kernels.scratch(system, rules)
                kernels.numba(for_one_thread(system), state, rules, first, last, until, share, scratch)

        run_tasks(task, tasks)

    def move_copies(self, kernels: Kernels, until: int, interrupt: DeferredInterrupt) -> None:
        """Make the same moves on the CPU, for a GPU whose kernel has failed."""
        system, state = as_arrays(self.period.system), as_arrays(self.state)
        while ((state.stop == RUNNING) & (state.clock < until)).any() and not interrupt:
            self.move_on_cpu(kernels, system, state, until, interrupt)
        for field, array in zip(self.state, state, strict=True):
            field.copy_(torch.from_numpy(array))

    def reported(self, values: Tensor) -> Tensor:
        """Shape one value per state to ``(chains, *batch)``, leaving out the other replicas."""
        return values[: self.chains * self.inputs.items].reshape(self.chains, *self.inputs.batch)

    def errors(self, sums: Tensor) -> Tensor:
        """Turn the sums of powers that the chains keep into the errors that are reported."""
        return sums.masked_fill(sums <= self.rounding, 0) ** (1 / self.inputs.root)

    def energies(self, errors: Tensor) -> Tensor:
        return self.sampler.energies(self.state, self.period.rules, errors) if self.sampler.energies else errors

    def diagnostics(self, draws: Draws, last: bool) -> Chains:
        """Return chains for the logs' R-hat. That takes a pass over all draws, so they are renewed as those double."""
        known = -1 if self.diagnosed is None else self.diagnosed.energy_draws.shape[1]
        if self.diagnosed is None or (draws.count > known and (last or draws.count >= 2 * known)):
            self.diagnosed = self.result("budget")
        return self.diagnosed

    def report(self, iteration: int) -> Step:
        """Return what the callbacks are shown. Little is computed unless they look."""
        state, chains = self.state, cache(partial(self.result, "budget"))
        last = self.clock >= self.budget.steps
        torch.minimum(self.lowest, state.error, out=self.lowest)
        before, self.counted = self.counted, (state.evaluations.clone(), state.accepted.clone())

        def scalars() -> dict[str, Tensor]:
            rate = (state.accepted - before[1]) / (state.evaluations - before[0]).clamp(min=1)
            figures = {
                "error": self.reported(self.errors(state.error)),
                "best_error": self.reported(self.errors(self.lowest)).amin(0),
            }
            if self.sampler.temperatures:
                figures["temperature"] = self.reported(self.sampler.temperatures(state, self.period.rules)).clone()
            figures |= {"acceptance_rate": self.reported(rate), "evaluations": self.reported(state.evaluations).clone()}
            if self.draws:
                known, pixels = self.diagnostics(self.draws, last), (*self.inputs.batch, -1)
                figures |= {"energy_r_hat": known.energy_r_hat, "energy_ess": known.energy_ess}
                worst = _or_one(known.r_hat).view(pixels).amax(-1).where(known.energy_ess.isfinite(), math.nan)
                figures |= {"highest_r_hat": worst, "lowest_ess": known.ess.view(pixels).amin(-1)}
            return figures

        def snapshots() -> dict[str, Tensor]:
            images = {"best_image": chains().best, "mean_image": chains().mean}
            if self.draws:
                known = self.diagnostics(self.draws, last)
                images |= {"r_hat": _or_one(known.r_hat).clamp(1, 2), "ess": known.ess}
            return images

        return Step(iteration, last, image=lambda: chains().best, scalars=scalars, snapshots=snapshots)

    def result(self, reason: str) -> Chains:
        """Return the chains as they are. `reason` is given to those that could go on."""
        state, sampler = self.state, self.sampler
        self.complete()
        errors = self.errors(self.inputs.errors(state.residual))
        names = np.array([_REASONS.get(code, reason) for code in range(STUCK + 1)] + ["budget"])
        spent = (state.stop == RUNNING) & (state.clock >= self.budget.steps)
        dtype = torch.promote_types(self.inputs.dtype, torch.float32)
        return Chains(
            method=self.method,
            settings=self.settings,
            errors=self.reported(errors).to(dtype).to(self.inputs.home),
            energies=self.reported(self.energies(errors)).to(dtype).to(self.inputs.home),
            reasons=names[self.reported(state.stop.masked_fill(spent, -1)).cpu().numpy()],
            _state=state,
            _levels=self.inputs.levels if len(self.inputs.levels) else None,
            _kept={**sampler.kept, **(self.draws.kept() if self.draws else {})},
            _image_shape=self.inputs.lattice.shape,
            _dtype=self.inputs.dtype,
        )
