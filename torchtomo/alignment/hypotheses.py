"""Find a scan's geometry: fit the stated one and its rivals, score them alike, and refine the best."""

import math
from collections.abc import Iterator, Set
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .fitter import SIGMAS, Cost, Fit, first_step, fit, fixed_by_readings
from .miniatures import Views, spread_views, swept_arc
from .moments import IN_SPACE, Moments, shows_axis
from .opposites import Opposites
from .parameters import Geometry, unseen_errors
from .reprojection import Reprojection

# Each group outweighs those after it, so they are settled in turn.
_STAGES = ({"closing"}, {"layout"}, {"angles", "rotation"}, {"beam"})
RIVALS = frozenset().union(*_STAGES)
_EXACT, _POOR = 0.002, 0.12  # misfits of the moments: nothing can halve the first, and the second is no fit
FEW_VIEWS = 26

_VIEWS_IN_SPACE = 14
_FLATTEST = 1 / 7  # the height over the width of views whose moments are taken in space
_COARSE_BINS, _FINER, _MOST_SCALES = 64, 3, 4  # for opposite rays: the first scale, and the factor to the next
_CLEARLY = SIGMAS**2 / 2  # of the score, which a rival has to gain: as much as a parameter has to
_FIRST_FAN = 0.2  # the detector's width over the source's distance, for the rival of parallel rays
_EXPLAINED = 0.1  # of the views' variation: a geometry that leaves less has the right layout, and half, the right span
_MATCHED = 0.05  # a mismatch of opposite rays that shows the same
ENOUGH, _AMPLE = 5.0, 30.0  # weights with which moments, and opposite rays, need no help
_SPAN_BIAS = 0.1  # steps between views: interpolation moves the place where opposite rays agree best by so much
_MANY_DIRECTIONS = 12
_ROUNDS = 3
_NEAR = 0.5  # bins at the rim of the field: costs that were made for a geometry serve this far from it
_SHOWN = 0.5  # of a parameter's usual error, which its standard error has to get below


@dataclass(frozen=True)
class Survey:
    """A `few` views with all rows, and `many` views with some. Unless they are `in_space`, each row is an object."""

    few: Views
    many: Views | None
    in_space: bool

    def costs(self, near: Geometry) -> list[Cost]:
        """Return the costs that can judge geometries near this one. Reprojection is slow, and tells only the rest."""
        costs: list[Cost] = [*self.opposites(near, 1)]
        told = set().union(*(cost.tells for cost in costs if cost.weight > _AMPLE))
        moments = [cost for cost in self.moments(near) if cost.weight]
        if any(cost.views.is_whole and cost.in_space == self.in_space and cost.weight >= ENOUGH for cost in moments):
            return [*costs, *moments]
        rest = Reprojection(
            self._fewer(), near, self.in_space, {"axis", "span", "fan", *["roll", "row"] * self.in_space} - told
        )
        return [*costs, *moments, rest]

    def moments(self, near: Geometry) -> Iterator[Moments]:
        plane = self.few
        if self.in_space:
            whole = self._fewer().whole_rows()
            if whole.is_whole and np.ptp(whole.rows) * near.aspect > _FLATTEST * np.ptp(whole.cropped().bins):
                yield Moments(whole, near, IN_SPACE)
            if not (near.is_cone and (is_level := near.is_level(plane.rows, np.diff(plane.rows)[0])).any()):
                return
            plane = replace(plane, b=plane.b[is_level].mean(0, keepdims=True), rows=np.array([near.row]))
        if (
            not plane.is_blank
            and 4 * plane.b.max() > self.few.b.max()
            and (plane.is_whole or near.radius < 0.6 * near.n_bins)
        ):  # a half fan's has no freedom
            yield Moments(plane, near)

    def rough_axis(self, stated: Geometry) -> float:
        """Return an axis from which a fit can go on: that about which the mass swings, or else by opposite rays."""
        if not (self.few.is_whole and shows_axis(stated, self.few)):
            opposites = self.opposites(stated, 1)
            return (opposites[0].best_axis() if opposites else None) or stated.axis
        swing = unseen_errors(stated.turned(self.few.angles), "shifts")
        axis = float(np.linalg.lstsq(swing, self.few.centres(1))[0][0])
        return axis if abs(axis - stated.axis) > 1 and 0 < axis < stated.n_bins - 1 else stated.axis

    def _fewer(self) -> Views:
        return self.few.chosen(spread_views(self.few.angles, _VIEWS_IN_SPACE)) if self.in_space else self.few

    def opposites(self, near: Geometry, scales: int = _MOST_SCALES) -> list[Opposites]:
        """Return the opposite rays from coarse to fine, if the scan has any."""
        if self.many is None or not Opposites.suits(near.turned(self.many.angles)):
            return []
        found: list[Opposites] = []
        for factor in sorted({math.ceil(len(self.many.bins) / _COARSE_BINS / _FINER**n) for n in range(scales)})[::-1]:
            if not found or found[-1].is_sharp:  # the step between views may leave nothing finer to see
                found.append(Opposites(self.many.binned(factor if self.in_space else 1, factor), near, self.in_space))
        return [cost for cost in found if cost.is_possible]


