"""The schedule of a search: its grids, steps, temperatures and chains. It knows the geometry, but not the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..operators import Projector
from .directions import direction_gaps, is_dense, is_short_arc
from .tuning import TUNING

_TUNING = TUNING.schedule


@dataclass(frozen=True)
class Leg:
    """A run of steps on one grid.

    Attributes
    ----------
    factor : int
        How many pixels of the final grid make the side of one here.
    steps : int
    refines : bool
        Whether the shapes are known and only their edges move. If not, the leg finds the shapes.
    prior_share : float
        The share of the prior's strength that is used.
    least_edge_weight, most_edge_weight : float
        The range to which the weight of the total variation is held, relative to the misfit's largest curvature.
    separation, delay : float
        The weight of the mixing energy is zero for the share `delay` of the steps, and then rises to `separation`.
        With a negative delay it has begun to rise before the leg.
    momentum : float
    temperature : float
        The size of a random force on the pixels, which dies down towards the last step.
    pools_chains : bool
        Whether it is enough to fit the chains' mean to all views, if those are many.
    most_chains : int, optional
        How many chains take this leg at most. They are those that found the shapes of lowest energy.
    is_grey : bool
        Whether the pixels are free of the levels, and may take any value above that of air.
    bias : float
        The size of a smooth random force that stays, and so leads each chain to other shapes where the data allow any.
    refund : float
        The share of the coarse edges' length that a finding leg comes to give back, as a refining one does.
    keeps_margin : bool
        Whether the grid's outermost rows and columns stay air. Edges there are free, so they attract open shapes.
    """

    factor: int
    steps: int
    refines: bool
    prior_share: float
    least_edge_weight: float
    separation: float
    momentum: float
    delay: float = 0.0
    temperature: float = 0.0
    most_edge_weight: float = math.inf
    pools_chains: bool = False
    most_chains: int | None = None
    is_grey: bool = False
    bias: float = 0.0
    refund: float = 0.0
    keeps_margin: bool = False

    def separation_at(self, done: float) -> float:
        """Return the weight of the mixing energy once the share `done` of the steps is taken."""
        return self.separation * max(0, done - self.delay) / (1 - self.delay)

    def cost(self, dims: int) -> float:
        """Return the leg's work for one chain, in steps on the final grid."""
        return self.steps / self.factor**dims


def finding(factor: int, steps: int) -> Leg:
    """Return a leg that finds the shapes from any start: a weak prior, high momentum and a random force."""
    return Leg(
        factor,
        steps,
        refines=False,
        prior_share=_TUNING.finding_prior_share,
        least_edge_weight=_TUNING.least_edge_weight[0],
        separation=_TUNING.separation[0],
        momentum=max(_TUNING.least_momentum, 1 - _TUNING.friction / max(steps, 1)),
        delay=_TUNING.separation_delay,
        temperature=_TUNING.temperature,
    )


def settling(leg: Leg) -> Leg:
    """Return a short finding leg that keeps the shapes which it starts from, as far as the data allow them."""
    steps, temperature = math.ceil(_TUNING.settling_share * leg.steps), leg.temperature / 2
    return replace(leg, steps=steps, delay=-1.0, temperature=temperature, momentum=_TUNING.settling_momentum)


def refining(factor: int, steps: int) -> Leg:
    """Return a leg that places the edges of known shapes."""
    return Leg(
        factor,
        steps,
        refines=True,
        prior_share=1.0,
        least_edge_weight=_TUNING.least_edge_weight[1],
        separation=_TUNING.separation[1],
        momentum=_TUNING.refining_momentum,
        pools_chains=True,
    )


def grey(factor: int, steps: int) -> Leg:
    """Return a leg with the total variation alone. That is convex, so one chain is enough."""
    leg = replace(refining(factor, steps), refines=False, separation=0.0, pools_chains=False)
    return replace(leg, most_chains=1, is_grey=True)


@dataclass(frozen=True)
class Schedule:
    """The legs that each of so many chains runs through, from coarse to fine. The `probe` is one for further chains.

    Those look for other shapes that fit as well, and serve only the uncertainty.
    """

    legs: tuple[Leg, ...]
    chains: int
    probe: Leg | None = None


