"""The one loop that runs every sampler."""

import math
import warnings
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from ..arguments import check_count
from ..kernels.samplers.moves import AT_FLOOR, FITTED, FROZEN, RUNNING, STUCK, State
from ..kernels.threads import run_tasks, thread_count
from ..monitoring import Callbacks, Monitor, Step
from .chains import Chains
from .columns import per_chain
from .interrupt import DeferredInterrupt
from .problem import as_arrays
from .resume import restore
from .sampler import Sampler, Stage
from .streams import chain_keys

_WORK = 2**23  # matrix entries that one call of a kernel may read: a small fraction of a second
_BLOCK = 64  # steps of the tensor form between two waits for the device
_REFRESH = 200  # sweeps after which the residuals are recomputed from the images
_REASONS = {FITTED: "fitted", FROZEN: "frozen", STUCK: "stuck"}


def run(sampler: Sampler, chains: int, seed: int, resume: Chains | None, callbacks: Callbacks) -> Chains:
    """Advance `chains` chains on each slice until all have stopped or used their budget."""
    runner = Runner(sampler, check_count("chains", chains), check_count("seed", seed, least=0), resume)
    budget, total = sampler.budget, sampler.budget // sampler.unit
    settings = runner.settings | {"budget": total, "backend": sampler.problem.backend}
    reason = "budget"
    with Monitor(callbacks, sampler.method, total, settings) as monitor, DeferredInterrupt() as interrupt:
        step = None
        while runner.clock < budget and not interrupt:
            end = min(_next_multiple(runner.clock, sampler.report_every), budget) if monitor else budget
            while runner.clock < end and not interrupt:
                runner.advance(end, interrupt)
            if monitor and runner.clock >= end and monitor.report(step := runner.report(end // sampler.unit)):
                reason = "callback"
                break
        if step and not interrupt:
            step.last = True
    result = runner.result("interrupted" if interrupt else reason)
    if result.interrupted:
        warnings.warn(f"{sampler.method} was interrupted; pass its result as resume= to go on.", stacklevel=3)
    return result


def _next_multiple(clock: int, period: int) -> int:
    return (clock // period + 1) * period


class Runner:
    """The chains' state, and all that is done to it apart from the sampler's step."""

    def __init__(self, sampler: Sampler, chains: int, seed: int, resume: Chains | None) -> None:
        self.sampler, self.problem, self.chains = sampler, sampler.problem, chains
        self.settings = {"chains": chains, "seed": seed, **sampler.settings}
        keys = chain_keys(seed, chains, sampler.replicas, self.problem.device)
        key = keys.repeat_interleave(self.problem.slices)
        self.rows = torch.arange(len(key), device=key.device)
        step = math.inf if sampler.levels is None else float(sampler.levels.diff().min())
        self.rounding = per_chain(self.problem.rounding(sampler.power, step), len(key))
        self.target = self.rounding.clamp(min=(sampler.target or 0) ** sampler.root)
        self.state = State(
            image=sampler.start(keys),
            residual=self.problem.data.new_zeros(len(key), self.problem.data.shape[1]),
            error=torch.zeros_like(self.target),
            floor=torch.full_like(self.target, -math.inf),
            key=key,
            clock=torch.zeros_like(key),
            evaluations=torch.zeros_like(key),
            screened=torch.zeros_like(key),
            accepted=torch.zeros_like(key),
            stop=torch.zeros_like(key),
            tallies=key.new_tensor(sampler.tallies).repeat(len(key), 1),
            memory=self.target.new_tensor(sampler.memory).repeat(len(key), 1),
        )
        self.clock = 0
        if resume is None:
            self.refresh(self.rows)
            self.state.stop.masked_fill_((self.state.stop == RUNNING) & sampler.immobile(self.state), STUCK)
        else:
            restore(sampler, self.settings, self.state, resume)
        self.arrays = as_arrays(self.state) if self.problem.backend == "numba" else self.state
        self.clock = self.earliest()
        self.counted = self.state.evaluations.clone(), self.state.accepted.clone()
        self.lowest = self.state.error.clone()

    def refresh(self, rows: Tensor) -> None:
        """Recompute these chains' residuals and errors from their images, and stop those that fit the data."""
        state, sampler = self.state, self.sampler
        sampler.complete(state, self.clock)
        residual = self.problem.residuals(state.image, sampler.levels, rows)
        error = self.problem.errors(residual, sampler.power, rows)
        state.residual[rows], state.error[rows] = residual, error
        if sampler.target is not None:
            # A sum carried down from a large value keeps that value's rounding, so it is checked on the way.
            state.floor[rows] = self.target[rows].maximum(1e-9 * error)
            state.stop[rows] = torch.where(error <= self.target[rows], FITTED, RUNNING)

    def earliest(self) -> int:
        """Return the time of the running chain that is furthest behind, or the budget if none is running."""
        return int(self.state.clock.masked_fill(self.state.stop != RUNNING, self.sampler.budget).min())

    def advance(self, end: int, interrupt: DeferredInterrupt) -> None:
        """Take the running chains some way towards `end`, to a state from which a run can be resumed."""
        sampler, state = self.sampler, self.state
        stage, due = sampler.stage(self.clock), _next_multiple(self.clock, _REFRESH * sampler.sweep)
        until = min(end, stage.end, due)
        self.move(stage, until, interrupt)
        if sampler.target is not None and (paused := state.stop == AT_FLOOR).any():
            self.refresh(self.rows[paused])
        self.clock = self.earliest()
        stale = self.clock >= until == stage.end and sampler.end_stage(state, until)
        if stale or self.clock >= until == due:
            self.refresh(self.rows[state.stop == RUNNING])
            self.clock = self.earliest()

    def move(self, stage: Stage, until: int, interrupt: DeferredInterrupt) -> None:
        """Run the sampler's step on the chosen back end, in pieces short enough for Ctrl-C."""
        sampler, state, count = self.sampler, self.state, len(self.rows)
        quota = max(1, _WORK // (stage.system.longest + 16))
        if self.problem.backend == "numba":
            arguments = as_arrays(stage.system), self.arrays, as_arrays(stage.rules)
            threads = thread_count()
            rounds = max(2, -(-count // (threads * max(1, quota // (until - self.clock)))))
            tasks = min(count, rounds * threads)

            def task(index: int) -> None:
                if not interrupt:
                    first, last = index * count // tasks, (index + 1) * count // tasks
                    share = max(1, quota // (last - first))
                    sampler.kernel(*arguments, first, last, until, share, sampler.scratch(stage))

            run_tasks(task, tasks)
        elif self.problem.backend == "triton":
            sampler.launch(stage.system, state, stage.rules, until, quota)
        else:
            for _ in range(min(until - self.clock, _BLOCK)):
                if not interrupt:
                    sampler.step(stage.system, state, stage.rules, (state.stop == RUNNING) & (state.clock < until))

    def reported(self, values: Tensor) -> Tensor:
        """Shape one value per state to ``(chains, *batch)``, leaving out the other replicas."""
        return values[: self.chains * self.problem.slices].reshape(self.chains, *self.problem.batch)

    def errors(self, sums: Tensor) -> Tensor:
        """Turn carried sums into errors as they are reported."""
        return sums.masked_fill(sums <= self.rounding, 0) ** (1 / self.sampler.root)

    def report(self, iteration: int) -> Step:
        """Return what the callbacks are shown. Little is computed unless they look."""
        state, chains = self.state, cache(partial(self.result, "budget"))
        torch.minimum(self.lowest, state.error, out=self.lowest)
        before, self.counted = self.counted, (state.evaluations.clone(), state.accepted.clone())

        def scalars() -> dict[str, Tensor]:
            rate = (state.accepted - before[1]) / (state.evaluations - before[0]).clamp(min=1)
            return {
                "error": self.reported(self.errors(state.error)),
                "best_error": self.reported(self.errors(self.lowest)).amin(0),
                "temperature": self.reported(self.sampler.temperatures(state)).clone(),
                "acceptance_rate": self.reported(rate),
                "evaluations": self.reported(state.evaluations).clone(),
            }

        return Step(
            iteration,
            self.clock >= self.sampler.budget,
            image=lambda: chains().best,
            scalars=scalars,
            snapshots=lambda: {"best_image": chains().best, "mean_image": chains().mean},
        )

    def result(self, reason: str) -> Chains:
        """Return the chains as they are. `reason` is given to those that could go on."""
        state, sampler = self.state, self.sampler
        sampler.complete(state, self.clock)
        errors = self.errors(self.problem.errors(state.residual, sampler.power))
        names = np.array([_REASONS.get(code, reason) for code in range(STUCK + 1)] + ["budget"])
        spent = (state.stop == RUNNING) & (state.clock >= sampler.budget)
        dtype = torch.promote_types(self.problem.dtype, torch.float32)
        return Chains(
            method=sampler.method,
            settings=self.settings,
            errors=self.reported(errors).to(dtype),
            energies=self.reported(sampler.energies(state, errors)).to(dtype),
            reasons=names[self.reported(state.stop.masked_fill(spent, -1)).cpu().numpy()],
            _state=state,
            _levels=sampler.levels,
            _kept=dict(sampler.kept),
            _image_shape=self.problem.lattice.shape,
            _dtype=self.problem.dtype,
        )