class Hypothesis(NamedTuple):
    """A reading of the scan, which of the `RIVALS` it has taken, and its costs and their fit."""

    stated: Geometry
    changes: frozenset[str]
    costs: list[Cost]
    fit: Fit

    @property
    def misfits(self) -> dict[str, float]:
        return {cost.name: size for cost, size in zip(self.costs, self.fit.misfits, strict=True)}

    def moments(self, cut_too: bool = False) -> list[tuple[Moments, float]]:
        """Return the moments of whole views, with their misfits."""
        pairs = zip(self.costs, self.fit.misfits, strict=True)
        return [(cost, size) for cost, size in pairs if isinstance(cost, Moments) and (cut_too or cost.views.is_whole)]

    @property
    def size(self) -> float:
        """The misfit by the weightiest cost that takes the same readings under every hypothesis."""
        return self.misfits[max(self.costs, key=lambda cost: cost.weight * (not isinstance(cost, Opposites))).name]

    @property
    def is_poor(self) -> bool:
        return min((size for _, size in self.moments()), default=0) > _POOR

    def is_open_to(self, change: str) -> bool:
        """Tell whether a rival is worth fitting. The other sense of rotation is a fan of negative width."""
        if moments := self.moments():
            cost, size = moments[0]
            if cost.variation < cost.good and change != "layout":
                return False
            is_explained = size < max(cost.good, _EXPLAINED * cost.variation / (2 if change == "angles" else 1))
        else:
            shares = (size / (one.variation + one.good) for one, size in self.moments(cut_too=True))
            is_matched = getattr(self.costs[0], "mismatch", 1) < _MATCHED or min(shares, default=1) < _EXPLAINED / 2
            is_explained = change != "rotation" and is_matched
        if change in ("layout", "angles") or (change == "rotation" and not is_explained):
            return not is_explained
        step, error = self.fan_step()
        return abs(step) > SIGMAS / 2 * error and step * self.stated.fan <= -(self.stated.fan**2) / 4

    def fan_step(self) -> tuple[float, float]:
        return first_step(self.costs, self.fit.geometry, "fan")


class _Rival(NamedTuple):
    survey: Survey
    stated: Geometry
    changes: set[str]


class Alignment(NamedTuple):
    """The best hypothesis, refined. Its views agree so many `times` better than in the stated one.

    `method` names the cost that had most say, and `misfit` is the least that the moments of whole views are left with.
    `arc` and `step` are those of the stated angles.
    """

    stated: Geometry
    changes: frozenset[str]
    fit: Fit
    times: float
    method: str
    misfit: float
    arc: float
    step: float

    def fixed(self, free: Set[str] | None = None, forced: Set[str] = frozenset()) -> Geometry:
        """Return the geometry with those changes that are `forced`, or `free` and called for by the readings."""
        fixed = fixed_by_readings(self.fit, self.stated, self.arc, forced)
        held = [name for name in self.fit.free if free is not None and name not in free | forced]
        return replace(fixed, **{name: getattr(self.stated, name) for name in held})

    def shows(self, name: str) -> bool:
        return self.fit.errors.get(name, math.inf) < _SHOWN * self.stated.usual(name)

    def exact_span(self, or_else: float | None = None) -> float:
        """Return the span of a half or a full turn, with its end left out or not, that is nearest to the fitted one."""
        span = abs(self.fit.geometry.span)
        spans = [turn / (self.arc + step) for turn in (math.pi, math.tau) for step in (0, self.step)]
        nearest = min(spans, key=lambda exact: abs(exact - span))
        return (
            nearest if or_else is None or abs(nearest - span) < 2 * self.fit.errors.get("span", math.inf) else or_else
        )


