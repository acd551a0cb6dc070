"""Gather a fit's features into defects, and name them. Lengths are in pixels, in the model's frame."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

from .deviation import Deviations
from .features import Blob
from .fit import Fit
from .result import Kind

EVEN_ODDS = 5.6  # standard deviations at which a blob is as likely real as not; noise has a few million tries at one
_STEEPNESS = 3.0  # by which its log odds rise with each further one
_VOLUME_ERROR = 0.03  # relative: a pore is no ellipsoid, and its rays are few
_REGION_ERROR = 0.15  # the same for what is made of bumps or several blobs
_NOTABLE, _RIM = 1.0, 0.4  # pixels: the height from which bumps are a defect, and that at which it ends
_WIDEST_CAVITY, _LARGEST_CAVITY = 14.0, 9.0  # pixels: across its mouth, and its diameter
_SPILL = 0.7  # pixels²: the volume that the surface's fit may leave beside itself, for each pixel of local displacement
_SHALLOW = 3.5  # pixels; what is deeper is no dent or swelling, but a gross fault
_COVERED = 0.8  # radii below the surface, from which a blob is taken to be inside


class Flaw(NamedTuple):
    """A defect with standard deviations. `volume_error` is relative, and `blobs` are those that it is made of."""

    kind: Kind
    centre: np.ndarray
    volume: float
    volume_error: float
    position_error: float
    depth: float
    probability: float
    body: int
    blobs: tuple[Blob, ...]
    height: float  # its greatest thickness

    @property
    def is_compact(self) -> bool:
        """Whether a limit on pores applies. It does to a void of any size, but not to a shallow dent."""
        return self.kind != "extra material" and (self.kind != "missing material" or self.is_deep)

    @property
    def is_deep(self) -> bool:
        """Whether it is more than a shallow displacement of the surface."""
        return self.height > _SHALLOW

    def diameter(self, deviations: float = 0.0) -> float:
        """Return that of a ball of its volume, or of one that is so many standard deviations larger."""
        return (6 / math.pi * self.volume * math.exp(deviations * self.volume_error)) ** (1 / 3)


def find_flaws(fit: Fit, deviations: Deviations) -> list[Flaw]:
    """Return all, however unlikely, the largest first. Those that touch are one."""
    blobs = [
        _of_blob(fit, one, block, deviations)
        for one, block in zip(fit.features, fit.blocks(fit.features), strict=True)
        if isinstance(one, Blob)
    ]
    regions = _regions(fit, deviations)
    flaws = blobs + [flaw for flaw, _ in regions]
    touches = np.eye(len(flaws), dtype=bool)
    centres, radii = np.reshape([one.centre for one in blobs], (-1, 3)), np.array([one.diameter() / 2 for one in blobs])
    touches[: len(blobs), : len(blobs)] = np.linalg.norm(centres[:, None] - centres, axis=2) < 1.1 * (
        radii[:, None] + radii
    )
    for number, (region, faces) in enumerate(regions, len(blobs)):
        # A blob on a region's surface belongs to it, if it is of its sign or so small that it only trims it.
        belongs = [
            one.kind not in ("pore", "inclusion") and (_sign(one) == _sign(region) or one.volume < region.volume / 4)
            for one in blobs
        ]
        points = fit.shape.facets.points[faces]
        is_near = np.linalg.norm(centres[:, None] - points, axis=2).min(1) < radii + 2 + region.diameter() / 4
        touches[number, : len(blobs)] = is_near & np.array(belongs, bool)
    count, groups = connected_components(touches, directed=False) if flaws else (0, np.zeros(0))
    rest = deviations.swept.copy()
    for _, faces in regions:
        rest[faces] = 0
    joined = [_joined(fit, [flaws[k] for k in np.flatnonzero(groups == group)], rest) for group in range(count)]
    return sorted(joined, key=lambda flaw: -flaw.volume)


def _of_blob(fit: Fit, blob: Blob, block: np.ndarray, deviations: Deviations) -> Flaw:
    shape, covariance = fit.shape, fit.covariance[np.ix_(block, block)] * fit.blob_null(blob.radius) ** 2
    centre = blob.centre - shape.warp(shape.functions(blob.centre[None]), fit.modes)[0]
    depth = fit.depth(blob.centre)
    kind: Kind = "inclusion" if blob.is_inclusion and depth > _COVERED * blob.radius else "extra material"
    if blob.contrast < 0:
        kind = "pore" if depth > _COVERED * blob.radius else "cavity"
        kind = "missing material" if kind == "cavity" and 2 * blob.radius > _LARGEST_CAVITY else kind
    gaps = (np.linalg.norm(shape.facets.points - centre, axis=1) - blob.radius - abs(deviations.local)).clip(0)
    spill = _SPILL * (abs(deviations.local) * np.exp(-(gaps**2) / 18)).max() * max(blob.radius, 1) ** 2
    covariance[0, 0] += (spill / blob.volume / blob.contrast) ** 2
    # A step in the contrast keeps the effect, so it takes from the volume.
    error = math.sqrt(max(covariance[0, 0] + covariance[9, 9] - 2 * covariance[0, 9], 0) + _VOLUME_ERROR**2)
    probability = float(expit(_STEEPNESS * (covariance[0, 0] ** -0.5 - EVEN_ODDS)))
    position = math.sqrt(covariance[1:4, 1:4].trace() / 3 + 0.05**2)
    volume = blob.volume * (blob.contrast if kind == "extra material" else 1)
    return Flaw(kind, centre, volume, error, position, depth, probability, blob.body, (blob,), 2 * blob.radius)


def _regions(fit: Fit, deviations: Deviations) -> list[tuple[Flaw, np.ndarray]]:
    """Return each connected piece of the surface that bumps have moved notably, and its faces."""
    (points, normals, areas, bodies), regions = fit.shape.facets, []
    for sign in -1, 1:
        heights = sign * deviations.local
        if heights.max() < _NOTABLE:
            continue
        faces = np.flatnonzero(heights > _RIM)
        corners = sparse.csr_array(
            (np.ones(3 * len(faces)), (np.arange(len(faces)).repeat(3), fit.shape.faces[faces].ravel()))
        )
        count, groups = connected_components(corners @ corners.T, directed=False)
        for own in (faces[groups == group] for group in range(count)):
            top, volumes = own[heights[own].argmax()], sign * deviations.swept[own]
            if heights[top] < _NOTABLE or volumes.sum() <= 0:
                continue
            is_narrow = areas[own].sum() < math.pi / 4 * _WIDEST_CAVITY**2
            kind: Kind = "extra material" if sign > 0 else "cavity" if is_narrow else "missing material"
            centre = np.average(points[own] + sign * normals[own] * heights[own, None] / 2, 0, abs(volumes))
            score = heights[top] / deviations.uncertainties[top]
            probability, error = float(expit(_STEEPNESS * (score - 3.5))), math.hypot(_REGION_ERROR, 1 / score)
            depth = -sign * np.average(heights[own], weights=abs(volumes)) / 2
            regions.append(
                (Flaw(kind, centre, volumes.sum(), error, 1.0, depth, probability, bodies[top], (), heights[top]), own)
            )
    return regions


def _joined(fit: Fit, flaws: list[Flaw], rest: np.ndarray) -> Flaw:
    """Return one flaw of the kind of the largest. Pieces of the other sign only trim it.

    So do slight bumps around it, if it is wide. `rest` is the volume by which those move each face.
    """
    largest, volumes = max(flaws, key=lambda flaw: flaw.volume), np.array([flaw.volume for flaw in flaws])
    if len(flaws) == 1 and "material" not in largest.kind:
        return largest
    signed, is_near = volumes * [_sign(flaw) * _sign(largest) for flaw in flaws], np.zeros(len(rest), bool)
    for flaw in flaws:
        is_near |= (
            np.linalg.norm(fit.shape.facets.points - flaw.centre, axis=1) < flaw.diameter() / 2 + _WIDEST_CAVITY / 2
        )
    volume = max(signed.sum() + _sign(largest) * rest[is_near].sum(), largest.volume / 2)
    centre = np.average([flaw.centre for flaw in flaws], 0, signed.clip(0))
    kinds = {flaw.kind for flaw in flaws if _sign(flaw) == _sign(largest)}
    kind: Kind = largest.kind
    if kinds & {"cavity", "missing material"}:
        is_wide = "missing material" in kinds or volume > math.pi / 6 * _LARGEST_CAVITY**3
        kind = "missing material" if is_wide else "cavity"
    return largest._replace(
        kind=kind,
        centre=centre,
        volume=volume,
        volume_error=max(
            largest.volume_error,
            _REGION_ERROR * min(1, 2 * abs(1 - largest.volume / volume) + 2 * (1 - largest.volume / volumes.sum())),
        ),
        position_error=math.hypot(largest.position_error, np.linalg.norm(centre - largest.centre) / 4),
        depth=fit.depth(centre) if kind in ("pore", "inclusion") else float(fit.shape.depths(centre[None])[0][0]),
        probability=max(flaw.probability for flaw in flaws),
        height=max(flaw.height for flaw in flaws if flaw.volume > volume / 10 or flaw is largest),
        blobs=sum((flaw.blobs for flaw in flaws), ()),
    )


def _sign(flaw: Flaw) -> int:
    return 1 if flaw.kind in ("inclusion", "extra material") else -1
