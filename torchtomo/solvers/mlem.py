"""Maximum-likelihood expectation maximisation."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..monitoring import Callbacks
from ..operators import LinearOperator
from .checks import Bounds
from .detours import beside_its_projector
from .loop import iterate
from .problem import Problem, reciprocal
from .subsets import Subset, split


@beside_its_projector
def mlem(
    A: LinearOperator,
    b: Tensor,
    *,
    iterations: int = 50,
    subsets: int = 1,
    x0: Tensor | None = None,
    bounds: Bounds | None = None,
    support: Tensor | None = None,
    ignore: Tensor | None = None,
    callbacks: Callbacks = (),
) -> Tensor:
    """Reconstruct with ``x *= Aᵀ(b / A x) / Aᵀ1``, which maximises the likelihood of Poisson-distributed `b`.

    The method is from Shepp and Vardi, "Maximum likelihood reconstruction for emission tomography". It keeps the image
    non-negative and clears the air quickly. Gradients flow to `b` and `x0`.

    Parameters
    ----------
    A, iterations, bounds, support, ignore, callbacks
        As for `sirt`.
    b : Tensor
        Line integrals, ``(..., views, bins)``, none of them negative.
    subsets : int
        Update after each of this many interleaved subsets of the views (OSEM), which is about as many times faster.
    x0 : Tensor, optional
        Not negative; a pixel that starts at zero stays there. By default flat, with the mass that the data show.

    Returns
    -------
    Tensor
        Attenuation per unit length, ``(..., *A.image_shape)``, with the device and dtype of `b`.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.MatrixOperator(torch.tensor([[1.0, 1.0], [0.0, 1.0]]), (2,), (2,))
    >>> tt.mlem(A, torch.tensor([3.0, 2.0]), iterations=100)
    tensor([1.0000, 2.0000])
    """
    problem = Problem(A, b, x0, bounds, support, ignore)
    x = problem.positive_start("mlem")
    return iterate(
        "mlem", problem, _iterates(problem, x, split(problem, subsets)), iterations, callbacks, subsets=subsets
    )


def _iterates(problem: Problem, x: Tensor, subsets: list[Subset]) -> Iterator[Tensor]:
    # A ray whose pixels have all but died would give a ratio, and a gradient, that overflows.
    floor = problem.b.detach() * torch.finfo(x.dtype).eps
    while True:
        yield x
        for subset in subsets:
            projection = problem.project(x) if len(subsets) == 1 else subset.A(x)
            ratio = problem.b[subset.views] * reciprocal(projection.maximum(floor[subset.views]))
            scale = subset.pixel_scale()
            x = problem.constrain(x * torch.where(scale > 0, scale * subset.A.T(ratio), 1))
