"""One primal-dual step of total-variation denoising, fused into a single pass over the image."""

import numpy as np
from numba import njit

from ..threads import run_tasks


def step(*arrays: np.ndarray, bounds: tuple[float, float], relaxation: float) -> None:
    """Call `_step` on each slice of its array arguments, which here have a leading dimension of slices."""
    constants = np.array([*bounds, relaxation, 0], arrays[0].dtype)
    run_tasks(lambda i: _step(*(array[i] for array in arrays), constants), len(arrays[0]))


@njit(nogil=True, cache=True, error_model="numpy")
def _step(
    image: np.ndarray,
    x: np.ndarray,
    down: np.ndarray,
    right: np.ndarray,
    ray_force: np.ndarray,
    tau: np.ndarray,
    edge_step: float,
    weight: float,
    constants: np.ndarray,
) -> None:
    """Write the new `image`, and update `x` and the edge forces `down` and `right`. Pixels with no `tau` stay."""
    low, high, relaxation, zero = constants[0], constants[1], constants[2], constants[3]
    rows, cols = x.shape
    # The forces of a row are updated just after the image of the next, while both are in the cache.
    ahead, divergence = np.empty((2, cols + 1), x.dtype), np.empty(cols, x.dtype)
    for i in range(rows + 1):
        here, below = ahead[(i + 1) % 2], ahead[i % 2]
        if i < rows:
            divergence[0] = down[i, 0] + right[i, 0]
            for j in range(cols - 1):
                divergence[j + 1] = down[i, j + 1] + right[i, j + 1] - right[i, j]
            if i > 0:
                for j in range(cols):
                    divergence[j] -= down[i - 1, j]
            for j in range(cols):
                old = x[i, j]
                new = min(max(old - tau[i, j] * (ray_force[i, j] - divergence[j]), low), high)
                image[i, j] = new if tau[i, j] > zero else old
            for j in range(cols):
                change = image[i, j] - x[i, j]
                below[j] = image[i, j] + change
                x[i, j] += relaxation * change
            below[cols] = below[cols - 1]
        else:
            below = here
        if i > 0:
            p, q = down[i - 1], right[i - 1]
            for j in range(cols):
                u = p[j] + edge_step * (below[j] - here[j])
                v = q[j] + edge_step * (here[j + 1] - here[j])
                length = np.sqrt(u * u + v * v)
                scale = weight / max(length, weight) if length > zero else zero
                p[j] += relaxation * (u * scale - p[j])
                q[j] += relaxation * (v * scale - q[j])
