"""MART with a priori knowledge of the materials."""

import math
from collections.abc import Iterator, Sequence
from itertools import count

import torch
from torch import Tensor

from ..arguments import check_count, check_number
from ..kernels.differences import diffuse
from ..monitoring import Callbacks
from ..operators import LinearOperator
from .checks import Bounds, check_amounts, check_relaxation
from .levels import WIDEST_BLUR, check_levels, extremes, level_bounds, nearest_label
from .loop import Segmented, iterate
from .mart import multiplicative_sweep
from .problem import Problem, reciprocal
from .row_action import ray_by_ray
from .tangents import blur_along, tangents

_FLOOR = 1e-4  # of the second level: a pixel at zero could never be multiplied back up
_UNDECIDED = -1
_RENEWAL = 5  # iterations for which the directions of the edges are kept


@torch.no_grad()
@ray_by_ray
def mart_ap(
    A: LinearOperator,
    b: Tensor,
    *,
    levels: Sequence[float] | Tensor = (0.0, 1.0),
    spread: float | Sequence[float] | Tensor = 0.0,
    iterations: int = 100,
    sweeps: int = 1,
    relaxation: float = 1.0,
    smoothing: float = 1.0,
    along_edges: float = 0.0,
    tolerance: float = 0.1,
    x0: Tensor | None = None,
    bounds: Bounds | None = None,
    support: Tensor | None = None,
    ignore: Tensor | None = None,
    callbacks: Callbacks = (),
    backend: str | None = None,
) -> Tensor:
    """Reconstruct an object of known materials by `mart`, masking each pixel that comes close to one of them.

    The method is from Konovalov and Vlasov, "Spatial resolution analysis for few-views discrete tomography based on
    MART-AP algorithm". An iteration corrects each material's masked pixels as one cluster and the undecided pixels one
    by one, blurs the image, and draws the mask anew. A slice is finished when its mask stops changing.

    Parameters
    ----------
    A, b, x0, support, ignore, backend
        As for `mart`: nothing may be negative.
    levels : sequence of float
        The attenuation per unit length of each material, air included, in increasing order.
    spread : float or sequence of float
        How far a material's value may lie on either side of its level, as with a polychromatic beam; one value, or
        one for each level. The ranges must not overlap.
    iterations : int
        The most that are done.
    sweeps : int
        Sweeps of MART in each iteration. Each uses every ray once.
    relaxation : float
        Above 0 and at most 1. Lower it for noisy data.
    smoothing : float
        The standard deviation of the blur, in pixels. Only the blur lets a pixel leave its cluster.
    along_edges : float
        That of a further blur, which follows the edges and so keeps thin gaps open. It is not in the paper. Try 4, with
        no `smoothing` and 4 `sweeps`, for smooth shapes some hundreds of pixels wide. It rounds corners.
    tolerance : float
        A pixel is masked when it is within this share of the way from a material's value to the next. At most 0.5.
    bounds : (low, high), optional
        For the grey image, which always stays within the ranges of the first and the last level.
    callbacks : sequence of callables
        As for `sirt`. They see the segmented image, and the snapshot "grey", in which undecided pixels keep their
        values.

    Returns
    -------
    Tensor
        The nearest material's value in each pixel, ``(..., *A.image_shape)``, with the device and dtype of `b`.
        Without a `spread` those values are the levels.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(6) * torch.pi / 6, 48), tt.Grid((32, 32)))
    >>> b = A(tt.simulation.disc(12.0, 0.42).image(A.grid))
    >>> tt.mart_ap(A, b, levels=[0, 0.42]).unique()
    tensor([0.0000, 0.4200])
    """
    problem = Problem(A, b, x0, bounds, support, ignore)
    values = check_levels(levels, problem.b)
    if values[0] < 0:
        raise ValueError(f"mart_ap multiplies, so no level may be negative, but the first is {values[0]:g}. Use dart.")
    spread = check_amounts("spread", spread, values.shape, values)
    ranges = torch.stack([(values - spread).clamp(min=0), values + spread])
    if (ranges[0, 1:] <= ranges[1, :-1]).any():
        raise ValueError("the ranges levels ± spread overlap, so their materials cannot be told apart. Narrow spread.")
    check_relaxation(relaxation, multiplicative=True)
    sweeps, tolerance = check_count("sweeps", sweeps), check_number("tolerance", tolerance, 0.5)
    smoothing = check_number("smoothing", smoothing, WIDEST_BLUR)
    if (along_edges := check_number("along_edges", along_edges, WIDEST_BLUR)) and len(A.image_shape) not in (2, 3):
        raise ValueError(f"along_edges needs images or volumes, but these have shape {A.image_shape}.")
    problem.low, problem.high = level_bounds(problem, ranges.flatten())
    problem.low, problem.is_bounded = max(problem.low, _FLOOR * min(float(values[1]), problem.high)), True

    x = problem.positive_start("mart_ap")
    sweep, dims = multiplicative_sweep(problem, backend), len(A.image_shape)
    rays, factors = (
        torch.arange(problem.n_rays, device="cpu"),
        torch.full((problem.n_rays,), float(relaxation), dtype=torch.float64, device="cpu"),
    )

    def iterates(x: Tensor) -> Iterator[Segmented]:
        clusters = values.expand(*problem.batch_shape, -1)
        mask = torch.full_like(x, _UNDECIDED, dtype=torch.long)
        running = torch.ones(problem.batch_shape, dtype=torch.bool, device=x.device)
        state = Segmented(_segment(problem, x, clusters, tolerance, smoothing)[0], x)
        yield state
        has_spread = bool(spread.any())
        for done in count():
            if x.is_cpu and not running.any():  # asking would make another device wait, and what has ended stays
                return
            for _ in range(sweeps):
                if has_spread:
                    clusters = (clusters * _cluster_factors(problem, x, mask, len(values)) ** relaxation).clamp(*ranges)
                    x = torch.where(mask == _UNDECIDED, x, problem.constrain(_look_up(problem, clusters, mask)))
                x = sweep(x, rays, factors, problem.inside(mask == _UNDECIDED))
            if along_edges:
                if done % _RENEWAL == 0:
                    directions = tangents(x, dims, along_edges)
                x = blur_along(x, directions, along_edges)
            x = diffuse(x, dims, smoothing, sides=A._sides())
            image, new_mask = _segment(problem, x, clusters, tolerance, smoothing)
            x = problem.constrain(torch.where(new_mask == _UNDECIDED, x, image))
            going = problem.over_image(running)
            state = Segmented(torch.where(going, image, state.image), torch.where(going, x, state.grey))
            yield state
            # A mask that is still empty has not begun to change.
            changed, empty = problem.by_slice(new_mask != mask), problem.by_slice(new_mask == _UNDECIDED)
            running, mask = running & (changed.any(-1) | empty.all(-1)), new_mask

    settings = {"levels": values, "spread": spread, "sweeps": sweeps, "smoothing": smoothing, "tolerance": tolerance}
    settings |= {"along_edges": along_edges} if along_edges else {}
    return iterate("mart_ap", problem, iterates(x), iterations, callbacks, relaxation=relaxation, **settings)


