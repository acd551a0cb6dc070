"""Errors of single views: jitter and drift, wrong angles, and a flickering source."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from .fitter import Fit, fit
from .hypotheses import ENOUGH
from .miniatures import Views, spread_views
from .moments import Moments, shows_axis
from .parameters import Geometry, unseen_errors

MANY_VIEWS = 24  # with fewer, hardening in several materials passes for wrong angles, and a drift for jitter
CLEARLY = 0.5  # of the misfit without it, which a kind of error has to get below

_SHARED, _GROUP = 25, 72  # views that are fitted together: those that all groups have, and the others
_MOST_GAIN, _MOST_LEFT = 0.05, 0.06  # RMS: of the gains, and of the misfit, with which errors are believed
_TESTED = 14  # views, for moves along the axis
_CHANCE = 1e-4  # that noise alone passes for a kind of error, by Fisher's test
_FAR = 0.3  # pixels, RMS
_BLURS_FOR_LIFTS = (1 / 32, 1 / 3)  # of the shadows' height and width: little but the mass in each row


def errors_in_plane(views: Views, stated: Geometry, force: bool) -> dict[str, np.ndarray]:
    """Return those of each view's "levels", "shifts" and "angles" that explain most of what keeps them from agreeing.

    Gains are always fitted, and never returned: they take up what one curve leaves of the hardening.
    """
    cost = Moments(views.chosen(spread_views(views.angles, _SHARED)), stated)
    if cost.weight < ENOUGH:
        return {}
    beside = ["gains", *cost.tells & {"axis"}]
    kinds, best = list[str](), fit([cost], stated, beside)
    if best.misfits[0] < cost.good and not force:
        return {}
    if views.is_whole:
        ends = cost.views.b[..., [0, -1]].mean((0, 2))
        if (ends - _fit(cost, stated, ["shifts", "levels"]).geometry.levels).std() < CLEARLY * ends.std():
            kinds, best = ["levels"], fit([cost], stated, [*beside, "levels"])
    for kind in ["shifts", "angles"][: 1 + (len(views.angles) >= MANY_VIEWS)]:
        target = math.inf if force and kind == "shifts" else _target(cost, best, kind)
        if (better := _fit(cost, stated, [*beside, *kinds, kind], target)).misfits[0] < target:
            kinds, best = [*kinds, kind], better
    # Where the mass changes from view to view, a part of the object leaves the detector or falls between its bins.
    is_trusted = force or (best.misfits[0] < _MOST_LEFT and best.geometry.gains.std() < _MOST_GAIN)
    return _of_all_views(views, stated, kinds, ["gains"]) if kinds and is_trusted else {}


def has_lifts(views: Views, stated: Geometry) -> bool:
    """Tell whether some views, with all their rows, agree clearly better if each moves along the axis."""
    if views.is_blank or not (views := views.whole_rows()).is_whole:
        return False
    cost = Moments(views.chosen(spread_views(views.angles, _TESTED)), stated, _BLURS_FOR_LIFTS)
    if not cost.weight or (size := cost.misfit(stated, {}).size) < cost.good:
        return False
    with_lifts = _fit(cost, stated, ["shifts", "lifts"], CLEARLY * size).misfits[0]
    return with_lifts < CLEARLY * size and with_lifts < _target(cost, _fit(cost, stated, ["shifts"]), "lifts")


def find_lifts(views: Views, stated: Geometry) -> np.ndarray:
    """Return by how many rows each view's shadow lies too high."""
    return _of_all_views(views, stated, ["lifts"], ["shifts"], _BLURS_FOR_LIFTS)["lifts"]


def _fit(cost: Moments, stated: Geometry, free: Sequence[str], target: float = math.inf) -> Fit:
    """Fit from where the centres of mass put the views, if that is nearer: large moves are far from linear."""
    views, moves = cost.views, {}
    for axis, kind in enumerate(["lifts", "shifts"]):
        if kind in free and not any(views.is_cut(axis)):
            centres, unseen = views.centres(axis), unseen_errors(views.angles, kind)
            moves[kind] = unseen @ np.linalg.lstsq(unseen, centres)[0] - centres
    is_far = any(move.std() > _FAR * views.pitch for move in moves.values())
    start = min(stated, stated.moved(moves), key=lambda one: cost.misfit(one, {}).size) if is_far else stated
    return fit([cost], stated, free, start, target)


def _target(cost: Moments, best: Fit, kind: str) -> float:
    """Return the misfit that a further kind of error has to get below: clearly lower, and by more than chance."""
    before, after = cost.freedom(best.free), cost.freedom([*best.free, kind])
    taken = max(before - after, 1.0)
    by_chance = (after + taken * special.fdtri(taken, after, 1 - _CHANCE)) / before
    return best.misfits[0] * min(CLEARLY, by_chance**-0.5)


def _of_all_views(
    views: Views, stated: Geometry, kinds: Sequence[str], beside: Sequence[str], *blurs: tuple[float, float]
) -> dict[str, np.ndarray]:
    """Fit groups of views in turn. They share a few, by which they are put into one frame."""
    shared, n_views = spread_views(views.angles, _SHARED), len(views.angles)
    others = np.setdiff1d(np.arange(n_views), shared)
    errors, count = {kind: np.zeros(n_views) for kind in kinds}, max(math.ceil(len(others) / _GROUP), 1)
    unseen = {kind: unseen_errors(views.angles, kind) for kind in kinds}
    for first in range(count):
        group = np.concatenate([shared, others[first::count]])
        found = _fit(Moments(views.chosen(group), stated, *blurs), stated, [*beside, *kinds])
        for kind, known in errors.items():
            own = getattr(found.geometry, kind)
            apart = np.linalg.lstsq(unseen[kind][shared], known[shared] - own[: len(shared)])[0]
            known[group] = own + (unseen[kind][group] @ apart if first else 0)
    for kind, known in errors.items():
        frame = np.linalg.lstsq(unseen[kind], known)[0]
        frame[0] *= kind != "shifts" or not shows_axis(stated, views)  # which is the axis
        known -= unseen[kind] @ frame
    return errors
