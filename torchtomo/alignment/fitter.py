"""The one fitter: it weighs the costs against what scanners usually do, and changes only what the readings fix."""

import math
from collections.abc import Callable, Mapping, Sequence, Set
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize

from .miniatures import Views
from .parameters import PER_VIEW, Geometry

SIGMAS = 4.0  # standard errors that a change has to exceed
_LEAST_MOVE = 0.25  # bins, at the rim of the field: a smaller change is not worth making
_SETTLED = 0.5  # of the score: a step that gains less is one standard error long, and is the last
_MOST_STEPS, _MOST_REFUSED = 12, 2


class Misfit(NamedTuple):
    """A cost near one geometry: its RMS `size`, and the Gauss-Newton slope and curvature of that's logarithm."""

    size: float
    slope: np.ndarray
    curvature: np.ndarray


class Cost(Protocol):
    """How far some views are from those of one object. It `tells` some parameters, and has `weight` readings' say.

    That is far fewer than it has readings: what no model holds, such as scatter, is alike in many of them.
    """

    name: str
    views: Views
    tells: frozenset[str]
    weight: float

    def misfit(self, geometry: Geometry, steps: Mapping[str, float]) -> Misfit:
        """Return the misfit, with its derivatives by each parameter in `steps`, from differences over that step."""
        ...


class Fit(NamedTuple):
    """A geometry, its negative log posterior `score` and the `prior`'s part in that, and each cost's misfit."""

    geometry: Geometry
    score: float
    prior: float
    misfits: list[float]
    free: tuple[str, ...]
    covariance: np.ndarray

    @property
    def errors(self) -> dict[str, float]:
        return dict(zip(self.free, np.sqrt(self.covariance.diagonal()).tolist(), strict=False))


def fit(
    costs: Sequence[Cost],
    stated: Geometry,
    free: Sequence[str],
    start: Geometry | None = None,
    target: float = math.inf,
) -> Fit:
    """Fit the `free` parameters, from their values in `start`. Give up once the misfit cannot get under `target`.

    The prior of each is a Cauchy distribution about its stated value. So one that the readings do not show stays there.
    """
    n_views, arc = len(costs[0].views.angles), max(float(np.ptp(cost.views.angles)) for cost in costs)
    names = np.array([name for name in free for _ in range(n_views if name in PER_VIEW else 1)], str)
    usual = np.array([stated.usual(name) for name in names])
    steps = {name: 1 / stated.leverage(name, arc) for name in free}
    weights = [cost.weight + np.isin(names, PER_VIEW).sum() + 1e-9 for cost in costs]

    def geometry(x: Sequence[float]) -> Geometry:
        parts = {name: (usual * x)[names == name] for name in free}
        return stated.moved({name: part if name in PER_VIEW else float(part[0]) for name, part in parts.items()})

    @lru_cache(4)
    def model(*x: float) -> tuple[float, np.ndarray, np.ndarray, list[float]]:
        hold = 2 / (1 + np.square(x))
        score, slope, curvature, sizes = np.log1p(np.square(x)).sum(), hold * x, np.diag(hold), []
        for cost, weight in zip(costs, weights, strict=True):
            told = np.isin(names, list(cost.tells))
            misfit = cost.misfit(geometry(x), {name: step for name, step in steps.items() if name in cost.tells})
            score += weight * math.log(misfit.size)
            slope[told] += weight * usual[told] * misfit.slope
            curvature[np.ix_(told, told)] += weight * np.outer(usual[told], usual[told]) * misfit.curvature
            sizes.append(misfit.size)
        return float(score), slope, curvature, sizes

    def newton(x: np.ndarray, prior: float = 1.0) -> tuple[np.ndarray, float]:
        """Return the step to the least of the score's parabola with so much of the prior, and what it would gain."""
        _, slope, curvature, _ = model(*x)
        step = -np.linalg.solve(curvature - np.diag((1 - prior) * 2 / (1 + np.square(x))), slope)
        return step, float(-slope @ step / 2)

    def stop_if_done(x: np.ndarray) -> None:
        visited.append(tuple(x))
        # The score is a logarithm, so it falls further than its parabola, and the prior counts for less as it does.
        share = max(1 - 3 * newton(x, 0.2)[1] / sum(weights), 0) ** 0.5
        left = share * math.exp(np.average(np.log(model(*x)[3]), weights=weights))
        if newton(x)[1] < _SETTLED or left > target or visited.count(visited[-1]) > _MOST_REFUSED:
            raise StopIteration

    x = np.zeros(len(names))
    for name in free:
        x[names == name] = (getattr(start or stated, name) - getattr(stated, name)) / stated.usual(name)
    visited: list[tuple[float, ...]] = []
    with suppress(StopIteration):
        stop_if_done(x)
        score, slope, curvature = (lambda x, part=part: model(*x)[part] for part in range(3))
        options = {"maxiter": _MOST_STEPS, "initial_trust_radius": 3 * math.sqrt(len(x))}
        x = optimize.minimize(score, x, (), "trust-exact", slope, curvature, callback=stop_if_done, options=options).x
    (least, _, hessian, sizes), (step, gain) = model(*x), newton(x)
    covariance = np.linalg.inv(hessian) * np.outer(usual, usual)
    return Fit(
        geometry(x + step * (gain < _SETTLED)), least, float(np.log1p(x**2).sum()), sizes, tuple(free), covariance
    )


