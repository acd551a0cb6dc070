"""The detector's blur on one scale, as a step of the forward model with its adjoint."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...geometry import Beam3D
from ...geometry.values import as_float
from ...simulation.physics import DARKEST, along_the_detector, blur_matrix
from .scales import Scale

# Pixels²: a pixel's own width and the projector's interpolation blur the paths by this variance, which no object does.
_PROJECTOR_VARIANCE = 0.22


class Detector:
    """Turns projections into what a detector reads whose `blur` has this standard deviation, in the scan's bins.

    Intensities are blurred, and not line integrals. `opacity` is the exponent that a line integral of 1 stands for.
    """

    def __init__(self, scale: Scale, blur: float, opacity: float, like: Tensor) -> None:
        self.blur, self.opacity, beam, joined = blur, opacity, scale.A.beam, scale.averaging
        axes = [(beam.n_bins, joined.bins, beam.bin_size, scale.grid.spacing[-1])]
        if isinstance(beam, Beam3D):
            axes.append((beam.n_rows, joined.rows, beam.row_size, scale.grid.spacing[0]))
        self._blurs, self._sharpenings = [], []
        for count, group, pitch, pixel in axes:
            variance = (blur**2 + (group**2 - 1) / 12) / group**2
            surplus = _PROJECTOR_VARIANCE * min(pixel * beam.magnification / as_float(pitch), 1) ** 2
            self._blurs.append(blur_matrix(count, variance**0.5).to(like))
            self._sharpenings.append((2 * blur_matrix(count, 0.0) - blur_matrix(count, surplus**0.5)).to(like))

    def read(self, lines: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Return the readings, and the function that takes a gradient by them back to the `lines`."""
        exponents = along_the_detector(lines, *self._sharpenings).mul_(-self.opacity)
        passed = exponents.clamp_(min=-DARKEST / 2).exp_()
        seen = along_the_detector(passed, *self._blurs)

        def back(gradient: Tensor) -> Tensor:
            return along_the_detector(
                along_the_detector(gradient / seen, *self._blurs).mul_(passed), *self._sharpenings
            )

        return torch.log(seen).div_(-self.opacity), back
