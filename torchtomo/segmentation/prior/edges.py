"""The prior that objects are a few uniform materials with short, smooth edges."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from ...kernels.differences import blur, divergence, gradient
from ...kernels.phase_field import StepSizes, advance
from ..draws import Draws
from ..images import like
from ..model.misfit import Misfit
from ..model.scales import Scale
from ..progress import Progress
from ..schedule import Stage, settling
from . import outline, phase_field
from .state import State

# Edge weights: a dent in the rim then costs more than it saves, but the data can still win.
_RIM_FORCE = 5.0
# Strength: the best for most objects, and used until one is chosen.
USUAL_SMOOTHNESS = 3.0
# Edge weights: below this slope, in contrasts per pixel, the total variation is quadratic, so steps stay long.
_SOFTNESS = 50.0
# Contrasts per pixel: that slope at least, which is as sharp as matters.
_LEAST_SOFTNESS = 0.01
# Per axis: the total variation's curvature times its softness. The bound is 4, which no image reaches.
_VARIATION_CURVATURE = 3.0
# A Gaussian of about √2 pixels: what it removes from an edge are wiggles and specks.
_WIGGLE_BLUR = (4, 13, 25, 31, 25, 13, 4)
# Contrasts per pixel: gentler slopes of that blurred image are no edges.
FAINT_SLOPE = 0.05
# Of the blurred image's edge length, which is given back: all of it would leave straight edges free to drift.
_VARIATION_DISCOUNT = 0.95
# Contrasts per pixel: a typical edge's slope, which says how far a random flux bends it.
_EDGE_SLOPE = 0.4
# Edge weights: the total variation holds a flat region together against a flux of up to 1.
_MOST_RANDOM_FLUX = 0.8
# Of the flux that would make the chains samples of the prior: all of it would leave specks that do not cancel.
_PERTURBATION = 0.3
# Of a probe's steps, after which its random force is gone.
_BIAS_END = 0.9
# Of the lowest energy: proposed shapes above it are dropped. On short arcs right ones lie up to 4% above wrong ones.
_MAX_ENERGY_RATIO = 1.05
# A Gaussian of about 2 pixels: eight chains give a steady variance only over such an area.
SPREAD_BLUR = (1, 4, 8, 13, 15, 13, 8, 4, 1)


Force = Callable[[], Tensor]
"""The gradient of a further term of the energy at a state's images, in units of its edge weight."""


