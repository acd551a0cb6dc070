"""Move an image towards the readings, differentiably and in constant memory."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..arguments import as_tensor, check_count
from ..operators import LinearOperator
from ..solvers.checks import check_amounts, check_fits
from ..solvers.problem import Problem
from .conjugate_gradients import conjugate_gradients


def data_consistency(
    A: LinearOperator,
    b: Tensor,
    image: Tensor,
    *,
    weight: float | Tensor,
    iterations: int = 20,
    ray_weights: Tensor | None = None,
    x0: Tensor | None = None,
    ignore: Tensor | None = None,
) -> Tensor:
    """Return the ``x`` that minimises ``Σ ray_weights (A x - b)² + weight Σ (x - image)²``, by conjugate gradients.

    Gradients reach `b`, `image`, `weight`, `ray_weights` and a learnable geometry. They are those of the exact minimum,
    found by solving the same system again, so no iterate is kept and memory does not grow with `iterations`.

    Parameters
    ----------
    A, b, ignore
        As for `sirt`.
    image : Tensor, ``(..., *A.image_shape)``
        What a prior proposes.
    weight : float or Tensor
        The trust in `image`, positive and in length squared; one value, or one per slice.
    iterations : int
        Of each solve, forward and backward.
    ray_weights : Tensor, like `b`, optional
        The trust in each ray.
    x0 : Tensor, optional
        Where the search starts. By default at `image`.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.MatrixOperator(torch.ones(1, 2), (1, 2), (1, 1))
    >>> data_consistency(A, torch.tensor([[3.0]]), torch.zeros(1, 2), weight=1.0)
    tensor([[1., 1.]])
    """
    problem, iterations = Problem(A, b, x0, ignore=ignore), check_count("iterations", iterations)
    image = check_fits("image", as_tensor(image, problem.b), problem.shape).expand(problem.shape)
    weight = check_amounts("weight", weight, problem.batch_shape, problem.b).expand(problem.batch_shape)
    if not weight.all():
        raise ValueError("weight must be positive: without it, few views leave the image undecided.")
    weight, weights = problem.over_image(weight), problem.ray_weights(ray_weights)

    def solve(right: Tensor) -> Tensor:
        return conjugate_gradients(lambda x: A.T(weights * A(x)) + weight * x, right, len(A.image_shape), iterations)

    def descent(x: Tensor) -> Tensor:
        return A.T(weights * (problem.b - A(x))) + weight * (image - x)

    with torch.no_grad():
        x = image if problem.x0 is None else problem.start()
        x = x + solve(descent(x))
    return (_Root.apply(descent(x), x, solve) if torch.is_grad_enabled() else x).to(problem.result_dtype)


class _Root(torch.autograd.Function):
    """The root `x` of `descent`. By the implicit function theorem, it moves by ``solve`` of any change in that."""

    @staticmethod
    def forward(ctx: Any, descent: Tensor, x: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.solve(gradient), None, None
