"""Hamiltonian and Langevin sampling of grey images, under an energy of the user's."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arguments import check_count, check_number
from ..kernels.samplers.moves.reference import bits, high, low, per_chain
from ..kernels.samplers.state import State
from ..monitoring import Callbacks
from ..operators import LinearOperator
from ..solvers.checks import Bounds, check_bounds
from ..solvers.sirt import sirt
from .chains import Chains
from .energies import Energy, check_start, evaluate, tuning
from .inputs import GREY, Inputs, MatrixFreeInputs
from .options import summary
from .runner import run
from .sampler import Budget, Sampler

# The shares of accepted moves at which chains in many dimensions mix fastest, with one leapfrog step and with more.
_LANGEVIN_ACCEPTANCE, _HAMILTONIAN_ACCEPTANCE = 0.574, 0.7
_START_ITERATIONS = 50  # of SIRT


def hamiltonian(
    A: LinearOperator,
    b: Tensor,
    *,
    noise: float,
    energy: Energy | None = None,
    leapfrog: int = 16,
    step_size: float | None = None,
    iterations: int = 500,
    burn_in: int | None = None,
    thin: int | None = None,
    bounds: Bounds | None = None,
    ray_weights: Tensor | None = None,
    x0: Tensor | None = None,
    support: Tensor | None = None,
    ignore: Tensor | None = None,
    chains: int = 8,
    seed: int = 0,
    resume: Chains | None = None,
    callbacks: Callbacks = (),
) -> Chains:
    """Sample grey images from their posterior under your own prior, by Hamiltonian Monte Carlo.

    The chains sample ``exp(-E)``, where::

        E = Σ ray_weights (A x - b)² / (2 noise²) + energy(x)

    Each iteration gives all pixels a random momentum, follows the gradient of ``E`` for some steps, and takes the
    result by the Metropolis rule. All chains move as one batch on the device of `b`, and no matrix is stored.

    Parameters
    ----------
    A : LinearOperator
    b : Tensor, ``(..., views, bins)``
    noise : float
        The standard deviation of a reading of weight 1.
    energy : callable, optional
        From images ``(chains, ..., rows, cols)`` to ``(chains, ...)``, by operations that autograd can follow, such as
        a network's. An image's value must depend on that image alone, so put a network in ``eval()`` mode. A move to
        where it is NaN or infinite is rejected.
    leapfrog : int
        The steps of an iteration. Each costs a projection, its adjoint and the gradient of `energy`.
    step_size : float, optional
        In attenuation per length. By default each chain tunes its own, until about 70% of its moves are accepted.
    iterations : int
    burn_in : int, optional
        The iterations after which the step size is fixed, and draws are kept. Without it the tuning only fades.
    thin : int, optional
        Keep a draw of each chain every so many iterations. `Chains` then has the draws, R-hat and the effective sample
        size, and a run whose chains have not mixed warns.
    bounds : (low, high), optional
        Pixels are reflected at these. Either may be None.
    ray_weights : Tensor, like `b`, optional
        The relative inverse variance of each reading.
    x0 : Tensor, ``(..., rows, cols)`` or ``(chains, ..., rows, cols)``, optional
        The start. By default it is the image of `sirt`, with other noise on it for each chain.
    support, ignore, chains, seed
        As for `part`.
    resume : Chains, optional
        An earlier result of this call to go on from. `iterations` includes those it has made.
    callbacks : sequence of Callback
        Called after every iteration.

    Returns
    -------
    Chains
        Its errors are ``Σ ray_weights (A x - b)²``, and its energies are ``E``.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A, b = tt.MatrixOperator(torch.eye(2)), torch.tensor([4.0, -2.0])
    >>> chains = tt.hamiltonian(A, b, noise=1.0, energy=lambda x: x.square().sum(-1) / 2, iterations=20, chains=400)
    >>> chains.mean.round().tolist()
    [2.0, -1.0]
    """
    inputs = MatrixFreeInputs(A, b, GREY, ignore=ignore, ray_weights=ray_weights, chains=chains)
    burn_in = None if burn_in is None else check_count("burn_in", burn_in, least=0)
    free, leapfrog = inputs.mask("support", support), check_count("leapfrog", leapfrog)
    rules = _Dynamics(
        inputs,
        energy,
        check_number("noise", noise, positive=True),
        leapfrog,
        None if step_size is None else check_number("step_size", step_size, positive=True),
        burn_in,
        check_bounds(bounds),
        inputs.lattice.unframe(free),
    )
    sampler = Sampler(
        partial(_start, rules, x0), _step, rules, energies=lambda state, *_: rules.at(state).energy.clone()
    )
    settings = {"noise": rules.noise, "leapfrog": leapfrog, "step_size": rules.step_size, "burn_in": burn_in}
    settings |= {"bounds": str(rules.bounds), "support": summary(free), "has_energy": energy is not None}  # type: ignore[dict-item]
    budget = Budget(
        check_count("iterations", iterations, least=0), sweep=1, thin=thin, burn_in=burn_in if thin else None
    )
    return run(
        "hamiltonian" if leapfrog > 1 else "langevin",
        sampler,
        inputs,
        budget,
        settings,
        chains,
        seed,
        resume,
        callbacks,
    )


def langevin(
    A: LinearOperator,
    b: Tensor,
    *,
    noise: float,
    energy: Energy | None = None,
    step_size: float | None = None,
    iterations: int = 5000,
    burn_in: int | None = None,
    thin: int | None = None,
    bounds: Bounds | None = None,
    ray_weights: Tensor | None = None,
    x0: Tensor | None = None,
    support: Tensor | None = None,
    ignore: Tensor | None = None,
    chains: int = 8,
    seed: int = 0,
    resume: Chains | None = None,
    callbacks: Callbacks = (),
) -> Chains:
    """Sample grey images by the Metropolis-adjusted Langevin algorithm, which is `hamiltonian` with one leapfrog step.

    Each iteration proposes ``x - step_size² / 2 * ∇E + step_size * z``, with standard normal ``z``. By default the step
    size is tuned until about 57% of the moves are accepted. The other parameters are those of `hamiltonian`.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A, b = tt.MatrixOperator(torch.eye(2)), torch.tensor([4.0, -2.0])
    >>> chains = tt.langevin(A, b, noise=1.0, energy=lambda x: x.square().sum(-1) / 2, iterations=50, chains=400)
    >>> chains.mean.round().tolist()
    [2.0, -1.0]
    """
    return hamiltonian(
        A,
        b,
        noise=noise,
        energy=energy,
        leapfrog=1,
        step_size=step_size,
        iterations=iterations,
        burn_in=burn_in,
        thin=thin,
        bounds=bounds,
        ray_weights=ray_weights,
        x0=x0,
        support=support,
        ignore=ignore,
        chains=chains,
        seed=seed,
        resume=resume,
        callbacks=callbacks,
    )


class _Point(NamedTuple):
    """An image for each row of the state, without its frame, and what a step needs to know of it."""

    x: Tensor
    residual: Tensor
    error: Tensor
    energy: Tensor
    gradient: Tensor


@dataclass
class _Dynamics:
    """The rules. A chain's memory holds the logarithm of its step size."""

    inputs: MatrixFreeInputs
    energy: Energy | None
    noise: float
    leapfrog: int
    step_size: float | None
    burn_in: int | None
    bounds: tuple[float, float]
    free: Tensor
    here: _Point | None = None

    def at(self, state: State) -> _Point:
        """Return where the chains are. It is worked out at the first call, when any earlier run has been restored."""
        if self.here is None:
            self.here = self.visit(self.inputs.lattice.unframe(state.image).to(self.inputs.working_dtype))
            check_start(self.here.energy + self.here.gradient.flatten(1).sum(1))
        return self.here

    def visit(self, x: Tensor) -> _Point:
        inputs = self.inputs
        misfit = per_chain(inputs.data, len(x)) - inputs.A(x).detach().flatten(1)
        residual = per_chain(inputs.weights, len(x)) * misfit
        error = (residual * misfit).sum(1)
        energy = error / (2 * self.noise**2)
        gradient = inputs.A.T(residual.to(x.dtype).view(-1, *inputs.A.data_shape)).detach() / -(self.noise**2)
        if self.energy is not None:
            values, slopes = evaluate(self.energy, inputs, x, with_gradient=True)
            if slopes is None:
                raise ValueError(
                    "autograd finds no gradient of energy. Compute it from the images by torch's operations."
                )
            energy, gradient = energy + values, gradient + slopes
        return _Point(x, residual, error, energy, gradient.where(per_chain(self.free, len(x)), 0))

    def reflect(self, x: Tensor, momentum: Tensor) -> tuple[Tensor, Tensor]:
        """Fold pixels that have passed a bound back inside, and turn their momentum round with each fold."""
        least, most = self.bounds
        if math.isfinite(most - least):
            past = (x - least).remainder(2 * (most - least)) - (most - least)
            folded, is_turned = most - past.abs(), past > 0
        elif math.isfinite(bound := least if least > -math.inf else most):
            is_turned = (x < least) | (x > most)
            folded = torch.where(is_turned, 2 * bound - x, x)
        else:
            return x, momentum
        return folded.clamp(least, most).where(per_chain(self.free, len(x)), 0), torch.where(
            is_turned, -momentum, momentum
        )

    def normal(self, keys: Tensor, first: Tensor | int) -> Tensor:
        """Return a standard normal number for each free pixel, from so many of each stream as half the pixels."""
        shape = self.inputs.lattice.shape
        z = bits(keys[:, None], first + torch.arange((math.prod(shape) + 1) // 2, device=keys.device))
        radius, angle = (-2 * high(z).log()).sqrt(), math.tau * low(z)
        numbers = torch.cat([radius * angle.cos(), radius * angle.sin()], 1)[:, : math.prod(shape)]
        return numbers.to(self.inputs.working_dtype).view(-1, *shape) * per_chain(self.free, len(keys))


def _start(rules: _Dynamics, x0: Tensor | None, inputs: Inputs, keys: Tensor) -> State:
    A, lattice, dtype = inputs.A, inputs.lattice, rules.inputs.working_dtype
    if rules.bounds[0] == rules.bounds[1]:
        raise ValueError(f"bounds must leave the pixels room to move, but they are {rules.bounds}.")
    weights = per_chain(inputs.weights, inputs.items).to(dtype).view(-1, *A.data_shape)
    # The misfit is steepest in about this direction, and a longer step would overshoot it.
    stiffness = A.T(weights * A.row_sums(dtype, inputs.device)).detach().flatten(1).abs().amax(1)
    sizes = rules.noise / stiffness.where(stiffness > 0, 1).sqrt()
    if x0 is None:
        data, options = inputs.data.to(dtype).view_as(weights), {"bounds": rules.bounds, "support": rules.free}
        fitted = sirt(A, data, iterations=_START_ITERATIONS, ignore=weights == 0, **options).detach()  # type: ignore[arg-type]
        scatter = rules.normal(keys.repeat_interleave(inputs.items), -lattice.size)
        x = per_chain(fitted, len(scatter)) + _by_row(per_chain(sizes, len(scatter)), scatter) * scatter
    else:
        x = lattice.unframe(inputs.images(x0, len(keys))).to(dtype)
    x = rules.reflect(x, x)[0] if x0 is None else x.clamp(*rules.bounds)
    state = inputs.state(keys, lattice.frame((x * per_chain(rules.free, len(x))).double()), memory=[0.0])
    state.memory[:, 0] = per_chain(sizes, len(x)).log() if rules.step_size is None else math.log(rules.step_size)
    return state


def _step(_: Any, state: State, rules: _Dynamics, active: Tensor) -> None:
    here = there = rules.at(state)
    first = state.clock * rules.inputs.lattice.size
    z, momentum = bits(state.key, first), rules.normal(state.key, first[:, None] + 1)
    # A path of fixed length could end where it began, in every iteration.
    size = _by_row(state.memory[:, 0].exp() * (0.5 + low(z) if rules.leapfrog > 1 else 1), momentum)
    rise = -here.energy - momentum.flatten(1).double().square().sum(1) / 2
    for _ in range(rules.leapfrog):
        momentum = momentum - size / 2 * there.gradient
        x, momentum = rules.reflect(there.x + size * momentum, momentum)
        # A path that has diverged is rejected, and meanwhile shows the energy nothing that is not finite.
        there = rules.visit(x.nan_to_num(0, 0, 0))
        momentum = momentum - size / 2 * there.gradient + 0 * x
    rise += there.energy + momentum.flatten(1).double().square().sum(1) / 2
    accepted = active & (high(z).log() < -rise) & rise.isfinite()

    here = rules.here = _Point(
        *(new.where(_by_row(accepted, new).bool(), old) for new, old in zip(there, here, strict=True))
    )
    rules.inputs.lattice.inner(state.image).copy_(here.x.view(-1, *rules.inputs.lattice.extent))
    state.residual.copy_(here.residual)
    state.error.copy_(here.error)
    if rules.step_size is None:
        target = _LANGEVIN_ACCEPTANCE if rules.leapfrog == 1 else _HAMILTONIAN_ACCEPTANCE
        state.memory[:, 0] += active * tuning(rise, target, state.clock, rules.burn_in)
    state.clock.add_(active)
    state.evaluations.add_(active)
    state.accepted.add_(accepted)


def _by_row(values: Tensor, like: Tensor) -> Tensor:
    return values.to(like.dtype).view(-1, *[1] * (like.ndim - 1))
