"""What the data say about an image before it is reconstructed: its sum, and where it is empty."""

from collections.abc import Iterator
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from ..kernels.samplers.moves.reference import per_chain
from .inputs import Inputs
from .voxels import FramedProjector

Matrix: TypeAlias = scipy.sparse.csc_array | FramedProjector

_ITERATIONS = 100


def total_attenuation(inputs: Inputs, support: Tensor, background: float = 0.0) -> Tensor:
    """Estimate, for each item, the sum of ``x - background`` over the pixels of `support`.

    If the backprojection of some ray weights is 1 in every pixel, their product with the data is that sum, whatever
    the image. Some views have such weights exactly, and otherwise they come from least squares. Equal weights would
    be off by percents in a fan or on a detector narrower than the grid's diagonal.
    """
    matrix = inputs.matrix
    rows = max(len(support), len(inputs.weights))
    weights, views = [], inputs.ray_places[:, 0].contiguous().numpy()
    for pixels, rays in zip(per_chain(support, rows), per_chain(inputs.weights, rows) > 0, strict=True):
        solve = partial(_flat_weights, matrix, pixels.cpu().numpy(), rays.cpu().numpy(), views)
        plain = rays.all() and inputs.lattice.inner(pixels).all()
        weights.append(inputs.columns.derived("flat weights", solve) if plain else solve())
    data = inputs.data.cpu().numpy()
    if background:
        data = data - background * (matrix @ np.ones(matrix.shape[1], matrix.dtype))
    return torch.from_numpy((np.stack(weights) * data).sum(1)).to(inputs.device)


def _flat_weights(matrix: Matrix, pixels: np.ndarray, rays: np.ndarray, view: np.ndarray) -> np.ndarray:
    """Return ray weights whose backprojection is as nearly 1 as can be in the `pixels`, using only the `rays`.

    `view` is the view of each ray.
    """
    transposed, heights, count = matrix.T, np.zeros(view.max() + 1), np.count_nonzero(pixels)
    for index, values in enumerate(_view_sums(matrix, pixels, rays, view)):
        if 0 < len(values) == count and np.ptp(values) <= 1e-5 * values.min():
            heights[index] = 1 / values.mean(dtype=float)
    if heights.any():
        return rays * heights[view] / np.count_nonzero(heights)
    adjoint = scipy.sparse.linalg.LinearOperator(
        transposed.shape,
        matvec=lambda w: pixels * (transposed @ (rays * w).astype(matrix.dtype)).astype(float),
        rmatvec=lambda x: rays * (matrix @ (pixels * x).astype(matrix.dtype)).astype(float),
        dtype=float,
    )
    return rays * scipy.sparse.linalg.lsqr(adjoint, pixels.astype(float), iter_lim=_ITERATIONS)[0]


def _view_sums(matrix: Matrix, pixels: np.ndarray, rays: np.ndarray, view: np.ndarray) -> Iterator[np.ndarray]:
    """Yield, for each view, the sums of its `rays`' weights in those of the `pixels` that they meet."""
    if isinstance(matrix, FramedProjector):
        yield from (sums[pixels & (sums != 0)] for sums in matrix.back_projections(rays.astype(matrix.dtype)))
    else:
        by_view = scipy.sparse.csr_array((rays.astype(matrix.dtype), view, np.arange(len(rays) + 1, dtype=np.int32)))
        sums = (matrix.T @ by_view)[pixels].tocsc()
        yield from np.split(sums.data, sums.indptr[1:-1])


def shadowed(inputs: Inputs, tolerance: float) -> Tensor:
    """Return, framed and by item, the pixels that lie on no ray with a reading of `tolerance` or less."""
    matrix = inputs.matrix
    empty = ((inputs.data <= tolerance) & (inputs.weights > 0)).cpu().numpy().astype(matrix.dtype)
    # A ray that runs along a pixel's edge or through its corner may have a weight there from rounding alone.
    clear = np.stack([np.abs(matrix.T @ rays) <= 1e-4 * inputs.length for rays in empty])
    return torch.from_numpy(clear).to(inputs.device)
