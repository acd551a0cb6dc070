"""The discrete algebraic reconstruction technique."""

from collections.abc import Iterator, Sequence
from itertools import count

import torch
from torch import Tensor

from ..arguments import check_count, check_number
from ..devices import uploaded
from ..kernels.differences import diffuse
from ..monitoring import Callbacks
from ..operators import LinearOperator
from .checks import Bounds
from .detours import beside_its_projector
from .levels import WIDEST_BLUR, check_levels, extremes, level_bounds, nearest_label
from .loop import Segmented, iterate
from .problem import Problem, reciprocal
from .subsets import generator

_FIRST_STEPS = 50  # on all pixels, for the start
_SUSPECT = 0.7  # a pixel is freed if the misfit's gradient there is this share of the largest
# Of the least contrast. A plain blur would leave a seam of some middle level along every high edge.
_STEEPEST = 0.15
_EXACT = 1e-3  # a misfit below this many wrong pixels is rounding error


@torch.no_grad()
@beside_its_projector
def dart(
    A: LinearOperator,
    b: Tensor,
    *,
    levels: Sequence[float] | Tensor = (0.0, 1.0),
    iterations: int = 100,
    sweeps: int = 10,
    smoothing: float = 0.7,
    free_fraction: float = 0.1,
    x0: Tensor | None = None,
    bounds: Bounds | None = None,
    support: Tensor | None = None,
    ignore: Tensor | None = None,
    seed: int = 0,
    callbacks: Callbacks = (),
) -> Tensor:
    """Reconstruct an object of known materials: segment, fix the pixels inside each region, and solve for the rest.

    The method is from Batenburg and Sijbers, "DART: a fast heuristic algebraic reconstruction algorithm for discrete
    tomography". The free pixels are those on a boundary, those where the misfit's gradient is largest, and some at
    random. The smoothing spares edges and fades with the misfit, so it calms noise but does not stand in the way of an
    exact image. The run ends early once every slice fits its data exactly.

    Parameters
    ----------
    A, b, support, ignore
        As for `sirt`.
    levels : sequence of float
        The attenuation per unit length of each material, air included, in increasing order.
    iterations : int
        Each segments the image once.
    sweeps : int
        Steps of accelerated SIRT on the free pixels in each iteration. Each uses every ray once.
    smoothing : float
        The greatest standard deviation, in pixels, of the blur that free pixels get before each sweep.
    free_fraction : float
        The chance that any pixel is freed, which lets new holes and islands appear.
    x0 : Tensor, optional
        A grey image to start from, such as that of `tv`. By default one is made by accelerated SIRT.
    bounds : (low, high), optional
        For the grey image, which always stays between the first and the last level.
    seed : int
        For the pixels freed at random, which all slices share.
    callbacks : sequence of callables
        As for `sirt`. They see the segmented image, and the snapshot "grey".

    Returns
    -------
    Tensor
        One of the levels in each pixel, ``(..., *A.image_shape)``, with the device and dtype of `b`.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(6) * torch.pi / 6, 48), tt.Grid((32, 32)))
    >>> truth = tt.simulation.crescent(14.0, hollow=0.5).image(A.grid)
    >>> torch.equal(tt.dart(A, A(truth), levels=[0, 0.5, 1]), truth)
    True
    """
    problem = Problem(A, b, x0, bounds, support, ignore)
    values = check_levels(levels, problem.b)
    sweeps, smoothing = check_count("sweeps", sweeps), check_number("smoothing", smoothing, WIDEST_BLUR)
    free_fraction = check_number("free_fraction", free_fraction, 1)
    iterates = _iterates(problem, values, sweeps, smoothing, free_fraction, generator(seed))
    settings = {"levels": values, "sweeps": sweeps, "smoothing": smoothing, "free_fraction": free_fraction}
    return iterate("dart", problem, iterates, iterations, callbacks, **settings)


def _iterates(
    problem: Problem, levels: Tensor, sweeps: int, smoothing: float, free_fraction: float, random: torch.Generator
) -> Iterator[Segmented]:
    A, dims = problem.A, len(problem.A.image_shape)
    C, (low, high) = reciprocal(problem.column_sums()), level_bounds(problem, levels)
    contrast = float(levels.diff().min())

    def solve(x: Tensor, free: Tensor, steps: int, width: float, share: Tensor | float) -> Tensor:
        R, ahead = reciprocal(problem.kept(problem.magnitudes(free.to(x)))), x
        for step in range(steps):
            ahead = diffuse(ahead, dims, width, share, _STEEPEST * contrast, A._sides())
            ahead = torch.where(free, ahead, x)
            new = torch.where(free, ahead.addcmul(C, A.T(R * problem.residual(ahead))).clamp(low, high), x)
            x, ahead = new, new.lerp(x, -step / (step + 3))  # Nesterov's momentum
        return x

    def total(values: Tensor) -> Tensor:
        return problem.over_image(problem.by_slice(values).sum(-1))

    x = problem.start()
    everywhere = problem.inside(torch.ones_like(x, dtype=torch.bool))
    if problem.x0 is None:
        x = solve(x, everywhere, _FIRST_STEPS, 0, 0)
    # Wrong pixels add to the squared misfit almost independently, as random signs do on average.
    signs = (torch.randint(2, A.image_shape, generator=random, device="cpu") * 2 - 1).to(x) * everywhere
    per_pixel = total(problem.project(signs).square()) / total(everywhere).clamp(min=1)

    for iteration in count():
        labels = nearest_label(x, levels)
        image = problem.inside(levels[labels])
        yield Segmented(image, x)
        misfit = problem.residual(image) / contrast
        wrong = total(misfit.square()) * reciprocal(per_pixel)
        # An exact slice no longer changes. Another device goes on all the same, since asking would make it wait.
        if iteration and x.is_cpu and (wrong < _EXACT).all():
            return
        edges, descent = torch.ne(*extremes(image, dims)), problem.inside(A.T(misfit))
        gain = torch.where(torch.where(descent > 0, labels < len(levels) - 1, labels > 0), descent.abs(), 0)
        suspects = gain > _SUSPECT * problem.over_image(problem.by_slice(gain).amax(-1))
        chosen = uploaded(torch.rand(A.image_shape, generator=random, device="cpu") < free_fraction, x.device)
        free = (edges | suspects | chosen) & everywhere & (wrong >= _EXACT)
        share = (wrong / total(edges).clamp(min=1)).clamp(max=1)
        x = solve(torch.where(free, x, image), free, sweeps, smoothing, share)