def align(survey: Survey, stated: Geometry, rivals: Set[str] = frozenset()) -> Alignment | None:
    """Return the geometry that the readings call for, among these `RIVALS`, or None if they cannot tell."""
    if survey.few.is_blank or (first := _tried(survey, stated)) is None:
        return None
    best, arc = first, float(np.ptp(survey.few.angles))
    for stage in _STAGES:
        options = (rival for rival in _rivals(survey, best, stage) if rival.changes <= rivals)
        tried = [(one, rival.survey) for rival in options if (one := _tried(*rival, best)) and not one.is_poor]
        best, survey = min(tried, key=lambda pair: pair[0].size, default=(best, survey))
    if best.is_poor:
        return None
    times = max((first.misfits[name] / size for name, size in best.misfits.items() if name in first.misfits), default=1)

    costs, found, near = best.costs, best.fit, best.stated
    for round in range(_ROUNDS):
        start = fixed_by_readings(found, best.stated, arc)
        moves = (abs(getattr(start, name) - getattr(near, name)) * near.leverage(name, arc) for name in found.free)
        if max(moves, default=0) > _NEAR or (best.changes and not round):
            costs, near = survey.costs(start), start
        elif round:
            break
        finer = survey.opposites(near)[1:] if any(cost.name == Opposites.name for cost in costs) else []
        if finer or costs is not best.costs:
            costs = [*costs, *finer]
            found = fit(costs, best.stated, _free(costs, best.stated, best.changes), start)
    if len(costs) == 1 and isinstance(costs[0], Moments) and not survey.in_space:
        found = _despite_flicker(costs[0], best.stated, found)
    if any(isinstance(cost, Opposites) and "span" in cost.tells for cost in costs):
        doubt = np.isin(found.free, "span") * _SPAN_BIAS * survey.few.step / math.pi
        found = found._replace(covariance=found.covariance + np.diag(doubt**2))
    method = max(costs, key=lambda cost: cost.weight * ("axis" in cost.tells)).name
    misfit = min((size for _, size in best._replace(costs=costs, fit=found).moments()), default=0.0)
    return Alignment(best.stated, best.changes, found, times, method, misfit, arc, survey.few.step)


def is_consistent(survey: Survey, stated: Geometry) -> bool:
    """Tell whether whole views in a plane agree as well as can be told, about some axis."""
    if survey.few.is_blank or not survey.few.is_whole:
        return False
    cost = Moments(survey.few, start := replace(stated, axis=survey.rough_axis(stated)))
    return bool(cost.weight) and fit([cost], stated, [*cost.tells & {"axis"}], start, _EXACT).misfits[0] < _EXACT