@dataclass(frozen=True)
class Prior:
    """The energy ``smoothness × (total variation + separation × mixing) / contrast``.

    A richer prior is a subclass. It adds `forces`, which act during a stage, or it may `propose` shapes after one.

    Attributes
    ----------
    smoothness : float
        The energy of an edge one pixel long, where a reading that is off by its noise has ½.
    coupling : float
        How strongly the images of a stack are drawn towards their neighbours, relative to neighbouring pixels.
    outlines : tuple of Circle or None
        Each image's round outline, where it has one.
    admits_network : bool
        Whether the search for an exact fit may ask the shipped network for a start.
    """

    smoothness: float
    coupling: float = 0.0
    outlines: tuple[outline.Circle | None, ...] = ()
    admits_network: bool = field(default=False, kw_only=True)

    def of_images(self, images: list[int]) -> Self:
        """Return the prior of some images of a stack."""
        return replace(self, outlines=tuple(self.outlines[index] for index in images)) if self.outlines else self

    def first_images(self, levels: tuple[float, ...]) -> Tensor | None:
        """Return the images that a search should start from, or None for air."""
        return None

    def support(self, scale: Scale) -> Tensor | None:
        """Return which pixels of each image can hold material, or None if all can."""
        return outline.inside(self.outlines, scale.grid, scale.factor) if any(self.outlines) else None

    def energy(self, state: State) -> Tensor:
        """Return the energy of each chain of a state, in units of its edge weight."""
        x, dims = state.x, state.dims
        edges = phase_field.mixing(x, dims, state.levels).mul_(state.separation)
        return edges.add_(phase_field.total_variation(x, dims)).flatten(1).sum(1) / state.contrast

    def step(self, state: State, misfit_gradient: Tensor, force: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return a state's next images and look-ahead. Its images and the gradient may be overwritten."""
        weight, contrast = state.edge_weight, state.contrast
        if self.coupling:
            bending = _bending_between_images(state.x, contrast).mul_(self.coupling * state.misfit.scale.factor)
            force = bending if force is None else bending.add_(force)
        # The sharper the total variation is, the shorter a step must be.
        softness = min(max(_SOFTNESS * weight, _LEAST_SOFTNESS), state.stage.most_softness)
        length = 1 / (1 + _VARIATION_CURVATURE * state.dims * weight / softness)
        edge = length * contrast * weight
        sizes = StepSizes(
            length / state.lipschitz, edge, edge, softness * contrast, edge * state.separation, state.stage.momentum
        )
        levels = like(state.x, state.levels)
        return advance(state.x, state.ahead, misfit_gradient, force, state.support, levels, state.dims, sizes)

    def forces(self, state: State) -> list[Force]:
        """Return the terms that change slowly, so that a descent renews them only now and then."""
        if not state.stage.refines:
            forces = [self._fill_rim(state)] if any(self.outlines) else []
            forces += [_bias(state, state.draws)] if state.stage.bias and state.draws else []
            return [*forces, _growing_discount(state)] if state.stage.discount else forces
        discount = [lambda: _discount_coarse_edges(state.x, state.dims, state.contrast)]
        return [*discount, self._perturb(state, state.draws)] if state.draws else discount

    def propose(
        self, x: Tensor, misfit: Misfit, levels: tuple[float, ...], draws: Draws, progress: Progress
    ) -> Tensor | None:
        """Return other shapes for all chains, given their images after a finding stage, or None if there are none."""
        return None

    def following(self, proposed: Tensor, levels: tuple[float, ...], stage: Stage) -> tuple["Prior", Stage]:
        """Return the prior that goes on from shapes proposed after `stage`, and the stage that settles them."""
        return self, settling(stage)

    def max_energy_ratio(self, dims: int, levels: tuple[float, ...]) -> float:
        """Return how many times the energy of the shapes that were found its own proposals may have."""
        return _MAX_ENERGY_RATIO

    def allows(self, settled: Tensor, levels: tuple[float, ...]) -> bool:
        """Say whether the readings have left enough of the shapes that this prior follows."""
        return True

    def _fill_rim(self, state: State) -> Force:
        """Return the force that fills the rim of a round outline with any material."""
        force = -_RIM_FORCE * outline.rim(self.outlines, state.misfit.scale.grid).to(state.x)
        return lambda: force if len(state.levels) == 2 else force * (state.x < state.levels[1])

    def _perturb(self, state: State, draws: Draws) -> Force:
        """Return a fixed random force, which bends each chain's edges about as much as this prior allows."""
        size = min(_MOST_RANDOM_FLUX, max(_EDGE_SLOPE * self.smoothness, 1) ** -0.5)
        flux = draws.paired((state.dims, *state.x.shape[1:])).movedim(1, 0)
        force = divergence(flux).mul_(_PERTURBATION * size)
        return lambda: force


def _bias(state: State, draws: Draws) -> Force:
    field = draws.paired(state.x.shape[1:])
    for _ in range(2):
        field = blur(field, state.dims, SPREAD_BLUR)
    field *= state.stage.bias / field.square().mean().sqrt().clamp(min=1e-30)
    # It ends early, so that each chain settles where it has been led.
    return lambda: field * min(max((_BIAS_END - state.done) / 0.2, 0), 1)


def _growing_discount(state: State) -> Force:
    def force() -> Tensor:
        share = state.stage.discount * min(2 * state.done, 1)
        return _discount_coarse_edges(state.x, state.dims, state.contrast).mul_(share)

    return force


def _discount_coarse_edges(x: Tensor, dims: int, contrast: float) -> Tensor:
    """Return the gradient of minus the total variation of a blurred copy of the images.

    A penalty on the length of edges also shrinks islands and rounds corners. With this term, what is penalised is the
    length that blurring would remove: wiggles and specks.
    """
    slopes = gradient(blur(x, dims, _WIGGLE_BLUR), dims)
    lengths = slopes.square().sum(0).add_((FAINT_SLOPE * contrast) ** 2)
    return blur(divergence(slopes.mul_(lengths.rsqrt_().mul_(_VARIATION_DISCOUNT))), dims, _WIGGLE_BLUR)


def _bending_between_images(x: Tensor, contrast: float) -> Tensor:
    """Return the force that draws each image of a stack towards the mean of its neighbours.

    Drawing it towards the neighbours themselves would shrink every shape that changes from one to the next.
    """
    if x.shape[1] < 3:
        return torch.zeros_like(x)
    bend = (x.diff(n=2, dim=1) / contrast).clamp_(-1, 1)
    return functional.pad(bend, (0, 0) * (x.ndim - 2) + (2, 2)).diff(n=2, dim=1)