def _cluster_factors(problem: Problem, x: Tensor, mask: Tensor, materials: int) -> Tensor:
    """Return, for each cluster, the geometric mean of ``b / A x`` over the rays, each counted by its length in it."""
    projection = problem.project(x)
    # Rays that read nothing say that the outline is wrong, and nothing of the value within it.
    usable = (problem.b > 0) & (projection > 0)
    logs = torch.where(usable, problem.b / projection, 1).log()
    lengths = torch.stack([problem.A((mask == k).to(x)) for k in range(materials)]) * usable
    lengths = lengths.flatten(1 + len(problem.batch_shape))
    return ((lengths * problem.by_slice(logs)).sum(-1) * reciprocal(lengths.sum(-1))).exp().movedim(0, -1)


def _segment(
    problem: Problem, x: Tensor, clusters: Tensor, tolerance: float, smoothing: float
) -> tuple[Tensor, Tensor]:
    """Return the nearest cluster's value in each pixel, and the mask: its label if that is close enough."""
    labels = nearest_label(problem.by_slice(x), clusters).view_as(x)
    if clusters.shape[-1] > 2:
        # Between two materials the blur passes through the values of all those in the middle, which are not there.
        low, high = extremes(labels.to(torch.int16), len(problem.A.image_shape), math.ceil(2 * smoothing))
        seam = (low < labels) & (labels < high)
        if not x.is_cpu or seam.any():
            middle = (_look_up(problem, clusters, low.long()) + _look_up(problem, clusters, high.long())) / 2
            labels = torch.where(seam, torch.where(x > middle, high, low), labels)
    image, gaps = _look_up(problem, clusters, labels), clusters.diff()
    beyond = torch.full_like(gaps[..., :1], torch.finfo(x.dtype).max)
    above, below = (_look_up(problem, torch.cat(pair, -1), labels) for pair in ((gaps, beyond), (beyond, gaps)))
    close = problem.inside((x <= image + tolerance * above) & (x >= image - tolerance * below))
    return problem.inside(image), torch.where(close, labels, _UNDECIDED)


def _look_up(problem: Problem, table: Tensor, labels: Tensor) -> Tensor:
    """Return each slice's ``table[label]``. Undecided pixels read the first entry."""
    return table.gather(-1, problem.by_slice(labels).clamp(min=0)).view(labels.shape)
