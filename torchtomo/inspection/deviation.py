"""How far a fitted part's surface lies from its model, face by face, in pixels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .features import Blob, Bump
from .fit import Fit
from .result import SurfaceMap
from .search import bump_sensitivities
from .shape import Shape
from .surface import face_patches

UNSEEN = 1.0  # pixels of uncertainty, beyond which a face counts as unseen
_LEAST_UNCERTAINTY = 0.02  # pixels; the modes and the detector's model are no finer
_BUMP_ERROR, _BLOB_ERROR = 0.07, 0.2  # of a bump's height and a blob's thickness, for the choice of its shape


class Deviations(NamedTuple):
    """`corners` is (faces, 3), and the rest have a number for each face. `local` is the part that bumps make.

    `swept` is the volume that those add.
    """

    corners: np.ndarray
    means: np.ndarray
    local: np.ndarray
    uncertainties: np.ndarray
    swept: np.ndarray


def measure_deviations(fit: Fit) -> Deviations:
    """Return the displacement along each face's normal.

    Its uncertainty is that of the fit, and of the narrowest bump and the narrowest bend that the fit could have missed.
    """
    shape, normals = fit.shape, fit.shape.facets.normals
    warp, moves = fit.displacements()
    smooth, bumps = (np.einsum("fck,fk->fc", both[shape.faces], normals) for both in (warp, moves))
    halfway = face_patches(shape.vertices + moves / 2, shape.faces, shape.facets.bodies)
    swept = halfway.areas * (halfway.normals * moves[shape.faces].mean(1)).sum(1)
    nodes = shape.bump_kinds[0]
    own, slopes = list(range(len(fit.modes))), [nodes.pooling @ shape.mode_volumes]
    for feature, block in zip(fit.features, fit.blocks(fit.features), strict=True):
        if isinstance(feature, Bump):
            own.append(block[0])
            slopes.append(np.bincount(nodes.owners[feature.patches], feature.volumes, len(slopes[0]))[:, None])
    outward = np.hstack(slopes) / nodes.pooling.sum(1).clip(1e-9)[:, None]
    variances = ((outward @ fit.covariance[np.ix_(own, own)]) * outward).sum(1).clip(0)[nodes.owners]
    sensitivities = bump_sensitivities(fit.scene, fit.weights.total)
    for through in False, True:
        k = [kind.through for kind in shape.bump_kinds].index(through)
        kind = shape.bump_kinds[k]
        # A face that is smaller than the bump is below the map's resolution, and is judged as if it were not.
        shares = (abs(kind.volumes) @ kind.pooling.sum(1) / (np.pi * kind.width**2)).clip(None, 1)
        variances += np.square(fit.bump_nulls[k] * shares / sensitivities[k])[kind.owners]
    local = bumps.mean(1)
    uncertainties = np.sqrt(
        variances[shape.facet_patches] * fit.weights.clutter**2 + (_BUMP_ERROR * local) ** 2 + _LEAST_UNCERTAINTY**2
    )
    return Deviations(smooth + bumps, smooth.mean(1) + local, local, uncertainties, swept)


def with_blobs(deviations: Deviations, shape: Shape, blobs: Sequence[Blob]) -> Deviations:
    """Add blobs that break the surface or lie outside it. Each moves the nearest faces by its thickness."""
    (points, normals, *_), added = shape.facets, np.zeros(len(shape.faces))
    for blob in blobs:
        distances, inverse = np.linalg.norm(blob.centre - points, axis=1), np.linalg.inv(blob.axes)
        own = np.flatnonzero(distances <= max(1.5 * blob.radius, distances.min() + 1))
        starts, rays = (points[own] - blob.centre) @ inverse, normals[own] @ inverse
        squares = np.square(rays).sum(1).clip(1e-12)
        chords = 2 * np.sqrt((squares - np.square(np.cross(starts, rays)).sum(1)).clip(0)) / squares
        chords = chords if chords.any() else np.full(len(own), 2 * blob.radius)
        added[own] = np.where(chords > abs(added[own]), np.sign(blob.contrast) * chords, added[own])
    return deviations._replace(
        corners=deviations.corners + added[:, None],
        means=deviations.means + added,
        uncertainties=np.hypot(deviations.uncertainties, _BLOB_ERROR * added),
    )


def measure_walls(shape: Shape, deviations: Deviations) -> tuple[np.ndarray, np.ndarray]:
    """Return the part's thickness behind each face, or NaN, and its uncertainty."""
    (opposite, nominal), means, uncertainties = shape.walls, deviations.means, deviations.uncertainties
    return (nominal + means + means[opposite]).clip(0), np.hypot(uncertainties, uncertainties[opposite])


def surface_map(shape: Shape, deviations: Deviations, walls: np.ndarray, vertices: np.ndarray) -> SurfaceMap:
    """Return the faces' values at their `vertices`, in the scan's unit."""
    owners, areas = shape.faces.ravel(), shape.facets.areas.repeat(3) + 1e-12
    means, uncertainties = (
        np.bincount(owners, areas * values) / np.bincount(owners, areas)
        for values in (deviations.corners.ravel(), deviations.uncertainties.repeat(3))
    )
    thinnest = np.full(len(vertices), np.nan)
    np.fmin.at(thinnest, owners, walls.repeat(3))
    outward, errors, thicknesses, corners = (
        (values * shape.pixel).astype(np.float32) for values in (means, uncertainties, thinnest, deviations.corners)
    )
    return SurfaceMap(
        vertices, shape.faces.astype(np.int32), outward, errors, thicknesses, uncertainties < UNSEEN, corners
    )
