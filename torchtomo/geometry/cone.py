"""Cone beams on a circle or a helix."""

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, Self

import torch
from torch import Tensor

from ..arguments import check_count
from .beam3d import Beam3D
from .fan import FanBeam
from .values import as_angles, as_float, as_length, check_distances, on_cpu

_HELIX_TURNS = 25  # angles that span more are suspected of being degrees


@dataclass(frozen=True, eq=False, repr=False)
class ConeBeam(Beam3D):
    """Rays from a point source onto a flat detector, on a circle or a helix about the z axis.

    At angle ``a`` the source is at ``source_to_origin * (sin a, -cos a)``, and the central ray runs level from there
    through the axis to the detector. Seen from the source, the bins count to the right, along ``(cos a, sin a, 0)``,
    and the rows downwards. The source's plane is the `FanBeam` with the same numbers.

    Parameters
    ----------
    angles : array of shape (views,)
        Radians, in any order.
    n_rows, n_bins : int
        The number of detector rows, and of bins in each.
    bin_size : float
        The distance between bins on the detector, in the length unit of the grid.
    source_to_origin, source_to_detector : float
        The distances from the source to the rotation axis and to the detector, along the central ray.
    offset, row_offset : float
        How far the detector's centre lies to the right of the central ray and above it, along the detector's own axes.
    roll : float
        Radians by which the detector is turned in its own plane, about the central ray. Positive lifts its right side.
    tilt : float
        Radians by which the detector's plane leans, about the level line through the central ray. Positive takes its
        top away from the source.
    row_size : float, optional
        The distance between rows. By default ``bin_size``.
    rise : float
        How far the source and the detector climb in one turn of rising angles. Zero gives a circle.
    height : float, optional
        The source's z at angle 0. By default the middle of the orbit is at z = 0.

    Examples
    --------
    >>> beam = ConeBeam([0.0, 1.0], 80, 100, bin_size=0.2, source_to_origin=300, source_to_detector=600)
    >>> beam.shape, beam.default_grid()
    ((80, 2, 100), Grid(shape=(80, 100, 100), pixel_size=0.1))
    """

    angles: Tensor
    n_rows: int
    n_bins: int
    bin_size: float = 1.0
    _: KW_ONLY
    source_to_origin: float | Tensor
    source_to_detector: float | Tensor
    offset: float | Tensor = 0.0
    row_offset: float | Tensor = 0.0
    roll: float | Tensor = 0.0
    tilt: float | Tensor = 0.0
    row_size: float = None  # type: ignore[assignment]  # a number once the beam is built, as is height
    rise: float | Tensor = 0.0
    height: float | Tensor = None  # type: ignore[assignment]
    kind: Literal["cone", "parallel"] = field(init=False, default="cone")

    def __post_init__(self) -> None:
        self._coerce()
        check_distances(self.source_to_origin, self.source_to_detector)
        if abs(as_float(self.tilt)) > math.pi / 2:
            raise ValueError(
                f"tilt is {as_float(self.tilt):g}, which turns the detector edge-on or beyond. It is in radians."
            )
        self._check_detector()

    @property
    def magnification(self) -> float:
        return as_float(self.source_to_detector) / as_float(self.source_to_origin)

    def poses(self) -> Tensor:
        def number(name: str) -> Tensor:
            return on_cpu(getattr(self, name)).reshape(())

        angles, roll, tilt = on_cpu(self.angles), number("roll"), number("tilt")
        cos, sin, zero = angles.cos(), angles.sin(), torch.zeros_like(angles)
        level, ahead, z = torch.stack([cos, sin, zero], 1), torch.stack([-sin, cos, zero], 1), on_cpu([0, 0, 1])
        leaning = tilt.cos() * z + tilt.sin() * ahead
        right, up = roll.cos() * level + roll.sin() * leaning, roll.cos() * leaning - roll.sin() * level
        heights = number("height") + number("rise") * angles / math.tau
        source = heights[:, None] * z - number("source_to_origin") * ahead
        centre = source + number("source_to_detector") * ahead + number("offset") * right + number("row_offset") * up
        return torch.stack([source, centre, number("bin_size") * right, -number("row_size") * up], dim=1)

    def central_fan(self) -> FanBeam:
        """Return the fan with the same angles, bins, distances and offset: the source's plane, if there is no roll."""
        return FanBeam(
            self.angles,
            self.n_bins,
            self.bin_size,
            source_to_origin=self.source_to_origin,
            source_to_detector=self.source_to_detector,
            offset=self.offset,
        )

    def shifted(self, right: float | Tensor = 0.0, up: float | Tensor = 0.0) -> Self:
        return replace(self, offset=self.offset + right, row_offset=self.row_offset + up)

    def raised(self, height: float) -> Self:
        return replace(self, height=self.height + height)

    def resized(self, n_rows: int, n_bins: int, row_factor: int = 1, bin_factor: int = 1) -> Self:
        row_size, bin_size = self.row_size * row_factor, self.bin_size * bin_factor
        return replace(self, n_rows=n_rows, n_bins=n_bins, row_size=row_size, bin_size=bin_size)

    def _coerce(self) -> None:
        for name in ("n_rows", "n_bins"):
            self._set(name, check_count(name, getattr(self, name)))
        if self.row_size is None:
            self._set("row_size", self.bin_size)
        for name in ("bin_size", "row_size", "source_to_origin", "source_to_detector"):
            self._set(name, as_length(name, getattr(self, name)))
        for name in ("offset", "row_offset", "roll", "tilt", "rise"):
            self._set(name, as_length(name, getattr(self, name), positive=False))
        rise = as_float(self.rise)
        self._set("angles", as_angles(self.angles, _HELIX_TURNS) if rise else as_angles(self.angles))
        if self.height is None:
            self._set("height", 0.0 - rise * as_float(self.angles.min() + self.angles.max()) / 2 / math.tau)
        self._set("height", as_length("height", self.height, positive=False))
