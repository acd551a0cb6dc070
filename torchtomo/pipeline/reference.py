"""The labels of a reference part, from wherever the user has them."""

import os
from pathlib import Path

import numpy as np
from torch import Tensor

from ..scans.writers import SUFFIXES, read_volume
from .automatic.request import check_reference
from .reconstruction import Reconstruction
from .report import REPORT


def read_reference(reference: object, shape: tuple[int, ...]) -> Tensor:
    """Return the labels of an array, a result, its folder or a file, for a result of this `shape` or for each slice."""
    if isinstance(reference, str | os.PathLike):
        reference = _read(Path(reference).expanduser())
    if isinstance(reference, Reconstruction):
        if reference.labels is None:
            raise ValueError("reference= (--reference) is a grey-valued result. Make it again with its materials.")
        reference = reference.labels
    labels = check_reference(reference)
    labels = labels[0] if labels.ndim == 3 and len(labels) == 1 else labels
    if labels.shape not in (shape, shape[-2:]):
        raise ValueError(
            f"reference= (--reference) has shape {tuple(labels.shape)}, but the result will have {shape}. Give both "
            "the same grid= (--size, --pixel-size) and slices."
        )
    return labels


def _read(path: Path) -> Reconstruction | np.ndarray:
    if not path.exists():
        raise FileNotFoundError(f"reference= (--reference) is {path}, which does not exist.")
    if path.name == REPORT or (path / REPORT).is_file():
        return Reconstruction.load(path)
    suffixes = {".npy", ".tiff", *SUFFIXES.values()}
    try:
        if path.suffix.lower() in suffixes:
            return np.load(path) if path.suffix.lower() == ".npy" else read_volume(path)
    except (KeyError, OSError, ValueError) as error:
        raise ValueError(f"reference= (--reference) cannot be read from {path}: {error}") from error
    raise ValueError(
        f"reference= (--reference) must be a result's folder, or labels in a file that ends in "
        f"{', '.join(sorted(suffixes))}, but it is {path}."
    )
