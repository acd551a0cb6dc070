"""The prior that a part is like a reference: its edges cost nothing, and each pixel that differs from it does."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

from torch import Tensor

from ...kernels.differences import divergence, gradient
from ..images import from_layers
from ..tuning import TUNING
from .edges import Force, Prior

if TYPE_CHECKING:
    from ..search.descent import Descent

_TUNING = TUNING.reference


@dataclass(frozen=True)
class ReferencePrior(Prior):
    """The prototype penalty of Nagy and Kuba (2006), in both directions and for any number of materials.

    Attributes
    ----------
    layers : Tensor, ``(levels - 1, images, *grid)``
        Those of the reference, where it lies in each image. All legs have to be on the final grid.
    """

    layers: Tensor = field(kw_only=True)

    def of_images(self, images: list[int]) -> Self:
        return replace(self, layers=self.layers[:, images])

    def first_images(self, levels: tuple[float, ...]) -> Tensor:
        return from_layers(self.layers, levels)

    def forces(self, descent: "Descent") -> list[Force]:
        layers, refund = self.layers.to(descent.x), descent.x.new_zeros(())
        image = from_layers(layers, descent.levels) / descent.contrast
        if not descent.leg.refines:  # a refining leg gives back the length of all edges
            slopes = gradient(image, descent.dims)
            refund = divergence(slopes * (slopes.square().sum(0) + TUNING.prior.faint_slope**2).rsqrt())
        # Aimed a little beyond the outermost levels, the force is whole at them, and lets no haze form.
        image += _TUNING.softness * ((layers[-1] > 0.99).float() - (layers[0] < 0.01).float())

        pull = _TUNING.pull[descent.leg.refines]

        def force() -> Tensor:
            """Draw pixels towards the reference, and the less the further they are: one that differs does so fully."""
            apart = descent.x / descent.contrast - image
            fading = 1 - _TUNING.fading * apart.abs().clamp_(max=1)
            return apart.div_(_TUNING.softness).clamp_(-1, 1).mul_(fading).mul_(pull).add_(refund)

        return [*super().forces(descent), force]
