"""The prior that a part is like a reference: its edges cost nothing, and each pixel that differs from it does."""

from dataclasses import dataclass, field, replace
from typing import Self

from torch import Tensor

from ...kernels.differences import blur, divergence, gradient
from ..images import from_layers
from .edges import FAINT_SLOPE, Force, Prior
from .state import State

# Contrasts of the blurred difference, at which the reference lets go: that of a surface half a pixel out of place.
_RELEASED = 0.2
# Edge weights: the force towards the reference while finding, and while refining under a prior five times as
# strong. More shrinks small pores, and less lets the few views blur the rest.
_PRIOR_WEIGHT = (2.0, 0.6)
# Contrasts: so near to the reference it falls to zero. And the share of it that is gone a whole contrast away.
_SOFTNESS = 0.2
_FADING = 0.8


@dataclass(frozen=True)
class ReferencePrior(Prior):
    """The prototype penalty of Nagy and Kuba (2006), in both directions and for any number of materials.

    Attributes
    ----------
    layers : Tensor, ``(levels - 1, images, *grid)``
        Those of the reference, where it lies in each image. All stages have to be on the final grid.
    """

    layers: Tensor = field(kw_only=True)

    def of_images(self, images: list[int]) -> Self:
        return replace(self, layers=self.layers[:, images])

    def first_images(self, levels: tuple[float, ...]) -> Tensor:
        return from_layers(self.layers, levels)

    def forces(self, state: State) -> list[Force]:
        layers, discount = self.layers.to(state.x), state.x.new_zeros(())
        own = from_layers(layers, state.levels) / state.contrast
        if not state.stage.refines:  # a refining stage gives back the length of all edges
            slopes = gradient(own, state.dims)
            discount = divergence(slopes * (slopes.square().sum(0) + FAINT_SLOPE**2).rsqrt())
        # Aimed a little beyond the outermost levels, the force is whole at them, and lets no haze form.
        image = own + _SOFTNESS * ((layers[-1] > 0.99).float() - (layers[0] < 0.01).float())

        weight = _PRIOR_WEIGHT[state.stage.refines]

        def force() -> Tensor:
            """Draw pixels towards the reference, but not where they differ together: a flaw is left to the readings."""
            apart = state.x / state.contrast - image
            together = blur(state.x / state.contrast - own, state.dims).abs_().div_(_RELEASED)
            held = (1 - _FADING * apart.abs().clamp_(max=1)).mul_((2 - 2 * together).clamp_(0, 1))
            return apart.div_(_SOFTNESS).clamp_(-1, 1).mul_(held).mul_(weight).add_(discount)

        return [*super().forces(state), force]
