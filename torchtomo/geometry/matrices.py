"""Beams from 3 × 4 projection matrices."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..arguments import check_count
from .beam3d import VectorBeam3D
from .values import as_length, as_table, on_cpu

_SINGULAR = 1e-9  # the volume that a matrix's three directions span, as unit vectors


def from_matrices(matrices: Any, n_rows: int, n_bins: int, bin_size: float | None = None) -> VectorBeam3D:
    """Return the beam of a projection matrix for each view. `Beam3D.matrices` goes the other way.

    Parameters
    ----------
    matrices : array of shape (views, 3, 4) or (views, 12)
        Each takes a point ``(x, y, z, 1)`` to ``(bin * w, row * w, w)``, where whole numbers are the centres of the
        detector's pixels, counted from 0. Its scale and sign do not matter. If ``w`` is the same everywhere, the rays
        are parallel.
    n_rows, n_bins : int
    bin_size : float, optional
        The distance between a cone's bins. A matrix fixes only the rays, so this places the detector along them and
        changes no reading. By default the detector is twice as far from the source as the object is.

    Examples
    --------
    >>> from torchtomo import ConeBeam
    >>> beam = ConeBeam([0.0, 1.0], 8, 10, 0.5, source_to_origin=30, source_to_detector=70, roll=0.1)
    >>> torch.allclose(from_matrices(-3 * beam.matrices(), 8, 10, bin_size=0.5).poses(), beam.poses())
    True
    """
    table = on_cpu(as_table("matrices", matrices))
    if tuple(table.shape[1:]) not in ((3, 4), (12,)) or not len(table):
        raise ValueError(f"matrices must have shape (views, 3, 4) or (views, 12), but have {tuple(table.shape)}.")
    table = table.reshape(-1, 3, 4)
    middle = on_cpu([check_count("n_bins", n_bins) - 1, check_count("n_rows", n_rows) - 1]) / 2
    # From here on, pixels count from the middle of the detector.
    table = torch.cat([table[:, :2] - middle[:, None] * table[:, 2:], table[:, 2:]], 1)
    is_parallel = table[:, 2, :3].norm(dim=1) <= _SINGULAR * table[:, 2, 3].abs()
    if is_parallel.all():
        return VectorBeam3D(_parallel(table[:, :2] / table[:, 2:, 3:]), n_rows, n_bins, "parallel")
    if is_parallel.any():
        raise ValueError(f"the rays of view {int(is_parallel.nonzero()[0])} are parallel, and those of others are not.")
    return VectorBeam3D(_cone(table, None if bin_size is None else as_length("bin_size", bin_size)), n_rows, n_bins)


def _parallel(maps: Tensor) -> Tensor:
    """Return the vectors of detectors that face their rays, in the plane through the origin."""
    ray = normalize(torch.linalg.cross(maps[:, 0, :3], maps[:, 1, :3]))
    steps = _inverse(torch.cat([maps[..., :3], ray[:, None]], 1))[..., :2]
    return torch.cat([-ray, -(steps @ maps[..., 3:])[..., 0], *steps.unbind(2)], 1)


def _cone(matrices: Tensor, bin_size: float | Tensor | None) -> Tensor:
    frames = _inverse(matrices[..., :3])  # whose columns are the two steps and the ray to the detector's centre
    source, ray = -(frames @ matrices[..., 3:])[..., 0], normalize(frames[..., 2])
    # The object lies where the views' rays come closest to each other, and that says which way they run.
    across = torch.eye(3, dtype=ray.dtype, device="cpu") - ray[:, :, None] * ray[:, None]
    focus = (torch.linalg.pinv(across.sum(0), rtol=1e-6) @ (across @ source[..., None]).sum(0))[:, 0]
    depth = matrices[:, 2, :3] @ focus + matrices[:, 2, 3]
    scale = 2 * depth if bin_size is None else depth.sign() * bin_size / frames[..., 0].norm(dim=1)
    bin_step, row_step, to_centre = (frames * scale[:, None, None]).unbind(2)
    return torch.cat([source, source + to_centre, bin_step, row_step], 1)


def _inverse(matrices: Tensor) -> Tensor:
    if (is_singular := ~(torch.linalg.det(normalize(matrices, dim=2)).abs() > _SINGULAR)).any():
        raise ValueError(
            f"the matrix of view {int(is_singular.nonzero()[0])} is singular, so it describes no rays. "
            "Check that each has 3 rows of 4, and is not transposed."
        )
    return torch.linalg.inv(matrices)
