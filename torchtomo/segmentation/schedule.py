"""The schedule of a search: its grids, steps, temperatures and chains. It knows the geometry, but not the data."""

import math
from dataclasses import dataclass, replace

from ..geometry.grid import mean_size
from ..geometry.values import as_float
from ..operators import Projector
from .directions import direction_gaps, is_dense, is_short_arc

# Of the schedule's steps on the coarsest grid: the levels settle long before the last shapes do.
_TRIAL_SHARE = 1 / 3
# Steps: a trial needs ten fits to settle.
_LEAST_TRIAL_STEPS = 100
# Edge weight: beyond it, spreading a small object thinly saves more in edges than it costs in misfit.
MOST_EDGE_WEIGHT = 0.08
# Views from which that pays: with fewer it saves too little to give up the chains' own fit.
LEAST_POOLED_VIEWS = 40
# Pixels across the coarsest grid at least, for an image and for a volume: it has to resolve the main shapes.
_COARSEST = (96, 48)
# Pixels across it for each direction of view: many views resolve what a coarse grid would mistake for grey.
_PIXELS_PER_VIEW = 5
# Pixels across it at least, however many the views, beyond which finding the shapes would cost too much.
_FINEST_START = (256, 64)
# Radians between two directions of view: a wider gap is a missing wedge, in which no detail is resolved.
_WEDGE = math.radians(30)
# Steps that find the shapes, per pixel of the coarsest grid's width: an edge has to be able to cross it.
_STEPS_PER_PIXEL = 12.0
# Visits of one chain in those steps: where a step is costly, there are views enough to need few.
_MOST_FINDING_VISITS = 5e8
# Views that cost as much as a step's work on the image itself.
IMAGE_COST = 5
# Steps: fewer cannot separate the levels.
_LEAST_FINDING_STEPS = 150
# Of the finding steps, for the first refining stage: each later one has less to do, and gets half as many.
_REFINING_SHARE = 1 / 12
# Steps of a refining stage: an edge needs about so many to move a pixel.
_LEAST_REFINING_STEPS = 50
# Refining steps on a dense scan, where the data place the edges at once.
_DENSE_REFINING_STEPS = 20
# Refining steps in a small volume: its levels and its flat faces settle far more slowly than edges do.
_VOLUME_REFINING_STEPS = 150
# Voxels times steps, beyond which such a stage falls back towards the usual steps.
_MOST_REFINING_VOXELS = 3.5e8
# Voxels of all chains on a stage of a volume: beyond it only the best two go on, whose spread many voxels average.
_MOST_CHAIN_VOXELS = 2**19
# Of the prior's strength, while finding: a strong prior settles on simple shapes before the data have had a say.
_FINDING_PRIOR_SHARE = 0.2
# Edge weights at least, finding and refining: noise-free data would otherwise leave the prior no time to act.
_LEAST_EDGE_WEIGHT = (2e-4, 1.5e-3)
# The final weight of the mixing energy, finding and refining: a strong one ties edges to the pixels.
_SEPARATION = (4.0, 1.0)
# That weight while a volume is refined: its surfaces are seen edge-on by few rays, and stay blurred with less.
VOLUME_SEPARATION = 3.0
# Of the finding steps, taken with the total variation alone, which is convex and so needs no good start.
_SEPARATION_DELAY = 0.25
# Times that friction stops the image in the finding steps: so little lets it roll out of shallow minima.
_FRICTION = 8.0
# Momentum at least while finding, for a short schedule.
_LEAST_MOMENTUM = 0.9
# Momentum while refining: the edges settle within a stage.
_REFINING_MOMENTUM = 0.92
# Edge weights: the random force at the start, a little more than holds a flat region together.
_TEMPERATURE = 1.3
# Of the coarse edges' length, given back while finding over such a gap: more lets shapes grow along the rays.
WEDGE_DISCOUNT = 0.7
# Of the finding steps, and the momentum, with which proposed shapes settle: enough to fit, too little to melt.
_SETTLING_SHARE = 0.25
_SETTLING_MOMENTUM = 0.97
# Of the finding steps, for the probes: they only have to show where shapes are open.
_PROBE_SHARE = 0.4
# Edge weights: the probes' random force, with which they differ about as much as a result does from the truth.
_PROBE_BIAS = 0.3
# Steps of a trial's refining stage in a volume, which are six fits.
_VOLUME_TRIAL_STEPS = 60


