"""The labels of a reference part, from wherever the user has them."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..geometry import ConeBeam, Grid
from ..geometry.values import as_float
from ..inspection import placing
from ..inspection.models import MODEL_SUFFIXES
from ..io.units import convert, length_unit
from ..io.writers import SUFFIXES, read_grid, read_volume
from ..scans import Scan
from ..segmentation.request import check_reference
from .grids import plane_of, recorded_grid
from .reconstruction import Reconstruction
from .report import REPORT
from .volume.choice import Layout

_SAME_SIZE = 1e-3  # relative; files round their scales
_SAME_PLACE = 0.05  # pixels


def read_reference(reference: object, layout: Layout, scan: Scan) -> Tensor:
    """Return the labels of an array, a result, its folder or a file, for a result of this layout or for each slice.

    Labels that know their voxels are resampled to the result's. Others must have its shape. Those, or a model's
    meshes, are put where the scan shows the part.
    """
    if _is_model(reference):
        labels = placing.placed_model(reference, layout.grid, scan)
        return labels if len(labels) > 1 else labels[0]
    stored = None
    if isinstance(reference, str | os.PathLike):
        reference, stored = _read(Path(reference).expanduser())
    if isinstance(reference, Reconstruction):
        if reference.labels is None:
            raise ValueError("reference= (--reference) is a grey-valued result. Make it again with its materials.")
        stored = _beside(reference.report, scan), reference.report["grid"]["unit"]
        reference = reference.labels
    labels = check_reference(reference)
    labels = labels[0] if labels.ndim == 3 and len(labels) == 1 else labels
    shape = layout.grid.shape if layout.grid.shape[0] > 1 else layout.grid.shape[1:]
    if stored and labels.ndim <= len(shape):
        grids = _in_unit(*stored, scan.unit, layout.grid), layout.grid
        labels = _resampled(labels, *(grids if labels.ndim == 3 else map(plane_of, grids)))
    if labels.shape not in (shape, shape[-2:]):
        raise ValueError(
            f"reference= (--reference) has shape {tuple(labels.shape)}, but the result will have {shape}. Give both "
            "the same grid= (--size, --pixel-size) and slices."
        )
    return placing.placed_labels(labels, layout.grid if labels.ndim == 3 else plane_of(layout.grid), scan)


def _is_model(reference: object) -> bool:
    items = reference if isinstance(reference, list | tuple) and reference else [reference]
    return all(
        Path(item).suffix.lower() in MODEL_SUFFIXES if isinstance(item, str | os.PathLike) else hasattr(item, "faces")
        for item in items
    )


def _beside(report: Mapping[str, Any], scan: Scan) -> Grid:
    """Return a result's grid at the height that it has in another scan. Choosing slices moves the origin of either."""
    grid, beam, rise = recorded_grid(report["grid"]), report["beam"], 0.0
    if isinstance(scan.beam, ConeBeam) and beam["type"] == "ConeBeam":
        rise = convert(as_float(scan.beam.height), scan.unit, report["grid"]["unit"]) - beam["height"]
    elif scan.beam.ndim == 2 and grid.shape[0] > 1:
        theirs, ours = (_chosen_slices(steps) for steps in (report["preprocessing"], scan.steps))
        if theirs or ours:  # they are counted from the top of the detector
            spacing = convert(scan.slice_spacing, scan.unit, report["grid"]["unit"])
            rise = _depth(ours, scan.n_slices) * spacing - _depth(theirs, grid.shape[0]) * grid.spacing[0]
    return replace(grid, centre=(*grid.centre[:2], grid.centre[2] + rise))


def _chosen_slices(steps: Iterable[Mapping[str, Any]]) -> Mapping[str, Any] | None:
    return next((step for step in steps if step["step"] == "slices"), None)


def _depth(chosen: Mapping[str, Any] | None, n_slices: int) -> float:
    """Return how far the middle of a stack lies below the top of the detector, in its own slices."""
    if chosen is None:
        return n_slices / 2
    start, stop, stride = (chosen[key] for key in ("start", "stop", "stride"))
    return n_slices * (start + stop) / 2 / (stop - start + stride - 1)


def _in_unit(grid: Grid, unit: str | None, wanted: str | None, like: Grid) -> Grid:
    """Return a grid in the unit of the scan. If the two cannot be converted, their pixels must be of one size."""
    is_known = unit == wanted or (length_unit(unit) and length_unit(wanted))
    if not is_known and not np.allclose(grid.spacing[1:], like.spacing[1:], rtol=_SAME_SIZE, atol=0):
        raise ValueError(
            f"reference= (--reference) has pixels of {grid.spacing[-1]:g} {unit or 'in no unit'}, and the result of "
            f"{like.spacing[-1]:g} {wanted or 'in no unit'}, so their scales cannot be compared. Read both scans with "
            "unit= (--unit), or give the labels as an array on the result's grid."
        )
    scale = convert(1.0, unit, wanted)
    return Grid(grid.shape, [scale * size for size in grid.spacing], tuple(scale * at for at in grid.centre))


def _resampled(labels: Tensor, source: Grid, target: Grid) -> Tensor:
    """Return the label that fills most of the space around each of the target's centres. Beyond the source is air."""
    steps = np.divide(target.spacing, source.spacing)
    firsts = np.array([float(new[0] - old[0]) for new, old in zip(target.centres(), source.centres(), strict=True)])
    offsets = firsts[::-1] * [-1, -1, 1][-source.ndim :] / source.spacing
    if source.shape == target.shape and np.abs([offsets, (steps - 1) * source.shape]).max() < _SAME_PLACE:
        return labels
    best, found = np.zeros(target.shape, np.float32), np.zeros(target.shape, np.uint8)
    for label in range(int(labels.max()) + 1):
        own = (labels == label).numpy().astype(np.float32)
        share = ndimage.affine_transform(
            own, steps, offsets, target.shape, order=1, mode="grid-constant", cval=label == 0
        )
        found[share > best] = label
        np.maximum(best, share, out=best)
    if len(np.unique(found)) <= labels.max():
        raise ValueError(
            f"reference= (--reference) is on {source}, and loses a material on the result's {target}. Check that both "
            "scans have the right pixel size and unit, and that the grid holds the part."
        )
    return torch.from_numpy(found)


def _read(path: Path) -> tuple[Reconstruction | np.ndarray, tuple[Grid, str | None] | None]:
    """Return a result, or labels with the grid and the unit that their file states."""
    if not path.exists():
        raise FileNotFoundError(f"reference= (--reference) is {path}, which does not exist.")
    if path.name == REPORT or (path / REPORT).is_file():
        return Reconstruction.load(path), None
    suffixes = {".npy", ".tiff", *SUFFIXES.values()}
    try:
        if path.suffix.lower() in suffixes:
            return (np.load(path), None) if path.suffix.lower() == ".npy" else (read_volume(path), read_grid(path))
    except (KeyError, OSError, ValueError) as error:
        raise ValueError(f"reference= (--reference) cannot be read from {path}: {error}") from error
    raise ValueError(
        f"reference= (--reference) must be a result's folder, or labels in a file that ends in "
        f"{', '.join(sorted(suffixes))}, or a mesh, but it is {path}."
    )
