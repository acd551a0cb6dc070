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
from .calling import Prior, resolve
from .consistency import data_consistency
from .priors import Denoiser

# The schedule, chosen on simulated scans of random ellipses. Noise levels are parts of the image's peak.
_FIRST_NOISE, _LEAST_NOISE = 0.1, 0.003
_NOISE = 0.25  # the last level, over the noise that the weight stands for
_FALLING = 0.8  # of the iterations
_TRUST = 5.0  # in the denoised image at the last level, over that in the readings
_MOMENTUM = 0.85
_INNER_ITERATIONS = 6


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
        (batch, 1, rows, cols), divided by the start's largest value, and ``sigma`` is (batch,), on that scale.
    weight : float or Tensor, optional
        The prior's strength, as for `tv`: it sets the last noise level. By default `tv_weight`.
    x0 : Tensor, optional
        The start. By default a short run of `tv`.

    Returns
    -------
    Tensor
        Attenuation per unit length, ``(..., rows, cols)``, with the device and dtype of `b`.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(8) * torch.pi / 8, 32), tt.Grid((32, 32)))
    >>> image = pnp(A, tt.simulation.disc(10.0).project(A.beam), iterations=10)
    >>> round(image[16, 16].item(), 1)
    1.0
    """
    steps = _Steps(Problem(A, b, x0, bounds, support, ignore), prior, weight, ray_weights, iterations)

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
    steps = _Steps(Problem(A, b, x0, bounds, support, ignore), prior, weight, ray_weights, iterations)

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
        self, problem: Problem, prior: Prior, weight: float | Tensor | None, ray_weights: Tensor | None, iterations: int
    ) -> None:
        A, b = problem.A, problem.b
        if len(A.image_shape) != 2:
            raise ValueError(f"a denoiser needs images of rows and columns, but these have shape {A.image_shape}.")
        self.problem, self.iterations = problem, check_count("iterations", iterations, least=0)
        self.prior, self.weights = resolve(prior, "denoiser", b), problem.ray_weights(ray_weights)
        # Turning the image between calls averages out a network's errors. Another prior may know which way is up.
        self._turns = cycle(range(4) if isinstance(prior, Denoiser) or not callable(prior) else [0])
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
            signs = torch.randint(2, A.data_shape, generator=torch.Generator().manual_seed(0)).to(b) * 2 - 1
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
        peak = self.problem.over_image(self.peak)
        images, turns = (x / peak).reshape(-1, 1, *x.shape[-2:]), next(self._turns)
        clean = self.prior(images.rot90(turns, (2, 3)), sigma.reshape(-1)).rot90(-turns, (2, 3))
        return self.problem.constrain(clean.reshape(x.shape) * peak)

    def agree(self, image: Tensor, trust: Tensor, x0: Tensor) -> Tensor:
        A, b = self.problem.A, self.problem.b
        return data_consistency(
            A, b, image, weight=trust, iterations=_INNER_ITERATIONS, ray_weights=self.weights, x0=x0
        )