@dataclass(frozen=True)
class Stage:
    """A run of steps on one grid.

    Attributes
    ----------
    factor : int
        How many pixels of the final grid make the side of one here.
    steps : int
    refines : bool
        Whether the shapes are known and only their edges move. If not, the stage finds the shapes.
    prior_share : float
        The share of the prior's strength that is used.
    least_edge_weight, most_edge_weight : float
        The range to which the weight of the total variation is held, relative to the misfit's largest curvature.
    separation, delay : float
        The weight of the mixing energy is zero for the share `delay` of the steps, and then rises to `separation`.
        With a negative delay it has begun to rise before the stage.
    momentum : float
    temperature : float
        The size of a random force on the pixels, which dies down towards the last step.
    pools_chains : bool
        Whether it is enough to fit the chains' mean to all views, if those are many.
    most_chains : int, optional
        How many chains take this stage at most. They are those that found the shapes of lowest energy.
    is_grey : bool
        Whether the pixels are free of the levels, and may take any value above that of air.
    bias : float
        The size of a smooth random force that stays, and so leads each chain to other shapes where the data allow any.
    discount : float
        The share of the coarse edges' length that a finding stage comes to give back, as a refining one does.
    keeps_margin : bool
        Whether the grid's outermost rows and columns stay air. Edges there are free, so they attract open shapes.
    most_softness : float
        The slope below which the total variation is quadratic, at most, in contrasts per pixel.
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
    discount: float = 0.0
    keeps_margin: bool = False
    most_softness: float = 0.1

    def separation_at(self, done: float) -> float:
        """Return the weight of the mixing energy once the share `done` of the steps is taken."""
        return self.separation * max(0, done - self.delay) / (1 - self.delay)

    def cost(self, dims: int) -> float:
        """Return the stage's work for one chain, in steps on the final grid."""
        return self.steps / self.factor**dims


def finding(factor: int, steps: int) -> Stage:
    """Return a stage that finds the shapes from any start: a weak prior, high momentum and a random force."""
    return Stage(
        factor,
        steps,
        refines=False,
        prior_share=_FINDING_PRIOR_SHARE,
        least_edge_weight=_LEAST_EDGE_WEIGHT[0],
        separation=_SEPARATION[0],
        momentum=max(_LEAST_MOMENTUM, 1 - _FRICTION / max(steps, 1)),
        delay=_SEPARATION_DELAY,
        temperature=_TEMPERATURE,
    )


def settling(stage: Stage) -> Stage:
    """Return a short finding stage that keeps the shapes which it starts from, as far as the data allow them."""
    steps, temperature = math.ceil(_SETTLING_SHARE * stage.steps), stage.temperature / 2
    return replace(stage, steps=steps, delay=-1.0, temperature=temperature, momentum=_SETTLING_MOMENTUM)


def refining(factor: int, steps: int) -> Stage:
    """Return a stage that places the edges of known shapes."""
    return Stage(
        factor,
        steps,
        refines=True,
        prior_share=1.0,
        least_edge_weight=_LEAST_EDGE_WEIGHT[1],
        separation=_SEPARATION[1],
        momentum=_REFINING_MOMENTUM,
        pools_chains=True,
    )


def grey(factor: int, steps: int) -> Stage:
    """Return a stage with the total variation alone. That is convex, so one chain is enough."""
    stage = replace(refining(factor, steps), refines=False, separation=0.0, pools_chains=False)
    return replace(stage, most_chains=1, is_grey=True)


@dataclass(frozen=True)
class Schedule:
    """The stages that each of so many chains runs through, from coarse to fine. The `probe` is one for further chains.

    Those look for other shapes that fit as well, and serve only the uncertainty. Each chain's image is
    blended with a grey one, and makes up the share `discreteness` of the blend.
    """

    stages: tuple[Stage, ...]
    chains: int
    probe: Stage | None = None
    discreteness: float = 1.0

    @property
    def factors(self) -> list[int]:
        """Those of its grids, from coarse to fine."""
        return sorted({stage.factor for stage in self.stages}, reverse=True)