def first_step(costs: Sequence[Cost], at: Geometry, name: str) -> tuple[float, float]:
    """Return how a parameter would begin to change if it were free too, with the axis, and that's standard error."""
    slope, curvature = np.zeros(2), np.diag([at.usual(one) ** -2 for one in (name, "axis")])
    for cost in costs:
        steps = {one: 1 / at.leverage(one, math.pi) for one in (name, "axis") if one in cost.tells}
        if name in steps:
            misfit = cost.misfit(at, steps)
            slope[: len(steps)] += cost.weight * misfit.slope
            curvature[: len(steps), : len(steps)] += cost.weight * misfit.curvature
    inverse = np.linalg.inv(curvature)
    return -float(inverse[0] @ slope), math.sqrt(inverse[0, 0])


def fixed_by_readings(found: Fit, stated: Geometry, arc: float, forced: Set[str] = frozenset()) -> Geometry:
    """Return the stated geometry with those of a fit's changes that are `forced`, or certain and worth making.

    The weakest goes first, and the others then take up what it explained.
    """
    names, covariance = list(found.free), found.covariance
    changes = np.array([getattr(found.geometry, name) - getattr(stated, name) for name in names])
    while names:
        least = np.array([_LEAST_MOVE / stated.leverage(name, arc) for name in names])
        strengths = abs(changes) / np.maximum(SIGMAS * np.sqrt(covariance.diagonal()), least)
        strengths = np.where(np.isin(names, [*forced]), 2, strengths)
        if strengths[weakest := int(strengths.argmin())] > 1:
            break
        follows = covariance[weakest] / covariance[weakest, weakest]
        changes = np.delete(changes - follows * changes[weakest], weakest)
        covariance = np.delete(np.delete(covariance - np.outer(follows, covariance[weakest]), weakest, 0), weakest, 1)
        del names[weakest]
    return stated.moved(dict(zip(names, changes.tolist(), strict=True)))


def by_differences(residuals: Callable[[Geometry], np.ndarray], at: Geometry, steps: Mapping[str, float]) -> Misfit:
    """Return the misfit of residuals ``(groups, n)``: the groups' geometric mean, so a poor one counts for less."""
    here = residuals(at).astype(float)
    sizes = np.linalg.norm(here, axis=1, keepdims=True) + 1e-150
    columns = [(residuals(at.moved({name: step})) - here) / (step * sizes) for name, step in steps.items()]
    slopes = np.reshape(columns, (len(steps), here.size))
    return Misfit(
        math.exp(np.log(sizes).mean()), slopes @ (here / sizes).ravel() / len(here), slopes @ slopes.T / len(here)
    )
