"""The simultaneous algebraic reconstruction technique."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..arguments import check_count
from ..geometry import Beam
from ..kernels.correction import correct
from ..monitoring import Callbacks
from ..operators import LinearOperator
from .checks import Bounds, check_relaxation, own_backend
from .detours import beside_its_projector
from .loop import iterate
from .problem import Problem, arranged_like, reciprocal
from .row_action import has_thin_rays, pixel_lines
from .subsets import Subset, split, subset_orders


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
    backend : {None, "torch", "numba", "triton"}
        When no gradient is needed, by default Numba on the CPU, where single views of the line and joseph models in 2D
        have a fused kernel, and Triton on a GPU, which updates the image in one pass between the operator's kernels.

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
    orders, x = subset_orders(A, count, order, seed), problem.arranged_start()
    R = arranged_like(relaxation * reciprocal(problem.row_sums()), problem.b)
    backend = own_backend(backend, x, R, problem.b)
    fused = _fused_sweep(problem, R) if x.is_cpu and backend in (None, "numba") and count == n_views else None
    parts = [] if fused else split(problem, count)
    for visit in orders:
        yield x
        x = fused(x, visit) if fused else _sweep(problem, x, R, parts, visit, backend)


def _sweep(
    problem: Problem, x: Tensor, R: Tensor, parts: list[Subset], visit: tuple[int, ...], backend: str | None
) -> Tensor:
    for index in visit:
        part = parts[index]
        correction = part.A.T((problem.b[part.views] - part.A(x)) * R[part.views])
        x = correct(x, correction, part.pixel_scale(), problem.support, problem.low, problem.high, backend=backend)
    return x


def _fused_sweep(problem: Problem, R: Tensor) -> Callable[[Tensor, tuple[int, ...]], Tensor] | None:
    """Return `_sweep` for single views as one kernel of the CPU, if that can walk these rays."""
    from ..kernels.view_sweep import cpu

    A, b = problem.A, problem.b
    if not (has_thin_rays(A) and isinstance(A.beam, Beam)):
        return None
    (rows, cols), lines = A.image_shape, pixel_lines(A.beam, A.grid)
    if not (walks := cpu.plan(lines, (rows, cols), A.grid.spacing, A.model == "joseph", R.detach().numpy().dtype)):
        return None
    free, used = problem.inside(b.new_ones(problem.shape, dtype=torch.bool)), problem.kept(torch.ones_like(b))
    limits = b.new_tensor([problem.low, problem.high, problem.negligible])
    return lambda x, visit: cpu.sweep(x, free, b, R.expand_as(b), used, walks, visit, limits)
