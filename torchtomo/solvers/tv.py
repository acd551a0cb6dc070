"""Least squares with a total-variation penalty."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..kernels import total_variation
from ..kernels.total_variation.reference import OVER_RELAXATION, Settings
from ..monitoring import Callbacks
from ..operators import LinearOperator
from .checks import Bounds, check_amounts, own_backend
from .detours import beside_its_projector
from .keeping import kept
from .loop import iterate
from .noise import median, roughness
from .problem import Problem, arranged_like, reciprocal

# Any positive steps converge. These did so fastest on phantoms from 8 and 40 views, with and without noise.
_EDGE_STEP = 3.0
_RAY_STEP = 3.0
_LEAST_NOISE = 0.01  # of the readings


@beside_its_projector
def tv(
    A: LinearOperator,
    b: Tensor,
    *,
    weight: float | Tensor | None = None,
    iterations: int = 300,
    ray_weights: Tensor | None = None,
    x0: Tensor | None = None,
    bounds: Bounds | None = (0, None),
    support: Tensor | None = None,
    ignore: Tensor | None = None,
    callbacks: Callbacks = (),
    backend: str | None = None,
) -> Tensor:
    """Reconstruct a piecewise flat image: minimise ``½ Σ ray_weights (A x - b)² + weight Σ |∇x|`` within the bounds.

    ``|∇x|`` is the Euclidean length of a pixel's differences from its neighbours below, to the right and, in a volume,
    in the next slice. Where a pixel's sides differ, each difference is divided by its side over their geometric mean.
    The method is that of Pock and Chambolle, "Diagonal preconditioning for first order primal-dual algorithms in convex
    optimization", over-relaxed. Gradients flow to `b`, `x0`, `weight` and `ray_weights`.

    Parameters
    ----------
    A, b, iterations, x0, support, ignore, callbacks
        As for `sirt`.
    weight : float or Tensor, optional
        The strength of the penalty, in units of length; one value, or one per slice. By default `tv_weight`.
    ray_weights : Tensor, optional
        Like `b`, the trust in each ray: ideally in proportion to the reciprocal of its variance.
    bounds : (low, high), optional
        As for `sirt`, but the image is kept non-negative by default. None lifts that.
    backend : {None, "torch", "numba", "triton"}
        For the penalty's step. When no gradient is needed, by default Numba on the CPU and Triton on a GPU.

    Returns
    -------
    Tensor
        Attenuation per unit length, ``(..., *A.image_shape)``, with the device and dtype of `b`.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(4) * torch.pi / 4, 24), tt.Grid((16, 16)))
    >>> square = torch.nn.functional.pad(torch.ones(8, 8), (4, 4, 4, 4))
    >>> torch.equal(tt.tv(A, A(square)).round(), square)
    True
    """
    problem = Problem(A, b, x0, bounds, support, ignore)
    weights = problem.ray_weights(ray_weights)
    if weight is None:
        weight = _default_weight(problem, weights)
    weight = check_amounts("weight", weight, problem.batch_shape, problem.b).expand(problem.batch_shape)
    return iterate("tv", problem, _iterates(problem, weight, weights, backend), iterations, callbacks, weight=weight)


def tv_weight(
    A: LinearOperator, b: Tensor, *, ray_weights: Tensor | None = None, ignore: Tensor | None = None
) -> Tensor:
    """Return the weight that `tv` uses by default, one for each slice.

    It is the size of the noise once that is projected back onto a pixel. The noise is estimated from neighbouring
    bins, and is taken to be at least 1% of the readings, since pixels never describe an object exactly. The weight
    thus follows the units of length, the scale of the data and the number of views.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(4) * torch.pi / 4, 24), tt.Grid((16, 16)))
    >>> b = A(torch.ones(16, 16))
    >>> smoother = tt.tv(A, b, weight=3 * tt.solvers.tv_weight(A, b))
    """
    problem = Problem(A, b, ignore=ignore)
    return _default_weight(problem, problem.ray_weights(ray_weights))


def _default_weight(problem: Problem, weights: Tensor) -> Tensor:
    b, used = problem.b, weights > 0
    count = problem.by_slice(used).sum(-1).clamp(min=1)
    noise = _LEAST_NOISE * torch.linalg.vector_norm(problem.by_slice(b * used), dim=-1) / count.sqrt()
    # Exact zeros are air that has been clipped, and say nothing of the noise.
    measured = median(problem.by_slice(roughness(b, used & (b != 0))), -1)
    noise = torch.maximum(noise, measured.nan_to_num(0))
    spread = problem.by_slice(problem.A.T(weights.where(kept(_coin_tosses, problem.A, b.device), -weights)))
    return noise * torch.linalg.vector_norm(spread, dim=-1) / math.sqrt(spread.shape[-1])


def _coin_tosses(A: LinearOperator, device: torch.device) -> Tensor:
    return torch.randint(2, A.data_shape, generator=torch.Generator().manual_seed(0), device="cpu").bool().to(device)


def _iterates(problem: Problem, weight: Tensor, weights: Tensor, backend: str | None) -> Iterator[Tensor]:
    A, dims = problem.A, len(problem.A.image_shape)
    rows, columns = problem.row_sums(), problem.column_sums().expand(problem.shape)

    # Convergence is fastest when each variable's step suits its size: the image's typical value for x, and `weight`
    # for the edge forces. The ray forces balance those, so their step follows too.
    seen = problem.by_slice(columns).sum(-1) * reciprocal(problem.by_slice(columns > 0).sum(-1).to(columns))
    trust = problem.by_slice(weights).mean(-1)
    edge_step = _EDGE_STEP * weight * reciprocal(problem.mean_value())
    least = 1e-3 * trust * problem.by_slice(rows.expand_as(problem.b)).amax(-1)
    ray_step = torch.maximum(_RAY_STEP * edge_step * reciprocal(seen), least)
    stiffness = 4 * sum(side**-2 for side in A._sides() or [1] * dims) * edge_step
    tau = problem.inside(reciprocal(problem.over_image(ray_step) * columns + problem.over_image(stiffness)))
    sigma = problem.over_data(ray_step) * reciprocal(rows)
    shrink = weights * reciprocal(weights + sigma)

    x = image = problem.arranged_start()
    backend = own_backend(backend, x, tau, sigma, shrink, problem.b)
    backend = backend if dims in (2, 3) else "torch"
    factors = problem.over_image(edge_step), problem.over_image(weight)
    settings = Settings(arranged_like(tau, x), *factors, problem.low, problem.high, A._sides())
    sigma, shrink = arranged_like(sigma, problem.b), arranged_like(shrink, problem.b)
    x, edges, rays = x.clone(), arranged_like(x.new_zeros(dims, *x.shape), x), torch.zeros_like(problem.b)
    projection = problem.project(image)
    while True:
        yield image
        image, x, edges = total_variation.step(x, edges, A.T(rays), settings, backend=backend)
        new = problem.project(image)
        rays = rays.lerp(shrink * rays.addcmul(sigma, 2 * new - projection - problem.b), OVER_RELAXATION)
        projection = projection.lerp(new, OVER_RELAXATION)
