"""ASTRA's projection geometries in space. The rays are turned as its volumes are, so that no array is flipped."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .astra_volumes import HALF_TURN
from .beam3d import Beam3D, VectorBeam3D
from .values import as_angles, as_length, as_table, on_cpu

TYPES = ("parallel3d", "cone", "parallel3d_vec", "cone_vec")


def read(rays: Mapping[str, Any]) -> VectorBeam3D:
    """Return the beam of a projection geometry."""
    vectors = as_table("Vectors", rays["Vectors"]) if rays["type"].endswith("_vec") else _circle(rays)
    detector = rays["DetectorRowCount"], rays["DetectorColCount"]
    beam = VectorBeam3D(vectors, *detector, "cone" if rays["type"].startswith("cone") else "parallel")
    return VectorBeam3D((beam.poses() * on_cpu(HALF_TURN)).flatten(1), *detector, beam.kind)


def write(beam: Beam3D) -> dict[str, Any]:
    """Return the projection geometry of a beam."""
    return {
        "type": "cone_vec" if beam.kind == "cone" else "parallel3d_vec",
        "DetectorRowCount": beam.n_rows,
        "DetectorColCount": beam.n_bins,
        "Vectors": (beam.poses().detach() * on_cpu(HALF_TURN)).flatten(1).numpy(),
    }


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