def make_schedule(A: Projector, iterations: int, chains: int, materials: int = 2) -> Schedule:
    """Return the usual schedule: `iterations` steps on the coarsest grid, and then grids twice as fine in turn."""
    coarsest, *finer = coarsening_factors(A)
    dense = is_dense(A.beam, A.grid)
    legs = [replace(finding(coarsest, iterations), pools_chains=dense)]
    if is_short := is_short_arc(A.beam):
        legs[0] = replace(legs[0], refund=_TUNING.wedge_refund, keeps_margin=True)
    for index, factor in enumerate(finer or [1]):
        steps = max(int(iterations * _TUNING.refining_share / 2**index), min(iterations, _TUNING.least_refining_steps))
        is_costly = dense and A.beam.n_views >= TUNING.model.least_pooled_views and finer
        legs.append(refining(factor, min(steps, _TUNING.dense_refining_steps) if is_costly else steps))
    if A.grid.ndim == 3:
        # An edge from air to the densest of several materials grows a skin of the others if it is given the time.
        steps = 0 if dense or materials > 2 else min(_TUNING.volume_refining_steps, iterations)
        legs = [_in_a_volume(leg, max(math.prod(A.image_shape) // leg.factor**3, 1), steps) for leg in legs]
    steps = max(round(_TUNING.probe_share * iterations), min(iterations, _TUNING.least_finding_steps))
    probe = replace(finding(coarsest, steps), bias=_TUNING.probe_bias, most_chains=min(legs[0].most_chains or 4, 4))
    return Schedule(tuple(legs), chains, None if dense or chains < 2 else replace(probe, keeps_margin=is_short))


def _in_a_volume(leg: Leg, voxels: int, steps: int) -> Leg:
    leg = replace(leg, most_chains=2 * max(_TUNING.most_chain_voxels // (2 * voxels), 1))
    if not leg.refines:
        return leg
    steps = min(steps, int(_TUNING.most_refining_voxels / voxels))
    return replace(leg, steps=max(leg.steps, steps), separation=_TUNING.volume_separation)


def fine_schedule(A: Projector, iterations: int, chains: int) -> Schedule:
    """Return the schedule for shapes that are mostly known, whose small differences only the final grid shows."""
    legs = [finding(1, iterations), refining(1, min(iterations, _TUNING.least_refining_steps))]
    if A.grid.ndim == 3:
        legs = [_in_a_volume(leg, math.prod(A.image_shape), 0) for leg in legs]
    return Schedule(tuple(legs), chains)


def grey_schedule(legs: Sequence[Leg]) -> Schedule:
    """Return the schedule of an object that is not discrete, on the grids of these legs."""
    factors = sorted({leg.factor for leg in legs}, reverse=True)
    steps = [_TUNING.grey_steps[factor == 1 and len(factors) > 1] for factor in factors]
    return Schedule(tuple(replace(leg, prior_share=_TUNING.grey_prior_share) for leg in map(grey, factors, steps)), 1)


def coarsening_factors(A: Projector) -> list[int]:
    """Return by how much each grid of a search is coarser than the final one: powers of two, down to 1."""
    gaps, kind = direction_gaps(A.beam), A.grid.ndim - 2
    least = _TUNING.coarsest[kind]
    if gaps.max() <= _TUNING.wedge:
        least = min(max(least, _TUNING.pixels_per_view * len(gaps)), _TUNING.finest_start[kind])
    width = math.prod(A.grid.shape) ** (1 / A.grid.ndim)
    halvings = max(0, int(math.log2(width / least) + 1e-9))
    return [2**power for power in range(halvings, -1, -1)]


def default_iterations(coarsest: Projector) -> int:
    """Return how many steps find the shapes, given the projector of the coarsest grid."""
    pixels = math.prod(coarsest.image_shape)
    wanted = _TUNING.steps_per_pixel * pixels ** (1 / coarsest.grid.ndim)
    affordable = _TUNING.most_finding_visits / (pixels * (coarsest.beam.n_views + _TUNING.image_cost))
    return round(max(min(wanted, affordable), _TUNING.least_finding_steps))
