"""The closed surface of a material, placed between the voxels by how far they are filled."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np
import torch

from ...io.writers import MESH_FORMATS, Patch
from ...segmentation import Calibration
from ...segmentation.vote.labels import label_shares
from ..chunks import Memory
from ..grids import recorded_grid
from .measurements import positions
from .slabs import Stack, cut_slabs, voxels_that_fit

_BYTES_PER_VOXEL, _BYTES_PER_LEVEL = 48, 32  # of a slab whose shares are worked out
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


def surface(
    arrays: Mapping[str, Stack], label: int, report: Mapping[str, Any], memory: Memory = None
) -> Iterator[Patch]:
    """Yield the surface on which a material fills half of a voxel, a patch between every two slices that it crosses."""
    from skimage.measure import marching_cubes

    grid = recorded_grid(report["grid"])
    empty = np.zeros([length + 2 for length in grid.shape[1:]], np.float32)  # a frame of these closes the surface
    slices = chain([empty], _filled(arrays, label, report, memory), [empty])
    count, seam_corners, seam_numbers = 0, np.zeros((0, 3)), np.zeros(0, np.int64)
    for index, pair in enumerate(pairwise(slices)):
        if max(part.max() for part in pair) < 0.5:
            continue
        places, triangles = marching_cubes(np.stack(pair), 0.5)[:2]
        corners = positions(grid, places + np.array([index - 1.0, -1, -1]))
        above, below = _on_slice(places, 0), _on_slice(places, 1)
        is_new, numbers = np.ones(len(places), bool), np.zeros(len(places), np.int64)
        is_new[above], corners[above], numbers[above] = False, seam_corners, seam_numbers
        numbers[is_new] = count + np.arange(is_new.sum())
        count, seam_corners, seam_numbers = count + int(is_new.sum()), corners[below], numbers[below]
        yield Patch(corners, triangles, numbers, is_new)


def _on_slice(places: np.ndarray, index: int) -> np.ndarray:
    """Return the corners that lie in a slice, in the order of the edges between voxels that they lie on."""
    within = np.flatnonzero(places[:, 0] == index)
    return within[np.lexsort((np.floor(places[within]) + np.ceil(places[within])).T)]


def _filled(arrays: Mapping[str, Stack], label: int, report: Mapping[str, Any], memory: Memory) -> Iterator[np.ndarray]:
    """Yield a label's share of each voxel, slice by slice, in a frame of empty ones."""
    image, levels = arrays["image"], report["levels"]
    fitted = (report["estimates"] | report["given"]).get("calibration", {})
    calibration = Calibration(levels, spare=fitted.get("spare"))
    halo = _HALO if len(calibration.attenuations) > 2 else 0
    voxels = voxels_that_fit(memory, _BYTES_PER_VOXEL + _BYTES_PER_LEVEL * len(levels))
    for slab in cut_slabs(image.shape, voxels, halo):
        lead = label_shares(torch.from_numpy(image[slab.wide]), calibration, 3)[label, slab.inner] - 0.5
        filled = lead.abs().clamp_(min=_LEAST_MARGIN).copysign_(lead).add_(0.5).numpy()
        if "unseen" in arrays:
            filled[arrays["unseen"][slab.own] > 0] = 0
        yield from (np.pad(part, 1) for part in filled)
        del lead, filled
