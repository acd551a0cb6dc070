"""Path lengths through a closed triangle mesh."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..arguments import as_floating, as_tensor, check_choice, check_count
from ..geometry import Beam3D, VectorBeam3D
from ..kernels import mesh as kernels
from ..kernels.dispatch import BACKENDS, require_triton


class Camera(NamedTuple):
    """The views of a beam as the mesh kernels need them, in float64 on the CPU.

    `matrices`, ``(views, 4, 4)``, take a point to ``(bin * w, row * w, w, q * w)``. `lengths` turn the kernels' sums
    into path lengths. A small volume adds ``volume * densities * lengths / w²`` to the sum of a view's path lengths.
    """

    matrices: Tensor
    lengths: Tensor  # (views, rows, bins), with the sign that makes an outward mesh positive
    densities: Tensor  # (views,), with the same sign
    perspective: float


def camera(beam: Beam3D, centre: Tensor) -> Camera:
    """Return a beam's views, with depths counted from a point in the part, so that float32 holds their differences."""
    matrices, (first, middle, bin_step, row_step) = beam.matrices().detach(), beam.poses().detach().unbind(1)
    if beam.kind == "cone":
        slope = matrices[:, 2, :3]
        across, down = (torch.arange(n, device="cpu").double() - (n - 1) / 2 for n in (beam.n_bins, beam.n_rows))
        squares = sum(
            (ray[:, None, None] + right[:, None, None] * across + lower[:, None, None] * down[:, None]) ** 2
            for ray, right, lower in zip((middle - first).T, bin_step.T, row_step.T, strict=True)
        )
        rays, units = squares**0.5, slope @ centre + matrices[:, 2, 3]
    else:
        slope = torch.nn.functional.normalize(first)
        units = slope.new_ones(beam.n_views)
        rays = units[:, None, None].expand(-1, beam.n_rows, beam.n_bins)
    volumes = torch.linalg.det(torch.cat([matrices[:, :2, :3], slope[:, None]], 1))
    depth = torch.cat([slope, -(slope @ centre)[:, None]], 1)
    lengths = rays * (units * volumes.sign())[:, None, None]
    return Camera(torch.cat([matrices, depth[:, None]], 1), lengths, volumes / units, float(beam.kind == "cone"))


def finer(beam: Beam3D, samples: int) -> VectorBeam3D:
    """Return the beam that has ``samples × samples`` pixels in the place of each of this one's."""
    vectors = beam.to_vectors()
    steps = vectors.vectors.new_tensor([1.0] * 6 + [1 / samples] * 6)
    return replace(vectors, vectors=vectors.vectors * steps, n_rows=samples * beam.n_rows, n_bins=samples * beam.n_bins)


def project_mesh(
    vertices: Any, faces: Any, beam: Beam3D, *, pose: Any = None, samples: int = 1, backend: str | None = None
) -> Tensor:
    """Return the length of each ray inside a closed triangle mesh.

    The lengths are exact, and need no voxels. Gradients reach `vertices` and `pose`. A single ray's length has an
    infinite slope at an outline, so they are those of the image as interpolation between the rays blurs it.

    Parameters
    ----------
    vertices : Tensor or array, (n, 3)
        x, y and z, in the beam's unit. The result has their device and dtype.
    faces : Tensor or array of int, (m, 3)
        Each triangle's vertices, counterclockwise from outside. The mesh must be closed, as `read_model` makes it.
    beam : Beam3D
    pose : Tensor or array, (4, 4), optional
        Takes the vertices to the scanner's coordinates.
    samples : int
        Each pixel is the mean of ``samples × samples`` rays.
    backend : {"numba", "triton", "torch"}, optional
        By default the fastest on the device.

    Returns
    -------
    Tensor, (detector rows, views, bins)

    Examples
    --------
    >>> import torchtomo as tt, trimesh
    >>> box = trimesh.creation.box((4, 6, 2))
    >>> beam = tt.ConeBeam([0, torch.pi / 2], 9, 9, source_to_origin=50, source_to_detector=100)
    >>> project_mesh(box.vertices, box.faces, beam)[4, :, 4].round(decimals=6).tolist()
    [6.0, 4.0]
    """
    if not isinstance(beam, Beam3D):
        raise TypeError(f"a mesh needs a beam in space, such as a ConeBeam, but beam is a {type(beam).__name__}.")
    check_choice("backend", backend, (None, *BACKENDS))
    samples, points = check_count("samples", samples), as_floating(vertices)
    points = points if points.dtype == torch.float64 else points.float()
    corners = _checked_faces(as_tensor(faces), points)
    if backend == "triton":
        require_triton(points.device)
    if backend == "numba" and not points.is_cpu:
        raise ValueError(f"the numba back end needs CPU tensors, but the vertices are on {points.device}.")
    if pose is not None:
        matrix = as_tensor(pose, points)
        if matrix.shape != (4, 4):
            raise ValueError(f"pose must have shape (4, 4), but has shape {tuple(matrix.shape)}.")
        points = points @ matrix[:3, :3].T + matrix[:3, 3]
        corners = corners.flip(1) if torch.linalg.det(matrix.detach()[:3, :3].cpu()) < 0 else corners
    if not points.isfinite().all():
        raise ValueError("the vertices or the pose hold NaN or infinite values.")
    rays = finer(beam, samples)
    paths = _Paths.apply(points, corners, camera(rays, points.detach().mean(0).cpu().double()), backend)
    return torch.nn.functional.avg_pool2d(paths, samples).transpose(0, 1)


def _checked_faces(faces: Tensor, points: Tensor) -> Tensor:
    for name, table in (("vertices", points), ("faces", faces)):
        if table.ndim != 2 or table.shape[1] != 3 or len(table) == 0:
            raise ValueError(f"{name} must have shape (n, 3), but have shape {tuple(table.shape)}.")
    if faces.is_floating_point() or faces.dtype == torch.bool:
        raise TypeError(f"faces must be whole numbers that count the vertices, but hold {faces.dtype}.")
    faces = faces.long()
    if faces.min() < 0 or faces.max() >= len(points):
        raise ValueError(f"faces must count the vertices from 0 to {len(points) - 1}, but some lie outside that.")
    return faces.to(points.device)


class _Paths(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, faces: Tensor, views: Camera, backend: str | None) -> Tensor:
        matrices, lengths = views.matrices.to(points), views.lengths.to(points)
        # Products and sums, where a matrix product might round a vertex and its duplicate differently.
        places = matrices[:, None, :, 3] + sum(matrices[:, None, :, k] * points[:, k, None] for k in range(3))
        if (places[..., 2] <= 0).any():
            raise ValueError("the mesh reaches behind the source. Check its unit and its pose.")
        ctx.save_for_backward(points, faces, places[..., :3], lengths * views.densities.to(points)[:, None, None])
        ctx.backend, shadows = backend, torch.cat([places[..., :2], places[..., 3:]], -1) / places[..., 2:3]
        return lengths * kernels.sum_depths(shadows, faces, *lengths.shape[1:], views.perspective, backend=backend)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        """Moving a piece of the surface adds the volume that it sweeps, which has no singularity."""
        points, faces, places, densities = ctx.saved_tensors
        means = kernels.average_over_faces(places, faces, gradient * densities, backend=ctx.backend).sum(0)
        a, b, c = points[faces].unbind(1)
        pulls = means[..., None] * torch.linalg.cross(b - a, c - a)[:, None] / 2
        return torch.zeros_like(points).index_add_(0, faces.flatten(), pulls.flatten(0, 1)), None, None, None
