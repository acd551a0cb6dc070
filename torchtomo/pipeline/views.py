"""A few measured views beside those that a result predicts, small enough to keep with each chunk."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..operators import Projector
from .volume.rays import explained_rows

_VIEWS = 3
_MOST_PIXELS = 256  # along each side of a radiograph


class Views(NamedTuple):
    """Line integrals ``(2, rows, views, bins)``, the measured and then the predicted, and the number of each row."""

    readings: np.ndarray
    rows: np.ndarray


def shown_views(n_views: int) -> list[int]:
    """Return the views that are compared."""
    return sorted({index * n_views // _VIEWS for index in range(_VIEWS)})


def compare_views(A: Projector, image: Tensor, b: Tensor, *, is_partial: bool = False) -> Tensor:
    """Return the `Views.readings` of a batch of slices, or of one volume.

    If that `is_partial`, the rows whose rays leave it predict nothing, and are NaN.
    """
    views = shown_views(A.beam.n_views)
    A, b = A.subset(views), b[..., views, :]
    if is_partial:
        predicted = torch.full_like(b, math.nan)
        A, image, rows = explained_rows(A, image)
        predicted[:, rows] = A(image).to(b)
    else:
        predicted = A(image).to(b)
    return paired_views(b, predicted)


def paired_views(b: Tensor, predicted: Tensor) -> Tensor:
    """Return the `Views.readings` of the views that are shown, as they were measured and as they are predicted."""
    return torch.stack([b, predicted.to(b)]).reshape(2, -1, *b.shape[-2:])


def thinned_views(readings: Tensor, first_row: int, n_rows: int) -> Views:
    """Keep some of the rows and bins, at the same spacing in all the chunks of about `n_rows` rows."""
    step = math.ceil(max(n_rows, readings.shape[-1] if n_rows > 1 else 1) / _MOST_PIXELS)
    kept = slice(-first_row % step, None, step)
    rows = np.arange(first_row, first_row + readings.shape[1])[kept]
    return Views(readings[:, kept, :, ::step].to("cpu", torch.float32).numpy().copy(), rows)


def joined_views(parts: Iterable[Views | None]) -> np.ndarray | None:
    """Return the readings of all chunks, each row once and in order, or None if a chunk has none."""
    parts = list(parts)
    if len(known := [part for part in parts if part is not None]) < max(len(parts), 1):
        return None
    order = np.unique(np.concatenate([part.rows for part in known]), return_index=True)[1]
    return np.concatenate([part.readings for part in known], 1)[:, order] if len(order) else None
