"""Fit a placed model to the radiographs: its pose, the physics, a smooth warp, and the features that remain.

Each round renders the part, weighs the residuals, and takes one Gauss-Newton step in everything together. Features
join by stepwise regression, so a pore is believed only where no displacement of the surface would do as well, and
they leave again when they are no longer needed.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..kernels.inspection.points import footprints
from ..kernels.threads import run_tasks
from . import equations, search
from .background import Background, Elimination
from .features import Blob, Bump, Feature, Seed
from .noise import weigh
from .physics import Physics, Response
from .pose import Placement, moved
from .rendering import Picture, Piece, render
from .shape import RIGID, Shape
from .smooth import Slopes, mode_slopes, point_taps, set_physical_slopes, view_moves
from .views import Views

# Standard deviations that a feature needs to join, and to stay.
_BUMP_JOINS, _BUMP_STAYS, _BLOB_JOINS, _BLOB_STAYS = 4.5, 3.0, 4.8, 4.2
_ON_THE_SURFACE = 1.3  # times as many for a blob there, where a bump is the likelier
_MOST_ROUNDS = 16
_MOST_PARAMETERS = 2000  # of all features
_STALE = 0.3  # pixels that the surface may move before the slopes by its modes are taken anew
_STEADY = 0.25  # pixels, RMS; the search for features begins after a step that is shorter
_SETTLED = 60.0  # the fall of the sum of squares below which a step is the last
_GAIN = 0.98  # if it also leaves this share of the misfit
# The least spread that the prior of each group of parameters may have, in pixels. The data choose it from there on.
_LEAST_SPREADS = {"strain": 0.01, "broad": 0.02, "fine": 0.02, "offset": 0.01}
_LEAST_SPREADS |= dict.fromkeys(["axis", "roll", "shifts", "angles"], 0.001)


class Fit:
    """The state of a fit. Its smooth parameters are the `modes`, the physics, each view's gain, and the `errors`."""

    def __init__(self, shape: Shape, views: Views, start: Placement, air: np.ndarray, known: Physics | None) -> None:
        self.shape, self.views = shape, views
        self.measured = np.exp(-views.readings.clip(-10, 30)) * views.usable
        size = abs(np.linalg.det(start.pose)) ** (1 / 3)
        self.pose, self.modes = start.pose @ np.diag([1 / size] * 3 + [1]), np.zeros(len(shape.fields))
        self.modes[RIGID] = (size - 1) * shape.radius
        self.view_moves, error_groups = view_moves(views.matrices, shape.radius)
        self.gains, self.errors = np.exp(-air).astype(np.float32), np.zeros(len(error_groups))
        self.features: list[Feature] = []
        self.background = Background(*self.measured.shape)
        self.response = self._first_response(start.contrasts, known)
        groups = [*shape.mode_groups, *[""] * (len(self.response.values) + len(air)), *error_groups]
        self._groups = np.array([[*_LEAST_SPREADS].index(name) if name in _LEAST_SPREADS else -1 for name in groups])
        self._variances = np.full(len(_LEAST_SPREADS), 0.3**2)
        self._slopes: list[Slopes] = []
        self._travel = self.misfit = np.inf
        self._dropped: list[np.ndarray] = []
        self._sensitivities: list[np.ndarray] = []
        self.bump_nulls, self._blob_nulls = [1.0] * len(shape.bump_kinds), [1.0] * len(search.DIAMETERS)
        self.is_settled, self._is_steady = False, False
        self._look()

    def run(self, with_features: bool = True) -> None:
        """Take steps until nothing changes. Without features, only until the surface has come to rest."""
        for left in range(_MOST_ROUNDS, 0, -1):
            if self.is_settled or (self._is_steady and not with_features):
                return
            self._step(may_add=left > 2)  # a new blob needs steps of its own
            self._look()

    @property
    def bumps(self) -> list[Bump]:
        return [feature for feature in self.features if isinstance(feature, Bump)]

    @property
    def blobs(self) -> list[Blob]:
        return [feature for feature in self.features if isinstance(feature, Blob)]

    @property
    def matrices(self) -> np.ndarray:
        """The views of the model's frame, each with its own errors."""
        moves = self.view_moves @ self.errors
        return self.views.matrices @ [moved(self.pose, move[:3], move[3:] / self.shape.radius) for move in moves]

    @property
    def scene(self) -> search.Scene:
        return search.Scene(
            self.shape, self._points, self.matrices, self.picture.gains, self.response.blur_variance + 1 / 12
        )

    @property
    def open_beam(self) -> np.ndarray:
        """What each pixel would read without the part."""
        return self.gains[:, None, None] * self.background.images()

    @property
    def is_full(self) -> bool:
        return sum(map(len, self.blocks(self.features))) > _MOST_PARAMETERS

    def blob_null(self, radius: float) -> float:
        """Return the spread of the scores of blobs of this size, all over the part."""
        return self.weights.clutter * float(np.interp(2 * radius, search.DIAMETERS, self._blob_nulls))

    def depth(self, point: np.ndarray) -> float:
        """Return about how far a point lies below the displaced surface."""
        (depth,), (patch,) = self.shape.depths(point[None])
        return float(
            depth + (self._points[patch] - self.shape.patches.points[patch]) @ self.shape.patches.normals[patch]
        )

    def displacements(self) -> tuple[np.ndarray, np.ndarray]:
        """Return how the modes move each vertex, and how the bumps do."""
        shape, local = self.shape, np.zeros_like(self.shape.vertices)
        for bump in self.bumps:
            heights = bump.profile(shape.vertices, shape.vertex_normals, shape.vertex_bodies)
            own = np.flatnonzero(heights)
            local[own] += np.outer(bump.height * heights[own], bump.normal)
        return shape.warp(shape.vertex_functions, self.modes) + self.modes[-1] * shape.outwards, local

    def picture_of(self, blobs: Sequence[Blob]) -> Picture:
        """Render the displaced part with these blobs."""
        shape, vertices = self.shape, self.shape.vertices + sum(self.displacements())
        pieces = [Piece(vertices[own], faces, body) for body, (own, faces) in enumerate(shape.bodies)]
        pieces += [Piece(*blob.mesh(), blob.body, blob.contrast) for blob in blobs]
        return render(pieces, self.matrices, np.sign(np.linalg.det(self.pose)), self.views, self.response)

    def blocks(self, features: Sequence[Feature]) -> list[np.ndarray]:
        """Return the numbers of each feature's parameters, which follow the smooth ones."""
        ends = len(self._groups) + np.cumsum([0, *(10 if isinstance(one, Blob) else 1 for one in features)])
        return list(map(np.arange, ends[:-1], ends[1:]))

    def _first_response(self, contrasts: np.ndarray, known: Physics | None) -> Response:
        """Return the physics that are known, or else a usual spectrum at the right strength, after a rough fit."""
        pixel = self.views.pixel
        self.response = Response(known or Physics(tuple(0.01 * contrasts / pixel)), pixel, known is not None)
        paths = self.picture_of([]).paths.swapaxes(0, 1)
        rays = np.flatnonzero((paths.sum(0) > 0.5) & self.views.usable)
        if not len(rays):
            raise ValueError("the model covers none of the radiographs' pixels. Check its unit and the geometry.")
        view, row, column = np.unravel_index(rays[:: len(rays) // 5000 + 1], self.measured.shape)
        paths, intensities = paths[:, view, row, column].copy(), self.measured[view, row, column] / self.gains[view]
        strength = max(-np.log(intensities.clip(1e-6)).sum() / (contrasts @ paths).sum(), 1e-6)
        response = Response(known or Physics(tuple(strength * contrasts / pixel)), pixel, known is not None)
        response.fit_spectrum(paths, intensities)
        return response

    def _look(self) -> None:
        """Render the part as it now is, and weigh what that leaves of the radiographs."""
        shape, self.picture = self.shape, self.picture_of(self.blobs)
        self.residuals = (self.measured / self.open_beam - self.picture.intensities) * self.views.usable
        self.shadow = self.picture.paths.sum(1) > 0.05
        self.weights = weigh(self.residuals, self.picture.intensities, self.views.usable, self.shadow)
        before, own = self.misfit, self.shadow & self.views.usable
        self.misfit = float(np.sqrt(np.mean(np.square(self.residuals[own]) * self.weights.noise[own])))
        self.is_settled &= self.misfit > _GAIN * before  # a better fit has higher weights, which show more
        self.residuals *= self.weights.edges > 0
        self.background.measure(self.residuals, self.picture.intensities, self.weights.edges, self.shadow)
        points, normals, _, bodies = shape.patches
        self._points = points + shape.warp(shape.patch_functions, self.modes) + self.modes[-1] * normals
        for bump in self.bumps:
            own = bump.patches
            self._points[own] += np.outer(
                bump.height * bump.profile(points[own], normals[own], bodies[own]), bump.normal
            )

    def _step(self, may_add: bool) -> None:
        candidates = self._candidates() if self._is_steady and may_add else []
        features = [*self.features, *(candidate.feature for candidate in candidates)]
        normal, right, eliminations = self._equations(features)
        known = len(right) - len(candidates)
        normal, right = self._with_learned_priors(normal, right, known)

        def allows(number: int, value: float, chosen: list[int]) -> bool:
            new = candidates[number].feature
            others = [candidates[k].feature for k in chosen]
            return isinstance(new, Bump) or (
                new.may_have(value, self.depth(new.centre)) and not _crowds(new, others, self.blobs)
            )

        needed = np.array([null * self._needed(new) for new, null in candidates])
        chosen = equations.select(normal, right, known, needed, allows) if candidates else []
        own = np.r_[:known, known + np.array(chosen, int)]
        features = [*self.features, *(candidates[k].feature for k in chosen)]
        normal, blocks = normal[np.ix_(own, own)], self.blocks(features)
        needed = np.array([_BUMP_STAYS if isinstance(one, Bump) else _BLOB_STAYS for one in features])
        amounts = np.array([one.amount for one in features])
        (step, covariance), kept = equations.prune(equations.solve(normal, right[own]), blocks, amounts, needed)

        whole = np.zeros(len(right))
        whole[own] = step
        self.background.advance(eliminations, whole)
        is_same = kept[: len(self.features)].all() and not kept[len(self.features) :].any()
        self.is_settled = bool(self._is_steady and is_same and step @ normal @ step < _SETTLED)
        own = np.concatenate([np.arange(len(self._groups)), *(blocks[k] for k in np.flatnonzero(kept))])
        self.covariance = covariance[np.ix_(own, own)]
        self._dropped += [features[k].centre for k in np.flatnonzero(~kept)]
        self.features = [features[k].moved(step[blocks[k]]) for k in np.flatnonzero(kept)]
        self._advance(step[: len(self._groups)])

    def _needed(self, new: Bump | Seed) -> float:
        if isinstance(new, Bump):
            return _BUMP_JOINS
        return _BLOB_JOINS * (1 if abs(self.depth(new.centre)) > new.radius else _ON_THE_SURFACE)

    def _advance(self, step: np.ndarray) -> None:
        shape = self.shape
        modes, physics, gains, errors = np.split(
            step, np.cumsum([len(self.modes), len(self.response.values), len(self.gains)])
        )
        outward = shape.mode_volumes[::11] @ modes.astype(np.float32) / shape.patches.areas[::11].clip(1e-3)
        length = np.sqrt(np.mean(outward**2)) + abs(self.view_moves @ errors).max()
        self._is_steady |= bool(length < _STEADY)
        self._travel += length
        modes, errors = modes / max(1, length), errors / max(1, length)
        self.pose = self.pose @ moved(np.eye(4), modes[:3], modes[3:RIGID] / shape.radius)
        self.modes[RIGID:] += modes[RIGID:]
        self.errors += errors
        paths = self.picture.paths.swapaxes(0, 1)[:, self.shadow]
        self.response.advance(physics, paths[:, :: paths.shape[1] // 2000 + 1].copy())
        self.gains *= (1 + gains).clip(0.5, 2).astype(np.float32)

    def _candidates(self) -> list[search.Candidate]:
        if self.is_full:
            return []
        scene, weights = self.scene, self.weights
        self._sensitivities = self._sensitivities or search.bump_sensitivities(scene, weights.noise)
        blend = np.sqrt(weights.noise * weights.total)  # so that the scores of noise keep the spread of the probes'
        bumps, self.bump_nulls = search.find_bumps(scene, self.residuals, blend, self._sensitivities)
        seeds, self._blob_nulls = search.find_seeds(scene, self.residuals, weights.total)
        # What has twice been tried and dropped would only come and go.
        dropped = np.reshape(self._dropped, (-1, 3))
        return [new for new in bumps + seeds if (np.linalg.norm(dropped - new.feature.centre, axis=1) < 2).sum() < 2]

    def _equations(self, features: Sequence[Feature]) -> tuple[np.ndarray, np.ndarray, list[Elimination]]:
        """Return the normal equations with the priors that are fixed, and the backgrounds that they are rid of."""
        if self._travel > _STALE:
            self._slopes = mode_slopes(self.shape, self._points, self.matrices, self.picture, self.response)
            self._travel = 0.0
        roots = np.sqrt(self.weights.total).reshape(len(self.gains), -1)
        residuals, local = roots * self.residuals.reshape(roots.shape), self._feature_slopes(features, roots.ravel())
        count, shared = len(self._groups), len(self.modes) + len(self.response.values)
        parts: list[Any] = [None] * len(roots)
        turn = np.kron(np.diag([1, np.linalg.det(self.pose)]), self.pose[:3, :3].T)
        by_pixel = local.T.tocsr()

        def add_view(view: int) -> None:
            slopes = self._slopes[view]
            set_physical_slopes(slopes, view, self.picture, self.response)
            values = slopes.values * roots[view, slopes.pixels, None]
            own = np.zeros((shared + 1, count))  # the view's slopes in terms of all smooth parameters
            own[:shared, :shared], own[shared, shared + view] = np.eye(shared), 1
            own[:RIGID, -len(self.errors) :] = turn @ self.view_moves[view]
            features, left = by_pixel[view * roots.shape[1] + slopes.pixels].T, residuals[view, slopes.pixels]
            parts[view] = own.T @ (values.T @ values) @ own, features @ values @ own, left @ values @ own
            if self.background.spread:
                bright = (roots[view] * self.picture.intensities[view].ravel())[slopes.pixels]
                nodes = self.background.slopes(slopes.pixels, bright)
                cross = np.hstack([nodes @ values @ own, (nodes @ features.T).toarray()])
                eliminations[view] = self.background.eliminated(view, nodes, left, cross)

        eliminations: list[Any] = [None] * len(roots) if self.background.spread else []
        run_tasks(add_view, len(roots))
        smooth, cross, right = (np.sum(part, 0) for part in zip(*parts, strict=True))
        normal = np.block([[smooth, cross.T], [cross, (local @ by_pixel).toarray()]])
        right = np.concatenate([right, local @ residuals.ravel()])
        for alone, response, cross in eliminations:
            normal, right = normal - cross.T @ response, right - alone @ cross

        steps, spreads, physics = np.zeros(count), np.full(count, np.inf), np.s_[len(self.modes) : shared]
        spreads[:RIGID], spreads[shared : shared + len(roots)] = 2.0, 1.0  # these only damp the steps
        steps[physics], spreads[physics] = self.response.expected - self.response.values, self.response.spreads
        steps, spreads = map(np.concatenate, zip((steps, spreads), *(one.prior() for one in features), strict=True))
        return normal + np.diag(spreads**-2), right + steps * spreads**-2, eliminations

    def _with_learned_priors(self, normal: np.ndarray, right: np.ndarray, known: int) -> tuple[np.ndarray, np.ndarray]:
        """Add the priors of the warp and of the views' errors, each as wide as the data show it to be."""
        values, groups = np.zeros(len(right)), np.full(len(right), -1)
        count = len(self._groups)
        values[: len(self.modes)], values[count - len(self.errors) : count], groups[:count] = (
            self.modes,
            self.errors,
            self._groups,
        )
        least, trust = np.square([*_LEAST_SPREADS.values()]), self.weights.clutter**-2
        self._variances = equations.likeliest_variances(
            normal[:count, :count] * trust, right[:count] * trust, values[:count], self._groups, self._variances, least
        )
        stiffness = np.where(groups >= 0, 1 / self._variances[groups], 0)
        return normal + np.diag(stiffness), right - stiffness * values

    def _feature_slopes(self, features: Sequence[Feature], roots: np.ndarray) -> sparse.csr_array:
        """Return the weighted slopes (parameters, pixels)."""
        matrices, taps = self.matrices, point_taps(self.response)
        pixels, values = [np.zeros(0, np.int32)], [np.zeros(0, np.float32)]
        for feature in features:
            reached, slopes = footprints(*feature.sources(self.shape, self._points), matrices, self.picture.gains, taps)
            pixels += [reached] * len(slopes)
            values += list(slopes * roots[reached])
        starts = np.cumsum([len(row) for row in pixels], dtype=np.int32)
        return sparse.csr_array((np.concatenate(values), np.concatenate(pixels), starts), (len(starts) - 1, len(roots)))


def _crowds(seed: Seed, chosen: Sequence[Bump | Seed], blobs: Sequence[Blob]) -> bool:
    """Say whether a seed lies on another, whose poor size it would only make up for, or in the middle of a blob."""
    return any(
        np.linalg.norm(seed.centre - other.centre) < seed.radius + other.radius + 1
        for other in chosen
        if isinstance(other, Seed)
    ) or any(np.linalg.norm(seed.centre - blob.centre) < max(seed.radius, blob.radius) / 2 + 1 for blob in blobs)
