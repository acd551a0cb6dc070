"""The multiplicative algebraic reconstruction technique."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..monitoring import Callbacks
from ..operators import LinearOperator
from .checks import Bounds
from .loop import iterate
from .problem import Problem
from .relaxation import Relaxation, relaxations
from .row_action import Sweep, ray_by_ray, row_sweep
from .subsets import generator, visits


@ray_by_ray
def mart(
    A: LinearOperator,
    b: Tensor,
    *,
    iterations: int = 10,
    relaxation: Relaxation = 0.5,
    order: str = "cyclic",
    x0: Tensor | None = None,
    bounds: Bounds | None = None,
    support: Tensor | None = None,
    ignore: Tensor | None = None,
    seed: int = 0,
    callbacks: Callbacks = (),
    backend: str | None = None,
) -> Tensor:
    """Scale the pixels of one ray after another: ``xⱼ *= (bᵢ / aᵢ·x) ** (relaxation * aᵢⱼ / max aᵢ)``.

    From a flat start it converges to the solution of greatest entropy, if there is one. A ray that reads zero clears
    all of its pixels, which suits few views of an object in air, and does not suit noise.

    Parameters
    ----------
    A, iterations, order, bounds, support, ignore, seed, callbacks, backend
        As for `art`.
    b, x0
        As for `mlem`: not negative.
    relaxation : float, sequence, callable or torch.distributions.Distribution
        As for `art`, but at most 1.

    Returns
    -------
    Tensor
        Attenuation per unit length, ``(..., *A.image_shape)``, with the device and dtype of `b`.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.MatrixOperator([[1, 1], [0, 1]])
    >>> tt.mart(A, torch.tensor([3.0, 2.0]), iterations=100)
    tensor([1.0000, 2.0000])
    """
    problem = Problem(A, b, x0, bounds, support, ignore)
    x, n_rays, random = problem.positive_start("mart"), problem.n_rays, generator(seed)
    factors = relaxations(relaxation, iterations, n_rays, random, multiplicative=True)
    turns = zip(visits(n_rays, order, random), factors, strict=False)
    sweep = multiplicative_sweep(problem, backend)

    def iterates(x: Tensor) -> Iterator[Tensor]:
        yield x
        for turn in turns:
            x = sweep(x, *turn, problem.support)
            yield x

    return iterate("mart", problem, iterates(x), iterations, callbacks, relaxation=relaxation, order=order)


def multiplicative_sweep(problem: Problem, backend: str | None) -> Sweep:
    """Return the sweep of MART."""
    # A reading of exactly zero would clear for good even the pixels that its ray only grazes. Those pixels feel
    # the size of this floor, so it is the same in every precision.
    least = torch.finfo(torch.float32).eps * problem.over_data(problem.by_slice(problem.b).amax(-1))
    targets = problem.b.maximum(least)
    return row_sweep(problem, targets, targets, backend, multiply=True)
