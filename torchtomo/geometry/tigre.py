"""Read the geometry of TIGRE's Python toolbox, which is not imported.

At angle 0 its source is on +x and its detector's u and v run along +y and +z. Volumes are (z, y, x), all rising, and
so are the entries of nVoxel, dVoxel and offOrigin. Those of nDetector, dDetector and offDetector are (v, u).
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_floating, check_choice, check_count
from .beam3d import Beam3D, VectorBeam3D
from .cone import ConeBeam
from .grid import Grid
from .values import as_table

_TURNED = np.array([1, -1, -1])  # 180° about x: in our volumes y and z fall with the row and the slice
_SAME = 1e-6  # of the largest length; TIGRE keeps its numbers in float32


def from_tigre(projections: Any, geometry: Any, angles: Any) -> tuple[Tensor | None, Beam3D, Grid]:
    """Return TIGRE's projections in our layout, with their beam and grid. Volumes need no conversion.

    The arguments are those of TIGRE's algorithms in Python. The scanner is turned by 180° about x, as in `from_astra`.

    Parameters
    ----------
    projections : array of shape (views, v, u), or None
    geometry : TIGRE's Geometry, or a dict of its attributes
        It needs DSO, DSD, nDetector, nVoxel, dDetector or sDetector, and dVoxel or sVoxel. If it has mode, offOrigin,
        offDetector, rotDetector or COR, they are applied. The distances and the last four may differ from view to view.
    angles : array of shape (views,) or (views, 3)
        Radians: about z, or Euler's angles about z, y and z.

    Returns
    -------
    data : Tensor of shape (detector rows, views, bins), or None
        ``projections.transpose(1, 0, 2)[..., ::-1]``.
    beam : ConeBeam or VectorBeam3D
        The first if that can describe it: a circle or a helix, with a detector that may be shifted and rolled.
    grid : Grid

    Examples
    --------
    >>> geometry = {"DSO": 1000, "DSD": 1500, "nDetector": [4, 6], "dDetector": [1.5, 1.5]}
    >>> geometry |= {"nVoxel": [3, 4, 5], "dVoxel": [1, 1, 1]}
    >>> b, beam, grid = from_tigre(np.zeros((2, 4, 6)), geometry, [0.0, 1.0])
    >>> b.shape, beam.magnification, grid
    (torch.Size([4, 2, 6]), 1.5, Grid(shape=(3, 4, 5), pixel_size=1.0))
    """
    from scipy.spatial.transform import Rotation

    euler = as_table("angles", angles).detach().numpy()
    if not euler.size or euler.shape[1:] not in ((), (3,)) or not euler.ndim:
        raise ValueError(f"angles must have shape (views,) or (views, 3), but have shape {euler.shape}.")
    euler = euler if euler.ndim == 2 else np.outer(euler, [1, 0, 0])
    fields, turn = _Fields(geometry, len(euler)), euler[:, 0]
    kind: Any = fields.get("mode") or "cone"
    check_choice("mode", kind, ("cone", "parallel"))
    (pixels, (row_size, bin_size)), (shape, sides) = fields.lattice("Detector", 2), fields.lattice("Voxel", 3)

    # The source, the detector's centre and its two steps, first at angle 0.
    poses, (to_origin, to_detector) = np.zeros((len(euler), 4, 3)), (fields.each(name) for name in ("DSO", "DSD"))
    poses[:, 0, :1], poses[:, 1, :1] = to_origin, to_origin - to_detector
    poses[:, 1, 1:] = fields.each("offDetector", 2, 0)[:, ::-1]
    leaning = Rotation.from_euler("xyz", fields.each("rotDetector", 3, 0)).as_matrix()
    poses[:, 2], poses[:, 3] = bin_size * leaning[..., 1], row_size * leaning[..., 2]
    orbit = Rotation.from_euler("ZYZ", euler).as_matrix()
    poses, places = poses @ orbit.mT, fields.each("offOrigin", 3, 0)[:, ::-1]
    aside = fields.each("COR", 1, 0) * np.stack([-np.sin(turn), np.cos(turn), 0 * turn], 1)
    poses[:, :2] += (aside + places.mean(0) - places)[:, None]
    if kind == "parallel":
        poses[:, 0] = -orbit[..., 0]
    # Turned over, the rows run downwards as ours do, but the bins to the left.
    poses = poses * _TURNED * np.array([1, 1, -1, 1])[:, None]
    vectors = VectorBeam3D(torch.from_numpy(poses).flatten(1), pixels[0], pixels[1], kind)
    beam = _simplest(vectors, math.pi / 2 - turn, float(to_origin[0, 0]), float(to_detector[0, 0]))
    grid = Grid(shape, tuple(sides), tuple(places.mean(0) * _TURNED))
    if projections is None:
        return None, beam, grid
    data, expected = as_floating(projections), (len(euler), *pixels)
    if data.shape != expected:
        raise ValueError(
            f"the projections have shape {tuple(data.shape)}, but the angles and nDetector give (views, v, u) = "
            f"{expected}. Those of TIGRE for MATLAB are (v, u, views), and its geometry is not read."
        )
    return data.transpose(0, 1).flip(-1).contiguous(), beam, grid


def _simplest(beam: VectorBeam3D, angles: np.ndarray, to_origin: float, to_detector: float) -> Beam3D:
    """Return the `ConeBeam` that the first and last view suggest, if it has the same rays in all."""
    poses = beam.poses().numpy()
    (source, centre, bin_step, row_step), span = poses[0], angles[-1] - angles[0]
    if beam.kind == "parallel" or not 0 < to_origin <= to_detector:
        return beam
    aside = centre - source * [1 - to_detector / to_origin, 1 - to_detector / to_origin, 1]
    climb = (poses[-1, 0, 2] - source[2]) / span if span else 0.0
    cone = ConeBeam(
        torch.from_numpy(angles),
        beam.n_rows,
        beam.n_bins,
        beam.bin_size,
        source_to_origin=to_origin,
        source_to_detector=to_detector,
        offset=_tidy(aside @ bin_step / beam.bin_size, to_detector),
        row_offset=_tidy(-aside @ row_step / beam.row_size, to_detector),
        roll=_tidy(math.atan2(bin_step[2], bin_step[:2] @ [math.cos(angles[0]), math.sin(angles[0])]), 1),
        row_size=beam.row_size,
        rise=_tidy(math.tau * climb, to_detector),
        height=_tidy(source[2] - climb * angles[0], to_detector),
    )
    errors = np.abs(cone.poses().numpy() - poses).max((0, 2))
    return cone if (errors <= _SAME * np.abs(poses).max((0, 2))).all() else beam


def _tidy(value: float, scale: float) -> float:
    """Return zero for what rounding has left of one."""
    return float(value) if abs(value) > 1e-12 * scale else 0.0


class _Fields:
    """The attributes of a geometry, as arrays."""

    def __init__(self, geometry: Any, n_views: int) -> None:
        self.geometry, self.n_views = geometry, n_views

    def get(self, name: str) -> Any:
        return self.geometry.get(name) if isinstance(self.geometry, Mapping) else getattr(self.geometry, name, None)

    def numbers(self, name: str) -> np.ndarray:
        if (value := self.get(name)) is None:
            raise ValueError(f"the geometry has no {name}. Pass the projections, TIGRE's geometry, then the angles.")
        return as_table(name, value).numpy()

    def each(self, name: str, width: int = 1, default: float | None = None) -> np.ndarray:
        """Return a field that is given once or for each view, as (views, width)."""
        if default is not None and self.get(name) is None:
            return np.full((self.n_views, width), float(default))
        given = self.numbers(name)
        table = given.reshape(-1, 1) if width == 1 else np.atleast_2d(given)
        if name == "offDetector" and table.shape[-1] == 3:  # TIGRE passes over a third number
            table = table[..., :2]
        if table.shape not in ((1, width), (self.n_views, width)):
            raise ValueError(
                f"{name} has shape {given.shape}, but must hold {width} for all views or for each of {self.n_views}."
            )
        return np.broadcast_to(table, (self.n_views, width)).copy()

    def lattice(self, name: str, axes: int) -> tuple[tuple[int, ...], np.ndarray]:
        """Return the counts and the sides of the pixels ("Detector") or of the voxels ("Voxel")."""
        given = {key: self.numbers(key + name) for key in "nds" if key == "n" or self.get(key + name) is not None}
        if wrong := [key + name for key, value in given.items() if value.shape != (axes,) or (value <= 0).any()]:
            raise ValueError(f"{wrong[0]} must be {axes} positive numbers, but is {self.get(wrong[0])!r}.")
        counts = tuple(check_count(f"n{name}", int(n) if n % 1 == 0 else n) for n in given["n"].tolist())
        sides = given["s"] / counts if "s" in given and "d" not in given else self.numbers(f"d{name}")
        if "s" in given and not np.allclose(sides * counts, given["s"], rtol=1e-3, atol=0):
            raise ValueError(f"n{name} times d{name} is {sides * counts}, but s{name} is {given['s']}. Correct one.")
        return counts, sides
