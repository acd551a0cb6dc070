"""The cost of the views' moments: how far they are from being those of any one object.

Blurred, the views of any object are those of a coarse lattice of point masses. So least squares tests them, with no
knowledge of the object. For a parallel beam these are Helgason's and Ludwig's moment conditions.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np
from scipy import linalg

from .fitter import Misfit
from .miniatures import Views, swept_arc
from .parameters import PER_VIEW, Geometry

_ACCURACY = 1e-3  # of the readings: the lattice is no better, so a smaller misfit says nothing
IN_PLANE, IN_SPACE = (0.0, 1 / 24), (1 / 20, 1 / 8)  # blurs, as shares of the shadows' height and width

_SPACING = 1.15  # blurs between the masses, and between the samples of a view: coarser ones would alias
_TAIL = 3.0  # blurs that a sample reaches
_RIDGE = 1e-5  # of the mean curvature, which keeps what the views hardly see from explaining everything
_SEEN = 0.7  # of a mass's full weight in some sample: with less it lies beyond the last one
_BEYOND = 1.5  # detectors: how wide an object is taken to be if the views cut it off
_LEAST_FREEDOM = 3  # degrees: with fewer a misfit may be small by chance
_MOST_WEIGHT, _PER_VIEW = 24.0, 2.0  # readings that count as independent: in all, and in each view past two
_WIDE_ARC = math.radians(120)  # over less, a wrong geometry looks like another object
_NOISE_DRAWS = 400  # degrees of freedom in all planes, which give the noise to 4%
_STEP = 1e-3  # bins
_BLOCK = 64  # masses


class Moments:
    """A lattice in the plane that each row has to itself or, with a blur across the rows, one that all rows share.

    That in space is fine along the axis only, which costs little and is where a roll or a central row shows. A
    hardening curve and a level of air are fitted with the masses. `variation` is the misfit of an object that would
    look the same from all sides, and noise alone stays under the misfit `good`.
    """

    def __init__(self, views: Views, near: Geometry, blurs: tuple[float, float] = IN_PLANE) -> None:
        self.in_space = in_space = bool(blurs[0])
        self.name = "moments in space" if in_space else "moments"
        self.views = views = views.cropped()
        self.tells = frozenset({"fan", *PER_VIEW} | ({"axis", "span"} if shows_axis(near, views) else set()))
        self.tells |= {"roll", "row"} if in_space and "axis" in self.tells else set()
        self._blurs = max(blurs[0] * np.ptp(views.rows), 1.0), max(blurs[1] * np.ptp(views.bins), 1.0)
        self._bins, across = _windows(views.bins, self._blurs[1], views.is_cut(1), 1.0 if in_space else _TAIL)
        rows, along = _windows(views.rows, self._blurs[0], views.is_cut(0), 1.0) if in_space else (None, None)
        self._rows: np.ndarray | None = rows
        # The bend is orthogonal to the readings, or it would be rid of the misfit by flattening them.
        bend = views.b * abs(views.b) / abs(views.b).max()
        terms = np.stack([views.b, bend, np.ones_like(bend)]) @ across.T
        terms = terms.swapaxes(1, 2)[:, None] if along is None else (along @ terms.swapaxes(1, 2))[:, None]
        # Samples are (terms, objects, views, rows, bins): slices are many objects of one row.
        self._y, bend, self._ones = terms if in_space else terms.swapaxes(1, 3)
        self._bend = bend - self._y * (bend * self._y).sum() / np.square(self._y).sum()
        self.variation = float(np.sqrt(self._y.var(1).mean() / np.square(self._y).mean()))
        self._points = self._lattice(near)
        self._factored = near, self._factor(near)
        _, _, root, ridge = self._factored[1]
        explained = len(root) - ridge @ np.square(linalg.lapack.dtrtri(root, lower=True)[0]).sum(0)
        self._freedom = len(self._y) * (free := self._y[0].size - explained) - 2
        most = min(self._freedom, _MOST_WEIGHT, _PER_VIEW * (len(views.angles) - 2))
        self.weight = most if self._freedom >= _LEAST_FREEDOM else 0.0
        # Samples overlap, so their noise is strongest in the low moments, which are all that a few views test. Misfits
        # are divided by that excess, or those of geometries that test other moments could not be compared.
        draws = 2 if in_space else math.ceil(_NOISE_DRAWS / max(free, _LEAST_FREEDOM))
        by_row, by_bin = (np.linalg.qr(one.T)[1] for one in (np.ones((1, 1)) if along is None else along, across))
        noise = by_row.T @ np.random.default_rng(0).normal(size=(draws, len(views.angles), len(by_row), len(by_bin)))
        noise = noise @ by_bin
        left = np.square(noise).sum() - np.square(self._whitened(self._explained(noise).sum(-2))).sum()
        quiet = views.noise * math.sqrt(np.square(noise).mean() / np.square(self._y).mean())
        self.good = 2 * math.hypot(_ACCURACY, 0.75 * quiet)
        self._excess = max(left / len(noise) / max(free, 1) / np.square(noise).mean(), 0.5)

    def freedom(self, free: Iterable[str]) -> float:
        """Return the degrees of freedom that are left once these parameters are fitted."""
        n_views = len(self.views.angles)
        taken = {"shifts": n_views - 3, "angles": n_views - 3} | dict.fromkeys(
            ("lifts", "levels", "gains"), n_views - 1
        )
        return max(self._freedom - sum(taken.get(name, 1) for name in free), 1.0)

    def misfit(self, geometry: Geometry, steps: Mapping[str, float]) -> Misfit:
        rays = {name: value for name, value in vars(geometry).items() if name not in ("gains", "levels")}
        if not all(np.array_equal(value, getattr(self._factored[0], name)) for name, value in rays.items()):
            self._factored = geometry, self._factor(geometry)
        by_row, by_bin, root, _ = self._factored[1]

        gains, levels = (np.reshape(part, (-1, 1, 1)) for part in (geometry.gains, geometry.levels))
        known = np.stack([self._y * (1 + gains) - levels * self._ones, self._bend, self._ones])
        sides = self._whitened(self._explained(known).sum(-2))
        products = _products(known) - _products(sides)
        inverse = np.linalg.pinv(products[1:, 1:], 1e-9, hermitian=True)
        mix = np.append(1, -inverse @ products[1:, 0])
        y, side = np.tensordot(mix, known, 1), np.tensordot(mix, sides, 1)
        masses = linalg.solve_triangular(root.T, side.T, check_finite=False).T
        predicted = _cast(masses, by_row, by_bin)
        slopes = [
            {"gains": self._y, "levels": -self._ones}[name]
            if name in ("gains", "levels")
            else (predicted - _cast(masses, *self._shadows(geometry.moved({name: _STEP * step})))) / (_STEP * step)
            for name, step in steps.items()
        ]
        # A parameter has a column for each view, or their sum. Only what no masses can explain counts.
        n_views, terms = y.shape[1], np.stack([y, self._bend, self._ones, *slopes])
        is_split = [False] * 3 + [name in PER_VIEW for name in steps]
        columns = linalg.block_diag(*(np.eye(n_views) if split else np.ones((n_views, 1)) for split in is_split))
        own = np.einsum("asvij,bsvij->avb", terms, terms)[..., None] * np.eye(n_views)[:, None]
        by_view = self._explained(terms).swapaxes(1, 2).reshape(len(columns), len(y), -1)
        sides = self._whitened(np.tensordot(columns.T, by_view, 1))
        products = columns.T @ own.reshape(len(columns), -1) @ columns - _products(sides)
        products -= products[:, 1:3] @ inverse @ products[1:3]
        size = self.freedom(steps) * self._excess * float(np.square(self._y).mean())
        total = max(products[0, 0], 0) + size * _ACCURACY**2
        return Misfit(math.sqrt(total / size), products[0, 3:] / total, products[3:, 3:] / total)

    def _explained(self, samples: np.ndarray) -> np.ndarray:
        """Return each view's part of the normal equations' right side: (..., objects, views, masses)."""
        by_row, by_bin = self._factored[1][:2]
        return np.einsum("...vip,vip->...vp", samples @ by_bin, by_row)

    def _whitened(self, sides: np.ndarray) -> np.ndarray:
        flat = sides.reshape(-1, len(root := self._factored[1][2])).T
        return linalg.solve_triangular(root, flat, lower=True, check_finite=False).T.reshape(sides.shape)

    def _lattice(self, near: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """Return the masses' places: x + iy in bins at the axis, and the row that they have when they are on it."""
        reach = abs(self.views.bins[[0, -1]] - near.axis).max() * (1 if self.views.is_whole else _BEYOND)
        distance = 1 / abs(near.fan) if near.fan else math.inf
        reach, step = min(reach, 0.7 * distance), _SPACING * self._blurs[1] * max(1 - reach / distance / 2, 0.7)
        line = step * np.arange(-(count := math.ceil(reach / step) + 1), count + 1)
        points = (line + 1j * line[:, None]).ravel()
        points = points[abs(points) <= min(reach + step, 0.9 * distance)]
        if self._rows is None:
            return points, np.full(len(points), near.row)
        # Where the object leaves the detector, oblique rays cross what lies beyond the last row.
        spread = reach / distance * near.is_cone * abs(self._rows[[0, -1]] - near.row)
        beyond = np.where(self.views.is_cut(0), spread + self._blurs[0], 0) + self._blurs[0]
        rows = np.arange(self.views.rows[0] - beyond[0], self.views.rows[-1] + beyond[1], _SPACING * self._blurs[0])
        return np.tile(points, len(rows)), np.repeat(rows, len(points))

    def _shadows(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors of what each mass adds to each sample: (views, rows, masses), (views, bins, masses)."""
        points, rows = self._points
        places = points * np.exp(-1j * geometry.turned(self.views.angles)[:, None])
        nearness = 1 / (1 + places.imag * geometry.fan).clip(min=0.1)
        upright = nearness if geometry.is_cone and self._rows is not None else 1.0
        across, up = places.real * nearness, (geometry.row - rows) * geometry.aspect * upright
        obliquity = np.sqrt(1 + geometry.fan**2 * (across**2 + geometry.is_cone * up**2))
        weights = nearness * upright * (1 / obliquity if geometry.is_arc else obliquity)
        rows, bins = geometry.on_detector(across, up)
        by_bin = _gaussian(bins - np.reshape(geometry.shifts, (-1, 1)), self._bins, self._blurs[1])
        if self._rows is None:
            return weights[:, None], by_bin
        by_row = _gaussian(rows - np.reshape(geometry.lifts, (-1, 1)), self._rows, self._blurs[0])
        return weights[:, None] * by_row, by_bin

    def _factor(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        by_row, by_bin = self._shadows(geometry)
        if self._rows is None:
            flat = (by_row * by_bin).reshape(-1, by_bin.shape[-1])
            normal = flat.T @ flat
        else:
            # The lower triangle only, in blocks that stay in the cache.
            normal = np.zeros((by_bin.shape[-1],) * 2)
            for first in range(0, len(normal), _BLOCK):
                own, before = slice(first, first + _BLOCK), slice(first + _BLOCK)
                for one, other in zip(by_row, by_bin, strict=True):
                    normal[own, before] += (one[:, own].T @ one[:, before]) * (other[:, own].T @ other[:, before])
        # Past air there is air. A mass that left the samples unpunished could make up for any view's missing mass.
        unseen = (1 - by_bin.max(1) / _SEEN).clip(min=0) * self.views.is_whole
        ridge = normal.diagonal().mean() * (_RIDGE + np.square(unseen).mean(0))
        normal[np.diag_indices_from(normal)] += ridge
        return by_row, by_bin, linalg.cholesky(normal, lower=True, check_finite=False), ridge


def shows_axis(geometry: Geometry, views: Views) -> bool:
    return swept_arc(geometry.turned(views.angles)) >= _WIDE_ARC


def _windows(places: np.ndarray, blur: float, is_cut: tuple[bool, bool], air: float) -> tuple[np.ndarray, np.ndarray]:
    """Return where a view is sampled, up to so many blurs into the `air`, and the weights of its pixels."""
    first, last = places[[0, -1]] + np.where(is_cut, _TAIL, -air) * (blur, -blur)
    samples = np.linspace(first, last, max(round((last - first) / blur / _SPACING), 0) + 1)
    return samples, _gaussian(places[None], samples, blur)[0]


def _gaussian(places: np.ndarray, samples: np.ndarray, blur: float) -> np.ndarray:
    return np.exp(-np.minimum(np.square(places[:, None] - samples[:, None]) / (2 * blur**2), 30))


def _cast(masses: np.ndarray, by_row: np.ndarray, by_bin: np.ndarray) -> np.ndarray:
    return (masses[:, None, None] * by_row) @ by_bin.swapaxes(1, 2)


def _products(columns: np.ndarray) -> np.ndarray:
    flat = columns.reshape(len(columns), -1)
    return flat @ flat.T
