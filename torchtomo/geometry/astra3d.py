"""The 3D half of `from_astra` and `to_astra`.

In an ASTRA volume y and z rise with the row and the slice, and in ours they fall. So the same array shows the object
turned by 180° about x. The rays are turned with it, and no array has to be flipped.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .beam3d import Beam3D, VectorBeam3D
from .grid import Grid
from .values import as_angles, as_length, as_table, on_cpu

TYPES = ("parallel3d", "cone", "parallel3d_vec", "cone_vec")

_COUNTS = {"Z": "GridSliceCount", "Y": "GridRowCount", "X": "GridColCount"}
_HALF_TURN = (1, -1, -1)


def read(rays: Mapping[str, Any], voxels: Mapping[str, Any]) -> tuple[VectorBeam3D, Grid]:
    """Return the beam and the grid of ASTRA's dictionaries."""
    grid, centre = _grid(voxels)
    vectors = as_table("Vectors", rays["Vectors"]) if rays["type"].endswith("_vec") else _circle(rays)
    detector = rays["DetectorRowCount"], rays["DetectorColCount"]
    beam = VectorBeam3D(vectors, *detector, "cone" if rays["type"].startswith("cone") else "parallel")
    is_point = on_cpu([beam.kind == "cone", 1, 0, 0])[:, None]
    poses = (beam.poses() - is_point * centre) * on_cpu(_HALF_TURN)
    return VectorBeam3D(poses.flatten(1), *detector, beam.kind), grid


def write(beam: Beam3D, grid: Grid) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return ASTRA's dictionaries of a beam and a grid."""
    rays = {
        "type": "cone_vec" if beam.kind == "cone" else "parallel3d_vec",
        "DetectorRowCount": beam.n_rows,
        "DetectorColCount": beam.n_bins,
        "Vectors": (beam.poses().detach() * on_cpu(_HALF_TURN)).flatten(1).numpy(),
    }
    window: dict[str, float] = {}
    for axis, count in zip(_COUNTS, grid.shape, strict=True):
        window |= {f"WindowMin{axis}": -count * grid.pixel_size / 2, f"WindowMax{axis}": count * grid.pixel_size / 2}
    return rays, dict(zip(_COUNTS.values(), grid.shape, strict=True)) | {"option": window}


def _circle(rays: Mapping[str, Any]) -> Tensor:
    """Return the vectors of a geometry that is given by its angles."""
    angles = as_angles(rays["ProjectionAngles"])
    cos, sin, zero = angles.cos(), angles.sin(), torch.zeros_like(angles)
    back, along = torch.stack([sin, -cos, zero], 1), torch.stack([cos, sin, zero], 1)
    width, height = (as_length(key, rays[key]) for key in ("DetectorSpacingX", "DetectorSpacingY"))
    source, detector = (
        (rays["DistanceOriginSource"], rays["DistanceOriginDetector"]) if rays["type"] == "cone" else (1, 0)
    )
    return torch.cat([back * source, -back * detector, along * width, torch.stack([zero, zero, zero + height], 1)], 1)


def _grid(voxels: Mapping[str, Any]) -> tuple[Grid, Tensor]:
    """Return the grid, and its centre as x, y, z."""
    shape, window = Grid(tuple(voxels[key] for key in _COUNTS.values())).shape, voxels.get("option", {})
    sizes, centre = [], []
    for axis, count in zip(_COUNTS, shape, strict=True):
        low, high = window.get(f"WindowMin{axis}", -count / 2), window.get(f"WindowMax{axis}", count / 2)
        sizes.append((high - low) / count)
        centre.append((low + high) / 2)
    if not math.isclose(min(sizes), max(sizes), rel_tol=1e-6):
        sides = " × ".join(f"{size:g}" for size in reversed(sizes))
        raise ValueError(f"voxels must be cubes, but these measure {sides} along x, y and z. Change the window.")
    return Grid(shape, sizes[-1]), on_cpu(centre[::-1])
