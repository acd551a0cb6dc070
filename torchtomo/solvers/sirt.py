"""The simultaneous iterative reconstruction technique."""

from collections.abc import Iterator

from torch import Tensor

from ..kernels.correction import correct
from ..monitoring import Callbacks
from ..operators import LinearOperator
from .checks import Bounds, check_relaxation, own_backend
from .detours import beside_its_projector
from .loop import iterate
from .problem import Problem, arranged_like, reciprocal


@beside_its_projector
def sirt(
    A: LinearOperator,
    b: Tensor,
    *,
    iterations: int = 100,
    relaxation: float | Tensor = 1.0,
    x0: Tensor | None = None,
    bounds: Bounds | None = None,
    support: Tensor | None = None,
    ignore: Tensor | None = None,
    callbacks: Callbacks = (),
) -> Tensor:
    """Reconstruct with the simultaneous iterative reconstruction technique.

    Each iteration is ``x += relaxation * C Aᵀ R (b - A x)``, where ``R`` and ``C`` hold the reciprocal row and
    column sums of ``|A|``. Gradients flow to `b`, `x0` and `relaxation`.

    Parameters
    ----------
    A : LinearOperator
        A `Projector`, a `MatrixOperator`, or any operator composed of them.
    b : Tensor
        Line integrals, ``(..., views, bins)``, or ``(..., detector rows, views, bins)`` of a 3D beam. Leading
        dimensions are a batch of independent images.
    iterations : int
        Each uses every ray once.
    relaxation : float
        Strictly between 0 and 2.
    x0 : Tensor, optional
        The start, ``(..., *A.image_shape)`` or anything that broadcasts to it. Zero by default.
    bounds : (low, high), optional
        The image is clipped to these after each update. Either may be None.
    support : bool Tensor, optional
        Like the image, True where the object may be. The result is zero elsewhere.
    ignore : bool Tensor, optional
        Like `b`, True for rays to leave out. They may hold NaN.
    callbacks : sequence of callables
        Each sees a `Step` after every iteration, with the scalar "residual", ``‖b - A x‖ / ‖b‖``.

    Returns
    -------
    Tensor
        Attenuation per unit length, ``(..., *A.image_shape)``, with the device and dtype of `b`.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(8) * torch.pi / 8, 12), tt.Grid((8, 8)))
    >>> tt.sirt(A, A(torch.full((8, 8), 0.5)), bounds=(0, None)).mean()
    tensor(0.5000)
    """
    check_relaxation(relaxation)
    problem = Problem(A, b, x0, bounds, support, ignore)
    iterates = sirt_iterates(problem, relaxation)
    return iterate("sirt", problem, iterates, iterations, callbacks, relaxation=relaxation)


def sirt_iterates(problem: Problem, relaxation: float | Tensor) -> Iterator[Tensor]:
    x = problem.arranged_start()
    R = arranged_like(reciprocal(problem.row_sums()), problem.b)
    C = arranged_like(relaxation * reciprocal(problem.column_sums()), x)
    backend = own_backend(None, x, problem.b, R, C)
    while True:
        yield x
        correction = problem.A.T(problem.residual(x) * R)
        x = correct(x, correction, C, problem.support, problem.low, problem.high, backend=backend)
