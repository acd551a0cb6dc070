"""Put a reference part where a scan shows it, on the grid of a reconstruction, which then refines its pose."""

import math
import warnings

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..geometry import Beam, Grid
from ..kernels.inspection.solids import fill
from ..operators import Projector
from ..scans import Scan
from .identity import find_scale
from .models import ModelLike, read_model
from .pose import Placement, find_poses, ties
from .radiographs import radiographs_of
from .solid import Solid
from .views import find_shadow, views_of

_VIEWS = 8
_NEAR = 0.1  # of a part's radius: a reference that would move by less is left for the reconstruction to place
_UNLIKE = 0.5  # the misfit from which the best pose of some labels is no better than none
_MOST_VOXELS = 128  # along a side, for the search
_PLANE_PIXELS, _PLANE_TURNS = 48, 120


def placed_model(model: ModelLike, grid: Grid, scan: Scan) -> Tensor:
    """Return the labels of a model's bodies, in the order of their attenuation."""
    views, meshes = radiographs_of(scan, _VIEWS), read_model(model, to=scan.unit)
    shadow = find_shadow(*views)
    if (scale := find_scale(meshes, shadow)) != 1:
        warnings.warn(f"The reference was taken to be in another unit, and scaled by {scale:g}.", stacklevel=2)
    corners = np.concatenate([mesh.bounds for mesh in meshes])
    bodies = [(mesh.triangles - (corners.min(0) + corners.max(0)) / 2) * scale / shadow.pixel for mesh in meshes]
    found = find_poses(Solid.of_meshes(bodies), views_of(*views, shadow.centre, shadow.pixel), shadow)
    best = next(one for one in found if not one.is_mirrored)
    to_indices = np.linalg.inv(_frame(grid)) @ _scaled(shadow.pixel, shadow.centre) @ _rigid(best)
    labels = np.zeros(grid.shape, np.uint8)
    for label, body in enumerate(np.argsort(best.contrasts), 1):
        triangles = bodies[body] @ to_indices[:3, :3].T + to_indices[:3, 3]
        low = np.floor(triangles.min((0, 1))).astype(int).clip(None, 0) - 2
        high = np.maximum(np.ceil(triangles.max((0, 1))).astype(int), grid.shape) + 3
        shares = fill(triangles - low, tuple((high - low).tolist()))[*map(slice, -low, grid.shape - low)]
        labels[abs(shares) > 0.5] = label
    if len(np.unique(labels)) <= len(meshes):
        raise ValueError(f"reference= (--reference) loses a material on the result's {grid}. Choose a finer grid.")
    return torch.from_numpy(labels)


def placed_labels(labels: Tensor, grid: Grid, scan: Scan) -> Tensor:
    """Return labels on a grid of two or three axes, moved if the scan clearly shows them far from where they are."""
    try:
        move = (_move_in_space if labels.ndim == 3 else _move_in_plane)(labels.numpy(), grid, scan)
    except ValueError:  # the views cannot show a pose, which does not keep the labels from serving where they are
        return labels
    if move is None:
        return labels
    back = np.linalg.inv(move @ _frame(grid)) @ _frame(grid)
    shares = [
        ndimage.affine_transform(np.float32(labels == label), back, order=1, mode="grid-constant", cval=label == 0)
        for label in range(int(labels.max()) + 1)
    ]
    moved = np.argmax(shares, 0).astype(np.uint8)
    return torch.from_numpy(moved) if len(np.unique(moved)) == len(shares) else labels


