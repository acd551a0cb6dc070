"""The simultaneous algebraic reconstruction technique."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from ..arguments import check_count
from ..geometry import Beam
from ..kernels.solvers import views
from ..kernels.threads import run_tasks
from ..monitoring import Callbacks
from ..operators import LinearOperator
from .checks import Bounds, check_relaxation, use_numba
from .loop import iterate
from .placement import beside_its_projector
from .problem import Problem, reciprocal
from .row_action import has_thin_rays, pixel_lines
from .subsets import Subset, generator, split, visits


@beside_its_projector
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
    backend: str | None = None,
) -> Tensor:
    """Make the update of `sirt` for one view, or one subset of the views, after another.

    The method is from Andersen and Kak, "Simultaneous algebraic reconstruction technique (SART): a superior
    implementation of the ART algorithm". Gradients flow to `b`, `x0` and `relaxation`.

    Parameters
    ----------
    A, b, iterations, relaxation, x0, bounds, support, ignore, callbacks
        As for `sirt`. With many noisy views, a relaxation well below 1 gives a better image.
    subsets : int, optional
        Deal the views out to this many interleaved subsets. By default each view is one; 1 gives `sirt`, and is the
        default for a composed operator whose data are not views, such as ``A.T @ A``.
    order : {"cyclic", "random"}
        The subsets in turn, or shuffled for each iteration, which converges much faster on many views.
    seed : int
        For the random order, which all slices share.
    backend : {None, "torch", "numba"}
        In 2D, single views of the line and joseph models have a fused kernel, the default on the CPU when no gradient
        is needed. All else goes through the operator.

    Returns
    -------
    Tensor
        Attenuation per unit length, ``(..., *A.image_shape)``, with the device and dtype of `b`.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(8) * torch.pi / 8, 12), tt.Grid((8, 8)))
    >>> tt.sart(A, A(torch.full((8, 8), 0.5)), order="random").mean()
    tensor(0.5000)
    """
    problem = Problem(A, b, x0, bounds, support, ignore)
    iterates = sart_iterates(problem, relaxation, subsets, order, seed, backend)
    return iterate(
        "sart", problem, iterates, iterations, callbacks, relaxation=relaxation, subsets=subsets, order=order
    )


def sart_iterates(
    problem: Problem, relaxation: float | Tensor, subsets: int | None, order: str, seed: int, backend: str | None
) -> Iterator[Tensor]:
    check_relaxation(relaxation)
    A, n_views = problem.A, problem.A.n_views
    # Subsets that each see only a part of the image can make the method diverge.
    default = n_views if A._splits_into_views() else 1
    count = default if subsets is None else check_count("subsets", subsets)
    orders = visits(count, order, generator(seed))
    R, x, walks = relaxation * reciprocal(problem.row_sums()), problem.start(), None
    if use_numba(backend, x, R, problem.b) and count == n_views and has_thin_rays(A) and isinstance(A.beam, Beam):
        (rows, cols), lines, dtype = A.image_shape, pixel_lines(A.beam, A.grid), R.detach().numpy().dtype
        walks = views.plan(lines, (rows, cols), A.grid.spacing, A.model == "joseph", dtype)
    parts = [] if walks else split(problem, count)
    for visit in orders:
        yield x
        x = _fused_sweep(problem, x, R, walks, visit) if walks else _sweep(problem, x, R, parts, visit)


def _sweep(problem: Problem, x: Tensor, R: Tensor, parts: list[Subset], visit: Tensor) -> Tensor:
    for part in (parts[index] for index in visit.tolist()):
        correction = part.A.T(R[part.views] * (problem.b[part.views] - part.A(x)))
        x = problem.constrain(torch.addcmul(x, part.pixel_scale(), correction))
    return x


def _fused_sweep(problem: Problem, x: Tensor, R: Tensor, walks: views.Walks, visit: Tensor) -> Tensor:
    """Do `_sweep` for single views in one kernel, with a slice to a task."""
    x, b = x.detach().clone(), problem.b
    free, used = problem.inside(torch.ones_like(x, dtype=torch.bool)), problem.kept(torch.ones_like(b))
    arrays = [t.detach().reshape(-1, *t.shape[-2:]).contiguous().numpy() for t in (x, free, b, R.expand_as(b), used)]
    limits = b.new_tensor([problem.low, problem.high, problem.negligible]).numpy()
    sweep = partial(views.sweep, walks=walks, order=visit.numpy(), limits=limits)
    run_tasks(lambda i: sweep(*(array[i] for array in arrays)), len(arrays[0]))
    return x
