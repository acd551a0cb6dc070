"""The prior that objects are a few uniform materials with short, smooth edges."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor
from torch.nn import functional

from ...kernels.differences import blur, divergence, gradient
from ...kernels.phase_field import StepSizes, advance
from ..images import like
from ..schedule import Leg, settling
from ..tuning import TUNING
from . import outline, phase_field

if TYPE_CHECKING:
    from ..model.misfit import Misfit
    from ..model.scales import Scale
    from ..progress import Progress
    from ..search.descent import Descent
    from ..search.draws import Draws

_TUNING = TUNING.prior

Force = Callable[[], Tensor]
"""The gradient of a further term of the energy at a descent's images, in units of its edge weight."""


@dataclass(frozen=True)
class Prior:
    """The energy ``smoothness × (total variation + separation × mixing) / contrast``.

    A richer prior is a subclass. It adds `forces`, which act during a leg, or it may `propose` shapes after one.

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

    def support(self, scale: "Scale") -> Tensor | None:
        """Return which pixels of each image can hold material, or None if all can."""
        return outline.inside(self.outlines, scale.grid, scale.factor) if any(self.outlines) else None

    def energy(self, descent: "Descent") -> Tensor:
        """Return the energy of each chain of a descent, in units of its edge weight."""
        x, dims = descent.x, descent.dims
        edges = phase_field.mixing(x, dims, descent.levels).mul_(descent.separation)
        return edges.add_(phase_field.total_variation(x, dims)).flatten(1).sum(1) / descent.contrast

    def step(self, descent: "Descent", misfit_gradient: Tensor, force: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return a descent's next images and look-ahead. Its images and the gradient may be overwritten."""
        weight, contrast = descent.edge_weight, descent.contrast
        if self.coupling:
            bending = _bending_between_images(descent.x, contrast).mul_(self.coupling * descent.misfit.scale.factor)
            force = bending if force is None else bending.add_(force)
        # The sharper the total variation is, the shorter a step must be.
        softness = min(max(_TUNING.softness * weight, _TUNING.softness_range[0]), _TUNING.softness_range[1])
        length = 1 / (1 + _TUNING.variation_curvature * descent.dims * weight / softness)
        edge = length * contrast * weight
        sizes = StepSizes(
            length / descent.lipschitz, edge, edge, softness * contrast, edge * descent.separation, descent.leg.momentum
        )
        levels = like(descent.x, descent.levels)
        return advance(descent.x, descent.ahead, misfit_gradient, force, descent.support, levels, descent.dims, sizes)

    def forces(self, descent: "Descent") -> list[Force]:
        """Return the terms that change slowly, so that a descent renews them only now and then."""
        if not descent.leg.refines:
            forces = [self._fill_rim(descent)] if any(self.outlines) else []
            forces += [_bias(descent, descent.draws)] if descent.leg.bias and descent.draws else []
            return [*forces, _growing_refund(descent)] if descent.leg.refund else forces
        refund = [lambda: _refund_coarse_edges(descent.x, descent.dims, descent.contrast)]
        return [*refund, self._perturb(descent, descent.draws)] if descent.draws else refund

    def propose(
        self, x: Tensor, misfit: "Misfit", levels: tuple[float, ...], draws: "Draws", progress: "Progress"
    ) -> Tensor | None:
        """Return other shapes for all chains, given their images after a finding leg, or None if there are none."""
        return None

    def following(self, proposed: Tensor, levels: tuple[float, ...], leg: Leg) -> tuple["Prior", Leg]:
        """Return the prior that goes on from shapes proposed after `leg`, and the leg on which they first settle."""
        return self, settling(leg)

    def believed(self, dims: int, levels: tuple[float, ...]) -> float:
        """Return how many times the energy of the shapes that were found its own proposals may have."""
        return TUNING.search.believed

    def allows(self, settled: Tensor, levels: tuple[float, ...]) -> bool:
        """Say whether the readings have left enough of the shapes that this prior follows."""
        return True

    def _fill_rim(self, descent: "Descent") -> Force:
        """Return the force that fills the rim of a round outline with any material."""
        force = -TUNING.outline.rim_force * outline.rim(self.outlines, descent.misfit.scale.grid).to(descent.x)
        return lambda: force if len(descent.levels) == 2 else force * (descent.x < descent.levels[1])

    def _perturb(self, descent: "Descent", draws: "Draws") -> Force:
        """Return a fixed random force, which bends each chain's edges about as much as this prior allows."""
        size = min(_TUNING.most_random_flux, max(_TUNING.edge_slope * self.smoothness, 1) ** -0.5)
        flux = draws.paired((descent.dims, *descent.x.shape[1:])).movedim(1, 0)
        force = divergence(flux).mul_(_TUNING.perturbation * size)
        return lambda: force


def _bias(descent: "Descent", draws: "Draws") -> Force:
    field = draws.paired(descent.x.shape[1:])
    for _ in range(2):
        field = blur(field, descent.dims, TUNING.uncertainty.spread_blur)
    field *= descent.leg.bias / field.square().mean().sqrt().clamp(min=1e-30)
    # It ends early, so that each chain settles where it has been led.
    return lambda: field * min(max((_TUNING.bias_end - descent.done) / 0.2, 0), 1)


def _growing_refund(descent: "Descent") -> Force:
    def force() -> Tensor:
        share = descent.leg.refund * min(2 * descent.done, 1)
        return _refund_coarse_edges(descent.x, descent.dims, descent.contrast).mul_(share)

    return force


def _refund_coarse_edges(x: Tensor, dims: int, contrast: float) -> Tensor:
    """Return the gradient of minus the total variation of a blurred copy of the images.

    A penalty on the length of edges also shrinks islands and rounds corners. With this term, what is penalised is the
    length that blurring would remove: wiggles and specks.
    """
    slopes = gradient(blur(x, dims, _TUNING.wiggle_blur), dims)
    lengths = slopes.square().sum(0).add_((_TUNING.faint_slope * contrast) ** 2)
    return blur(divergence(slopes.mul_(lengths.rsqrt_().mul_(_TUNING.refund))), dims, _TUNING.wiggle_blur)


def _bending_between_images(x: Tensor, contrast: float) -> Tensor:
    """Return the force that draws each image of a stack towards the mean of its neighbours.

    Drawing it towards the neighbours themselves would shrink every shape that changes from one to the next.
    """
    if x.shape[1] < 3:
        return torch.zeros_like(x)
    bend = (x.diff(n=2, dim=1) / contrast).clamp_(-1, 1)
    return functional.pad(bend, (0, 0) * (x.ndim - 2) + (2, 2)).diff(n=2, dim=1)
