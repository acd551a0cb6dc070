"""Reconstruct grey images with a denoiser in the place of a penalty."""

from collections.abc import Iterator
from itertools import cycle

import torch
from torch import Tensor

from ..arguments import check_count
from ..monitoring import Callbacks
from ..operators import LinearOperator
from ..solvers.checks import Bounds, check_amounts
from ..solvers.loop import iterate
from ..solvers.problem import Problem
from ..solvers.tv import tv, tv_weight
from .calling import Prior, check_prior_dims, loaded, resolve
from .consistency import data_consistency
from .priors import Denoiser

# The schedule, chosen on simulated scans of random ellipses. Noise levels are parts of the image's peak.
_FIRST_NOISE, _LEAST_NOISE = 0.1, 0.003
_NOISE = 0.25  # the last level, over the noise that the weight stands for
_FALLING = 0.8  # of the iterations
_TRUST = 5.0  # in the denoised image at the last level, over that in the readings
_MOMENTUM = 0.85
_INNER_ITERATIONS = 6
_SECTION_PIXELS = 2**19  # of a volume that the network is given at a time


def pnp(
    A: LinearOperator,
    b: Tensor,
    *,
    prior: Prior = "learned",
    weight: float | Tensor | None = None,
    iterations: int = 40,
    ray_weights: Tensor | None = None,
    x0: Tensor | None = None,
    bounds: Bounds | None = (0, None),
    support: Tensor | None = None,
    ignore: Tensor | None = None,
    callbacks: Callbacks = (),
    prior_dims: int | None = None,
) -> Tensor:
    """Reconstruct by plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg), at a falling noise level.

    Each iteration is ``z = data_consistency(x - u)``, ``x = prior(z + u)``, ``u += z - x``. Gradients flow to `b` and
    to the prior's parameters; call it under ``torch.no_grad()`` where none are wanted.

    Parameters
    ----------
    A, b, iterations, ray_weights, bounds, support, ignore, callbacks
        As for `tv`.
    prior : "learned", path or callable
        The shipped denoiser, a file for `load_prior`, or any ``prior(x, sigma)`` or ``prior(x)``. ``x`` is
        (batch, 1, rows, cols), divided by the start's largest value, and ``sigma`` is (batch,), on that scale. A
        denoiser of deepinv is such a function. One for colour gets the image in each of three channels.
    weight : float or Tensor, optional
        The prior's strength, as for `tv`: it sets the last noise level. By default `tv_weight`.
    x0 : Tensor, optional
        The start. By default a short run of `tv`.
    prior_dims : {2, 3}, optional
        With 3 the prior is given whole volumes, (batch, 1, slices, rows, cols). With 2 it is given their sections: a
        `Denoiser` those across each axis in turn, any other prior those across z. By default 3 for a module that
        holds 3D convolutions.

    Returns
    -------
    Tensor
        Attenuation per unit length, ``(..., *A.image_shape)``, with the device and dtype of `b`.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(8) * torch.pi / 8, 32), tt.Grid((32, 32)))
    >>> image = pnp(A, tt.simulation.disc(10.0).project(A.beam), iterations=10)
    >>> round(image[16, 16].item(), 1)
    1.0
    """
    steps = _Steps(Problem(A, b, x0, bounds, support, ignore), prior, prior_dims, weight, ray_weights, iterations)

    def iterates() -> Iterator[Tensor]:
        x = z = steps.start
        force = torch.zeros_like(x)
        yield x
        for sigma, trust in steps.schedule():
            u = force / steps.problem.over_image(trust)
            z = steps.agree(x - u, trust, z)
            x = steps.denoise(z + u, sigma)
            force = force + steps.problem.over_image(trust) * (z - x)
            yield x

    return iterate("pnp", steps.problem, iterates(), iterations, callbacks, weight=steps.weight)


def red(
    A: LinearOperator,
    b: Tensor,
    *,
    prior: Prior = "learned",
    weight: float | Tensor | None = None,
    iterations: int = 40,
    ray_weights: Tensor | None = None,
    x0: Tensor | None = None,
    bounds: Bounds | None = (0, None),
    support: Tensor | None = None,
    ignore: Tensor | None = None,
    callbacks: Callbacks = (),
    prior_dims: int | None = None,
) -> Tensor:
    """Reconstruct by regularisation by denoising (Romano, Elad and Milanfar), at a falling noise level.

    It seeks the image at which the misfit's gradient balances ``x - prior(x)``, by the fixed-point iteration
    ``x = data_consistency(prior(x))`` with momentum. The parameters and the result are those of `pnp`.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(8) * torch.pi / 8, 32), tt.Grid((32, 32)))
    >>> def blur(x):
    ...     return torch.nn.functional.avg_pool2d(x, 3, stride=1, padding=1)
    >>> red(A, tt.simulation.disc(10.0).project(A.beam), prior=blur, iterations=5).shape
    torch.Size([32, 32])
    """
    steps = _Steps(Problem(A, b, x0, bounds, support, ignore), prior, prior_dims, weight, ray_weights, iterations)

    def iterates() -> Iterator[Tensor]:
        x = previous = steps.start
        yield x
        for sigma, trust in steps.schedule():
            x, previous = steps.agree(steps.denoise(x + _MOMENTUM * (x - previous), sigma), trust, x), x
            yield steps.problem.constrain(x)

    return iterate("red", steps.problem, iterates(), iterations, callbacks, weight=steps.weight)


