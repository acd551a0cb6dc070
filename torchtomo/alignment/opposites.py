"""The cost of opposite rays: how far each differs from the one that runs the other way.

In the source's plane the two are one line, whatever hardens the beam or lies outside the field. Above and below it
they cross where they pass the axis, so they agree less, and such rows count for less.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from torch.nn.functional import grid_sample

from .fitter import Misfit, by_differences
from .miniatures import Views, spread_views
from .parameters import Geometry

_WIDEST_STEP = math.radians(15.1)
_REACH = 0.8  # steps from the nearest view, within which a direction counts as measured
_LEAST_OVERLAP = math.radians(10)  # past half a turn, to tell the span; the two ends alone confuse it with the axis
_FINE_STEP = math.radians(4)  # to tell the span: views that are further apart seem to agree best where they coincide
_MOST_ROWS, _MOST_DIRECTIONS = 20, 32
_BLUR = 1.0  # pixels
_EDGE = 1.0  # pixels that are left out at the detector's ends
# Pixels between rays. Interpolation smooths the noise most halfway between pixels, so the rays fall at all phases.
_STRIDE = 0.87
_FLOOR = 0.002  # of the detail, below which a squared misfit is as good as none
_MOST_WEIGHT = 150.0
_MATCH = 0.05  # a mismatch that leaves no doubt of the axis's rough place
_LEAST_SHARE = (0.25, 0.04)  # of the pairs that a centred axis has: over about half a turn, and over a full one


class Opposites:
    """The pairs of opposite rays that some views have in a geometry `near` the true one.

    Their slopes along the detector are compared, which are blind to a drifting source and to uneven rows.
    """

    name = "opposite rays"

    def __init__(self, views: Views, near: Geometry, in_space: bool) -> None:
        self.views, self._in_space = views, in_space
        order, angles = _in_order(near.turned(views.angles))
        self._step, overlap = float(np.median(np.diff(angles))), angles[-1] - angles[0] - math.pi
        self._is_full_turn = bool(overlap > math.pi / 2)
        # One more view at each end, extrapolated, lets the two ends of a half turn meet in the middle of their gap.
        b = gaussian_filter(views.b[:, order].astype(np.float32), (_BLUR * in_space, 0, _BLUR), mode="nearest")
        self._b = torch.from_numpy(np.pad(b, ((0, 0), (1, 1), (0, 0)), "reflect", reflect_type="odd"))[None, None]
        self._angles, self._stated = (
            np.pad(part, 1, "reflect", reflect_type="odd") for part in (angles, near.span * views.angles[order])
        )
        self._near = near
        # Blurred by about as much as they move in one step, the views change linearly from one to the next.
        self._blur = max(near.radius * self._step / 3 / views.pitch, 0.5) / _STRIDE
        self.is_sharp = self._blur < 2
        shows_span = overlap > _LEAST_OVERLAP and self._step < _FINE_STEP and _turns(b)
        self.tells = frozenset({"axis", "fan", *["roll"] * in_space, *["span"] * bool(shows_span)})
        self._up = (near.row - self._chosen_rows())[:, None, None] * near.aspect
        self._aim(near, _MOST_DIRECTIONS)
        mismatch = float(self._mismatch(near)) if self._known.any() else 1.0
        independent = self._known.sum() / (4 * math.hypot(self._blur, _BLUR) * math.sqrt(len(self._up)))
        self.weight = min(independent, _MOST_WEIGHT) * max(1 - mismatch, 0) ** 2
        self.mismatch, self.is_possible = mismatch, bool(independent >= 2)

    @staticmethod
    def suits(angles: np.ndarray) -> bool:
        """Tell whether views are close enough to interpolate, and reach to about half a turn."""
        angles = _in_order(angles)[1]
        if len(angles) < 8 or (step := float(np.median(np.diff(angles)))) > _WIDEST_STEP:
            return False
        return bool(np.ptp(angles) + 2 * _REACH * step > math.pi)

    def misfit(self, geometry: Geometry, steps: Mapping[str, float]) -> Misfit:
        if "span" not in self.tells:
            geometry = replace(geometry, span=self._near.span)
        rows = self._known.any((1, 2))
        counts = self._known[rows].sum((1, 2))[:, None]
        floor = np.full((len(counts), 1), math.sqrt(_FLOOR * self._detail))

        def residuals(tried: Geometry) -> np.ndarray:
            one, other, noise = self._slopes(tried)
            return np.hstack([((one - other) / noise)[rows].reshape(len(counts), -1) / np.sqrt(counts), floor])

        return by_differences(residuals, geometry, {name: step * self.views.pitch / 8 for name, step in steps.items()})

    def best_axis(self) -> float | None:
        """Return the axis about which the rays agree best, of all that leave a part of the field on both sides."""
        if self.mismatch < _MATCH:
            return self._near.axis
        rival = Opposites(self.views, self._near, self._in_space)
        rival._up = rival._up[abs(rival._up.ravel()).argsort()[:5]] if self._in_space else rival._up
        axes = np.arange(self.views.bins[1], self.views.bins[-2], self.views.pitch / 2)
        every = replace(self._near, axis=axes[:, None, None, None])  # type: ignore[arg-type]
        rival._aim(every, _MOST_DIRECTIONS // 4)
        counts = rival._known.sum((1, 2, 3))
        mismatches = np.where(counts > _LEAST_SHARE[self._is_full_turn] * counts.max(), rival._mismatch(every), np.inf)
        return float(axes[mismatches.argmin()]) if mismatches.min() < 0.5 else None

    def _chosen_rows(self) -> np.ndarray:
        rows = self.views.chosen(spread_views(self.views.angles, 12)).cropped().rows
        if not self._in_space:
            return rows
        return np.interp(np.arange(0.3, len(rows) - 1, max(len(rows) / _MOST_ROWS, _STRIDE)), range(len(rows)), rows)

    def _aim(self, geometry: Geometry, most: int) -> None:
        """Choose the pairs: directions, rays across them, and which of those were measured from both sides."""
        angles, bins, pitch = self._angles[1:-1], self.views.bins, self.views.pitch
        reach = np.max(np.minimum(geometry.axis - bins[0], bins[-1] - geometry.axis)) // (_STRIDE * pitch)
        self._across = _STRIDE * pitch * np.arange(-max(reach, 1), max(reach, 1) + 1)
        count = round(math.pi / self._step)
        self._directions = (angles[0] + angles[-1] - math.pi) / 2 + self._step * np.arange(-count // 2, count // 2)
        is_measured = np.logical_and.reduce([self._view(self._near, side)[1] for side in (1, -1)])
        useful = np.flatnonzero(is_measured.any(1))
        useful = useful[:: math.ceil(len(useful) / most) or 1]
        self._directions, known = self._directions[useful], is_measured[useful]
        for side in (1, -1):
            row, place = geometry.on_detector(side * self._across, self._up)
            known = known & (place > bins[0] + (_EDGE - 0.5) * pitch) & (place < bins[-1] - (_EDGE - 0.5) * pitch)
            if self._in_space:  # the rows may come in bands
                nearest = self.views.rows[
                    np.interp(row, self.views.rows, range(len(self.views.rows))).round().astype(int)
                ]
                known = known & (abs(row - nearest) <= np.diff(self.views.rows).min() / 2)
        self._known = known[..., 1:] & known[..., :-1]

    def _view(self, geometry: Geometry, side: int) -> tuple[np.ndarray, np.ndarray]:
        """Return where each ray lies among the views, and whether one of them is near it."""
        angles = self._angles + (self._stated - self._stated.mean()) * (geometry.span / self._near.span - 1)
        wanted = self._directions[:, None] + (side < 0) * math.pi + np.arctan(side * self._across * geometry.fan)
        start = (angles[0] + angles[-1]) / 2 - math.pi
        wanted = (wanted - start) % math.tau + start
        place = np.interp(wanted, np.sort(angles), np.arange(len(angles)))
        return place, abs(wanted - angles[place.round().astype(int).clip(1, len(angles) - 2)]) < _REACH * self._step

    def _slopes(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the slopes of both sides, (rows, directions, rays), and how much noise interpolation leaves them."""
        sides, variance, last = [], np.zeros(()), len(self._angles) - 1
        for side in (1, -1):
            view = self._view(geometry, side)[0]
            row, place = geometry.on_detector(side * self._across, self._up)
            rows = np.interp(row, self.views.rows, np.linspace(-1, 1, len(self.views.rows)))
            bins = 2 * (place - self.views.bins[0]) / np.ptp(self.views.bins) - 1
            parts = (torch.from_numpy(np.asarray(part, np.float32)) for part in (bins, 2 * view / last - 1, rows))
            places = torch.stack(torch.broadcast_tensors(*parts), -1)
            values = grid_sample(self._b, places.flatten(0, -4)[None], padding_mode="border", align_corners=True)
            slopes = values.view(places.shape[:-1]).diff().numpy() * self._known
            sides.append(gaussian_filter1d(slopes, self._blur, mode="constant", truncate=3) * self._known)
            share = view - np.floor(view).clip(1, last - 2)
            variance = variance + (share**2 + (1 - share) ** 2)[:, 1:]
        return sides[0], sides[1], np.sqrt(variance)

    def _mismatch(self, geometry: Geometry) -> np.ndarray:
        """Return the squared misfit relative to the detail that there is to match: 0 for the same, 1 for unrelated."""
        one, other, _ = self._slopes(geometry)
        counts = self._known.sum((-3, -2, -1)).clip(min=1)
        misfit, detail = (part.sum((-3, -2, -1)) / counts for part in ((one - other) ** 2, one**2 + other**2))
        self._detail = float(detail.max()) + 1e-30
        return (misfit + _FLOOR * self._detail) / (detail + _FLOOR * self._detail)


def _turns(b: np.ndarray) -> bool:
    """Tell whether views differ more the further apart they are. Those of a round part differ only by their noise."""
    slopes = np.diff(b[:: math.ceil(len(b) / _MOST_ROWS)])
    near, far = (np.square(slopes[:, steps:] - slopes[:, :-steps]).mean() for steps in (1, 4))
    return bool(far > 1.5 * near)


def _in_order(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct views sorted from the end of their widest gap, and their rising angles."""
    order = np.unique((angles % math.tau).round(3), return_index=True)[1]
    turned = angles[order] % math.tau
    first = (np.diff(turned, append=turned[0] + math.tau).round(3).argmax() + 1) % len(order)
    return np.roll(order, -first), np.concatenate([turned[first:], turned[:first] + math.tau])
