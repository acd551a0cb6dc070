"""What an inspection finds. Coordinates are the model's own, and every other length is in the scan's unit."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..geometry import Beam3D
from ..verdict import Verdict
from .physics import Physics
from .surface import nearest_faces

Outcome = Literal["pass", "fail", "undecided"]
Kind = Literal["pore", "inclusion", "cavity", "missing material", "extra material"]


class Defect(NamedTuple):
    """One defect. Its `diameter` is that of a ball of its `volume`, and lies between the next two 9 times in 10.

    So often its centre is within `position_error`. `depth` is how far that lies below the surface, and is negative
    outside. `probability` is that of there being a defect at all. `body` counts the meshes of an assembly from 0.
    """

    kind: Kind
    x: float
    y: float
    z: float
    diameter: float
    diameter_low: float
    diameter_high: float
    position_error: float
    volume: float
    depth: float
    probability: float
    body: int


class Check(NamedTuple):
    """One `limit` in one `region`, or None for the whole part: what is `allowed`, and the worst that was `found`.

    The true worst lies between `low` and `high`, with all that the views could have missed. `where` is its place.
    """

    limit: str
    region: str | None
    allowed: float
    found: float
    low: float
    high: float
    outcome: Outcome
    reason: str
    where: tuple[float, float, float] | None = None


class SurfaceMap(NamedTuple):
    """The model's surface in faces of a few pixels, with what was measured at each vertex.

    `deviation` is how far outside it the part's surface lies, and `uncertainty` the standard deviation of that. `wall`
    is the part's thickness, or NaN where no face lies opposite. `seen` is False where the views tell too little.
    `face_deviation` (faces, 3) is the deviation at each face's own corners, which differ along a sharp edge.
    """

    vertices: np.ndarray
    faces: np.ndarray
    deviation: np.ndarray
    uncertainty: np.ndarray
    wall: np.ndarray
    seen: np.ndarray
    face_deviation: np.ndarray


class Detectability(NamedTuple):
    """The `diameters` of the smallest pores that are found 99 times in 100 at `points` (n, 3) inside a part."""

    points: np.ndarray
    diameters: np.ndarray

    @property
    def blind(self) -> np.ndarray:
        """Where no pore could be found, and the diameter is infinite."""
        return np.isinf(self.diameters)

    @property
    def worst(self) -> float:
        """The diameter from which a pore is found anywhere."""
        return float(self.diameters.max())

    @property
    def median(self) -> float:
        """The diameter from which a pore is found in half the part."""
        return float(np.quantile(self.diameters, 0.5, method="higher"))


@dataclass(frozen=True, eq=False, repr=False)
class Inspection:
    """The result of `inspect`. Coordinates are the model's own, and every other length is in the scan's unit.

    Attributes
    ----------
    outcome : {"pass", "fail", "undecided"} or None
        Whether the part keeps its limits, if it has any. It passes only if the views could have shown a breach.
    outcome_reasons : tuple of str
        Why it did not pass.
    checks : tuple of Check
        Each limit in each of its regions.
    verdict : {"sound", "doubtful", "failed"}
        Whether the result can be trusted.
    reasons, warnings : tuple of str
        Why it cannot, and what else is worth knowing.
    pose : (4, 4) array
        From the model's coordinates to the scanner's, where the model fits the part best.
    scale : float
        The pose's: 1, unless the model turned out to be in another unit than the scan.
    unit : str or None
    pixel_size : float
        Of the detector, at the part.
    misfit : float
        The RMS of what the fit leaves in the part's shadow, over that of the noise.
    defects : tuple of Defect
        Those that are more likely than not, the largest first.
    porosity : float
        The share of the volume that those pores and cavities take.
    porosity_interval : (float, float)
    surface : SurfaceMap
    detectability : Detectability
    calibration : Physics
        For the next part of a batch.
    measured, modelled : (detector rows, views, bins) arrays
        Line integrals. The modelled part is displaced but lacks its compact defects, so their difference shows those.
    beam : Beam3D
        Of those views.
    """

    outcome: Outcome | None
    outcome_reasons: tuple[str, ...]
    checks: tuple[Check, ...]
    verdict: Verdict
    reasons: tuple[str, ...]
    warnings: tuple[str, ...]
    pose: np.ndarray
    scale: float
    unit: str | None
    pixel_size: float
    misfit: float
    defects: tuple[Defect, ...]
    porosity: float
    porosity_interval: tuple[float, float]
    surface: SurfaceMap
    detectability: Detectability
    calibration: Physics
    measured: np.ndarray
    modelled: np.ndarray
    beam: Beam3D

    def deviation(self, points: ArrayLike) -> np.ndarray:
        """Return how far outside some points (n, 3) of the model's surface the part's own surface lies."""
        places = _as_points(points)
        triangles = self.surface.vertices[self.surface.faces].astype(float)
        faces, _ = nearest_faces(triangles, places)
        # Each corner's share is the area of the triangle that the point makes with the other two.
        arms = triangles[faces] - places[:, None]
        shares = np.linalg.norm(np.cross(np.roll(arms, 1, 1), np.roll(arms, 2, 1)), axis=2) + 1e-30
        return (shares * self.surface.face_deviation[faces]).sum(1) / shares.sum(1)

    def project(self, points: ArrayLike) -> np.ndarray:
        """Return the row and the bin at which each view shows some points (n, 3) of the model: (views, n, 2)."""
        matrices = self.beam.matrices().detach().numpy() @ self.pose
        places = _as_points(points) @ matrices[..., :3].swapaxes(1, 2) + matrices[:, None, :, 3]
        return places[..., 1::-1] / places[..., 2:]

    def save(self, output: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the report page, the defects, the coloured surface and all that `load` needs to a folder."""
        from .storage import save_inspection

        save_inspection(self, Path(output).expanduser(), overwrite, {})

    @staticmethod
    def load(output: str | os.PathLike[str]) -> "Inspection":
        """Open a folder that `save` wrote, or one part's in a batch. Its `beam` comes back as a `VectorBeam3D`."""
        from .storage import load_inspection

        return load_inspection(Path(output).expanduser())

    def __repr__(self) -> str:
        return f"Inspection(outcome={self.outcome!r}, verdict={self.verdict!r}, {len(self.defects)} defects)"


def _as_points(points: ArrayLike) -> np.ndarray:
    places = np.asarray(points, float)
    if places.ndim != 2 or places.shape[1] != 3 or not np.isfinite(places).all():
        raise ValueError(f"points must be finite rows of x, y and z, but have shape {places.shape}.")
    return places