class _Steps:
    """The two steps that both methods alternate, in units that follow those of the scan."""

    def __init__(
        self,
        problem: Problem,
        prior: Prior,
        prior_dims: int | None,
        weight: float | Tensor | None,
        ray_weights: Tensor | None,
        iterations: int,
    ) -> None:
        A, b = problem.A, problem.b
        prior = loaded(prior, "denoiser", b, 3 if len(A.image_shape) == 3 and prior_dims != 2 else 2)
        self.dims = check_prior_dims(prior, prior_dims, A)
        self.problem, self.iterations = problem, check_count("iterations", iterations, least=0)
        self.prior, self.weights = resolve(prior, "denoiser", b, self.dims), problem.ray_weights(ray_weights)
        # Turning the image between calls averages out a network's errors. Another prior may know which way is up.
        may_turn = isinstance(prior, Denoiser)
        self._turns = cycle(range(4) if may_turn else [0])
        self._cuts = cycle([-3, -2, -1] if may_turn else [-3])  # the axis that a volume is sliced across
        tiny = torch.finfo(b.dtype).tiny ** 0.5
        with torch.no_grad():
            suggested = tv_weight(A, b, ray_weights=self.weights)
            if problem.x0 is None or not problem.x0.any():
                bounds, support = (problem.low, problem.high), problem.support
                rough = tv(
                    A, b, weight=suggested, iterations=60, ray_weights=self.weights, bounds=bounds, support=support
                )
            else:
                rough = problem.start()
            self.peak = problem.by_slice(rough.abs()).amax(-1).clamp(min=tiny)
            signs = (
                torch.randint(2, A.data_shape, generator=torch.Generator().manual_seed(0), device="cpu").to(b) * 2 - 1
            )
            # The mean diagonal of Aᵀ weights A: how firmly the readings hold one pixel.
            self.firmness = problem.by_slice(A.T(self.weights.sqrt() * signs).square()).mean(-1).clamp(min=tiny)
        self.start = problem.start(rough)
        weight = suggested if weight is None else weight
        self.weight = check_amounts("weight", weight, problem.batch_shape, b).expand(problem.batch_shape)

    def schedule(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each iteration's noise level, as a part of the peak, and the trust in the denoised image."""
        last = (_NOISE * self.weight / (self.firmness * self.peak)).clamp(min=_LEAST_NOISE)
        for iteration in range(1, self.iterations + 1):
            excess = (_FIRST_NOISE / last).clamp(min=1) ** max(0, 1 - iteration / (_FALLING * self.iterations))
            yield last * excess, _TRUST * self.firmness / excess**2

    def denoise(self, x: Tensor, sigma: Tensor) -> Tensor:
        peak, turns = self.problem.over_image(self.peak), next(self._turns)

        def call(images: Tensor, sigmas: Tensor) -> Tensor:
            return self.prior(images.rot90(turns, (2, 3)), sigmas).rot90(-turns, (2, 3))

        if len(shape := self.problem.A.image_shape) == self.dims:
            clean = call((x / peak).reshape(-1, 1, *shape), sigma.reshape(-1)).reshape(x.shape)
        else:
            sections = (x / peak).movedim(axis := next(self._cuts), -3)
            depth, rows, cols = sections.shape[-3:]
            count = max(1, _SECTION_PIXELS // (rows * cols))
            images, sigmas = sections.reshape(-1, 1, rows, cols), sigma.reshape(-1).repeat_interleave(depth)
            clean = torch.cat(list(map(call, images.split(count), sigmas.split(count))))
            clean = clean.reshape(sections.shape).movedim(-3, axis)
        return self.problem.constrain(clean * peak)

    def agree(self, image: Tensor, trust: Tensor, x0: Tensor) -> Tensor:
        A, b = self.problem.A, self.problem.b
        return data_consistency(
            A, b, image, weight=trust, iterations=_INNER_ITERATIONS, ray_weights=self.weights, x0=x0
        )
