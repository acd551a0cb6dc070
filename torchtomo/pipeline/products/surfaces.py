"""The closed surface of a material, placed between the voxels by how far they are filled."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ..automatic import Calibration
from ..automatic.vote.labels import label_shares
from .measurements import signed_steps

MESH_FORMATS = ("stl", "ply")

_SLAB_VOXELS = 2**23  # whose shares are worked out at a time
_HALO = 3  # slices that a voxel's shares depend on
_LEAST_MARGIN = 1e-2  # of a voxel's share, from a half; corners of triangles would otherwise fall together in a file


def check_mesh(mesh: str | None, shape: Sequence[int], has_labels: bool) -> None:
    """Refuse a mesh in an unknown format, or of a result that has no surfaces."""
    if mesh is None:
        return
    if mesh not in MESH_FORMATS:
        raise ValueError(f"mesh= (--mesh) must be one of {', '.join(MESH_FORMATS)}, but it is {mesh!r}.")
    if not has_labels:
        raise ValueError("a mesh is the surface of a material. Give materials= (--materials) or levels= (--levels).")
    if math.prod(shape[:-2]) < 2:
        raise ValueError("a mesh needs a volume, but the result is one slice. Leave mesh= (--mesh) out.")


def surface(image: np.ndarray, label: int, report: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners (x, y, z) and the triangles of the surface on which a material fills half of a voxel."""
    from skimage.measure import marching_cubes

    filled = _filled(image.reshape(-1, *image.shape[-2:]), label, report)
    if filled.max() < 0.5:
        return np.zeros((0, 3)), np.zeros((0, 3), np.int64)
    places, triangles, _, _ = marching_cubes(filled, 0.5)
    steps = signed_steps(report["grid"], 3)
    return ((places - (np.array(filled.shape) - 1) / 2) * steps)[:, ::-1].copy(), triangles.astype(np.int64)


def mesh_bytes(corners: np.ndarray, triangles: np.ndarray, format: str) -> bytes:
    """Return a surface as a binary STL or PLY file."""
    from trimesh import Trimesh

    exported = Trimesh(corners, triangles, process=False).export(file_type=format)
    assert isinstance(exported, bytes)
    return exported


def _filled(image: np.ndarray, label: int, report: Mapping[str, Any]) -> np.ndarray:
    """Return a label's share of each voxel, in a frame of empty ones that closes the surface."""
    fitted = (report["estimates"] | report["given"]).get("calibration", {})
    calibration = Calibration(report["levels"], spare=fitted.get("spare"))
    filled = np.zeros([length + 2 for length in image.shape], np.float32)
    thickness = max(_SLAB_VOXELS // image[0].size, 2 * _HALO)
    for start in range(0, len(image), thickness):
        first, stop = max(start - _HALO, 0), min(start + thickness, len(image))
        slab = torch.from_numpy(image[first : stop + _HALO].astype(np.float32))
        lead = label_shares(slab, calibration, 3)[label, start - first : stop - first] - 0.5
        filled[1 + start : 1 + stop, 1:-1, 1:-1] = (
            lead.abs().clamp_(min=_LEAST_MARGIN).copysign_(lead).add_(0.5).numpy()
        )
    return filled
