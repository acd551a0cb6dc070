"""The algebraic reconstruction technique: Kaczmarz's method."""

from collections.abc import Iterator

from torch import Tensor

from ..arguments import check_choice, check_count
from ..monitoring import Callbacks
from ..operators import LinearOperator
from .checks import Bounds, check_amounts
from .loop import iterate
from .problem import Problem
from .relaxation import Relaxation, relaxations
from .row_action import ray_by_ray, row_sweep
from .subsets import generator, visits


@ray_by_ray
def art(
    A: LinearOperator,
    b: Tensor,
    *,
    iterations: int = 10,
    relaxation: Relaxation = 1.0,
    order: str = "cyclic",
    slab: float | Tensor = 0.0,
    x0: Tensor | None = None,
    bounds: Bounds | None = None,
    support: Tensor | None = None,
    ignore: Tensor | None = None,
    seed: int = 0,
    callbacks: Callbacks = (),
    report: str = "iteration",
    backend: str | None = None,
) -> Tensor:
    """Project the image onto one ray's equation after another: ``x += relaxation * (bᵢ - aᵢ·x) / (aᵢ·aᵢ) * aᵢ``.

    If the system has solutions, this converges to the one nearest to `x0`. If not, as with noise, it ends in a cycle,
    which a small or falling `relaxation` or a `slab` shrinks. The variants are those of Feeman, "The ART of
    tomography". Gradients flow to `b`, `x0`, `relaxation` and `slab`, through the slow plain-torch form.

    Parameters
    ----------
    A, b, iterations, x0, support, ignore, callbacks
        As for `sirt`.
    relaxation : float, sequence, callable or torch.distributions.Distribution
        Strictly between 0 and 2: a constant; one value for each iteration; a function of the iteration, counted from
        1; or a distribution such as ``Uniform(0.5, 1.5)``, from which each ray draws anew.
    order : {"cyclic", "random"}
        The rays as they lie in `b`, or shuffled for each iteration, which converges much faster on many views.
    slab : float or Tensor
        Project onto ``|aᵢ·x - bᵢ| ≤ slab`` instead. In the units of `b`; one value, or one for each ray.
    bounds : (low, high), optional
        The image is clipped to these after each ray.
    seed : int
        For the random order and relaxation, which all slices share.
    report : {"iteration", "ray"}
        What callbacks see as one step. With "ray", ``History(images=True)`` keeps every iterate.
    backend : {None, "torch", "numba"}
        By default Numba on the CPU when no gradient is needed. It stores no matrix for a `Projector` of the line or
        joseph model, so it also serves large volumes. Data on another device go to the CPU and back, except that
        a GPU sweeps 16 slices for each core or more by itself.

    Returns
    -------
    Tensor
        Attenuation per unit length, ``(..., *A.image_shape)``, with the device and dtype of `b`.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.MatrixOperator([[1, 2], [1, -1]])
    >>> tt.art(A, torch.tensor([5.0, 1.0]))
    tensor([2.3333, 1.3333])
    """
    check_choice("report", report, ("iteration", "ray"))
    problem = Problem(A, b, x0, bounds, support, ignore)
    x, slab = problem.start(), check_amounts("slab", slab, problem.b.shape, problem.b)
    n_rays, random = problem.n_rays, generator(seed)
    turns = zip(visits(n_rays, order, random), relaxations(relaxation, iterations, n_rays, random), strict=False)
    sweep = row_sweep(problem, problem.b - slab, problem.b + slab, backend, multiply=False)
    rays_per_step = 1 if report == "ray" else n_rays

    def iterates(x: Tensor) -> Iterator[Tensor]:
        yield x
        for rays, factors in turns:
            for part in zip(rays.split(rays_per_step), factors.split(rays_per_step), strict=True):
                x = sweep(x, *part, problem.support)
                yield x

    steps = check_count("iterations", iterations, least=0) * (n_rays // rays_per_step)
    return iterate("art", problem, iterates(x), steps, callbacks, relaxation=relaxation, order=order, slab=slab)
