"""The simultaneous algebraic reconstruction technique."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..monitoring import Callbacks
from ..operators import LinearOperator
from .checks import Bounds, check_relaxation
from .loop import iterate
from .problem import Problem, reciprocal
from .subsets import generator, split, visits


def sart(
    A: LinearOperator,
    b: Tensor,
    *,
    iterations: int = 10,
    relaxation: float | Tensor = 1.0,
    subsets: int | None = None,
    order: str = "cyclic",
    x0: Tensor | None = None,
    bounds: Bounds | None = None,
    support: Tensor | None = None,
    ignore: Tensor | None = None,
    seed: int = 0,
    callbacks: Callbacks = (),
) -> Tensor:
    """Make the update of `sirt` for one view, or one subset of the views, after another.

    The method is from Andersen and Kak, "Simultaneous algebraic reconstruction technique (SART): a superior
    implementation of the ART algorithm". Gradients flow to `b`, `x0` and `relaxation`.

    Parameters
    ----------
    A, b, iterations, relaxation, x0, bounds, support, ignore, callbacks
        As for `sirt`. With many noisy views, a relaxation well below 1 gives a better image.
    subsets : int, optional
        Deal the views out to this many interleaved subsets. By default each view is one; 1 gives `sirt`.
    order : {"cyclic", "random"}
        The subsets in turn, or shuffled for each iteration, which converges much faster on many views.
    seed : int
        For the random order, which all slices share.

    Returns
    -------
    Tensor
        Attenuation per unit length, ``(..., rows, cols)``, with the device and dtype of `b`.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(8) * torch.pi / 8, 12), tt.Grid((8, 8)))
    >>> tt.sart(A, A(torch.full((8, 8), 0.5)), order="random").mean()
    tensor(0.5000)
    """
    problem = Problem(A, b, x0, bounds, support, ignore)
    iterates = sart_iterates(problem, relaxation, subsets, order, seed)
    return iterate(
        "sart", problem, iterates, iterations, callbacks, relaxation=relaxation, subsets=subsets, order=order
    )


def sart_iterates(
    problem: Problem, relaxation: float | Tensor, subsets: int | None, order: str, seed: int
) -> Iterator[Tensor]:
    check_relaxation(relaxation)
    parts = split(problem, problem.A.data_shape[0] if subsets is None else subsets)
    orders = visits(len(parts), order, generator(seed))
    R, x = relaxation * reciprocal(problem.row_sums()), problem.start()
    while True:
        yield x
        for part in (parts[index] for index in next(orders).tolist()):
            correction = part.A.T(R[part.views] * (problem.b[part.views] - part.A(x)))
            x = problem.constrain(torch.addcmul(x, part.pixel_scale(), correction))
