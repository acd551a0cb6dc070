"""What the data say about an image before it is reconstructed: its sum, and where it is empty."""

from functools import partial

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from .columns import per_chain
from .problem import Problem

_ITERATIONS = 100


def total_attenuation(problem: Problem, support: Tensor, background: float = 0.0) -> Tensor:
    """Estimate, for each slice, the sum of ``x - background`` over the pixels of `support`.

    If the backprojection of some ray weights is 1 in every pixel, their product with the data is that sum, whatever
    the image. Some views have such weights exactly, and otherwise they come from least squares. Equal weights would
    be off by percents in a fan or on a detector narrower than the grid's diagonal.
    """
    matrix = problem.columns.to_scipy(problem.data.shape[1])
    rows = max(len(support), len(problem.weights))
    weights = []
    for pixels, rays in zip(per_chain(support, rows), per_chain(problem.weights, rows) > 0, strict=True):
        solve = partial(_flat_weights, matrix, pixels.cpu().numpy(), rays.cpu().numpy(), problem.views)
        plain = rays.all() and problem.lattice.inner(pixels).all()
        weights.append(problem.columns.derived("flat weights", solve) if plain else solve())
    data = problem.data.cpu().numpy()
    if background:
        data = data - background * (matrix @ np.ones(matrix.shape[1], matrix.dtype))
    return torch.from_numpy((np.stack(weights) * data).sum(1)).to(problem.device)


def _flat_weights(matrix: scipy.sparse.csc_array, pixels: np.ndarray, rays: np.ndarray, views: int) -> np.ndarray:
    """Return ray weights whose backprojection is as nearly 1 as can be in the `pixels`, using only the `rays`."""
    transposed, view = matrix.T, np.arange(len(rays), dtype=np.int32) // (len(rays) // views)
    by_view = scipy.sparse.csr_array((rays.astype(matrix.dtype), view, np.arange(len(rays) + 1, dtype=np.int32)))
    sums = (transposed @ by_view)[pixels].tocsc()
    heights = np.zeros(views)
    for index, values in enumerate(np.split(sums.data, sums.indptr[1:-1])):
        if 0 < len(values) == sums.shape[0] and np.ptp(values) <= 1e-5 * values.min():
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


def shadowed(problem: Problem, tolerance: float) -> Tensor:
    """Return, framed and by slice, the pixels that lie on no ray with a reading of `tolerance` or less."""
    matrix = problem.columns.to_scipy(problem.data.shape[1])
    empty = ((problem.data <= tolerance) & (problem.weights > 0)).cpu().numpy().astype(matrix.dtype)
    # A ray that runs along a pixel's edge or through its corner may have a weight there from rounding alone.
    clear = np.stack([np.abs(matrix.T @ rays) <= 1e-4 * problem.length for rays in empty])
    return torch.from_numpy(clear).to(problem.device)