def make_schedule(A: Projector, iterations: int, chains: int, materials: int = 2) -> Schedule:
    """Return the usual schedule: `iterations` steps on the coarsest grid, and then grids twice as fine in turn."""
    coarsest, *finer = coarsening_factors(A)
    dense = is_dense(A.beam, A.grid)
    stages = [replace(finding(coarsest, iterations), pools_chains=dense)]
    if is_short := is_short_arc(A.beam):
        stages[0] = replace(stages[0], discount=WEDGE_DISCOUNT, keeps_margin=True)
    for index, factor in enumerate(finer or [1]):
        steps = max(int(iterations * _REFINING_SHARE / 2**index), min(iterations, _LEAST_REFINING_STEPS))
        is_costly = dense and A.beam.n_views >= LEAST_POOLED_VIEWS and finer
        stages.append(refining(factor, min(steps, _DENSE_REFINING_STEPS) if is_costly else steps))
    if A.grid.ndim == 3:
        # An edge from air to the densest of several materials grows a skin of the others if it is given the time.
        steps = 0 if dense or materials > 2 else min(_VOLUME_REFINING_STEPS, iterations)
        stages = [_in_a_volume(stage, max(math.prod(A.image_shape) // stage.factor**3, 1), steps) for stage in stages]
    steps = max(round(_PROBE_SHARE * iterations), min(iterations, _LEAST_FINDING_STEPS))
    probe = replace(finding(coarsest, steps), bias=_PROBE_BIAS, most_chains=min(stages[0].most_chains or 4, 4))
    return Schedule(tuple(stages), chains, None if dense or chains < 2 else replace(probe, keeps_margin=is_short))


def _in_a_volume(stage: Stage, voxels: int, steps: int) -> Stage:
    stage = replace(stage, most_chains=2 * max(_MOST_CHAIN_VOXELS // (2 * voxels), 1))
    if not stage.refines:
        return stage
    steps = min(steps, int(_MOST_REFINING_VOXELS / voxels))
    return replace(stage, steps=max(stage.steps, steps), separation=VOLUME_SEPARATION)


def fine_schedule(A: Projector, iterations: int, chains: int) -> Schedule:
    """Return the schedule for shapes that are mostly known, whose small differences only the final grid shows."""
    stages = [finding(1, iterations), refining(1, min(iterations, _LEAST_REFINING_STEPS))]
    if A.grid.ndim == 3:
        stages = [_in_a_volume(stage, math.prod(A.image_shape), 0) for stage in stages]
    return Schedule(tuple(stages), chains)


def trial_schedule(A: Projector, iterations: int, materials: int = 2) -> Schedule:
    """Return the schedule of one chain that tries a hypothesis. Levels settle long before the last shapes do."""
    first, *finer = make_schedule(A, iterations, 1, materials).stages
    steps = max(int(first.steps * _TRIAL_SHARE), _LEAST_TRIAL_STEPS)
    if A.grid.ndim == 3:  # whose rows lead each other to the right shapes
        steps = _LEAST_TRIAL_STEPS
        finer = [replace(stage, steps=min(stage.steps, _VOLUME_TRIAL_STEPS)) for stage in finer]
    return Schedule((finding(first.factor, steps), *finer), 1)


def on_one_grid(schedule: Schedule) -> Schedule:
    """Return the schedule that finds the shapes and places their edges, both on its coarsest grid."""
    first, second = schedule.stages[:2]
    return Schedule((first, replace(second, factor=first.factor)), 1)


def coarsening_factors(A: Projector) -> list[int]:
    """Return by how much each grid of a search is coarser than the final one: powers of two, down to 1."""
    gaps, kind = direction_gaps(A.beam), A.grid.ndim - 2
    least = _COARSEST[kind]
    width = math.prod(A.grid.shape) ** (1 / A.grid.ndim)
    if gaps.max() <= _WEDGE:
        least = min(max(least, _PIXELS_PER_VIEW * len(gaps)), _FINEST_START[kind])
    elif kind:  # so few views leave a wide hull, which the object does not fill
        width = min(width, A.beam.n_bins * as_float(A.beam.bin_size) / A.beam.magnification / mean_size(A.grid))
    halvings = max(0, int(math.log2(width / least) + 1e-9))
    return [2**power for power in range(halvings, -1, -1)]


def default_iterations(coarsest: Projector) -> int:
    """Return how many steps find the shapes, given the projector of the coarsest grid."""
    pixels = math.prod(coarsest.image_shape)
    wanted = _STEPS_PER_PIXEL * pixels ** (1 / coarsest.grid.ndim)
    affordable = _MOST_FINDING_VISITS / (pixels * (coarsest.beam.n_views + IMAGE_COST))
    return round(max(min(wanted, affordable), _LEAST_FINDING_STEPS))
