"""The one loop that runs every sampler."""

import math
import warnings
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ..kernels.samplers.moves import AT_FLOOR, FITTED, FROZEN, RUNNING, STUCK, State
from ..kernels.threads import run_tasks, thread_count
from ..monitoring import Callbacks, Monitor, Step
from ..solvers.checks import check_count
from .chains import Chains
from .columns import per_chain
from .interrupt import DeferredInterrupt
from .problem import as_arrays
from .sampler import Sampler, Stage
from .streams import chain_keys

_WORK = 2**24  # matrix entries that one call of a kernel may read: a small fraction of a second
_REFRESH = 200  # steps per pixel after which the residuals are recomputed from the images
_REASONS = {FITTED: "fitted", FROZEN: "frozen", STUCK: "stuck"}


def run(sampler: Sampler, chains: int, seed: int, resume: Chains | None, callbacks: Callbacks) -> Chains:
    """Advance `chains` chains on each slice until all have stopped or used their budget."""
    runner = _Runner(sampler, check_count("chains", chains), check_count("seed", seed, least=0), resume)
    blocks = -(-sampler.budget // sampler.block)
    settings = runner.settings | {"budget": sampler.budget, "backend": sampler.problem.backend}
    reason = "budget"
    with Monitor(callbacks, sampler.method, blocks, settings) as monitor, DeferredInterrupt() as interrupt:
        step = None
        while (clock := runner.clock()) < sampler.budget:
            iteration = clock // sampler.block + 1
            if not runner.finish_block(clock, min(iteration * sampler.block, sampler.budget), interrupt):
                break
            if monitor and monitor.report(step := runner.report(iteration)):
                reason = "callback"
                break
        if step:
            step.last = True
    result = runner.result("interrupted" if interrupt else reason)
    if result.interrupted:
        warnings.warn(f"{sampler.method} was interrupted; pass its result as resume= to go on.", stacklevel=3)
    return result


class _Runner:
    """The chains' state, and all that is done to it apart from the sampler's step."""

    def __init__(self, sampler: Sampler, chains: int, seed: int, resume: Chains | None) -> None:
        self.sampler, self.problem, self.chains = sampler, sampler.problem, chains
        self.settings = {"chains": chains, "seed": seed, **sampler.settings}
        keys = chain_keys(seed, chains, sampler.replicas, self.problem.device)
        key = keys.repeat_interleave(self.problem.slices)
        self.rows = torch.arange(len(key), device=key.device)
        levels = sampler.levels
        step = math.inf if levels is None else float(levels.diff().min())
        self.rounding = per_chain(self.problem.rounding(sampler.power, step), len(key))
        self.target = self.rounding.clamp(min=sampler.target or 0)
        self.state = State(
            image=sampler.start(keys),
            residual=self.problem.data.new_zeros(len(key), self.problem.data.shape[1]),
            error=torch.zeros_like(self.target),
            floor=torch.full_like(self.target, -math.inf),
            key=key,
            clock=torch.zeros_like(key),
            evaluations=torch.zeros_like(key),
            accepted=torch.zeros_like(key),
            stop=torch.zeros_like(key),
            tallies=key.new_tensor(sampler.tallies).repeat(len(key), 1),
            memory=self.target.new_tensor(sampler.memory).repeat(len(key), 1),
        )
        if resume is None:
            self.refresh(self.rows)
        else:
            self.restore(resume)
        self.arrays = as_arrays(self.state) if self.problem.backend == "numba" else self.state
        self.counted = self.state.evaluations.clone(), self.state.accepted.clone()
        self.lowest = self.problem.data.new_full((self.problem.slices,), math.inf)
        self.refresh_period = sampler.block * -(-_REFRESH * self.problem.lattice.size // sampler.block)

    def restore(self, earlier: Chains) -> None:
        """Take over the state of an earlier run, after checking that it was a run of the same problem."""
        if not isinstance(earlier, Chains):
            raise TypeError(f"resume must be Chains, not a {type(earlier).__name__}; read a file with Chains.load.")
        ours, theirs = {"method": self.sampler.method} | self.settings, {"method": earlier.method} | earlier.settings
        for name, value in ours.items():
            other = theirs.get(name)
            if not (other == value or (type(other) is type(value) is float and math.isclose(other, value))):
                raise ValueError(f"cannot resume: the earlier run had {name}={other!r}, but this one has {value!r}.")
        mismatch = ValueError("cannot resume: A, b or the ray weights differ from those of the earlier run.")
        for field, saved in zip(self.state, earlier._state, strict=True):
            if (field.shape, field.dtype) != (saved.shape, saved.dtype):
                raise mismatch
            field.copy_(saved)
        drift = self.problem.residuals(self.state.image, self.sampler.levels, self.rows) - self.state.residual
        scale = (self.problem.weights * self.problem.data).abs().max() + self.state.residual.abs().max()
        if drift.abs().max() > 1e-5 * scale:
            raise mismatch
        if self.sampler.visits is not None and earlier._visits is not None:
            self.sampler.visits.copy_(earlier._visits)

    def refresh(self, rows: Tensor) -> None:
        """Recompute these chains' residuals and errors from their images, and stop those that fit the data."""
        state, sampler = self.state, self.sampler
        residual = self.problem.residuals(state.image, sampler.levels, rows)
        error = self.problem.errors(residual, sampler.power, rows)
        state.residual[rows], state.error[rows] = residual, error
        if sampler.target is not None:
            # A sum carried down from a large value keeps that value's rounding, so it is checked on the way.
            state.floor[rows] = self.target[rows].maximum(1e-6 * error)
            state.stop[rows] = torch.where(error <= self.target[rows], FITTED, RUNNING)

    def clock(self) -> int:
        """Return the time of the running chain that is furthest behind, or the budget if none is running."""
        return int(self.state.clock.masked_fill(self.state.stop != RUNNING, self.sampler.budget).min())

    def finish_block(self, clock: int, end: int, interrupt: DeferredInterrupt) -> bool:
        """Take all running chains from `clock` to `end`. Return False if Ctrl-C came first."""
        while clock < end:
            if interrupt:
                return False
            stage = self.sampler.stage(clock)
            self.advance(stage, clock, min(end, stage.end), interrupt)
            if self.sampler.target is not None and (paused := self.state.stop == AT_FLOOR).any():
                self.refresh(self.rows[paused])
            clock = self.clock()
        self.sampler.end_block(self.state, end)
        if end % self.refresh_period == 0:
            self.refresh(self.rows[self.state.stop == RUNNING])
        return True

    def advance(self, stage: Stage, clock: int, until: int, interrupt: DeferredInterrupt) -> None:
        """Move the chains some way towards `until`, in pieces short enough for Ctrl-C."""
        sampler, state, count = self.sampler, self.state, len(self.rows)
        quota = max(1, _WORK // (stage.system.longest + 16))
        if self.problem.backend == "numba":
            arguments = as_arrays(stage.system), self.arrays, as_arrays(stage.rules)
            group = max(1, min(quota // (until - clock), -(-count // (2 * thread_count()))))

            def task(index: int) -> None:
                if not interrupt:
                    first, last = index * group, min((index + 1) * group, count)
                    sampler.kernel(*arguments, first, last, until, max(1, quota // group), np.empty(sampler.scratch))

            run_tasks(task, -(-count // group))
        elif self.problem.backend == "triton":
            sampler.launch(stage.system, state, stage.rules, until, quota)
        else:
            for _ in range(min(until - clock, 64)):
                if not interrupt:
                    sampler.step(stage.system, state, stage.rules, (state.stop == RUNNING) & (state.clock < until))

    def reported(self, values: Tensor) -> Tensor:
        """Shape one value per state to ``(chains, *batch)``, leaving out the other replicas."""
        return values[: self.chains * self.problem.slices].reshape(self.chains, *self.problem.batch)

    def errors(self, sums: Tensor) -> Tensor:
        return sums.masked_fill(sums <= self.rounding, 0) ** (1 / self.sampler.root)

    def report(self, iteration: int) -> Step:
        """Return what the callbacks are shown after a block."""
        state, view = self.state, _View(self)
        errors = self.reported(self.errors(state.error))
        self.lowest = self.lowest.minimum(errors.amin(0).flatten())
        before, self.counted = self.counted, (state.evaluations.clone(), state.accepted.clone())

        def scalars() -> dict[str, Tensor]:
            rate = (state.accepted - before[1]) / (state.evaluations - before[0]).clamp(min=1)
            return {
                "error": errors,
                "best_error": self.lowest.view(self.problem.batch),
                "temperature": self.reported(self.sampler.temperatures(state)),
                "acceptance_rate": self.reported(rate),
                "evaluations": self.reported(self.counted[0]),
            }

        last = self.clock() >= self.sampler.budget
        return Step(iteration, last, image=partial(view.image, "best"), scalars=scalars, snapshots=view.snapshots)

    def result(self, reason: str) -> Chains:
        """Return the chains as they are. `reason` is given to those that could go on."""
        state, sampler = self.state, self.sampler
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
            _visits=sampler.visits,
            _image_shape=self.problem.lattice.shape,
            _dtype=self.problem.dtype,
        )


class _View:
    """The images of a run in progress, made only if a callback asks for one."""

    def __init__(self, runner: _Runner) -> None:
        self.runner = runner

    @cached_property
    def chains(self) -> Chains:
        return self.runner.result("budget")

    def image(self, name: str) -> Tensor:
        return getattr(self.chains, name)

    def snapshots(self) -> dict[str, Tensor]:
        return {name: self.image(name) for name in ("best", "mean")}
