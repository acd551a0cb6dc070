"""The radiographs that a placed and displaced model would give."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.inspection.images import correlate
from ..kernels.mesh.cpu import add_faces
from ..kernels.threads import run_tasks
from .physics import Response, veils
from .views import Views, gaussian_taps

_SHARP = 0.45  # pixels of blur, below which a pixel needs more rays
_RAYS = 1000  # across a detector, as far as two or three in each pixel give that


class Piece(NamedTuple):
    """A closed mesh that adds `contrast` times its paths to those of a body."""

    vertices: np.ndarray
    faces: np.ndarray
    body: int
    contrast: float = 1.0


class Picture(NamedTuple):
    """Images (views, rows, bins), before each view's gain."""

    intensities: np.ndarray
    veils: np.ndarray  # (veils, ...)
    paths: np.ndarray  # (views, bodies, rows, bins), each pixel's mean
    gains: np.ndarray  # as `paths`: what a unit of volume adds to the intensities' sum


def render(pieces: Sequence[Piece], matrices: np.ndarray, sign: float, views: Views, response: Response) -> Picture:
    """Trace several rays through each pixel of the part's shadow. `sign` is -1 if the matrices mirror the pieces."""
    count, rows, bins = views.readings.shape
    rays = int(np.clip(round(_RAYS / max(rows, bins)), 2, 3)) + 2 * (response.blur_variance < _SHARP**2)
    taps, mean = gaussian_taps(response.blur_variance * rays**2, rays), np.full(rays, 1 / rays, np.float32)
    margin, attenuations = len(taps) // rays // 2 + 2, response.attenuations
    vertices = np.concatenate([piece.vertices for piece in pieces])
    firsts = np.cumsum([0, *(len(piece.vertices) for piece in pieces)])
    bodies = []
    for body in range(response.n_bodies):
        own = [
            (piece.faces + first, piece.contrast)
            for piece, first in zip(pieces, firsts, strict=False)
            if piece.body == body
        ]
        weights = np.repeat([sign * contrast for _, contrast in own], [len(faces) for faces, _ in own])
        bodies.append((np.concatenate([faces for faces, _ in own]), weights))
    stopped, paths = np.zeros((count, rows, bins), np.float32), np.zeros((count, len(bodies), rows, bins), np.float32)
    gains = np.empty_like(paths)
    gains[:] = -(attenuations @ response.weights)[:, None, None]

    def trace(view: int) -> None:
        places = matrices[view, :, :3] @ vertices.T + matrices[view, :, 3:]
        shadows = places[[0, 1, 3]] / places[2].clip(1e-3)
        # The box reaches beyond the detector, where a part that leaves the view still blurs into it.
        low = (np.floor(shadows[:2].min(1)) - margin).clip(-margin, [bins - 1, rows - 1]).astype(int)
        high = (np.ceil(shadows[:2].max(1)) + margin).clip(1, [bins + margin, rows + margin]).astype(int)
        shadows[:2] = (shadows[:2] - low[:, None] + 0.5) * rays - 0.5
        across, down = (np.arange(low[axis], high[axis]).clip(0, size - 1) for axis, size in enumerate((bins, rows)))
        fine, shadows = np.zeros((len(bodies), rays * len(down), rays * len(across)), np.float32), shadows.T.copy()
        for image, (faces, weights) in zip(fine, bodies, strict=True):
            add_faces(image, shadows, faces, weights, views.perspective)
        lengths = views.lengths[view][down[:, None], across].repeat(rays, 1)
        fine.reshape(len(bodies), len(down), rays, -1)[:] *= lengths[:, None]
        passed = response.passed(fine)
        (left, top), (right, bottom) = low.clip(0), high.clip(None, [bins, rows])
        box, kept = (
            np.s_[..., top:bottom, left:right],
            np.s_[top - low[1] : bottom - low[1], left - low[0] : right - low[0], 0],
        )
        stopped[view][box] = correlate(1 - passed.sum(0)[..., None], taps, rays)[kept]
        paths[view][box] = [correlate(image[..., None], mean, rays)[kept] for image in fine]
        means = [correlate(image[..., None], mean, rays)[kept] for image in passed]
        gains[view][box] = -np.tensordot(attenuations, means, 1)

    run_tasks(trace, count)
    gains *= views.densities[:, None] * (1 - response.scatter[0])
    scattered = veils(stopped)
    return Picture(1 - stopped + np.tensordot(response.scatter, scattered, 1), scattered, paths, gains)