def _move_in_space(labels: np.ndarray, grid: Grid, scan: Scan) -> np.ndarray | None:
    views = radiographs_of(scan, _VIEWS, is_known=True)
    shadow, side = find_shadow(*views), max(min(grid.spacing), max(grid.extent) / _MOST_VOXELS)
    shape = tuple(math.ceil(length / side) + 4 for length in grid.extent[::-1])
    first = np.array(grid.centre) - side * (np.array(shape) - 1) / 2
    to_indices = np.linalg.inv(_frame(grid)) @ _scaled(side, first)
    cubic = ndimage.affine_transform(labels, to_indices, output_shape=shape, order=0, mode="grid-constant")
    indices = np.argwhere(cubic)
    middle, count = first + side * (indices.min(0) + indices.max(0)) / 2, int(labels.max())
    shares = np.eye(count, dtype=np.float32)[cubic[cubic > 0] - 1]
    solid = Solid(cubic, (first - middle) / shadow.pixel, side / shadow.pixel, indices, shares)
    still = _scaled(1, (middle - shadow.centre) / shadow.pixel)
    found = find_poses(solid, views_of(*views, shadow.centre, shadow.pixel), shadow, np.arange(count) + 1.0, still)
    best = next(one for one in found if not one.is_mirrored)
    change = (_rigid(best) - still)[:3] / [1, 1, 1, solid.radius]
    if best.misfit > _UNLIKE or abs(change).max() < _NEAR:
        return None
    return _scaled(shadow.pixel, shadow.centre) @ _rigid(best) @ np.linalg.inv(_scaled(shadow.pixel, middle))


def _move_in_plane(labels: np.ndarray, grid: Grid, scan: Scan) -> np.ndarray | None:
    """Put the labels' centre where the middle slice has its own, and try all turns about that."""
    if not isinstance(scan.beam, Beam):
        return None
    chosen = np.unique(np.arange(2 * _VIEWS) * scan.beam.n_views // (2 * _VIEWS)).tolist()
    beam, middle = scan.beam[chosen], scan.load(scan.n_slices // 2, scan.n_slices // 2 + 1)
    b, frame = middle.sinogram.detach().cpu().double().numpy()[0, chosen], _frame(grid)
    lines = (beam.lines().detach().numpy() * b.clip(0)[..., None]).sum(1)
    target = np.linalg.lstsq(lines[:, :2], lines[:, 2])[0]
    own = (frame @ [*ndimage.center_of_mass(labels), 1])[:2]
    moves = [np.eye(3)]
    for angle in np.arange(_PLANE_TURNS) * 2 * np.pi / _PLANE_TURNS:
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        moves.append(np.block([[turn, (target - turn @ own)[:, None]], [0, 0, 1]]))
    step = max(max(grid.shape) / _PLANE_PIXELS, 1)
    coarse = grid.resampled(tuple(math.ceil(size / step) for size in grid.shape))
    smooth = ndimage.gaussian_filter(labels.astype(np.float32), step / 2)
    images = [
        ndimage.affine_transform(smooth, np.linalg.solve(move @ frame, _frame(coarse)), 0, coarse.shape, order=1)
        for move in moves
    ]
    paths = Projector(beam, coarse, "joseph")(torch.from_numpy(np.array(images))).flatten(1).double().numpy()
    b = ndimage.gaussian_filter1d(b, 0.7 * step * beam.n_bins / max(grid.shape), 1).ravel()
    misfits = np.sqrt((1 - (paths @ b) ** 2 / (np.square(paths).sum(1) * (b @ b) + 1e-300)).clip(0))
    best = 1 if ties(misfits[1], misfits.min()) else int(misfits.argmin())  # a turn must earn its place
    ends = frame @ np.column_stack([np.argwhere(labels), np.ones(np.count_nonzero(labels))]).T
    radius = np.linalg.norm(ends[:2].T - own, axis=1).max()
    is_near = np.linalg.norm((moves[best] - moves[0]) @ ends, axis=0).max() < 1.5 * _NEAR * radius
    return None if is_near or misfits[best] > _UNLIKE / 3 or ties(misfits[0], misfits[best]) else moves[best]


def _frame(grid: Grid) -> np.ndarray:
    """Return the matrix from a pixel's indices to its x, y and perhaps z, in homogeneous coordinates."""
    frame = np.eye(grid.ndim + 1)
    frame[:-1, :-1] = np.diag(np.multiply(grid.spacing[::-1], [1, -1, -1][: grid.ndim]))[:, ::-1]
    frame[:-1, -1] = [float(centres[0]) for centres in grid.centres()]
    return frame


def _scaled(factor: float, shift: np.ndarray) -> np.ndarray:
    matrix = np.diag([factor] * 3 + [1.0])
    matrix[:3, 3] = shift
    return matrix


def _rigid(placement: Placement) -> np.ndarray:
    """Return a pose without its growth, so that a part of another size differs from its reference."""
    return placement.pose @ _scaled(np.linalg.det(placement.pose) ** (-1 / 3), np.zeros(3))
