"""The one set of parameters that an alignment fits, in the detector's own bins and rows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..geometry import ConeBeam, FanBeam
from ..geometry.detector import Circular, axis_of, central_row_of
from ..geometry.values import as_float

PER_VIEW = ("shifts", "lifts", "angles", "levels", "gains")

_LEVEL = 0.01  # radians


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where a circular scan's rays lie.

    The central ray meets the detector at the bin `axis` in the `row`. `roll` and `tilt` are as for `ConeBeam`, and
    `aspect` is a row's height over a bin's width. `fan` is a bin's width over the source's distance, and zero for
    parallel rays. Unless it `is_cone`, each row has a fan of its own. The stated angles are multiplied by `span`, which
    is negative for the other sense of rotation.

    Each view may have errors of its own. Its shadow lies `shifts` bins further left and `lifts` rows higher, its angle
    is larger by `angles`, its air reads `levels`, and its readings are too small by the share `gains`.
    """

    n_rows: int
    n_bins: int
    axis: float
    row: float
    roll: float = 0.0
    tilt: float = 0.0
    aspect: float = 1.0
    fan: float = 0.0
    span: float = 1.0
    is_cone: bool = False
    is_arc: bool = False
    shifts: Any = 0.0
    lifts: Any = 0.0
    angles: Any = 0.0
    levels: Any = 0.0
    gains: Any = 0.0

    @classmethod
    def of(cls, beam: Circular, n_slices: int = 1, slice_spacing: float = 1.0) -> Self:
        """Return the geometry of a cone, or of so many slices with a beam in a plane."""
        pitch = as_float(beam.bin_size)
        fan = pitch / as_float(beam.source_to_detector) if isinstance(beam, FanBeam | ConeBeam) else 0.0
        if isinstance(beam, ConeBeam):
            pose = as_float(beam.roll), as_float(beam.tilt), as_float(beam.row_size) / pitch
            return cls(beam.n_rows, beam.n_bins, axis_of(beam), central_row_of(beam), *pose, fan, is_cone=True)
        aspect, is_arc = slice_spacing * beam.magnification / pitch, getattr(beam, "detector", "flat") == "arc"
        return cls(n_slices, beam.n_bins, axis_of(beam), (n_slices - 1) / 2, aspect=aspect, fan=fan, is_arc=is_arc)

    @property
    def radius(self) -> float:
        """The distance from the axis to the further end of the detector."""
        return self.n_bins / 2 + abs(self.axis - (self.n_bins - 1) / 2)

    def moved(self, changes: Mapping[str, Any]) -> Self:
        return replace(self, **{name: getattr(self, name) + change for name, change in changes.items()})

    def transposed(self) -> Self:
        """Return the geometry of views whose rows are the bins."""
        axis, row = self.axis + (self.n_rows - self.n_bins) / 2, self.row + (self.n_bins - self.n_rows) / 2
        return replace(self, n_rows=self.n_bins, n_bins=self.n_rows, axis=axis, row=row)

    def usual(self, name: str) -> float:
        """Return by how much real scanners miss a parameter. Far larger errors happen, and need more evidence."""
        lengths = {"axis": 0.03 * self.n_bins, "row": 0.05 * self.n_rows, "fan": 0.4 / self.n_bins}
        lengths |= {"shifts": 0.02 * self.n_bins, "lifts": 0.02 * self.n_rows, "levels": 0.1, "gains": 0.05}
        return (lengths | {"roll": math.radians(1.5), "angles": math.radians(1), "span": 0.01 * abs(self.span)})[name]

    def leverage(self, name: str, arc: float) -> float:
        """Return about how many bins a unit of a parameter moves the rim of the field, in a scan over this arc."""
        corner = max(self.radius, self.aspect * self.n_rows / 2)
        rim = {"roll": corner, "row": self.aspect * self.radius * abs(self.fan), "fan": self.radius**2 / 2}
        return (rim | {"angles": self.radius, "span": self.radius * arc / math.sqrt(12), "lifts": self.aspect}).get(
            name, 1.0
        )

    def is_level(self, rows: np.ndarray, pitch: float) -> np.ndarray:
        """Tell which of a cone's rows, so far apart, are near enough to the source's plane to be those of a fan."""
        return abs(rows - self.row) <= np.clip(_LEVEL / max(abs(self.fan) * self.aspect, 1e-9), pitch, 2 * pitch)

    def turned(self, stated: np.ndarray) -> np.ndarray:
        """Return the true angles of views with these stated ones."""
        return self.span * stated + self.angles

    def on_detector(self, across: np.ndarray, up: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and the bin of rays that would meet a flat, upright detector so far from its central ray."""
        if self.is_arc and self.fan:
            across = np.arctan(across * self.fan) / self.fan
        if self.tilt:
            up = up / (math.cos(self.tilt) - up * self.fan * math.sin(self.tilt))
            across = across * (1 + up * self.fan * math.sin(self.tilt))
        cos, sin = math.cos(self.roll), math.sin(self.roll)
        return self.row - (up * cos - across * sin) / self.aspect, self.axis + across * cos + up * sin


def unseen_errors(angles: np.ndarray, kind: str) -> np.ndarray:
    """Return as columns the errors of one kind that no views can show: they only move, turn or shear the object.

    A shift or a level that all views share is counted among them, since it is no error of single views.
    """
    phases = angles * {"shifts": 1, "angles": 2}.get(kind, 0)
    return np.stack([np.ones_like(angles), np.cos(phases), np.sin(phases)], 1)
