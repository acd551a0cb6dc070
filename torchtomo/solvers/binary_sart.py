"""SART cut at its mean: the baseline against which the particle methods were published."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..monitoring import Callbacks
from ..operators import LinearOperator
from .checks import Bounds
from .detours import beside_its_projector
from .levels import check_levels
from .loop import Segmented, iterate
from .problem import Problem
from .sart import sart_iterates


@beside_its_projector
def binary_sart(
    A: LinearOperator,
    b: Tensor,
    *,
    levels: Sequence[float] | Tensor = (0.0, 1.0),
    iterations: int = 10,
    relaxation: float = 1.9,
    x0: Tensor | None = None,
    bounds: Bounds | None = (0, None),
    support: Tensor | None = None,
    ignore: Tensor | None = None,
    seed: int = 0,
    callbacks: Callbacks = (),
    backend: str | None = None,
) -> Tensor:
    """Run `sart` in random order, clearing negative pixels after each view, and threshold the image at its mean.

    This is the baseline in section 4.1 of the paper on particle aggregation (see `part`). The paper also scales the
    image to the phantom's mass, which moves no pixel across the mean and so is left out. The mean is a poor threshold
    unless the object fills about half of the grid: to get a good image, use `dart`.

    Parameters
    ----------
    A, b, iterations, relaxation, x0, support, ignore, seed, callbacks, backend
        As for `sart`. Callbacks see the thresholded image.
    levels : (low, high)
        The attenuation per unit length of the pixels below the mean, and of the others.
    bounds : (low, high), optional
        For the grey image, after each view.

    Returns
    -------
    Tensor
        One of the levels in each pixel, ``(..., *A.image_shape)``, with the device and dtype of `b`.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(8) * torch.pi / 8, 12), tt.Grid((8, 8)))
    >>> triangle = torch.ones(8, 8).tril()
    >>> torch.equal(tt.binary_sart(A, A(triangle)), triangle)
    True
    """
    problem = Problem(A, b, x0, bounds, support, ignore)
    values = check_levels(levels, problem.b)
    if len(values) != 2:
        raise ValueError(f"binary_sart takes two levels, but there are {len(values)}. Use dart for more.")

    def threshold(x: Tensor) -> Segmented:
        mean = problem.over_image(problem.by_slice(x).mean(-1))
        return Segmented(problem.inside(torch.where((x >= mean) & (x > values[0]), values[1], values[0])), x)

    iterates = map(threshold, sart_iterates(problem, relaxation, None, "random", seed, backend))
    return iterate("binary_sart", problem, iterates, iterations, callbacks, levels=values, relaxation=relaxation)
