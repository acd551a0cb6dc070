"""The result of `segment`."""

from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from ..verdict import Verdict, worst
from .calibration import Calibration


@dataclass(frozen=True)
class Segmentation:
    """What `segment` found. The arrays have the shape of the images, ``(..., *grid.shape)``.

    Attributes
    ----------
    image : Tensor
        Attenuation per length: the mean of the chains, with partly filled pixels along the edges.
    labels : uint8 Tensor
        Each pixel's material, counted from the least dense.
    uncertainty : Tensor
        The probability that the label is wrong.
    residual : float
        The size of the image's residual, as a share of the linearised readings.
    calibration : Calibration
    settings : dict
        The other arguments of `segment`, given or estimated.
    warnings : tuple of str
        Reasons to doubt the result, and what else the user should know.
    verdicts : tuple of str
        The best `verdict` that each of the warnings allows.
    difference : uint8 Tensor or None
        With a reference: 1 where the labels differ from it, by more than an edge that is a pixel out of place.
    moves : tuple of dict
        With a reference: for each image, its shift in "pixels" along x, y and z, and its turn in "degrees".
    smallest_pore : float
        The diameter below which a pore may have been missed, in the unit of length. It is 0 for an exact fit.

    Examples
    --------
    >>> import torch, torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(6) * torch.pi / 6, 24), tt.Grid((16, 16)))
    >>> found = tt.pipeline.automatic.segment(A, A(tt.simulation.disc(5.0).image(A.grid)), levels=[0, 1])
    >>> int(found.labels.sum()), found.uncertainty.max(), found.warnings
    (80, tensor(0.), ())
    """

    image: Tensor
    labels: Tensor
    uncertainty: Tensor
    residual: float
    calibration: Calibration
    settings: dict[str, Any]
    warnings: tuple[str, ...]
    verdicts: tuple[Verdict, ...] = ()
    difference: Tensor | None = None
    moves: tuple[dict[str, list[float]], ...] = ()
    smallest_pore: float = 0.0

    @property
    def verdict(self) -> Verdict:
        """Whether the result is "sound", "doubtful" or "failed"."""
        return worst(self.verdicts)

    @property
    def levels(self) -> Tensor:
        """The attenuation per length of each material."""
        return self.image.new_tensor(self.calibration.levels)

    def _as_batch(self, shape: tuple[int, ...], like: Tensor) -> Self:
        image, uncertainty = (array.reshape(shape).to(like) for array in (self.image, self.uncertainty))
        labels, difference = (
            None if one is None else one.reshape(shape).to(like.device) for one in (self.labels, self.difference)
        )
        assert labels is not None
        return replace(self, image=image, labels=labels, uncertainty=uncertainty, difference=difference)
