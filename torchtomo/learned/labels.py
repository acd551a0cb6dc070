"""Per-pixel label energies from a shape prior."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..arguments import check_count
from ..operators import Projector
from ..solvers.checks import check_amounts
from ..solvers.levels import check_levels
from ..solvers.problem import Problem
from .belief import Belief
from .calling import Prior, resolve

_LEAST_PROBABILITY = 1e-4


@torch.no_grad()
def label_energies(
    A: Projector,
    b: Tensor,
    *,
    levels: Sequence[float] | Tensor = (0.0, 1.0),
    prior: Prior = "learned",
    noise: float | Tensor = 0.0,
    iterations: int = 24,
    support: Tensor | None = None,
    ignore: Tensor | None = None,
) -> Tensor:
    """Return a network's energy for each label at each pixel, for ``gibbs(label_energies=...)``.

    In each iteration the readings correct the current estimate, and the network turns that into probabilities. No
    energy exceeds about 9, so readings that contradict the network still prevail in `gibbs`. The shipped priors
    know slices of objects about 70 to 130 pixels wide, volumes of about 50 to 64, and bins about as wide as pixels;
    `reconstruct` rescales a scan to that. In a volume, read (slices, rows, cols) for (rows, cols) below.

    Parameters
    ----------
    A : Projector
    b : Tensor, ``(..., *A.data_shape)``
    levels : sequence of float
        The attenuation of each material, ascending.
    prior : "learned", path or callable
        The shipped weights, a file for `load_prior`, or a function from features (batch, 13, rows, cols) to log-odds
        (batch, 1, rows, cols). It sees one binary image for each gap between levels: "denser than this gap".
        Channel 0 is the estimate that fits the readings, with values near 0 and 1, and is all that a simple prior
        needs. Then come the last probabilities, the first estimate, the support, the readings' correction of each pixel
        and its running mean. The last seven are constants for the views' directions and number, the noise and the
        round.
    noise : float or Tensor
        The standard deviation of a reading.
    iterations : int
    support : bool Tensor, ``(..., rows, cols)``, optional
        A round outline of the object, at most a pixel or two too wide. Outside it is the lowest level.
    ignore : bool Tensor, like `b`, optional
        Rays to leave out.

    Returns
    -------
    Tensor, ``(..., levels, rows, cols)``
        Negative logarithms of probabilities.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(4) * torch.pi / 4, 64), tt.Grid((64, 64)))
    >>> energies = label_energies(A, tt.simulation.disc(25.0).project(A.beam), iterations=5)
    >>> energies.argmin(0)[32, ::8].tolist()
    [0, 1, 1, 1, 1, 1, 1, 1]
    """
    if not isinstance(A, Projector):
        raise TypeError(f"a shape prior needs the views' directions, so A must be a Projector, not {type(A).__name__}.")
    problem = Problem(A, b, support=support, ignore=ignore)
    b, network = problem.b, resolve(prior, "shapes", problem.b, A.grid.ndim)
    noise = check_amounts("noise", noise, b.shape, b).expand_as(b)
    noise = noise if problem.ignore is None else noise.masked_fill(problem.ignore, torch.inf)
    outline = problem.inside(b.new_ones(problem.shape)).reshape(-1, *A.image_shape)
    b, noise = (values.reshape(-1, *A.data_shape) for values in (b, noise))
    belief = Belief(A, b, noise, check_levels(levels).tolist(), outline)
    for _ in range(check_count("iterations", iterations)):
        belief.revise(network(belief.features()))
    found = energies(belief.probabilities)
    return found.reshape(*problem.batch_shape, *found.shape[1:]).to(problem.result_dtype)


def energies(layers: Tensor) -> Tensor:
    """Turn the probabilities of lying above each gap, (images, gaps, *shape), into the energy of each label."""
    ordered = layers.sort(dim=1, descending=True).values
    above = torch.cat([torch.ones_like(layers[:, :1]), ordered, torch.zeros_like(layers[:, :1])], dim=1)
    return -(-above.diff(dim=1)).clamp(min=_LEAST_PROBABILITY).log().log_softmax(1)
