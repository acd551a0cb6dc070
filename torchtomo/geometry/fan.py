"""Fan beams."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import torch
from torch import Tensor

from .beam import Beam
from .values import as_float, as_length, check_distances, on_cpu


@dataclass(frozen=True, eq=False, repr=False)
class FanBeam(Beam):
    """Rays from a point source onto a flat detector, or onto an arc centred on the source.

    At angle ``a`` the source is at ``source_to_origin * (sin a, -cos a)`` and the detector runs along
    ``(cos a, sin a)``. Bin ``j`` is centred at ``(j - (n_bins - 1) / 2) * bin_size + offset``.

    Parameters
    ----------
    angles : array of shape (views,)
        Radians, in any order.
    n_bins : int
        The number of detector bins.
    bin_size : float
        The distance between bins on the detector (arc length, on an arc), in the length unit of the grid.
    source_to_origin, source_to_detector : float
        The distances from the source to the rotation axis and to the detector.
    detector : {"flat", "arc"}
        The detector's shape.
    offset : float
        Where the detector's centre lies, measured on the detector from the ray through the rotation axis.

    Examples
    --------
    >>> beam = FanBeam([0.0, 1.0], 100, bin_size=0.2, source_to_origin=300, source_to_detector=600)
    >>> beam.default_grid()
    Grid(shape=(100, 100), pixel_size=0.1)
    """

    angles: Tensor
    n_bins: int
    bin_size: float = 1.0
    _: KW_ONLY
    source_to_origin: float | Tensor
    source_to_detector: float | Tensor
    detector: Literal["flat", "arc"] = "flat"
    offset: float | Tensor = 0.0

    def __post_init__(self) -> None:
        self._coerce_detector()
        for name in ("source_to_origin", "source_to_detector"):
            self._set(name, as_length(name, getattr(self, name)))
        if self.detector not in ("flat", "arc"):
            raise ValueError(f"detector must be 'flat' or 'arc', but is {self.detector!r}.")
        check_distances(self.source_to_origin, self.source_to_detector)
        detector = as_float(self.source_to_detector)
        half_fan = (self.n_bins * as_float(self.bin_size) / 2 + abs(as_float(self.offset))) / detector
        if self.detector == "arc" and half_fan >= math.pi / 2:
            raise ValueError(
                f"the arc reaches {math.degrees(half_fan):.0f}° from the central ray, but must stay within 90°. "
                "bin_size is a length on the arc, not an angle."
            )

    @property
    def magnification(self) -> float:
        return as_float(self.source_to_detector) / as_float(self.source_to_origin)

    def pencil(self) -> Tensor:
        angles, origin = on_cpu(self.angles), on_cpu(self.source_to_origin).reshape(())
        cos, sin, zero = angles.cos(), angles.sin(), torch.zeros_like(angles)
        return torch.stack([cos, sin, zero, sin, -cos, zero + origin], dim=-1).reshape(-1, 2, 3)

    def coordinates(self, positions: Tensor) -> Tensor:
        # u is the tangent of the angle between a ray and the central ray.
        ratio = positions / on_cpu(self.source_to_detector).reshape(())
        return ratio.tan() if self.detector == "arc" else ratio
