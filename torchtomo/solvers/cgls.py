"""Conjugate gradients for least squares."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..monitoring import Callbacks
from ..operators import LinearOperator
from .checks import Bounds, check_amounts
from .detours import beside_its_projector
from .loop import iterate
from .problem import Problem, reciprocal


@beside_its_projector
def cgls(
    A: LinearOperator,
    b: Tensor,
    *,
    iterations: int = 20,
    damping: float | Tensor = 0.0,
    x0: Tensor | None = None,
    bounds: Bounds | None = None,
    support: Tensor | None = None,
    ignore: Tensor | None = None,
    callbacks: Callbacks = (),
) -> Tensor:
    """Minimise ``‖A x - b‖² + damping² ‖x‖²`` by conjugate gradients on the normal equations.

    It fits the data in far fewer iterations than `sirt`, and the noise soon after: stop early, or damp. Each slice has
    its own step lengths. Gradients flow to `b`, `x0` and `damping`.

    Parameters
    ----------
    A, b, iterations, x0, support, ignore, callbacks
        As for `sirt`.
    damping : float or Tensor
        Tikhonov's parameter, in units of length; one value, or one per slice.
    bounds : (low, high), optional
        Pixels that press against a bound are left out of the search, and a step is cut back to the box. That costs a
        third projection per iteration.

    Returns
    -------
    Tensor
        Attenuation per unit length, ``(..., *A.image_shape)``, with the device and dtype of `b`.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.MatrixOperator(torch.tensor([[1.0, 2.0], [1.0, -1.0]]), (2,), (2,))
    >>> tt.cgls(A, torch.tensor([5.0, 1.0]), iterations=2)
    tensor([2.3333, 1.3333])
    """
    problem = Problem(A, b, x0, bounds, support, ignore)
    damping = check_amounts("damping", damping, problem.batch_shape, problem.b)
    return iterate("cgls", problem, _iterates(problem, damping.square()), iterations, callbacks, damping=damping)


def _iterates(problem: Problem, penalty: Tensor) -> Iterator[Tensor]:
    A, image = problem.A, problem.over_image

    def dot(u: Tensor, v: Tensor) -> Tensor:
        return problem.by_slice(u * v).sum(-1)

    def line_search(direction: Tensor, descent: Tensor) -> tuple[Tensor, Tensor]:
        projection = problem.kept(A(direction))
        curvature = dot(projection, projection) + penalty * dot(direction, direction)
        return dot(descent, direction) * reciprocal(curvature), projection

    x = problem.start()
    residual = problem.residual(x)
    direction = previous = torch.zeros_like(x)
    unit = None
    while True:
        yield x
        descent = problem.inside(A.T(residual) - image(penalty) * x)
        if problem.is_bounded:
            free = ~((x <= problem.low) & (descent < 0) | (x >= problem.high) & (descent > 0))
            descent, direction = descent * free, direction * free
        # Directions are measured against the first, so that their squares are in range whatever the units.
        unit = image(reciprocal(problem.by_slice(descent.detach().abs()).amax(-1))) if unit is None else unit
        new = descent * unit
        # What is left after convergence is rounding error, and dividing by it would spoil the gradients.
        new = new * image(problem.by_slice(new.detach().abs()).amax(-1) > torch.finfo(x.dtype).eps)
        # Polak and Ribière's form is the usual one in exact arithmetic, and restarts by itself after a bound is hit.
        beta = (dot(new, new - previous) * reciprocal(dot(previous, previous))).clamp(min=0)
        direction, previous = new + image(beta) * direction, new
        length, projection = line_search(direction, descent)
        step = direction
        if problem.is_bounded:
            step = problem.constrain(x + image(length) * direction) - x
            length, projection = line_search(step, descent)
            length = length.clamp(0, 1)
        x, residual = problem.constrain(x + image(length) * step), residual - problem.over_data(length) * projection