def _tried(
    survey: Survey, stated: Geometry, changes: Set[str] = frozenset(), best: Hypothesis | None = None
) -> Hypothesis | None:
    """Fit a geometry. As a rival of the `best`, it has to score clearly better by the costs that both have."""
    start = replace(stated, axis=survey.rough_axis(stated))
    if best is None:
        costs = survey.costs(start)
        if isinstance(costs[-1], Reprojection) and abs(start.axis - stated.axis) > stated.usual("axis"):
            as_stated = survey.costs(stated)  # a few opposite rays can agree by chance
            if as_stated[-1].misfit(stated, {}).size < costs[-1].misfit(start, {}).size / 2:
                costs, start = as_stated, stated
        return Hypothesis(stated, frozenset(), costs, fit(costs, stated, _free(costs, stated, set()), start))
    # Under another hypothesis other rays are opposite. Only over a full turn are they enough to be comparable.
    is_comparable = not best.moments() or ("rotation" in changes and swept_arc(survey.few.angles) > 1.5 * math.pi)
    if changes & {"layout", "angles", "closing"} or not is_comparable:
        survey = replace(survey, many=None)
    costs, known = survey.costs(start), best.misfits
    if "layout" in changes:  # which may turn views that are cut at the sides into whole ones, or the reverse
        costs = [cost for cost in costs if cost.name != "moments"]
        if isinstance(cost := costs[0], Moments):
            known = {cost.name: cost.variation / 2} | known
        elif cost.name not in known:
            stated_cost = Reprojection(survey._fewer().transposed(), best.stated, True, set())
            known = {cost.name: stated_cost.misfit(best.stated, {}).size}
    if not (weight := sum(cost.weight for cost in costs if cost.name in known)):
        return None
    costs = [cost for cost in costs if cost.name in known]
    score = sum(cost.weight * math.log(known[cost.name]) for cost in costs) + best.fit.prior
    score += _CLEARLY / 2 if "closing" in changes else -_CLEARLY  # the repeated view is evidence enough
    changes, held = best.changes | changes, {}
    free = _free(costs, stated, changes)
    if slow := next((cost for cost in costs if isinstance(cost, Reprojection)), None):
        # A full turn has half as many directions, which a plain object fits more easily.
        score -= slow.weight * math.log(2) * (abs(stated.span) == 2 and len(slow.views.angles) < _MANY_DIRECTIONS)
        if abs(best.fit.geometry.roll - stated.roll) < 2 * stated.usual("roll"):  # then little else bears on the choice
            held = {name: getattr(best.fit.geometry, name) for name in ("roll", "row") if "layout" not in changes}
            free = [name for name in free if name in ("axis", "fan")]
    found = fit(costs, replace(stated, **held), free, start, math.exp(score / weight))
    is_no_fan = abs(found.geometry.fan) < SIGMAS * found.errors.get("fan", 0.0)
    return Hypothesis(stated, changes, costs, found) if found.score < score and not is_no_fan else None


def _despite_flicker(cost: Moments, stated: Geometry, found: Fit) -> Fit:
    """Return a fit with each view's gain free, if that is clearly better. A few views test little but their mass."""
    if found.misfits[0] < cost.good or (freedom := cost.freedom([*found.free, "gains"])) < 2:
        return found
    other, count = fit([cost], stated, [*found.free, "gains"], found.geometry), len(found.free)
    covariance = other.covariance[:count, :count] * (cost.weight + len(cost.views.angles)) / min(freedom, cost.weight)
    other = other._replace(geometry=replace(other.geometry, gains=0.0), free=found.free, covariance=covariance)
    return other if other.misfits[0] < found.misfits[0] / 2 else found


def _free(costs: list[Cost], stated: Geometry, changes: Set[str]) -> list[str]:
    names = ["axis", *["span"] * ("closing" not in changes), "roll", *["row"] * (stated.is_cone and bool(stated.fan))]
    names += ["fan"] * ("beam" in changes and bool(stated.fan))
    return [name for name in names if any(name in cost.tells for cost in costs)]


def _rivals(survey: Survey, best: Hypothesis, stage: Set[str]) -> Iterator[_Rival]:
    """Yield the readings of a scan that differ from the best in these ways, and are worth fitting."""
    stated, arc, step = best.stated, float(np.ptp(survey.few.angles)), survey.few.step
    if "closing" in stage and abs(arc + step - math.tau) < step / 10 and survey.few.repeats_first():
        yield _Rival(survey, replace(stated, span=math.tau / arc), {"closing"})
    if "layout" in stage and survey.in_space and best.is_open_to("layout"):
        yield _Rival(Survey(survey.few.transposed(), None, True), stated.transposed(), {"layout"})
    if "rotation" in stage and stated.fan and best.is_open_to("rotation"):
        yield _Rival(survey, replace(stated, span=-stated.span), {"rotation"})
    for turn, factor in (math.pi, 2.0), (math.tau, 0.5):
        if "angles" in stage and abs(arc + step / 2 - turn) < step + 0.02 * turn and best.is_open_to("angles"):
            yield _Rival(survey, replace(stated, span=factor), {"angles"})
            if stated.fan:
                yield _Rival(survey, replace(stated, span=-factor), {"angles", "rotation"})
    if "beam" in stage and best.is_open_to("beam"):
        fan = 0.0 if stated.fan else math.copysign(_FIRST_FAN / stated.n_bins, best.fan_step()[0])
        yield _Rival(survey, replace(stated, fan=fan), {"beam"})
